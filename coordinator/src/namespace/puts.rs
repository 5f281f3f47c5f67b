//! The coordinator's side of a put. The bytes go from the client straight to the nodes.
//!
//! A put of 8 MiB at 4+1, planned for 8+2, is one group and four calls:
//!
//! 1. `begin` records an intent, under a new content id that no key points to.
//! 2. `allocate` picks ten nodes and shard ids, and records them as an unsealed group. The client writes the shards.
//! 3. `seal` takes the fingerprints that the nodes returned, and checks that both parities belong to their data.
//! 4. `commit` asks the nodes whether all ten are still there. Then one transaction records the content in the place
//!    of the intent, points the key at it, and puts what the key held before in the trash.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use derive_new::new;
use restripe_codes::Plan;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{
    Commit, Content, ContentId, Fingerprints, Group, NodeId, Object, ObjectSpec, Owner, PartId, Shard, ShardId, Stripe,
    code_error, limits,
};
use restripe_proto::v1;

use super::{Edit, Uploads, Versions, Wholeness};
use crate::{
    catalog::{Catalog, Intent, Transaction, Trash, code_id, codes, keys},
    garbage::{Collector, Scope},
    intents::{self, Intents, expired},
    membership::{
        Membership, Room,
        inspect::{FingerprintMap, wrong_parities},
    },
    placement::{Candidates, GroupNodes, Safety},
};

pub fn no_longer_open() -> Error {
    Error::refused("the upload is no longer open: it expired, or was stored and has since been replaced")
}

/// A gathered pack takes the place of others, so a full cluster needs it most.
fn room_for(owner: Owner) -> Room {
    if owner == Owner::GatheredPack { Room::WithReserve } else { Room::Free }
}

/// A client's request for the shards of one group.
pub struct Allocation {
    content: ContentId,
    /// The group's place among its object's groups.
    index: u64,
    offset: u64,
    length: u64,
    subsymbol_bytes: u64,
    avoid: Vec<NodeId>,
    /// Whether the caller can write stripes that are narrower than its code.
    may_narrow: bool,
}

impl Allocation {
    pub fn parse(
        v1::AllocateRequest { upload, offset, length, subsymbol_bytes, avoid, index }: v1::AllocateRequest,
        may_narrow: bool,
    ) -> Result<Self> {
        limits::at_most("the number of nodes to avoid", avoid.len(), limits::MAX_NODES)?;
        let avoid = avoid.iter().map(|node| NodeId::parse(node)).collect::<Result<_>>()?;
        Ok(Self {
            content: ContentId::parse(&upload)?,
            index: index % (1 << 40),
            offset,
            length,
            subsymbol_bytes,
            avoid,
            may_narrow,
        })
    }
}

#[derive(new)]
pub struct Puts {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
    collector: Arc<Collector>,
    wholeness: Arc<Wholeness>,
    uploads: Arc<Uploads>,
    versions: Arc<Versions>,
}

impl Puts {
    pub async fn begin(&self, spec: ObjectSpec, part: Option<PartId>) -> Result<ContentId> {
        self.check_room(&spec.plan, Room::Free).await?;
        self.uploads.admit_part(part, &spec).await?;
        self.record_intent(|content| Intent::Put { content, spec, part }).await
    }

