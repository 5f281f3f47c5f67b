//! Shards that are on a node and in no record.
//!
//! A shard is recorded before it is written. So one that was listed before a snapshot of the catalog, and is not in
//! it, is garbage that the catalog has stopped tracking, or else belongs to a newer copy of the catalog. The second
//! is possible from a restore or a rollback until the epoch is settled, and only an operator deletes anything then.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, Result};
use restripe_model::NodeId;
use restripe_proto::v1;

use super::{Collected, Scope, Screener, delete::delete};
use crate::{
    catalog::{Catalog, ClusterRecord, Transaction, keys},
    membership::{Membership, inspect::ShardFile},
};

#[derive(new)]
pub struct Sweeper {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    screener: Screener,
}

impl Sweeper {
    /// How many of `listed` no record names where they are.
    pub async fn count_unknown(&self, listed: BTreeSet<ShardFile>) -> Result<u64> {
        let screened = self.screener.screen(listed, &Scope::All).await?;
        let mut unknown = screened.spared;
        unknown.extend(screened.garbage.files());
        let mut entries = self.catalog.scan(keys::TRASH.all());
        while let Some(trash) = entries.try_next().await? {
            trash.value.shards().iter().for_each(|shard| _ = unknown.remove(&shard.into()));
        }
        Ok(unknown.len() as u64)
    }

    /// Deletes those of `listed` that no record needs, if the catalog is still at `epoch`. Returns how many of the
    /// others no record names where they are.
    pub async fn delete_unknown(
        &self,
        listed: BTreeSet<ShardFile>,
        epoch: u64,
        collected: &mut Collected,
    ) -> Result<u64> {
        let screened = self.screener.screen(listed, &Scope::AllOrNothing).await?;
        if screened.garbage.epoch() != epoch {
            return Err(Error::conflict("the catalog has been restored or rolled back since this was asked for"));
        }
        Ok((delete(&self.membership, screened.garbage, collected).await.len() + screened.spared.len()) as u64)
    }

    /// Notes that at `epoch`, no shard on any node is being kept for a newer copy of the catalog.
    pub async fn settle_epoch(&self, epoch: u64) -> Result<()> {
        while let record = self.catalog.open_cluster().await?
            && record.value.epoch == epoch
            && record.value.settled_epoch != epoch
        {
            let settled = ClusterRecord { settled_epoch: epoch, superseded_epoch: None, ..record.value };
            _ = self.catalog.commit(Transaction::replacing(&record.key, Some(&record), &settled)).await?;
        }
        Ok(())
    }

    /// Has a node searched for garbage when it is next up. A search that is under way then does not count.
    pub(super) async fn order_sweep(&self, node: NodeId) -> Result<()> {
        let key = keys::SWEEPS.key(node);
        loop {
            let revision = self.catalog.revision_of(&key).await?;
            let order = Transaction::default().if_as_read(&key, revision).put(&key, &v1::Sweep {});
            if self.catalog.commit(order).await?.is_applied() {
                return Ok(());
            }
        }
    }

    pub(super) async fn sweep_returned_nodes(&self, collected: &mut Collected) -> Result<()> {
        let mut outcome = Ok(());
        for order in self.catalog.all(keys::SWEEPS).await? {
            let node = NodeId::parse(&order.key[keys::SWEEPS.prefix.len()..])?;
            if !self.membership.table().is_up(node) {
                continue;
            }
            match self.sweep(node, collected).await {
                Ok(true) => _ = self.catalog.commit(Transaction::default().remove(&order)).await?,
                swept => outcome = outcome.and(swept.map(drop)),
            }
        }
        outcome
    }

    /// Returns whether the node is now free of garbage.
    async fn sweep(&self, node: NodeId, collected: &mut Collected) -> Result<bool> {
        let record = self.catalog.open_cluster().await?.value;
        let mut listed = BTreeSet::new();
        if !record.is_settled()
            || self.membership.list_files(self.membership.peers(), node, |file| _ = listed.insert(file)).await.is_err()
        {
            return Ok(false);
        }
        // The nodes' answers show a rollback that has only just happened, and move the epoch on.
        self.membership.probe_nodes().await?;
        Ok(self.delete_unknown(listed, record.epoch, collected).await? == 0)
    }
}
