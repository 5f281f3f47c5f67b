//! The coordinator's side of a put. The bytes go from the client straight to the nodes.
//!
//! A put of 8 MiB at 4+1, planned for 8+2, is one group and four steps:
//!
//! 1. `begin` records an intent, under a new content id that no key points to.
//! 2. `allocate` picks ten nodes and shard ids, and records them as an unsealed group. The client writes the shards.
//! 3. `seal` takes the fingerprints that the nodes returned, and checks that both parities belong to their data.
//! 4. `commit` asks the nodes whether all ten are still there. Then one transaction records the content in the place
//!    of the intent, points the key at it, and puts what the key held before in the trash.
//!
//! A put that knows that it has only one group takes the first two in one call and transaction, and so the last two.

use std::sync::Arc;

use derive_new::new;
use restripe_codes::Plan;
use restripe_common::{Error, Result};
use restripe_model::{Commit, Content, ContentId, Group, Lock, Moment, Object, ObjectSpec, Owner, PartId, limits};
use restripe_proto::v1;

use super::{Allocation, Edit, NewGroups, Uploads, Versions, groups::room_for};
use crate::{
    catalog::{Catalog, Intent, Transaction, keys},
    garbage::{Collector, Scope},
    intents::{self, Intents},
    membership::{Membership, Room},
    placement::Safety,
};

/// A put that has begun, and its first group if that has been allocated too.
pub type Begun = (ContentId, Option<Group>);

pub fn no_longer_open() -> Error {
    Error::refused("the upload is no longer open: it expired, or was stored and has since been replaced")
}

#[derive(new)]
pub struct Puts {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
    collector: Arc<Collector>,
    groups: Arc<NewGroups>,
    uploads: Arc<Uploads>,
    versions: Arc<Versions>,
}

impl Puts {
    pub async fn begin(&self, spec: ObjectSpec, part: Option<PartId>, first: Option<Allocation>) -> Result<Begun> {
        self.check_room(&spec.plan, Room::Free).await?;
        match part {
            Some(part) => _ = self.uploads.admit_part(part, &spec).await?,
            None => self.versions.settings(&spec.key).await?.0.admit(&spec.lock, spec.encryption.is_some())?,
        }
        self.record_intent(|content| Intent::Put { content, spec, part }, first).await
    }

    /// The same for a pack that a client writes. It may name a member that is not encrypted, to be refused in time.
    pub async fn begin_new_pack(&self, plan: Plan, plain_key: &str, first: Option<Allocation>) -> Result<Begun> {
        self.versions.settings(plain_key).await?.0.admit(&Lock::default(), false)?;
        self.begin_pack(plan, Owner::NewPack, first).await
    }

    pub async fn begin_pack(&self, plan: Plan, kind: Owner, first: Option<Allocation>) -> Result<Begun> {
        self.check_room(&plan, room_for(kind)).await?;
        self.record_intent(|content| Intent::Pack { content, plan, kind }, first).await
    }

    async fn check_room(&self, plan: &Plan, room: Room) -> Result<()> {
        if room == Room::Free || self.catalog.condition().is_unwritable() {
            self.catalog.check_room().await?;
        }
        match room {
            Room::Free => self.collector.with_room(|| self.membership.require_nodes_to_put(plan)).await?,
            Room::WithReserve => {
                self.collector.with_room(|| self.membership.require_nodes(plan.written(), room)).await?
            }
        }
        self.catalog.copied().check_clear().await
    }

    async fn record_intent(
        &self,
        intent: impl FnOnce(ContentId) -> Intent,
        first: Option<Allocation>,
    ) -> Result<Begun> {
        let content = ContentId::random(&*self.catalog.platform);
        let (key, intent, mut allocated) = (keys::INTENTS.key(content), intent(content), None);
        // If the group cannot be had now, the client asks for it again, and is then told why.
        if let Some(mut first) = first {
            first.content = content;
            if let Ok((group, has_codes)) = self.groups.choose(intent.clone(), &first).await {
                let change = has_codes.and(Transaction::replacing(&keys::group(content, group.end()), None, &group));
                allocated = self.intents.try_begin(&key, &intent, change).await?.then_some(group);
            }
        }
        if allocated.is_none() {
            self.intents.begin(&key, &intent).await?;
        }
        self.catalog.platform.failpoint("put.after_intent").await;
        Ok((content, allocated))
    }

    pub async fn renew(&self, content: ContentId) -> Result<()> {
        self.intents.renew(content.into()).await
    }

    pub async fn abort(&self, content: ContentId) -> Result<()> {
        self.collector.collect_now(self.intents.abandon(content.into()).await?, &Scope::All).await;
        Ok(())
    }

    pub async fn commit(
        &self,
        (content, size_bytes): (ContentId, u64),
        name: &str,
        part: Option<PartId>,
        seal: Option<v1::SealRequest>,
        commit: Commit,
    ) -> Result<(Object, Safety)> {
        limits::check_key(name)?;
        let key = part.map_or_else(|| keys::OBJECTS.key(name), keys::part);
        while let Some(Intent::Put { spec, part: begun_as, .. }) = self.groups.in_progress(content).await?
            && (spec.key.as_str(), begun_as) == (name, part)
        {
            let mut object = Object { size_bytes, etag: commit.etag.clone(), ..spec.empty_object(content) };
            object.attributes.extend(commit.attributes.clone());
            limits::check_attributes(object.etag.as_deref().unwrap_or_default(), &object.attributes)?;
            let (change, safety) = self.groups.complete((content, size_bytes), seal.as_ref()).await?;
            let mut change = intents::finish(change, content);
            if object.has_own_content() {
                change = change.put_content(&Content::of(&object));
            }

            // Parts wait for neither their key nor each other.
            let turn = self.versions.take_turn(if part.is_none() { std::slice::from_ref(&name) } else { &[] }).await;
            let edit = match part {
                Some(part) => self.put_part(part, &spec, object, &commit).await?,
                None => self.versions.read(name).await?.commit(object, &commit)?,
            };
            let Some((edit, object)) = edit else { break };
            self.catalog.platform.failpoint("put.before_commit").await;
            if self.versions.commit(edit.and(change), turn).await?.is_some() {
                self.catalog.platform.failpoint("put.after_commit").await;
                return Ok((object, safety));
            }
        }
        // The call is a repeat, or has come too late.
        let committed = self.catalog.get(&key).await?.map(|now| now.value);
        let object = committed.filter(|now| now.content == content).ok_or_else(no_longer_open)?;
        let safety = self.membership.assess_content(object.stored_in()).await?;
        Ok((object, safety))
    }

    /// As [`KeyState::commit`](super::KeyState::commit), for a part.
    async fn put_part(
        &self,
        id: PartId,
        spec: &ObjectSpec,
        part: Object,
        commit: &Commit,
    ) -> Result<Option<(Edit, Object)>> {
        let before = self.catalog.get(&keys::part(id)).await?;
        if before.as_ref().is_some_and(|before| before.value.content == part.content) {
            return Ok(None);
        }
        commit.precondition.check(before.as_ref().map(|before| &before.value))?;
        let part = Object { modified_ms: self.catalog.platform.now_ms(), lock: Lock::default(), ..part };
        let remove = |edit: Edit, before| edit.remove(before, Moment::default(), false);
        let edit = before.iter().try_fold(Edit::new(self.uploads.admit_part(id, spec).await?), remove)?;
        Ok(Some((self.versions.within_quota(&spec.key, edit.insert(&keys::part(id), &part)).await?, part)))
    }
}
