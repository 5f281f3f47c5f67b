//! Stores a small pack *inline*: its bytes ride in the transaction that commits it.
//!
//! ```text
//! object/a, b  -->  content/p  owns  inline/p = the bytes of a and b
//! ```
//!
//! That takes one call and no shard files. It is as safe, because the transaction is on r + 1 nodes before it is
//! acknowledged. The objects are soon moved into ordinary packs (`packs/flush.rs`), and the catalog holds only so many
//! such bytes. Whenever anything is amiss the put is declined, and the client writes shards.

use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;
use futures::TryStreamExt;
use parking_lot::Mutex;
use prost::Message;
use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Reason, Result};
use restripe_model::{Content, InlinePack, Object, limits, non_empty, requested_plan};
use restripe_proto::v1;
use tokio::sync::Notify;

use super::{Buckets, PackCommit, Packs};
use crate::{
    catalog::{Call, Catalog, Transaction, contents, engine::Condition, keys},
    copies::CopyTracker,
    membership::Membership,
    placement::Safety,
};

/// What a pack counts for beside its bytes, which bounds the number of them too.
const OVERHEAD_BYTES: u64 = 4 << 10;
/// The catalog's file takes several times what is inline, and a rewrite as much again.
const AMPLE_BYTES: u64 = 8 * limits::MAX_INLINE_BYTES;

fn declined(cause: &str) -> Error {
    Error::refused(format!("the objects cannot be stored inline: {cause}")).because(Reason::NotInline)
}

pub struct InlinePut {
    pub commit: PackCommit,
    pub plan: Plan,
    data: Bytes,
    bucket: Option<String>,
}

impl InlinePut {
    pub fn parse(request: v1::PutInlineRequest) -> Result<Self> {
        limits::at_most("an inline put's size in bytes", request.encoded_len(), limits::MAX_INLINE_PACK_BYTES)?;
        let v1::PutInlineRequest { begin, commit, data, bucket } = request;
        let plan = requested_plan(&begin.unwrap_or_default())?;
        let commit = PackCommit::parse(commit.unwrap_or_default())?;
        if !commit.pack.is_random() {
            return Err(Error::invalid("an inline pack's id must be a random UUID"));
        }
        commit.check(&data)?;
        Ok(Self { commit, plan, data, bucket: non_empty(bucket) })
    }
}

/// Never less than the catalog holds, and brought down to that by each count.
#[derive(Default)]
struct Usage {
    landed_bytes: u64,
    flying_bytes: u64,
    /// That of the catalog that was counted.
    origin: Option<u64>,
}

/// The bytes of one put that is under way. Whether it has failed is not always known, so they count as landed.
struct Admitted<'a>(&'a Mutex<Usage>, u64);

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        let mut usage = self.0.lock();
        usage.flying_bytes -= self.1;
        usage.landed_bytes += self.1;
    }
}

#[derive(new)]
pub struct Inline {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    copies: Arc<CopyTracker>,
    buckets: Arc<Buckets>,
    packs: Arc<Packs>,
    #[new(default)]
    usage: Mutex<Usage>,
    #[new(default)]
    counting: tokio::sync::Mutex<()>,
    #[new(default)]
    filled: Notify,
}

impl Inline {
    /// etcd keeps old values where no purge can reach them, and they count against its quota.
    pub fn check_engine(&self) -> Result<()> {
        self.catalog.engine().log().map(drop).ok_or_else(|| declined("the catalog is in etcd"))
    }

    /// What became of each member. It has to run as a call that takes effect once, since it uses up no intent.
    pub async fn put(&self, InlinePut { commit, plan, data, bucket }: InlinePut) -> Result<Vec<Result<Object>>> {
        if Call::is_repeat() {
            return Ok(self.packs.find_stored(&commit).await);
        }
        if let Some(bucket) = bucket {
            Call::preparing(self.buckets.get(&bucket)).await?;
        }
        let (id, code) = (commit.pack, plan.written());
        let _admitted = self.admit(code, commit.size_bytes + OVERHEAD_BYTES).await?;
        let pack = Content { is_pack: true, ..Content::new(id, commit.size_bytes, plan) };
        let change = Transaction::replacing(&keys::INLINE.key(id), None, &InlinePack { data, code });
        let change = change.put_content(&pack).put(&keys::MEMBERS.key(id), &commit.longest_list());
        loop {
            if contents::is_alive(&self.catalog, id).await?
                || self.catalog.holds_any(keys::GROUPS.under(id)).await?
                || self.catalog.revision_of(&keys::INLINE.key(id)).await?.is_some()
            {
                // If another try of this call has made it just now, the next is told how that went.
                return Err(Error::unreachable("the pack's id is in use"));
            }
            // As an intent does, since no put may land in a catalog that is being restored.
            let change = change.clone().if_unchanged(&self.catalog.open_cluster().await?);
            if let Some(outcomes) = self.packs.try_commit(&commit, &pack, change).await? {
                return Ok(outcomes);
            }
        }
    }

    pub fn assess(&self, code: Scheme) -> Safety {
        self.copies.assess_inline(code)
    }

    async fn admit(&self, code: Scheme, size_bytes: u64) -> Result<Admitted<'_>> {
        let table = self.membership.table();
        let candidates = table.candidates(&[]).with_room_for(limits::MAX_INLINE_BYTES / code.k() as u64);
        let has_room =
            self.catalog.condition() == Condition::Sound && self.catalog.engine().free_bytes() >= AMPLE_BYTES;
        if !has_room || candidates.require(code).is_err() {
            return Err(declined("the catalog or the nodes are short of room, or too few nodes are up"));
        }
        if self.copies.is_hindered() {
            return Err(declined("the catalog's copies cannot be renewed, and would keep the bytes"));
        }
        // Older clients read such a pack through a node.
        if !table.can_derive() {
            return Err(declined("some node is of an earlier release"));
        }
        if self.assess(code).survives.is_some_and(|survival| !candidates.fleet().permits(survival)) {
            return Err(declined("the catalog's copies would not survive what --survive asks"));
        }
        let held_bytes = self.held_bytes().await?;
        if held_bytes + size_bytes >= limits::FULL_PACK_BYTES {
            self.filled.notify_one();
        }
        let mut usage = self.usage.lock();
        if usage.landed_bytes + usage.flying_bytes + size_bytes > limits::MAX_INLINE_BYTES {
            return Err(declined("the catalog holds as many such bytes as it may"));
        }
        usage.flying_bytes += size_bytes;
        Ok(Admitted(&self.usage, size_bytes))
    }

    /// What the inline packs count for.
    pub async fn held_bytes(&self) -> Result<u64> {
        if self.usage.lock().origin != Some(self.catalog.origin()) {
            self.count().await?;
        }
        Ok(self.usage.lock().landed_bytes)
    }

    /// Finds out how much room has come free.
    pub async fn count(&self) -> Result<()> {
        let _turn = self.counting.lock().await;
        let (origin, before_bytes) = (self.catalog.origin(), self.usage.lock().landed_bytes);
        let (mut pages, mut found_bytes) = (self.catalog.pages(keys::INLINE.all().raw), 0);
        while let Some(page) = pages.try_next().await? {
            found_bytes += page.iter().map(|entry| entry.value.len() as u64 + OVERHEAD_BYTES).sum::<u64>();
        }
        let mut usage = self.usage.lock();
        (usage.landed_bytes, usage.origin) = (usage.landed_bytes - before_bytes + found_bytes, Some(origin));
        Ok(())
    }

    /// Returns when there may be enough for a full pack.
    pub async fn filled(&self) {
        self.filled.notified().await;
    }
}
