//! Asks the nodes how they are. Their answers also show whether the catalog is an old copy.

use std::time::Duration;

use futures::future::join_all;
use restripe_common::{Error, Result};
use restripe_model::NodeId;
use restripe_proto::v1;
use tokio::time::{Instant, timeout};

use super::Membership;
use crate::catalog::{ClusterRecord, Transaction};

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const QUICK_PROBE: Duration = Duration::from_millis(300);

impl Membership {
    /// The routine probe. The others pass over nodes that are known to be silent, which this one is always asking.
    pub async fn probe_routinely(&self) -> Result<()> {
        self.probe_where(|_, _| true, false).await
    }

    /// Leaves it to each node when to test its disk.
    pub async fn probe_nodes(&self) -> Result<()> {
        self.probe_where(|_, is_silent| !is_silent, false).await
    }

    /// Has every node try a write as well.
    pub async fn probe_disks(&self) -> Result<()> {
        self.probe_where(|_, is_silent| !is_silent, true).await
    }

    /// Gives nodes that seem down or unwritable another chance, before something is refused or rebuilt for their sake.
    pub async fn probe_absent_nodes(&self) -> Result<()> {
        self.probe_where(|node, is_silent| !is_silent && (!node.up || !node.problem.is_empty()), true).await
    }

    /// Like [`Self::probe_disks`], for a caller who should not be held up by nodes that are known to be down.
    pub async fn probe_quickly(&self) -> Result<()> {
        let absent = timeout(QUICK_PROBE, self.probe_where(|node, _| !node.up, true));
        futures::join!(self.probe_where(|node, _| node.up, true), absent).0
    }

    pub fn announce_copies(&self, base: v1::CopyBase) {
        *self.copy_base.lock() = Some(base);
    }

    async fn probe_where(&self, is_wanted: fn(&v1::NodeInfo, bool) -> bool, test_disk: bool) -> Result<()> {
        self.load().await?;
        // Nodes would remember the position of a catalog that is only half there.
        if self.table.is_restoring() {
            return Ok(());
        }
        let request = self.probe_request(test_disk).await?;
        let mut ids = Vec::new();
        for node in self.table.directory().nodes {
            let id = NodeId::parse(&node.id)?;
            ids.extend(is_wanted(&node, self.table.is_silent(id)).then_some(id));
        }
        join_all(ids.into_iter().map(|node| self.probe_with(node, &request))).await;
        Ok(())
    }

    async fn probe_request(&self, test_disk: bool) -> Result<v1::ProbeRequest> {
        let ClusterRecord { epoch, settled_epoch, fence, .. } = self.catalog.cluster().await?.value;
        let position = Some(v1::CatalogPosition { epoch, revision: self.catalog.engine().revision().await? });
        let base = self.copy_base.lock().clone().filter(|base| base.epoch == epoch);
        Ok(v1::ProbeRequest {
            position,
            test_disk,
            fence,
            base: base.map(|base| v1::CopyBase { is_settled: settled_epoch == epoch, ..base }),
        })
    }

    pub(super) async fn probe(&self, node: NodeId) -> Result<v1::ProbeResponse> {
        self.probe_with(node, &self.probe_request(false).await?).await
    }

    async fn probe_with(&self, node: NodeId, request: &v1::ProbeRequest) -> Result<v1::ProbeResponse> {
        let began = Instant::now();
        let call = async { Ok(self.peers.node(node)?.probe(request.clone()).await?.into_inner()) };
        let answer: Result<v1::ProbeResponse> =
            timeout(PROBE_TIMEOUT, call).await.unwrap_or_else(|_| Err(Error::slow("no answer")));
        match &answer {
            Ok(v1::ProbeResponse { furthest: Some(furthest), fence, .. }) if Some(*furthest) != request.position => {
                // A catalog that takes no writes cannot note a rollback, deletes nothing, and must go on serving reads.
                let is_unwritable = || self.catalog.condition().is_unwritable();
                self.check_for_rollback(*furthest, *fence)
                    .await
                    .or_else(|error| is_unwritable().then_some(()).ok_or(error))?
            }
            Ok(_) => {}
            // The address may have a new owner, or the name a new address.
            Err(_) => self.peers.address(node).iter().for_each(|address| self.peers.dialer().forget(address)),
        }
        self.table.observe(node, began, &answer);
        answer
    }

    /// A node that has seen more than the catalog holds shows that the catalog is an old copy. Writes that it
    /// believes unfinished may have been committed since, so their shards must not be collected.
    ///
    /// If the newer catalog came from a recovery, it is in use elsewhere, and this one must stop instead.
    async fn check_for_rollback(&self, furthest: v1::CatalogPosition, fence: u64) -> Result<()> {
        let record = self.catalog.open_cluster().await?;
        if record.value.epoch < fence {
            self.catalog.fence();
        }
        self.catalog.check_not_fenced()?;
        if (furthest.epoch, furthest.revision) <= (record.value.epoch, self.catalog.engine().revision().await?) {
            return Ok(());
        }
        self.intents.forget_all().await?;
        let renewed =
            ClusterRecord { epoch: furthest.epoch + 1, superseded_epoch: Some(furthest.epoch), ..record.value };
        if self.catalog.commit(Transaction::replacing(&record.key, Some(&record), &renewed)).await?.is_applied() {
            tracing::warn!(
                "this catalog is older than one that the nodes have seen. Shards that it does not know are left alone"
            );
        }
        Ok(())
    }
}
