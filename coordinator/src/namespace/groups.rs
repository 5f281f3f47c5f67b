//! The steps that each group of a put goes through: it is allocated, written by the client, and sealed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use derive_new::new;
use restripe_codes::Plan;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{
    ContentId, FingerprintMap, Fingerprints, Group, NodeId, Object, Owner, Shard, ShardId, Stripe, code_error, limits,
    wrong_parities,
};
use restripe_proto::v1;

use super::{Versions, Wholeness};
use crate::{
    catalog::{Catalog, Intent, Stored, Transaction, Trash, code_id, codes, keys},
    garbage::{Collector, Scope},
    intents::expired,
    membership::{Membership, Room},
    placement::{Candidates, GroupNodes, Safety},
};

/// A client's request for the shards of one group.
pub struct Allocation {
    pub(super) content: ContentId,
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

/// A gathered pack takes the place of others, so a full cluster needs it most.
pub fn room_for(owner: Owner) -> Room {
    if owner == Owner::GatheredPack { Room::WithReserve } else { Room::Free }
}

#[derive(new)]
pub struct NewGroups {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    collector: Arc<Collector>,
    wholeness: Arc<Wholeness>,
    versions: Arc<Versions>,
}

impl NewGroups {
    pub(super) async fn in_progress(&self, content: ContentId) -> Result<Option<Intent>> {
        Ok(self.catalog.get(&keys::INTENTS.key(content)).await?.map(|intent| intent.value))
    }

    /// Chooses ids and nodes for one group. A second call for the same bytes discards the first choice.
    pub async fn allocate(&self, request: Allocation) -> Result<Group> {
        let Allocation { content, offset, .. } = request;
        let intent = self.in_progress(content).await?.ok_or_else(expired)?;
        let (group, has_codes) = self.choose(intent, &request).await?;
        let key = keys::group(content, group.end());
        let before = self.catalog.get(&key).await?;
        if before.as_ref().is_some_and(|before| before.value.is_sealed()) {
            return Err(Error::invalid("these bytes have already been stored"));
        }
        let change = Transaction::replacing(&key, before.as_ref(), &group).if_present(&keys::INTENTS.key(content));
        let trash = Vec::from_iter(before.map(|before| Trash::Shards(before.value.shards().copied().collect())));
        let scope = Scope::bytes(content, offset..group.end());
        let is_applied = self.collector.discard(change.and(has_codes), trash, &scope).await?;
        self.catalog.platform.failpoint("put.after_allocate").await;
        is_applied.then_some(group).ok_or_else(|| Error::conflict("the upload changed meanwhile"))
    }

    /// The new group, and what the transaction that records it has to expect.
    pub(super) async fn choose(&self, intent: Intent, request: &Allocation) -> Result<(Group, Transaction)> {
        let Allocation { content, offset, length, subsymbol_bytes, .. } = *request;
        let (key, plan, owner) = match intent {
            Intent::Put { spec, part, .. } => {
                // Or a put could fill the disks before its commit is refused.
                let so_far = Object {
                    size_bytes: offset.saturating_add(length).min(i64::MAX as u64),
                    ..spec.empty_object(content)
                };
                self.versions.check_quota(&so_far, part).await?;
                (spec.key, spec.plan, part.map_or(Owner::Object, Owner::Part))
            }
            Intent::Pack { plan, kind, .. } => (String::new(), plan, kind),
            Intent::Rework { .. } => return Err(expired()),
        };
        Shard::check_shape(plan.alpha(), subsymbol_bytes)?;
        let (alpha, shard_bytes, width) = (plan.alpha(), plan.alpha() as u64 * subsymbol_bytes, plan.group_width());
        if !(1..=shard_bytes * width as u64).contains(&length) || offset > i64::MAX as u64 {
            return Err(Error::invalid("a group's bytes must fit its data shards"));
        }
        let (nodes, scheme) = (self.place(&plan, request, shard_bytes, room_for(owner)).await?, plan.written());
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
        let matrices = Vec::from_iter(matrices.values().map(|(_, code)| code));
        let has_codes = codes::with_codes(&self.catalog, Transaction::default(), &matrices).await?;
        Ok((Group { key, owner, offset, scheme, data, used_bytes, stripes }, has_codes))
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
    pub async fn seal(&self, request: &v1::SealRequest) -> Result<()> {
        let content = ContentId::parse(&request.upload)?;
        let Some(sealed) = self.prove(content, request).await? else { return Ok(()) };
        self.catalog.platform.failpoint("put.before_seal").await;
        let change = sealing(&sealed).if_present(&keys::INTENTS.key(content));
        // The caller repeats a call that is unavailable, and then learns what became of the group.
        if !self.catalog.commit(change).await?.is_applied() {
            self.in_progress(content).await?.ok_or_else(expired)?;
            return Err(Error::unreachable("the upload changed meanwhile"));
        }
        Ok(())
    }

    /// The group's record as the seal would leave it. None if it is sealed already.
    async fn prove(&self, content: ContentId, request: &v1::SealRequest) -> Result<Option<Stored<Group>>> {
        let mut stored = self.catalog.get(&keys::group(content, request.end)).await?.ok_or_else(expired)?;
        let (group, mut fingerprints) = (&mut stored.value, FingerprintMap::new());
        if !group.shards().map(|shard| shard.id.as_ref()).eq(request.shards.iter().map(|written| &written.shard[..])) {
            return Err(Error::conflict("these are not the shards that were allocated"));
        }
        if group.is_sealed() {
            return Ok(None);
        }
        for (shard, written) in group.shards_mut().zip(&request.shards) {
            let values = written.fingerprints.as_ref().map_or(&[][..], |own| &own.values);
            let own = Fingerprints::from_bytes(values, shard.alpha)?;
            shard.digest = Some(own.digest());
            fingerprints.insert(shard.id, own);
        }
        for stripe in &group.stripes {
            let code = codes::get(&self.catalog, stripe.code).await?;
            if !wrong_parities(&code, &group.shards_of(stripe), &fingerprints).is_empty() {
                return Err(Error::damaged("the parities that were written do not match the data"));
            }
        }
        Ok(Some(stored))
    }

    /// Sees that all of a put's bytes are stored, and whole. Returns the start of its commit, and what it survives.
    pub async fn complete(
        &self,
        (content, size_bytes): (ContentId, u64),
        seal: Option<&v1::SealRequest>,
    ) -> Result<(Transaction, Safety)> {
        // After an earlier round of this commit the group is sealed, and may have been repaired since.
        if let Some(seal) = seal
            && self.catalog.get(&keys::group(content, seal.end)).await?.is_some_and(|own| !own.value.is_sealed())
            && let Some(sealed) = self.prove(content, seal).await?
        {
            // While all is well, a put's only group is sealed by the very transaction that commits it.
            if (sealed.value.offset, sealed.value.end()) == (0, size_bytes)
                && self.catalog.entries(keys::GROUPS.under(content).raw, 2).await?.len() == 1
                && let Some(safety) = self.wholeness.if_whole(&sealed).await?
            {
                return Ok((sealing(&sealed), safety));
            }
            self.seal(&v1::SealRequest { upload: content.to_vec(), ..seal.clone() }).await?;
        }
        let has_all_groups = self.wholeness.check_complete(content, size_bytes).await?;
        Ok((has_all_groups, self.wholeness.make_whole(content).await?))
    }
}

fn sealing(sealed: &Stored<Group>) -> Transaction {
    Transaction::replacing(&sealed.key, Some(sealed), &sealed.value)
}
