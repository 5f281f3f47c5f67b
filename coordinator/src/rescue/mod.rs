//! The commands that get a catalog back. None of them destroys what might be better than what it brings.
//!
//! A recovery and a restore take the same steps:
//!
//! 1. Ask the nodes whether they still have a coordinator, and stop if they have.
//! 2. Stop all use of the catalog. Unless the nodes have a copy of all that it holds, save it on them.
//! 3. Load the replacement, from the nodes' files or from a backup.
//! 4. Begin a new epoch, which the nodes are fenced to. Their files with changes that the replacement lacks are noted in
//!    its history, and are kept until an operator gives them up.

mod candidates;
mod mend;
mod recover;
mod restore;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, Platform, Result, Safeguard};
use restripe_model::{ClusterId, NodeId};
use restripe_proto::v1::CopyFrame;
use restripe_replication::{FileName, History, Position, next_epoch};

use crate::{
    catalog::{Catalog, ClusterRecord, Loader, Phase, keys, spelled},
    copies::{CopyTracker, Findings, Search, Sender, Snapshot},
    intents::Intents,
    membership::Membership,
};

#[derive(new)]
pub struct Rescue {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
    tracker: Arc<CopyTracker>,
    /// Two at once would be safe, but each would stop the other.
    #[new(default)]
    turn: tokio::sync::Mutex<()>,
}

impl Rescue {
    /// The nodes of `cluster` that are calling, and those that the catalog has records of, if `is_recorded`.
    async fn search(&self, cluster: ClusterId, is_recorded: bool) -> Result<Search> {
        let recorded = if is_recorded { self.catalog.all(keys::NODES).await? } else { Vec::new() };
        let mut nodes: BTreeMap<NodeId, String> =
            recorded.into_iter().map(|node| (node.value.id, node.value.address)).collect();
        nodes.extend(self.membership.callers().by_cluster().remove(&cluster).unwrap_or_default());
        Search::new(self.membership.peers().dialer(), cluster, nodes).await
    }

    async fn refuse_a_rival(&self, search: &Search) -> Result<()> {
        match search.rival(&[self.catalog.cluster().await?.value.run]) {
            Some(address) if self.platform.has_safeguard(Safeguard::SpareRival) => Err(Error::refused(format!(
                "the nodes have a coordinator that answers, at {address}, and this would take them from it. Stop that one \
                 first. To try a backup out, run `restripe catalog verify FILE`"
            ))),
            _ => Ok(()),
        }
    }

    /// Has the nodes refuse all epochs so far. Returns the next, and whether their files changed meanwhile.
    async fn fence(&self, search: &mut Search, above: u64) -> (u64, bool) {
        let epoch = next_epoch(above.max(search.highest_epoch()), self.platform.now_ms(), self.platform.random());
        (epoch, search.fence(epoch).await)
    }

    /// Makes sure that the nodes have all that the catalog which is being replaced holds. Returns how far that reaches,
    /// and all else that it knew to be kept on them.
    async fn save(&self, loader: &Loader<'_>, search: &mut Search, found: &Findings) -> Result<Vec<Position>> {
        let replaced = ClusterRecord { phase: Phase::Open, ..loader.replaced().clone() };
        let history = &replaced.history;
        let set_aside = history.lacks.iter().filter(|(epoch, _)| history.has_left(**epoch));
        let mut kept = Vec::from_iter(set_aside.map(|(&epoch, &revision)| Position { epoch, revision }));
        if found.candidates.iter().any(|candidate| candidate.history.covers(history.head())) {
            return Ok(kept);
        }
        // It gets an epoch of its own, since it may have changes that its last one never named.
        let (epoch, _) = self.fence(search, history.highest_epoch()).await;
        let mut snapshot = Snapshot::take(&self.catalog).await?;
        let history = History { lacks: BTreeMap::new(), ..history.clone() }.rescued(epoch, kept.clone());
        snapshot.cluster = ClusterRecord { history: history.at(snapshot.revision), ..replaced };
        let (best, quorum) = self.tracker.choose();
        let mut holders = Vec::from_iter(search.listings.keys().copied());
        holders.sort_by_key(|node| !best.contains(node));
        holders.truncate((quorum.holders as usize).max(2));

        let unsaved =
            |error: Error| error.within("nothing was replaced, since this catalog cannot be saved on the nodes");
        if holders.is_empty() {
            return Err(unsaved(Error::refused("none answers")));
        }
        let name = FileName { epoch, generation: snapshot.revision, is_snapshot: true };
        let mut sender = Sender::new(&search.peers, &holders, name, 1);
        let mut frames = snapshot.frames(CopyFrame { taken_ms: Some(self.platform.now_ms()), ..Default::default() });
        while let Some(frame) = frames.try_next().await? {
            sender.append(&frame).await.map_err(|failure| unsaved(failure.1))?;
        }
        kept.push(name.began());
        Ok(kept)
    }

    /// Ends a loading. `kept` is how far the nodes' files reach. Returns the epochs that the new catalog lacks.
    async fn finish(
        &self,
        loader: Loader<'_>,
        record: ClusterRecord,
        epoch: u64,
        kept: Vec<Position>,
    ) -> Result<Vec<u64>> {
        let history = record.history.clone().rescued(epoch, kept);
        let lacking = history.lacks.keys().copied().collect();
        loader.finish(ClusterRecord { history, ..record }).await?;
        self.membership.probe_nodes().await.map(|()| lacking)
    }

    /// Lets the nodes drop their copies of these epochs. A catalog that is behind them is served from then on.
    pub async fn give_up(&self, epochs: &[u64]) -> Result<()> {
        let _turn = self.turn.lock().await;
        self.membership.probe_quickly().await?;
        if !self.catalog.trust().has_begun {
            self.catalog.close_epoch().await?;
        }
        loop {
            let (record, lacks) = (self.catalog.open_cluster().await?, self.catalog.history().lacks);
            let mut history = History { lacks, ..self.catalog.refresh().await?.value.history };
            let is_known = |epoch: &u64| history.lacks.contains_key(epoch) || history.given_up.contains(epoch);
            if let Some(unknown) = epochs.iter().find(|epoch| !is_known(epoch)) {
                let none = format!(
                    "this catalog lacks nothing of epoch {unknown}. `restripe status` names those that it does"
                );
                return Err(Error::not_found(none));
            }
            let was_behind = history.is_behind();
            epochs.iter().for_each(|&epoch| history.give_up(epoch));
            if history.is_behind() {
                let others = spelled(history.lacks.keys().copied().filter(|&epoch| !history.has_left(epoch)));
                return Err(Error::refused(format!(
                    "this catalog would still be behind. Name these epochs too: {others}"
                )));
            }
            if was_behind {
                let mut search = self.search(record.value.id, true).await?;
                self.refuse_a_rival(&search).await?;
                let (epoch, _) = self.fence(&mut search, history.highest_epoch()).await;
                // Writes that look unfinished here may have been committed since.
                self.intents.forget_all().await?;
                history = history.rescued(epoch, search.positions());
            }
            if self.catalog.rewrite_history(&record, history).await? {
                // With too few nodes up for new copies, `status` says so.
                self.catalog.wait_until_safe().await.ok();
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
