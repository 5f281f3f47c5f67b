//! Frees space now: collects garbage, counts or deletes the shards that the catalog does not know, and compacts.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use derive_new::new;
use restripe_common::Result;
use restripe_model::Owner;
use restripe_proto::v1::job_spec;
use restripe_replication::Access;
use tokio::time::sleep;

use super::{Compactor, compact::Mode, context::Context};
use crate::{
    catalog::{Catalog, Intent, keys, usage},
    copies::CopyTracker,
    garbage::{COURTESY_WAIT, Collected, Collector, Sweeper},
    intents::Intents,
    membership::Membership,
};

/// The catalog is walked once for about this many listed shards, which bounds the memory that they take.
const SHARDS_PER_WALK: usize = 500_000;

/// What to do about shards that are on a node and in no record.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unknown {
    Count,
    Delete,
}

#[derive(new)]
pub struct Gc {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
    collector: Arc<Collector>,
    sweeper: Arc<Sweeper>,
    compactor: Arc<Compactor>,
    copies: Arc<CopyTracker>,
}

impl Gc {
    pub async fn run(&self, context: &Context, spec: job_spec::Gc) -> Result<()> {
        let revision = self.catalog.engine().revision().await?;
        if spec.purge {
            self.outlast_repacks().await?;
        }
        self.collect(context, if spec.unknown { Unknown::Delete } else { Unknown::Count }).await?;
        let compacted = self.compactor.run(context, if spec.purge { Mode::Purge } else { Mode::Routine }).await;
        // The background collector may be halfway through a pack that was emptied just now, or a node may have been away.
        let mut collected = Collected::default();
        self.collector.collect_all(&mut collected).await?;
        context.progress.add_collected(Collected { waiting_shards: 0, held_objects: 0, ..collected });
        usage::recount(&self.catalog).await?;
        usage::fold_all(&self.catalog).await?;
        if spec.purge {
            compacted?;
            self.compactor.flusher.check_flushed(revision).await?;
            return self.copies.purge_catalog().await;
        }
        // With nodes down or full there may be nowhere to put a new pack, and the garbage has gone all the same.
        if let Err(problem) = compacted {
            context.progress.report(|report| report.compaction_problem = problem.to_string());
        }
        if !self.copies.is_hindered() && self.compactor.flusher.take_has_flushed() && self.catalog.engine().is_small() {
            // Inline bytes leave much free space behind them. Failing to get it back harms nothing.
            if let Err(error) = self.copies.purge_catalog().await {
                tracing::warn!("{error}");
            }
        }
        self.copies.shorten_log().await;
        Ok(())
    }

    /// Waits for the new packs that are being written, or were when a coordinator stopped. They may hold objects that
    /// have been deleted since, and no census sees them.
    async fn outlast_repacks(&self) -> Result<()> {
        let mut repacks = self.catalog.all(keys::INTENTS).await?;
        repacks.retain(|intent| matches!(intent.value, Intent::Pack { kind: Owner::GatheredPack, .. }));
        for intent in repacks {
            while self.catalog.entry(&intent.key).await?.is_some() {
                sleep(Duration::from_millis(200)).await;
                self.intents.expire().await?;
            }
        }
        Ok(())
    }

    async fn collect(&self, context: &Context, unknown: Unknown) -> Result<()> {
        self.catalog.admit(Access::Change).await?;
        self.intents.expire().await?;
        // Conversions that have just ended are still deleting their old parities. They finish first, so that this job's
        // report does not count that space a second time.
        self.collector.finish_deferred(COURTESY_WAIT).await;
        let mut collected = Collected::default();
        let trash_outcome = self.collector.collect_all(&mut collected).await;
        let left = self.settle_unknown(context, unknown, &mut collected).await;
        context.progress.report(|report| {
            (report.waiting_shards, report.held_objects) = (0, 0);
            report.unknown_shards = *left.as_ref().unwrap_or(&0);
        });
        context.progress.add_collected(collected);
        trash_outcome.and(left.map(drop))
    }

    /// Returns how many unknown shards are left.
    async fn settle_unknown(&self, context: &Context, unknown: Unknown, collected: &mut Collected) -> Result<u64> {
        // A recovered catalog can bring this job back, and then many shards are unknown that its author never meant. So
        // it deletes only while the catalog has the origin that it had when the job was asked for.
        let (origin, table) = (context.started_at.epoch, self.membership.table());
        let problem =
            if unknown == Unknown::Delete { self.sweeper.check_no_copy_needs_them().await.err() } else { None };
        let unknown = if problem.is_some() { Unknown::Count } else { unknown };
        let (nodes, mut has_seen_all) = (table.nodes_up(), table.outages().is_empty());
        let (mut listed, mut left) = (BTreeSet::new(), 0);
        for (index, &node) in nodes.iter().enumerate() {
            if let Err(error) =
                self.membership.list_files(&context.executor.peers, node, |file| _ = listed.insert(file)).await
            {
                tracing::warn!(%node, %error, "cannot list a node's shards");
                has_seen_all = false;
            }
            if listed.len() >= SHARDS_PER_WALK || index + 1 == nodes.len() {
                left += match unknown {
                    Unknown::Delete => {
                        self.sweeper.delete_unknown(std::mem::take(&mut listed), origin, collected).await?
                    }
                    Unknown::Count => self.sweeper.count_unknown(std::mem::take(&mut listed)).await?,
                };
            }
        }
        if unknown == Unknown::Delete || (has_seen_all && left == 0) {
            self.sweeper.settle(origin).await?;
        }
        let problem = problem.filter(|_| left > 0).map(|problem| problem.to_string());
        context.progress.report(|report| report.unknown_problem = problem.unwrap_or_default());
        Ok(left)
    }
}
