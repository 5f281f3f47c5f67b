//! The coordinator's side of a put. The bytes go from the client straight to the nodes.
//!
//! Groups are recorded before their shards are written, under a content id that no object names yet. The commit
//! gives the content its key in one step.

use std::sync::Arc;

use futures::TryStreamExt;
use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Result};
use restripe_model::{
    ContentId, Fingerprints, Group, NodeId, Shard, ShardId, Stripe, check_plan, code_error, limits, parse_scheme,
};
use restripe_proto::v1;

use crate::{
    catalog::{Stored, code_id, keys},
    cluster::Cluster,
    engine::{Key, Transaction},
    garbage::Scope,
    inspect,
    intents::expired,
    objects::check_replaces,
    parts::part_key,
    placement::GroupNodes,
};

fn plan_from(written: &str, targets: &[String]) -> Result<Plan> {
    let targets = targets.iter().map(|target| parse_scheme(target)).collect::<Result<Vec<Scheme>>>()?;
    let plan = match (parse_scheme(written)?, &targets[..]) {
        (written, []) => Plan::pairs(written),
        (written, targets) => Plan::new(written, targets).map_err(code_error)?,
    };
    check_plan(&plan).map(|()| plan)
}

/// The plan that an object was written with.
pub fn plan_of(object: &v1::Object) -> Result<Plan> {
    plan_from(&object.written_code, &object.plan)
}

impl Cluster {
    pub async fn require_nodes(&self, scheme: Scheme) -> Result<()> {
        let require = || self.roster.sites(&[]).with_room_for(1).require(scheme);
        if require().is_err() {
            self.probe_absent_nodes().await?;
        }
        require()
    }

    /// An object with a new content id, and nothing in it yet.
    pub async fn new_object(&self, request: v1::BeginPutRequest) -> Result<v1::Object> {
        limits::check_key(&request.key)?;
        limits::check_attributes("", &request.attributes)?;
        let plan = plan_from(&request.code, &request.plan)?;
        self.catalog.check_room().await?;
        self.require_nodes(plan.written()).await?;
        Ok(v1::Object {
            key: request.key,
            content: ContentId::random(&*self.host).to_vec(),
            code: plan.written().to_string(),
            written_code: plan.written().to_string(),
            plan: plan.targets().iter().map(Scheme::to_string).collect(),
            attributes: request.attributes,
            ..Default::default()
        })
    }

    pub async fn begin_put(&self, mut request: v1::BeginPutRequest) -> Result<ContentId> {
        let (part, object) = (request.part.take(), self.new_object(request).await?);
        let part = match part {
            Some(part) => self.admit_part(&part, &object).await?.0,
            None => Key::new(),
        };
        let content = ContentId::parse(&object.content)?;
        self.begin(&keys::intent(content), &v1::Intent { upload: Some(object), part, ..Default::default() }).await?;
        self.host.failpoint("put.after_intent").await;
        Ok(content)
    }

    /// The object so far, and the key of its record if it is a part.
    async fn upload(&self, content: ContentId) -> Result<Option<(v1::Object, Key)>> {
        let intent = self.catalog.get::<v1::Intent>(&keys::intent(content)).await?;
        Ok(intent.and_then(|intent| Some((intent.value.upload?, intent.value.part))))
    }

    async fn place(&self, plan: &Plan, content: ContentId, request: &v1::AllocateRequest) -> Result<GroupNodes> {
        limits::at_most("the number of nodes to avoid", request.avoid.len(), limits::MAX_NODES)?;
        let avoid = request.avoid.iter().map(|node| NodeId::parse(node)).collect::<Result<Vec<NodeId>>>()?;
        let seed = content.as_bytes().iter().fold(0, |seed: u64, &byte| seed.rotate_left(8) ^ u64::from(byte));
        let shard_bytes = request.subsymbol_bytes * plan.alpha() as u64;
        let place =
            || self.roster.sites(&avoid).with_room_for(shard_bytes).place_group(plan, seed, request.index % (1 << 40));
        match place() {
            Err(_) => self.probe_disks().await.and_then(|()| place()),
            placed => placed,
        }
    }

    /// Chooses ids and nodes for one group. A second call for the same bytes discards the first choice.
    pub async fn allocate(self: &Arc<Self>, request: v1::AllocateRequest) -> Result<Group> {
        let content = ContentId::parse(&request.upload)?;
        let (object, part) = self.upload(content).await?.ok_or_else(expired)?;
        let plan = plan_of(&object)?;
        let (alpha, subsymbol_bytes) = (plan.alpha(), request.subsymbol_bytes);
        Shard::check_shape(alpha, subsymbol_bytes)?;
        let shard_bytes = alpha as u64 * subsymbol_bytes;
        if !(1..=shard_bytes * plan.group_width() as u64).contains(&request.length) || request.offset > i64::MAX as u64
        {
            return Err(Error::invalid("a group's bytes must fit its data shards"));
        }
        let nodes = self.place(&plan, content, &request).await?;
        let matrix = plan.code();
        let code = code_id(&matrix);
        let shard =
            |&node: &NodeId| Shard { id: ShardId::random(&*self.host), node, alpha, subsymbol_bytes, digest: 0 };
        let k = plan.written().k();
        let stripe = |first: usize| Stripe {
            code,
            members: (first..first + k).collect(),
            parities: nodes.parities.iter().map(shard).collect(),
        };
        let group = Group {
            key: object.key,
            part,
            offset: request.offset,
            scheme: plan.written(),
            sealed: false,
            data: nodes.data.iter().map(shard).collect(),
            used_bytes: (0..nodes.data.len() as u64)
                .map(|index| request.length.saturating_sub(index * shard_bytes).min(shard_bytes))
                .collect(),
            stripes: (0..nodes.data.len()).step_by(k).map(stripe).collect(),
        };

        let key = keys::group(content, group.end());
        let before = self.catalog.get::<Group>(&key).await?;
        let change = Transaction::replacing(&key, before.as_ref(), &group).if_present(&keys::intent(content));
        let change = self.catalog.with_codes(change, &[&matrix]).await?;
        let is_applied = match before {
            None => self.catalog.commit(change).await?.is_applied(),
            Some(before) if before.value.sealed => return Err(Error::invalid("these bytes have already been stored")),
            Some(before) => {
                let trash =
                    v1::Trash { shards: before.value.shards().map(Shard::message).collect(), ..Default::default() };
                self.discard(change, trash, Scope::bytes(content, group.offset..group.end())).await?
            }
        };
        self.host.failpoint("put.after_allocate").await;
        is_applied.then_some(group).ok_or_else(|| Error::conflict("the upload changed meanwhile"))
    }

