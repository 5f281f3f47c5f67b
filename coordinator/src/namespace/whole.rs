//! Sees that an object is whole before it is acknowledged.
//!
//! Its first group may have been written hours ago, or days for a part, and nodes may have gone since. What is missing
//! is rebuilt if that can be done. If not, the write fails, and the key keeps what it held.

use std::sync::Arc;

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Platform, Result, Safeguard};
use restripe_model::{ContentId, Group, JobId};
use restripe_proto::v1::check_request::Depth;
use restripe_transfer::rpc::Purpose;

use crate::{
    catalog::{Catalog, Stored, Transaction, keys},
    membership::Membership,
    rework::{Options, Reworker},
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

    /// Returns once one check has found every shard of the content.
    pub async fn make_whole(&self, content: ContentId) -> Result<()> {
        if !self.platform.has_safeguard(Safeguard::CheckWhole) {
            return Ok(());
        }
        let not_whole = |cause: Error| {
            Error::refused(format!("shards have been lost since they were written, and cannot be rebuilt: {cause}"))
        };
        for _ in 0..MAX_ROUNDS {
            let degraded = self.degraded_groups(content).await?;
            if degraded.is_empty() {
                return Ok(());
            }
            self.membership.probe_absent_nodes().await?;
            let executor =
                self.reworker.executor(Purpose::Repair, JobId::random(&*self.platform), 0, Box::new(|_, _| {}));
            for group in &degraded {
                match self.reworker.rework(&executor, std::slice::from_ref(group), &Options::repair(None), None).await {
                    Ok(outcome) => outcome.check_whole(group.value.scheme).map_err(not_whole)?,
                    Err(error) if error.kind() == ErrorKind::Conflict => {}
                    Err(error) => return Err(not_whole(error)),
                }
            }
        }
        Err(not_whole(Error::other("nodes keep failing")))
    }

    async fn degraded_groups(&self, content: ContentId) -> Result<Vec<Stored<Group>>> {
        let mut pages = self.catalog.pages(keys::GROUPS.under(content).raw);
        let mut degraded = Vec::new();
        while let Some(page) = pages.try_next().await? {
            let groups = page.iter().map(Stored::<Group>::parse).collect::<Result<Vec<Stored<Group>>>>()?;
            let shards = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
            let findings = self.membership.inspect(self.membership.peers(), shards, Depth::Header).await;
            let is_degraded = |group: &Stored<Group>| !group.value.shards().all(|shard| findings.is_sound(shard));
            degraded.extend(groups.into_iter().filter(is_degraded));
        }
        Ok(degraded)
    }
}
