//! Puts new shards in the place of old ones, so that a crash at any moment loses nothing.
//!
//! The order is: record, write, swap, delete. For two 4+1 stripes with parities p and q, going to 8+2 with P and Q:
//!
//! ```text
//!          the group names   the intent   the trash   on the nodes   after a crash here
//! record   p q               P Q                      p q            the intent expires
//! write    p q               P Q                      p q P Q        it expires, and P Q are deleted
//! swap     P Q                            p q         p q P Q        p q are deleted
//! delete   P Q                                        P Q
//! ```
//!
//! The swap is one transaction. It expects the old groups as they were read, and the intent to be there still. So it is
//! rejected if the object was deleted or repaired meanwhile, or if this coordinator stalled until P and Q were garbage.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use restripe_codes::{Code, Scheme};
use restripe_common::{Error, Result};
use restripe_model::{Content, ContentId, Group, RecordId, Shard, ShardId, limits};
use tokio_util::task::AbortOnDropHandle;

use super::{design::Design, prove::Proved, records::new_groups};
use crate::{
    catalog::{Catalog, Committed, Intent, Record, Stored, Transaction, Trash, codes, keys},
    garbage::{Collector, Scope},
    instance::Instance,
    intents::{self, Intents},
};

/// What a swap needs beside its groups and its trash: the content's record, and some keys.
const RECORD_ROOM_BYTES: usize = 32 << 10;
const DIGEST_BYTES: usize = 5;

/// The content's record as this conversion last left it. Each swap rewrites it, so two conversions cannot interleave.
pub type Converting = tokio::sync::Mutex<Stored<Content>>;

#[derive(Clone, new)]
pub struct Swapper {
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    intents: Arc<Intents>,
    collector: Arc<Collector>,
}

impl Swapper {
    /// Records the intent to replace `old`, consecutive groups of one content, by a design at `scheme`.
    pub async fn begin<'a>(&'a self, old: &'a [Stored<Group>], design: &Design, scheme: Scheme) -> Result<Pending<'a>> {
        let (content, groups) =
            (keys::content_of_group(&old[0].key)?, Vec::from_iter(old.iter().map(|old| old.value.clone())));
        // Found out now, and not after everything has been written.
        let (change, trash) = replacement(content, old, &new_groups(&groups, &design.stripes, scheme));
        let size_bytes = change.size_bytes() + trash.to_bytes().len() + DIGEST_BYTES * design.new_shards().count();
        limits::at_most(
            "the size in bytes of this change to the catalog",
            size_bytes + RECORD_ROOM_BYTES,
            Transaction::MAX_BYTES,
        )?;

        let (id, scope) = (
            RecordId::random(&*self.instance.platform),
            Scope::bytes(content, groups[0].offset..groups[old.len() - 1].end()),
        );
        let pending = Pending {
            swapper: self,
            id,
            content,
            old,
            groups,
            scheme,
            scope,
            renewing: Some(self.intents.keep_renewing(id)),
        };
        let intent = Intent::Rework { shards: design.new_shards().copied().collect(), owner: self.instance.id };
        self.intents.begin(&keys::INTENTS.key(id), &intent).await?;
        self.instance.platform.failpoint("rework.after_intent").await;
        Ok(pending)
    }

    async fn abandon(&self, id: RecordId, scope: &Scope) -> Result<()> {
        self.collector.collect_now(self.intents.abandon(id).await?, scope).await;
        Ok(())
    }
}

/// New shards that the catalog knows are being written.
pub struct Pending<'a> {
    swapper: &'a Swapper,
    id: RecordId,
    content: ContentId,
    old: &'a [Stored<Group>],
    groups: Vec<Group>,
    scheme: Scheme,
    scope: Scope,
    /// None once the intent is known to be gone.
    renewing: Option<AbortOnDropHandle<Option<()>>>,
}

impl Pending<'_> {
    pub async fn abandon(mut self) {
        if self.swapper.abandon(self.id, &self.scope).await.is_ok() {
            self.renewing = None;
        }
    }

    /// Unless `may_defer`, the old shards are gone when this returns.
    pub async fn swap(mut self, proved: &Proved, converting: Option<&Converting>, may_defer: bool) -> Result<()> {
        let Swapper { instance, catalog, collector, .. } = self.swapper;
        let new = new_groups(&self.groups, proved.stripes(), self.scheme);
        assert_same_data(&self.groups, &new, |shard| proved.first_digest(shard));
        let (change, trash) = replacement(self.content, self.old, &new);
        let used: Vec<&Code> = proved.stripes().iter().map(|stripe| &stripe.code).collect();
        let change = codes::with_codes(catalog, intents::finish(change, self.id), &used).await?;

        instance.platform.failpoint("rework.before_swap").await;
        let committed = match converting {
            None => catalog.commit_with_trash(change, vec![trash]).await?,
            Some(converting) => {
                let mut content = converting.lock().await;
                let value = Content { converting_to: Some(self.scheme), ..content.value.clone() };
                let change = change.if_unchanged(&content).put_content(&value);
                let committed = catalog.commit_with_trash(change, vec![trash]).await?;
                committed.inspect(|committed| (content.revision, content.value) = (committed.revision, value))
            }
        };
        let Some(Committed { trash, .. }) = committed else {
            self.abandon().await;
            return Err(Error::conflict("the object changed meanwhile"));
        };
        self.renewing = None;
        instance.platform.failpoint("rework.after_swap").await;
        match may_defer {
            true => collector.collect_soon(trash, &self.scope).await,
            false => _ = collector.collect_now(trash, &self.scope).await,
        }
        Ok(())
    }
}

impl Drop for Pending<'_> {
    /// A cancelled job gives its space back at once. After a crash, the intent expires instead.
    fn drop(&mut self) {
        if self.renewing.is_some() && tokio::runtime::Handle::try_current().is_ok() {
            let (swapper, id, scope) = (self.swapper.clone(), self.id, self.scope.clone());
            self.swapper.instance.workers.spawn("garbage", async move { swapper.abandon(id, &scope).await });
        }
    }
}

/// The last check before old shards become garbage. No input can fail it: only a bug in the design or the records.
pub fn assert_same_data(old: &[Group], new: &[Group], digest: impl Fn(&Shard) -> Option<u32>) {
    let data = |groups: &[Group]| -> Vec<(Option<u32>, u64)> {
        groups.iter().flat_map(|group| group.data.iter().map(&digest).zip(group.used_bytes.clone())).collect()
    };
    assert!(new[0].offset == old[0].offset && data(new) == data(old), "a swap would change an object's bytes");
    assert!(
        new.iter().all(|group| group.is_sealed() && Group::parse(&group.message()).is_ok()),
        "a swap would store a bad record"
    );
}

/// The change of the group records, and the trash that it leaves.
fn replacement(content: ContentId, old: &[Stored<Group>], new: &[Group]) -> (Transaction, Trash) {
    let change = old.iter().fold(Transaction::default(), Transaction::remove);
    let change = new.iter().fold(change, |change, group| change.put(&keys::group(content, group.end()), group));
    let kept: BTreeSet<ShardId> = new.iter().flat_map(Group::shards).map(|shard| shard.id).collect();
    let retired: Vec<Shard> =
        old.iter().flat_map(|old| old.value.shards()).filter(|shard| !kept.contains(&shard.id)).copied().collect();
    (change, Trash::Shards(retired))
}
