//! Sees that an object is whole before it is acknowledged.
//!
//! Its first group may have been written hours ago, or days for a part, and nodes may have gone since. What is missing
//! is rebuilt if that can be done, in narrower stripes if need be. If not, the write fails, and the key keeps what it held.

use std::sync::Arc;

use derive_new::new;
use futures::TryStreamExt;
use restripe_codes::Plan;
use restripe_common::{Error, ErrorKind, Platform, Result, Safeguard};
use restripe_model::{ContentId, Group, JobId, code_error};
use restripe_proto::v1::check_request::Depth;
use restripe_transfer::rpc::Purpose;

use crate::{
    catalog::{Catalog, Stored, Transaction, codes, keys},
    membership::Membership,
    placement::Safety,
    rework::{Executor, Options, Reworker},
};

/// Each round checks everything, and rebuilds what is missing.
const MAX_ROUNDS: usize = 4;

#[derive(new)]
pub struct Wholeness {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    reworker: Arc<Reworker>,
}

impl Wholeness {
    /// Fails unless sealed groups cover `size_bytes` exactly. Returns the start of the commit, which expects the group
    /// that was written last: the catalog may be rolled back at any moment, and one that has that group has them all.
    pub async fn check_complete(&self, content: ContentId, size_bytes: u64) -> Result<Transaction> {
        let (mut groups, mut covered) = (self.catalog.scan(keys::GROUPS.under(content)), Some(0));
        let mut newest: Option<Stored<Group>> = None;
        while let Some(stored) = groups.try_next().await? {
            let group = &stored.value;
            covered = (group.is_sealed() && covered == Some(group.offset)).then(|| group.end());
            newest = newest.into_iter().chain([stored]).max_by_key(|group| group.revision);
        }
        match covered == Some(size_bytes) {
            true => Ok(newest.iter().fold(Transaction::default(), Transaction::if_unchanged)),
            false => Err(Error::invalid(format!("the groups that were stored do not add up to {size_bytes} bytes"))),
        }
    }

    /// Returns once one check has found every shard of the content, with what it then survives.
    pub async fn make_whole(&self, content: ContentId) -> Result<Safety> {
        if !self.platform.has_safeguard(Safeguard::CheckWhole) {
            return Ok(Safety::default());
        }
        let not_whole = |cause: Error| {
            Error::refused(format!("shards have been lost since they were written, and cannot be rebuilt: {cause}"))
        };
        for _ in 0..MAX_ROUNDS {
            let (degraded, safety) = self.check(content).await?;
            if degraded.is_empty() {
                return Ok(safety);
            }
            // A node may have died too recently to be known as down.
            self.membership.probe_disks().await?;
            let executor =
                self.reworker.executor(Purpose::Repair, JobId::random(&*self.platform), 0, Box::new(|_, _| {}));
            for group in &degraded {
                match self.mend(&executor, group).await {
                    Err(error) if error.kind() != ErrorKind::Conflict => return Err(not_whole(error)),
                    _ => {}
                }
            }
        }
        Err(not_whole(Error::other("nodes keep failing")))
    }

    /// Repairs a group. If its stripes no longer fit, it is narrowed, as it would be if it were written now.
    async fn mend(&self, executor: &Arc<Executor>, stored: &Stored<Group>) -> Result<()> {
        let Stored { value: group @ Group { scheme, .. }, .. } = stored;
        let candidates = self.membership.table().candidates(&[]).with_room_for(group.longest_shard_bytes());
        let fitting = candidates.widths(&Plan::pairs(*scheme)).map_or(scheme.k(), |widths| widths[0]);
        let options = match group.stripes.iter().any(|stripe| stripe.members.len() > fitting) {
            true => Options::resize(scheme.resized(fitting).map_err(code_error)?),
            false => Options::repair(&[]),
        };
        let outcome = self.reworker.rework(executor, std::slice::from_ref(stored), &options, None).await?;
        let is_permitted = outcome.safety.survives.is_none_or(|survival| candidates.fleet().permits(survival));
        outcome.check_whole(*scheme)?;
        if is_permitted { Ok(()) } else { Err(candidates.shortage(*scheme)) }
    }

    /// What a group survives, if one check finds all its shards.
    pub async fn if_whole(&self, group: &Stored<Group>) -> Result<Option<Safety>> {
        if !self.platform.has_safeguard(Safeguard::CheckWhole) {
            return Ok(Some(Safety::default()));
        }
        let mut safety = Safety::default();
        Ok(self.check_page(vec![group.clone()], &mut safety).await?.is_empty().then_some(safety))
    }

    /// The groups that need a repair, and what all would survive if they were whole.
    async fn check(&self, content: ContentId) -> Result<(Vec<Stored<Group>>, Safety)> {
        let mut pages = self.catalog.pages(keys::GROUPS.under(content).raw);
        let (mut degraded, mut safety) = (Vec::new(), Safety::default());
        while let Some(page) = pages.try_next().await? {
            let groups = page.iter().map(Stored::<Group>::parse).collect::<Result<Vec<Stored<Group>>>>()?;
            degraded.extend(self.check_page(groups, &mut safety).await?);
        }
        Ok((degraded, safety))
    }

    async fn check_page(&self, groups: Vec<Stored<Group>>, safety: &mut Safety) -> Result<Vec<Stored<Group>>> {
        let shards = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
        let findings = self.membership.inspect(self.membership.peers(), shards, Depth::Header).await;
        let (fleet, mut degraded) = (self.membership.table().fleet(), Vec::new());
        for group in groups {
            let own = fleet.assess(&group.value, &codes::local_ones(&self.catalog, &group.value).await?, |_| false);
            // A repair may have put back a lost shard wherever it could, or the nodes' hosts may have been renamed.
            if own.survives.is_some_and(|survival| !fleet.permits(survival))
                || !group.value.shards().all(|shard| findings.is_sound(shard))
            {
                degraded.push(group);
            }
            safety.add(&own, 1);
        }
        Ok(degraded)
    }
}