    /// Accepts a written group, if the fingerprints from its nodes show that its parities belong to its data.
    pub async fn seal(&self, request: v1::SealRequest) -> Result<()> {
        let content = ContentId::parse(&request.upload)?;
        let stored = self.catalog.get::<Group>(&keys::group(content, request.end)).await?.ok_or_else(expired)?;
        let mut group = stored.value.clone();
        if !group.shards().map(|shard| shard.id.to_vec()).eq(request.shards.iter().map(|written| written.shard.clone()))
        {
            return Err(Error::conflict("these are not the shards that were allocated"));
        }
        if group.sealed {
            return Ok(());
        }
        let mut fingerprints = inspect::Known::new();
        for (shard, written) in group.shards_mut().zip(request.shards) {
            let own = Fingerprints::from_bytes(&written.fingerprints.unwrap_or_default().values, shard.alpha)?;
            shard.digest = own.digest();
            fingerprints.insert(shard.id, own);
        }
        for stripe in &group.stripes {
            if !inspect::wrong_parities(&self.catalog.code(stripe.code).await?, &group.shards_of(stripe), &fingerprints)
                .is_empty()
            {
                return Err(Error::damaged("the parities that were written do not match the data"));
            }
        }
        group.sealed = true;
        self.host.failpoint("put.before_seal").await;
        let change = Transaction::replacing(&stored.key, Some(&stored), &group).if_present(&keys::intent(content));
        // The caller repeats a call that is unavailable, and then learns what became of the group.
        if !self.catalog.commit(change).await?.is_applied() {
            self.upload(content).await?.ok_or_else(expired)?;
            return Err(Error::unreachable("the upload changed meanwhile"));
        }
        Ok(())
    }

    pub async fn commit(self: &Arc<Self>, request: v1::CommitRequest) -> Result<v1::Object> {
        limits::check_key(&request.key)?;
        let content = ContentId::parse(&request.upload)?;
        let part_key = request.part.as_ref().map(part_key).transpose()?;
        let key = part_key.clone().unwrap_or_else(|| keys::object(&request.key));
        loop {
            let upload = self.upload(content).await?;
            let before: Option<Stored<v1::Object>> = self.catalog.get(&key).await?;
            if let Some(before) = before.as_ref().filter(|before| before.value.content == request.upload) {
                return Ok(before.value.clone());
            }
            let gone = || {
                Error::refused("the upload is no longer open: it expired, or was stored and has since been replaced")
            };
            let is_ours = |(upload, part): &(v1::Object, Key)| {
                upload.key == request.key && part == part_key.as_deref().unwrap_or_default()
            };
            let (mut object, _) = upload.filter(is_ours).ok_or_else(gone)?;
            check_replaces(request.replaces.as_deref(), before.as_ref())?;
            let newest_group = self.check_complete(content, request.size_bytes).await?;

            (object.size_bytes, object.modified_ms, object.etag) =
                (request.size_bytes, self.host.now_ms(), request.etag.clone());
            object.attributes.extend(request.attributes.clone());
            limits::check_attributes(&object.etag, &object.attributes)?;
            self.make_whole(content).await?;
            let guard = match &request.part {
                Some(part) => self.admit_part(part, &object).await?.1,
                None => Transaction::default(),
            };
            let (intent, revision) = (keys::intent(content), before.as_ref().map_or(0, |before| before.revision));
            let change = guard.if_at(&key, revision).put(&key, &object).if_present(&intent).delete(&intent);
            let change = newest_group.iter().fold(change, Transaction::if_unchanged);
            self.host.failpoint("put.before_commit").await;
            let is_applied = match before {
                Some(before) => {
                    let trash = v1::Trash { content: before.value.content, ..Default::default() };
                    self.discard(change, trash, Scope::All).await?
                }
                None => self.catalog.commit(change).await?.is_applied(),
            };
            if is_applied {
                self.host.failpoint("put.after_commit").await;
                return Ok(object);
            }
        }
    }

    /// Returns the group that was written last, for the commit to expect: the catalog may be rolled back at any
    /// moment, and one that still has that group has them all.
    pub async fn check_complete(&self, content: ContentId, size_bytes: u64) -> Result<Option<Stored<Group>>> {
        let (mut groups, mut covered) = (self.catalog.scan::<Group>(keys::under(&keys::groups(content))), Some(0));
        let mut newest: Option<Stored<Group>> = None;
        while let Some(stored) = groups.try_next().await? {
            let group = &stored.value;
            covered = covered.filter(|&end| group.sealed && group.offset == end).map(|_| group.end());
            newest = newest.into_iter().chain([stored]).max_by_key(|group| group.revision);
        }
        match covered == Some(size_bytes) {
            true => Ok(newest),
            false => Err(Error::invalid(format!("the groups that were stored do not add up to {size_bytes} bytes"))),
        }
    }
}
