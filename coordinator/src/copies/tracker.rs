//! Which nodes hold the copies, which should, how far behind they are, and which of their files can go.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use derive_new::new;
use futures::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use restripe_codes::Scheme;
use restripe_common::{Error, Result, timeouts, timeouts::in_time};
use restripe_model::NodeId;
use restripe_proto::v1::{self, copy_frame::Quorum};
use restripe_replication::{File, FileName, History, Position, Standing, Writer};
use restripe_transfer::Activity;
use tokio::time::{Instant, sleep};

use super::{
    holders::{Prospect, choose},
    sender::Failure,
};
use crate::{
    catalog::{Catalog, engine::Mark},
    membership::{CopyOrders, Membership},
    placement::{Level, Safety, Survival},
};

const SHORT_LOG_BYTES: u64 = 128 << 10;
/// After this, a snapshot that was asked for goes on in the background.
const SNAPSHOT_WAIT: Duration = Duration::from_secs(10);
const PURGE_TRIES: usize = 2;
const DAMAGED: &str = "no snapshot is taken while a record is damaged, so that the good copy is kept";
const NO_ROOM: &str = "too few nodes have room for a snapshot. Delete objects, or add nodes";

/// What a snapshot found.
#[derive(Default)]
pub(super) struct Taken {
    pub revision: u64,
    /// Of its records, before they are compressed.
    pub size_bytes: u64,
    pub parities: usize,
    /// It has a damaged or missing record, which an older copy may have whole.
    pub spoils_older: bool,
}

#[derive(Default)]
pub(super) struct State {
    /// The history's origin. All else here begins afresh with another.
    origin: u64,
    /// The open epoch, and when it was first seen.
    epoch: Option<(u64, Instant)>,
    pub writer: Writer<NodeId>,
    /// When a file of the present generation last appeared on its holders. An earlier probe need not show it.
    confirmed: Option<Instant>,
    /// The most parities of any stripe, and the most that have been written since the catalog was last walked.
    pub parities: usize,
    recent_parities: usize,
    pub is_counted: bool,
    /// The holders with a complete snapshot.
    complete: Vec<NodeId>,
    /// The nodes that every quorum since the last acknowledged one has named.
    pub listed: BTreeSet<NodeId>,
    /// The latest snapshot, and the size of the log that is being written.
    taken: Taken,
    log_bytes: u64,
    /// The log is to end now, however short it is.
    wants_snapshot: bool,
    /// A holder has lost or damaged a file of the present generation.
    is_spoilt: bool,
    has_just_failed: bool,
    behind_since: Option<Instant>,
    /// Why the last snapshot was given up.
    hindrance: Option<&'static str>,
    /// The most room that a node has had, and found too little for a snapshot.
    too_little_room: Option<u64>,
}

#[derive(new)]
pub struct CopyTracker {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    #[new(default)]
    state: Mutex<State>,
}

impl CopyTracker {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Goes on from where an earlier run's copies reach.
    pub async fn recall(&self) -> Result<()> {
        let Some(log) = self.catalog.engine().log() else { return Ok(()) };
        if let Some(Mark { origin, revision, parities }) =
            log.mark().await?.filter(|mark| mark.origin == self.catalog.origin())
        {
            *self.state() =
                State { origin, writer: Writer::new(Some(revision)), parities, is_counted: true, ..State::default() };
        }
        Ok(())
    }

    /// Notes the history that is being copied. Returns whether its parities have been counted.
    pub(super) fn follow(&self, history: &History) -> bool {
        let mut state = self.state();
        if state.origin != history.origin {
            *state = State { origin: history.origin, ..State::default() };
        }
        state.epoch =
            state.epoch.filter(|&(own, _)| own == history.epoch()).or(Some((history.epoch(), Instant::now())));
        state.is_counted
    }

    /// The nodes that have a complete copy, as far as is known.
    pub fn holders(&self) -> Vec<NodeId> {
        self.state().complete.iter().copied().filter(|&node| self.membership.table().is_up(node)).collect()
    }

    /// What an inline pack survives: no more than the copies do now, or than the stripes that it will be moved to.
    pub fn assess_inline(&self, code: Scheme) -> Safety {
        let fleet = self.membership.table().fleet();
        let (domains, mut safety) = (fleet.count_domains(&fleet.sites(self.holders())), fleet.assess_code(code));
        let survives = Some(Survival::from_fn(|level| domains.at(level).saturating_sub(1)));
        safety.add(&Safety { survives, ..Safety::default() }, 1);
        safety
    }

