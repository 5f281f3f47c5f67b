//! The nodes: what the catalog intends for each, and what this coordinator observes of it.

mod probing;
mod registration;
mod replacements;
mod roster;

use restripe_common::{Error, Result};
use restripe_model::NodeId;
use restripe_proto::v1;
pub use roster::Roster;

use crate::{catalog::keys, cluster::Cluster, engine::Transaction};

impl Cluster {
    /// Reads the nodes' records, which another coordinator may have changed.
    pub async fn load_nodes(&self) -> Result<()> {
        let _loading = self.roster.loading.lock().await;
        let record = self.cluster_record().await?.value;
        let stored = self.catalog.all::<v1::NodeInfo>(keys::NODES).await?;
        self.roster.load(record, stored.into_iter().map(|node| node.value));
        self.peers.learn(&self.roster.directory())
    }

    /// Returns the record as it was before.
    async fn change_node(&self, node: NodeId, change: impl Fn(&mut v1::NodeInfo)) -> Result<v1::NodeInfo> {
        let before = self.catalog.get::<v1::NodeInfo>(&keys::node(node)).await?;
        let before = before.ok_or_else(|| Error::not_found(format!("node {node} is not in this cluster")))?;
        let mut after = before.value.clone();
        change(&mut after);
        let outcome = self.catalog.commit(Transaction::replacing(&before.key, Some(&before), &after)).await?;
        outcome.or_fail(|| Error::conflict("the node's record changed meanwhile. Try again"))?;
        self.load_nodes().await.map(|()| before.value)
    }

    /// Returns whether the node was draining before.
    pub async fn set_draining(&self, node: NodeId, draining: bool) -> Result<bool> {
        Ok(self.change_node(node, |record| record.draining = draining).await?.draining)
    }

    /// Forgets a node that was drained, unless that has been undone.
    pub async fn remove_node(&self, node: NodeId) -> Result<()> {
        while let Some(record) = self.catalog.get::<v1::NodeInfo>(&keys::node(node)).await?
            && record.value.draining
        {
            _ = self.catalog.commit(Transaction::default().if_unchanged(&record).delete(&record.key)).await?;
        }
        self.load_nodes().await
    }
}
