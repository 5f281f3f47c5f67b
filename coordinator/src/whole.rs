//! Sees that an upload is whole before it is acknowledged.
//!
//! Its first group may have been written hours ago, or days for a part, and nodes may have gone since. What is missing
//! is rebuilt if that can be done. If not, the upload fails, and the key keeps what it held.

use std::sync::Arc;

use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Result, Safeguard};
use restripe_model::{ContentId, Group, JobId};
use restripe_proto::{v1, v1::check_request::Depth};

use crate::{
    catalog::{self, Stored, keys},
    cluster::Cluster,
    jobs::Context,
    rework::{Order, rework},
};

/// Each round checks everything, and rebuilds what is missing.
const MAX_ROUNDS: usize = 4;

impl Cluster {
    /// Returns once one check has found every shard of the content.
    pub async fn make_whole(self: &Arc<Self>, content: ContentId) -> Result<()> {
        if !self.host.has_safeguard(Safeguard::CheckWhole) {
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
            self.probe_absent_nodes().await?;
            let spec = v1::JobSpec { work: Some(v1::job_spec::Work::Repair(Default::default())), ..Default::default() };
            let job = v1::Job { spec: Some(spec), ..Default::default() };
            let context = Arc::new(Context::new(self.clone(), JobId::random(&*self.host), job));
            for group in &degraded {
                match rework(&context, std::slice::from_ref(group), &Order::mend(None), None).await {
                    Ok(done) => done.verdict(group.value.scheme).map_err(not_whole)?,
                    Err(error) if error.kind() == ErrorKind::Conflict => {}
                    Err(error) => return Err(not_whole(error)),
                }
            }
        }
        Err(not_whole(Error::other("nodes keep failing")))
    }

    async fn degraded_groups(&self, content: ContentId) -> Result<Vec<Stored<Group>>> {
        let mut pages = catalog::pages(self.catalog.engine().clone(), keys::under(&keys::groups(content)));
        let mut degraded = Vec::new();
        while let Some(page) = pages.try_next().await? {
            let groups = page.iter().map(Stored::<Group>::parse).collect::<Result<Vec<Stored<Group>>>>()?;
            let shards = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
            let findings = self.inspect(&self.peers, shards, Depth::Header).await;
            let is_degraded = |group: &Stored<Group>| !group.value.shards().all(|shard| findings.is_sound(shard));
            degraded.extend(groups.into_iter().filter(is_degraded));
        }
        Ok(degraded)
    }
}