    /// Whether a node still has a copy that another is to take over.
    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.holders().contains(&node) && !self.choose().0.contains(&node)
    }

    /// Whether a node has a file with changes that the catalog lacks. No other node takes those over.
    pub fn keeps_another_copy(&self, node: NodeId) -> bool {
        let (lacks, files) = (self.catalog.history().lacks, self.membership.table().copies().remove(&node));
        files.is_some_and(|(files, _)| files.iter().any(|file| lacks.contains_key(&file.name.epoch)))
    }

    /// How long the copies have been short or out of date, and why.
    pub fn lag(&self) -> Option<(Duration, String)> {
        let state = self.state();
        let cause = match self.catalog.copied().obstacle() {
            Some(obstacle) => obstacle.to_string(),
            None => state.hindrance.unwrap_or("a snapshot is being written").to_owned(),
        };
        Some((state.behind_since?.elapsed(), cause))
    }

    /// Nodes of 0.1.0 can hold no copy, and one that is drained and stopped has left.
    fn able_nodes(&self) -> Vec<v1::NodeInfo> {
        let mut nodes = self.membership.table().directory().nodes;
        nodes.retain(|node| node.keeps_copies && (node.up || !node.draining));
        nodes
    }

    /// How many holders there should be. The cluster may be too small for more.
    pub fn wanted(&self) -> usize {
        self.able_nodes().len().min(self.state().parities + 1)
    }

    /// The best holders for now, which may be too few, and the quorum that they are drawn from.
    pub fn choose(&self) -> (Vec<NodeId>, Quorum) {
        self.choose_up_to(self.wanted())
    }

    pub(super) fn choose_up_to(&self, count: usize) -> (Vec<NodeId>, Quorum) {
        let (table, nodes, state) = (self.membership.table(), self.able_nodes(), self.state());
        let (id_of, present) =
            (|node: &v1::NodeInfo| NodeId::parse(&node.id).unwrap_or_default(), state.writer.holders());
        let (health, fleet) = (self.membership.peers().health(), table.fleet());
        let prospect = |node: &v1::NodeInfo| {
            let id = id_of(node);
            let domain = |level: Level| fleet.site(id).map_or(usize::MAX, |site| site.domain(level));
            Prospect {
                id,
                host: domain(Level::Host),
                zone: domain(Level::Zone),
                is_last_resort: health.is_suspect(id, Activity::CopyingCatalog)
                    || node.draining
                    || table.is_provisional(id),
                is_unfit: state.too_little_room.is_some_and(|room| node.free_bytes <= room)
                    || (health.has_ever_failed(id, Activity::CopyingCatalog) && !node.problem.is_empty()),
                is_listed: state.listed.contains(&id),
                is_holder: present.contains(&id),
                has_problem: !node.problem.is_empty(),
                has_copy: table.has_copy(id),
                free_bytes: node.free_bytes,
            }
        };
        let holders = choose(nodes.iter().filter(|node| node.up).map(prospect).collect(), count);
        // A recovery must not wait for a drained node, which may be switched off at any moment.
        let listed = nodes.into_iter().filter(|node| !node.draining || holders.contains(&id_of(node)));
        let nodes = listed.map(|v1::NodeInfo { id, address, .. }| v1::NodeInfo { id, address, ..Default::default() });
        let quorum = Quorum { nodes: nodes.collect(), holders: count as u32 };
        (holders, quorum)
    }

    /// Whether so many nodes have answered in this epoch that one of them would have any change that the catalog lacks.
    pub fn has_heard_enough(&self) -> bool {
        let Some((_, since)) = self.state().epoch.filter(|&(own, _)| own == self.catalog.history().epoch()) else {
            return self.membership.table().outages().is_empty();
        };
        let has_answered = |node: &v1::NodeInfo| {
            node.up || NodeId::parse(&node.id).is_ok_and(|id| self.membership.table().has_answered_since(id, since))
        };
        self.able_nodes().iter().filter(|node| !has_answered(node)).count() < self.wanted().max(1)
    }

    /// Goes through the files that the nodes last reported, for any that have to be replaced or can go.
    pub(super) fn review_files(&self) {
        let (history, files, has_heard_enough) =
            (self.catalog.history(), self.membership.table().copies(), self.has_heard_enough());
        let mut state = self.state();
        if self.catalog.standing() != Standing::Serving || state.origin != history.origin {
            return;
        }
        for (&node, (own, asked)) in &files {
            if state.confirmed.is_some_and(|confirmed| *asked > confirmed) && !state.writer.is_intact(node, own) {
                state.complete.retain(|&holder| holder != node);
                (state.is_spoilt, state.behind_since) = (true, state.behind_since.or(Some(Instant::now())));
            }
        }
        let is_needless = |file: &File| {
            !state.is_spoilt && !state.taken.spoils_older && state.writer.is_needless(&history, *file, has_heard_enough)
        };
        let needless = files.into_iter().map(|(node, (own, _))| (node, own.into_iter().filter(is_needless).collect()));
        let base = state.writer.base().map(|Position { epoch, revision }| v1::CopyBase {
            epoch,
            generation: revision,
            is_settled: history.lacks.is_empty() && has_heard_enough,
            holders: state.complete.iter().filter_map(|&node| self.membership.peers().address(node)).collect(),
        });
        self.membership.order_copies(CopyOrders { epoch: history.epoch(), base, needless: needless.collect() });
    }

    /// The address of the node of each file that is known to be damaged.
    pub fn damaged_files(&self) -> Vec<String> {
        let copies = self.membership.table().copies().into_iter();
        let nodes =
            copies.flat_map(|(node, (files, _))| files.into_iter().filter(|file| file.is_damaged).map(move |_| node));
        nodes.filter_map(|node| self.membership.peers().address(node)).collect()
    }

    /// Has every node read its files through. Returns the address of the node of each that is damaged.
    pub async fn verify(&self) -> Vec<String> {
        let (table, peers) = (self.membership.table(), self.membership.peers());
        let verify = |node: NodeId| async move {
            let request = v1::ListCopiesRequest { verify: true, ..Default::default() };
            let call = table.while_up(node, async { Ok(peers.node(node)?.list_copies(request).await?) });
            let files = in_time(timeouts::VERIFY_COPIES, call).await.ok()?.into_inner().files;
            Some(vec![peers.address(node)?; files.iter().filter(|file| file.is_damaged).count()])
        };
        let holding = table.copies().into_iter().filter(|(_, (files, _))| !files.is_empty()).map(|(node, _)| node);
        let holding = BTreeSet::from_iter(holding.chain(self.holders()));
        join_all(Vec::from_iter(holding.into_iter().map(verify))).await.into_iter().flatten().flatten().collect()
    }

    /// Has a long log replaced by a snapshot, which frees the space of all the records that have changed or gone.
    pub async fn shorten_log(&self) {
        let is_long = {
            let state = self.state();
            state.behind_since.is_none() && state.log_bytes > SHORT_LOG_BYTES.max(state.taken.size_bytes / 2)
        };
        if is_long {
            self.renew().await;
        }
    }

    /// Clears the catalog's file and its copies of all that has left the catalog.
    pub async fn purge_catalog(&self) -> Result<()> {
        if self.catalog.engine().log().is_some() {
            self.purge().await?;
        }
        self.catalog.engine().rewrite().await
    }

    /// Returns once the nodes that are up have no file with records that have already left the catalog.
    async fn purge(&self) -> Result<()> {
        self.catalog.wait_until_safe().await?;
        let (now, table) = (self.catalog.refresh().await?.value.history.head(), self.membership.table());
        let (mut tries, mut keepers) = (0, Vec::new());
        while tries < PURGE_TRIES {
            self.renew().await;
            let mut old = table.copies();
            old.retain(|&node, (files, _)| table.is_up(node) && files.iter().any(|file| file.name.began() <= now));
            if old.is_empty() {
                return Ok(());
            }
            keepers = old.into_keys().filter_map(|node| self.membership.peers().address(node)).collect();
            if self.is_hindered() {
                break;
            }
            // The snapshot of a large catalog may take a long time.
            let is_writing = self.state().writer.base() <= Some(now) && self.catalog.copied().obstacle().is_none();
            tries += usize::from(!is_writing || self.catalog.standing() != Standing::Serving);
        }
        let cause = self.lag().map_or("See `restripe status`".to_owned(), |(_, cause)| format!("The cause: {cause}"));
        Err(Error::conflict(format!(
            "older copies of the catalog, which may hold deleted bytes, are still on {}. {cause}",
            keepers.join(", ")
        )))
    }

    /// Whether the last snapshot was given up, so that the log grows without end.
    pub fn is_hindered(&self) -> bool {
        self.state().hindrance.is_some()
    }

    /// Has a new generation begun, and waits a little for it to replace the present one.
    pub async fn renew(&self) {
        let (before, give_up) = (self.state().writer.base(), Instant::now() + SNAPSHOT_WAIT);
        // An earlier hindrance may have been cured since.
        let was_hindered = self.is_hindered();
        self.state().wants_snapshot = true;
        while self.state().writer.base() == before && Instant::now() < give_up && (was_hindered || !self.is_hindered())
        {
            sleep(Duration::from_millis(20)).await;
        }
        // One probe shows how the old files ended, and the next has them dropped.
        for _ in 0..2 {
            self.membership.probe_nodes().await.ok();
            self.review_files();
        }
    }

    /// Returns whether the holders have changed.
    pub(super) fn begin(&self, generation: Position, holders: &[NodeId]) -> bool {
        let seen = self.membership.table().copies().into_values().flat_map(|(files, _)| files);
        let mut state = self.state();
        let origin = state.origin;
        let is_new = state.writer.holders() != holders;
        state.writer.begin(generation, holders, seen.filter(|file| file.name.epoch >= origin));
        (state.recent_parities, state.is_spoilt, state.wants_snapshot) = (0, false, false);
        is_new
    }

    /// The revision that the log goes on from, unless its generation has to end.
    pub(super) fn continue_log(&self, log_bytes: u64, has_snapshot: bool) -> Option<u64> {
        let mut state = self.state();
        state.log_bytes = log_bytes;
        state.writer.copied().filter(|_| !(state.is_spoilt || (has_snapshot && state.wants_snapshot)))
    }

    /// Where there is no log.
    pub(super) fn needs_snapshot(&self, holders: &[NodeId]) -> bool {
        let state = self.state();
        state.wants_snapshot || state.complete != holders
    }

    pub(super) fn note_parities(&self, parities: Option<usize>) {
        let (mut state, parities) = (self.state(), parities.unwrap_or(0));
        (state.parities, state.recent_parities) = (state.parities.max(parities), state.recent_parities.max(parities));
    }

    pub(super) fn note_log(&self, name: FileName, revision: u64, listed: BTreeSet<NodeId>, is_first: bool) {
        let mut state = self.state();
        state.writer.holders().into_iter().for_each(|node| state.writer.note(node, name, revision));
        (state.listed, state.confirmed) = (listed, is_first.then(Instant::now).or(state.confirmed));
    }

    pub(super) fn note_snapshot(&self, name: FileName, taken: &Taken) {
        {
            let mut state = self.state();
            state.complete = state.writer.holders();
            state.writer.holders().into_iter().for_each(|node| state.writer.note(node, name, taken.revision));
            (state.parities, state.taken) = (taken.parities.max(state.recent_parities), Taken { ..*taken });
            (state.behind_since, state.hindrance, state.confirmed) = (None, None, Some(Instant::now()));
        }
        self.review_files();
    }

    pub(super) fn fall_behind(&self) {
        self.state().behind_since.get_or_insert_with(Instant::now);
    }

    pub(super) fn note_failure(&self, Failure(nodes, error): Failure) -> Error {
        self.fall_behind();
        self.state().has_just_failed = !nodes.is_empty();
        for node in nodes {
            self.membership.peers().health().note_failure(node, Activity::CopyingCatalog);
        }
        error
    }

    /// Whether a holder has turned an append down since this was last asked.
    pub(super) fn has_failures(&self) -> bool {
        std::mem::take(&mut self.state().has_just_failed)
    }

    pub(super) fn note_damaged_record(&self) {
        self.state().hindrance = Some(DAMAGED);
    }

    /// Whether a snapshot with a damaged record could replace a good one.
    pub(super) fn may_have_older(&self) -> bool {
        let table = self.membership.table();
        let may_have = |node: &v1::NodeInfo| !node.up || NodeId::parse(&node.id).is_ok_and(|id| table.has_copy(id));
        table.directory().nodes.iter().any(|node| !node.draining && may_have(node))
    }

    pub(super) fn note_no_room(&self, nodes: &[NodeId]) {
        let room = nodes.iter().filter_map(|&node| Some(self.membership.table().get(node)?.free_bytes)).max();
        let mut state = self.state();
        (state.too_little_room, state.hindrance) = (state.too_little_room.max(room), Some(NO_ROOM));
    }
}
