//! Shards that are on a node and in no record.
//!
//! A shard is recorded before it is written. So one that was listed before a snapshot of the catalog, and is not in
//! it, is garbage that the catalog has stopped tracking, or else belongs to a newer copy of the catalog. The second
//! is possible from a restore or a recovery until the epoch is settled, and only an operator deletes anything then. While
//! the nodes keep such a copy, nobody does.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, Result};
use restripe_model::NodeId;
use restripe_proto::v1;

use super::{Collected, Scope, Screener, delete::delete};
use crate::{
    catalog::{Catalog, ClusterRecord, Transaction, keys, spelled},
    copies::CopyTracker,
    membership::{Membership, inspect::ShardFile},
};

#[derive(new)]
pub struct Sweeper {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    copies: Arc<CopyTracker>,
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

    /// Fails if some other catalog, which an operator could still go back to, may need shards that this one does not.
    pub async fn check_no_copy_needs_them(&self) -> Result<()> {
        let (is_settled, lacks) = (self.catalog.refresh().await?.value.is_settled(), self.catalog.history().lacks);
        if !lacks.is_empty() {
            return Err(Error::refused(format!(
                "they may belong to a copy of the catalog that the nodes keep. `restripe catalog recover` lists those, and \
                 `restripe catalog give-up {}` lets them go",
                spelled(lacks.into_keys())
            )));
        }
        match is_settled || self.copies.has_heard_enough() {
            true => Ok(()),
            false => {
                Err(Error::refused("they may belong to a newer catalog, on nodes that are down. Start or drain those"))
            }
        }
    }

    /// Deletes those of `listed` that no record needs, if the catalog still has this `origin`. Returns how many of the
    /// others no record names where they are.
    pub async fn delete_unknown(
        &self,
        listed: BTreeSet<ShardFile>,
        origin: u64,
        collected: &mut Collected,
    ) -> Result<u64> {
        let screened = self.screener.screen(listed, &Scope::AllOrNothing).await?;
        self.check_no_copy_needs_them().await?;
        if screened.garbage.origin() != origin {
            return Err(Error::conflict("the catalog has been restored or rolled back since this was asked for"));
        }
        Ok((delete(&self.membership, screened.garbage, collected).await.len() + screened.spared.len()) as u64)
    }

    /// Notes that since `origin`, no shard on any node is being kept for a newer copy of the catalog.
    pub async fn settle(&self, origin: u64) -> Result<()> {
        while let record = self.catalog.open_cluster().await?
            && record.value.history.origin == origin
            && !record.value.is_settled()
            && self.check_no_copy_needs_them().await.is_ok()
        {
            let settled = ClusterRecord { settled_epoch: origin, ..record.value.clone() };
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
            || self.check_no_copy_needs_them().await.is_err()
            || self.membership.list_files(self.membership.peers(), node, |file| _ = listed.insert(file)).await.is_err()
        {
            return Ok(false);
        }
        // The nodes' answers show a rollback that has only just happened.
        self.membership.probe_nodes().await?;
        Ok(self.delete_unknown(listed, record.history.origin, collected).await? == 0)
    }
}
