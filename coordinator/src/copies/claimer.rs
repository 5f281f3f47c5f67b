//! Takes the steps that the catalog's trust calls for, from a coordinator's start until it serves, and again whenever
//! the nodes stop obeying it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use restripe_common::{Platform, Result, Safeguard};
use restripe_model::NodeId;
use restripe_replication::{History, Standing, Step, next_epoch};
use tokio::time::{Instant, sleep};

use super::{search::Search, tracker::CopyTracker};
use crate::{
    catalog::{Catalog, keys},
    membership::Membership,
};

const TICK: Duration = Duration::from_secs(1);
/// How long nodes that have not answered are waited for, in case they have seen a newer catalog.
const GRACE: Duration = Duration::from_secs(3);

#[derive(new)]
pub struct Claimer {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    tracker: Arc<CopyTracker>,
    #[new(value = "Instant::now()")]
    started: Instant,
}

impl Claimer {
    pub async fn run(self: Arc<Self>) {
        let (mut standings, mut nodes) = (self.catalog.standings(), self.membership.table().changes());
        loop {
            if let Err(error) = self.take_a_step().await {
                tracing::debug!(%error, "cannot claim the nodes");
            }
            self.tracker.review_files();
            let is_starting = matches!(self.catalog.standing(), Standing::Starting | Standing::Unclaimed);
            tokio::select! {
                biased;
                _ = standings.changed() => {}
                _ = nodes.changed() => {}
                () = sleep(if is_starting { TICK / 4 } else { TICK }) => {}
            }
        }
    }

    async fn take_a_step(&self) -> Result<()> {
        if !self.catalog.trust().is_witnessed && self.has_waited_enough() {
            self.recall_uncopied_changes().await?;
            self.catalog.change_trust(|trust| trust.is_witnessed = true);
        }
        match self.catalog.trust().step() {
            _ if self.catalog.condition().is_unwritable() => Ok(()),
            Step::Close => self.catalog.close_epoch().await,
            Step::Claim => self.claim().await,
            Step::Wait => self.record_what_is_lacking().await,
        }
    }

    fn has_waited_enough(&self) -> bool {
        let nodes = self.membership.table().directory().nodes;
        if nodes.is_empty() {
            // The catalog may be a lost one, whose nodes have yet to call.
            return self.membership.callers().have_all_had_their_turn();
        }
        let silent = nodes.iter().filter(|node| !node.up && !node.draining).count();
        (nodes.iter().any(|node| node.up) && silent < self.tracker.wanted().max(2)) || self.started.elapsed() >= GRACE
    }

    /// An earlier run may have made changes that it could not copy, and whose callers will ask again.
    async fn recall_uncopied_changes(&self) -> Result<()> {
        let (Some(log), Some(marked)) = (self.catalog.engine().log(), self.tracker.state().writer.copied()) else {
            return Ok(());
        };
        // The mark is saved a little late.
        let (files, history) =
            (self.membership.table().copies().into_values().flat_map(|(files, _)| files), self.catalog.history());
        let mut revision =
            files.filter(|file| !history.has_left(file.name.epoch)).map(|file| file.revision).fold(marked, u64::max);
        while let (writes, reached) = log.read(revision).await?
            && reached > revision
        {
            self.catalog.copied().expect(writes.into_keys().filter(|key| keys::is_named(key)).collect(), Some(reached));
            revision = reached;
        }
        Ok(())
    }

    async fn claim(&self) -> Result<()> {
        let (before, nodes) = (self.catalog.refresh().await?.value, self.membership.table().directory().nodes);
        if !nodes.is_empty() && nodes.iter().all(|node| !node.up) {
            return Ok(());
        }
        let able = nodes.into_iter().filter(|node| node.up && node.keeps_copies);
        let able = BTreeMap::from_iter(able.filter_map(|node| Some((NodeId::parse(&node.id).ok()?, node.address))));
        let (needs_an_answer, dialer) = (!able.is_empty(), self.membership.peers().dialer());
        let mut search = Search::new(dialer, before.id, able).await?;
        // Another coordinator of this very catalog may have started meanwhile.
        let runs = [before.run, self.catalog.refresh().await?.value.run];
        let is_rivalled = search.rival(&runs).is_some() && self.platform.has_safeguard(Safeguard::SpareRival);
        self.catalog.change_trust(|trust| trust.is_rivalled = is_rivalled);
        if is_rivalled || !self.may_go_on(&search).await? {
            return Ok(());
        }
        let epoch = next_epoch(self.catalog.trust().highest_epoch(), self.platform.now_ms(), self.platform.random());
        search.fence(epoch).await;
        let record = self.catalog.refresh().await?;
        if self.may_go_on(&search).await?
            && let trust = self.catalog.trust()
            && trust.may_open(epoch)
            && !(record.value.history.is_open || (needs_an_answer && search.listings.is_empty()))
        {
            self.catalog.rewrite_history(&record, trust.history().clone().opened(epoch)).await?;
        }
        Ok(())
    }

    async fn may_go_on(&self, search: &Search) -> Result<bool> {
        for listing in search.listings.values() {
            self.catalog.witness(listing.fence, listing.furthest, &listing.files).await?;
        }
        Ok(self.catalog.trust().step() == Step::Claim)
    }

    /// So that it is still known when the nodes that showed it are down.
    async fn record_what_is_lacking(&self) -> Result<()> {
        if self.catalog.history().lacks.is_empty() {
            return Ok(());
        }
        let (record, lacks) = (self.catalog.refresh().await?, self.catalog.history().lacks);
        if lacks != record.value.history.lacks && self.catalog.standing() != Standing::Loading {
            self.catalog.rewrite_history(&record, History { lacks, ..record.value.history.clone() }).await?;
        }
        Ok(())
    }
}