    pub async fn begin_pack(&self, plan: Plan, kind: Owner) -> Result<ContentId> {
        self.check_room(&plan, room_for(kind)).await?;
        self.record_intent(|content| Intent::Pack { content, plan, kind }).await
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

    async fn record_intent(&self, intent: impl FnOnce(ContentId) -> Intent) -> Result<ContentId> {
        let content = ContentId::random(&*self.catalog.platform);
        self.intents.begin(&keys::INTENTS.key(content), &intent(content)).await?;
        self.catalog.platform.failpoint("put.after_intent").await;
        Ok(content)
    }

    pub async fn renew(&self, content: ContentId) -> Result<()> {
        self.intents.renew(content.into()).await
    }

    pub async fn abort(&self, content: ContentId) -> Result<()> {
        self.collector.collect_now(self.intents.abandon(content.into()).await?, &Scope::All).await;
        Ok(())
    }

    pub(super) async fn in_progress(&self, content: ContentId) -> Result<Option<Intent>> {
        Ok(self.catalog.get(&keys::INTENTS.key(content)).await?.map(|intent| intent.value))
    }

    /// Chooses ids and nodes for one group. A second call for the same bytes discards the first choice.
    pub async fn allocate(&self, request: Allocation) -> Result<Group> {
        let Allocation { content, offset, length, subsymbol_bytes, .. } = request;
        let (key, plan, owner) = match self.in_progress(content).await? {
            Some(Intent::Put { spec, part, .. }) => (spec.key, spec.plan, part.map_or(Owner::Object, Owner::Part)),
            Some(Intent::Pack { plan, kind, .. }) => (String::new(), plan, kind),
            _ => return Err(expired()),
        };
        Shard::check_shape(plan.alpha(), subsymbol_bytes)?;
        let (alpha, shard_bytes, width) = (plan.alpha(), plan.alpha() as u64 * subsymbol_bytes, plan.group_width());
        if !(1..=shard_bytes * width as u64).contains(&length) || offset > i64::MAX as u64 {
            return Err(Error::invalid("a group's bytes must fit its data shards"));
        }
        let (nodes, scheme) = (self.place(&plan, &request, shard_bytes, room_for(owner)).await?, plan.written());
        let mut matrices = BTreeMap::new();
        for k in BTreeSet::from_iter(nodes.stripes.iter().map(Vec::len)) {
            matrices.insert(k, plan.narrowed_code(k).map(|code| (code_id(&code), code)).map_err(code_error)?);
        }
        let shard = |&node: &NodeId| Shard {
            id: ShardId::random(&*self.catalog.platform),
            node,
            alpha,
            subsymbol_bytes,
            digest: None,
        };
        let mut data = Vec::from_iter(nodes.data.iter().map(shard));
        for (index, shard) in data.iter_mut().enumerate().filter(|_| owner == Owner::GatheredPack) {
            shard.id = ShardId::in_gathered_pack(content, index, &*self.catalog.platform);
        }
        let stripe = |(members, parities): (Vec<usize>, Vec<NodeId>)| Stripe {
            code: matrices[&members.len()].0,
            members,
            parities: parities.iter().map(shard).collect(),
        };
        let stripes = nodes.stripes.into_iter().zip(nodes.parities).map(stripe).collect();
        let used_bytes =
            (0..width as u64).map(|index| length.saturating_sub(index * shard_bytes).min(shard_bytes)).collect();
        let group = Group { key, owner, offset, scheme, data, used_bytes, stripes };

        let key = keys::group(content, group.end());
        let before = self.catalog.get(&key).await?;
        if before.as_ref().is_some_and(|before| before.value.is_sealed()) {
            return Err(Error::invalid("these bytes have already been stored"));
        }
        let change = Transaction::replacing(&key, before.as_ref(), &group).if_present(&keys::INTENTS.key(content));
        let change =
            codes::with_codes(&self.catalog, change, &Vec::from_iter(matrices.values().map(|(_, code)| code))).await?;
        let trash = Vec::from_iter(before.map(|before| Trash::Shards(before.value.shards().copied().collect())));
        let is_applied = self.collector.discard(change, trash, &Scope::bytes(content, offset..group.end())).await?;
        self.catalog.platform.failpoint("put.after_allocate").await;
        is_applied.then_some(group).ok_or_else(|| Error::conflict("the upload changed meanwhile"))
    }

    async fn place(&self, plan: &Plan, request: &Allocation, shard_bytes: u64, room: Room) -> Result<GroupNodes> {
        let seed = request.content.as_bytes().iter().fold(0, |seed: u64, &byte| seed.rotate_left(8) ^ u64::from(byte));
        let candidates = || self.membership.table().candidates_with(room, &request.avoid).with_room_for(shard_bytes);
        let widths = |candidates: &Candidates| match request.may_narrow {
            true => candidates.widths(plan),
            false => candidates.require(plan.written()).map(|()| vec![plan.written().k()]),
        };
        let mut now = candidates();
        if let Err(shortage) = widths(&now) {
            if shortage.kind() == ErrorKind::Full {
                self.discard_attempt(request).await?;
            }
            // This also probes the nodes, so one that has just failed the caller may turn out to be down.
            self.collector.make_room().await?;
            now = candidates();
        }
        now.place_group(plan, &widths(&now)?, seed, request.index)
    }

    /// Frees what an earlier attempt at the same bytes has written, which may be all the room that its nodes had.
    async fn discard_attempt(&self, &Allocation { content, offset, length, .. }: &Allocation) -> Result<()> {
        let earlier = self.catalog.get(&keys::group(content, offset + length)).await?;
        if let Some(earlier) = earlier.filter(|earlier| !earlier.value.is_sealed()) {
            let trash = vec![Trash::Shards(earlier.value.shards().copied().collect())];
            let scope = Scope::bytes(content, offset..offset + length);
            self.collector.discard(Transaction::default().remove(&earlier), trash, &scope).await?;
        }
        Ok(())
    }

    /// Accepts a written group, if the fingerprints from its nodes show that its parities belong to its data.
    pub async fn seal(&self, v1::SealRequest { upload, end, shards: written }: v1::SealRequest) -> Result<()> {
        let content = ContentId::parse(&upload)?;
        let stored = self.catalog.get(&keys::group(content, end)).await?.ok_or_else(expired)?;
        let (mut group, mut fingerprints) = (stored.value.clone(), FingerprintMap::new());
        if !group.shards().map(|shard| shard.id.as_ref()).eq(written.iter().map(|written| &written.shard[..])) {
            return Err(Error::conflict("these are not the shards that were allocated"));
        }
        if group.is_sealed() {
            return Ok(());
        }
        for (shard, written) in group.shards_mut().zip(written) {
            let own = Fingerprints::from_bytes(&written.fingerprints.unwrap_or_default().values, shard.alpha)?;
            shard.digest = Some(own.digest());
            fingerprints.insert(shard.id, own);
        }
        for stripe in &group.stripes {
            if !wrong_parities(&codes::get(&self.catalog, stripe.code).await?, &group.shards_of(stripe), &fingerprints)
                .is_empty()
            {
                return Err(Error::damaged("the parities that were written do not match the data"));
            }
        }
        self.catalog.platform.failpoint("put.before_seal").await;
        let change = Transaction::replacing(&stored.key, Some(&stored), &group).if_present(&keys::INTENTS.key(content));
        // The caller repeats a call that is unavailable, and then learns what became of the group.
        if !self.catalog.commit(change).await?.is_applied() {
            self.in_progress(content).await?.ok_or_else(expired)?;
            return Err(Error::unreachable("the upload changed meanwhile"));
        }
        Ok(())
    }

    pub async fn commit(
        &self,
        content: ContentId,
        name: &str,
        part: Option<PartId>,
        size_bytes: u64,
        commit: Commit,
    ) -> Result<(Object, Safety)> {
        limits::check_key(name)?;
        let key = keys::version(name, part);
        while let Some(Intent::Put { spec, part: begun_as, .. }) = self.in_progress(content).await?
            && (spec.key.as_str(), begun_as) == (name, part)
        {
            let mut object = Object { size_bytes, etag: commit.etag.clone(), ..spec.empty_object(content) };
            object.attributes.extend(commit.attributes.clone());
            limits::check_attributes(object.etag.as_deref().unwrap_or_default(), &object.attributes)?;
            let mut change = intents::finish(self.wholeness.check_complete(content, size_bytes).await?, content);
            let safety = self.wholeness.make_whole(content).await?;
            if object.has_own_content() {
                change = change.put_content(&Content::of(&object));
            }

            let turn = self.versions.take_turn(std::slice::from_ref(&key)).await;
            let before = self.catalog.get(&key).await?;
            if before.as_ref().is_some_and(|before| before.value.content == content) {
                break;
            }
            commit.precondition.check(before.as_ref().map(|before| &before.value))?;
            object.modified_ms = self.catalog.platform.now_ms();
            let edit = Edit::new(change).and(self.uploads.admit_part(part, &spec).await?);
            self.catalog.platform.failpoint("put.before_commit").await;
            if self.versions.commit(edit.set(&key, before.as_ref(), Some(&object)), turn).await?.is_some() {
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
}
