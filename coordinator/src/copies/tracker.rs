//! Which nodes hold the copies, which should, and how far behind they are.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use parking_lot::{Mutex, MutexGuard};
use restripe_common::Error;
use restripe_model::NodeId;
use restripe_proto::v1::{self, copy_frame::Quorum};
use tokio::time::Instant;

use super::{
    holders::{Prospect, choose},
    writer::{Failure, Snapshot},
};
use crate::{catalog::Catalog, membership::Membership};

/// How long a holder that has failed is a last resort.
const SHUNNED: Duration = Duration::from_secs(20);
const SHORT_LOG_BYTES: u64 = 128 << 10;
/// After this, a snapshot that was asked for goes on in the background.
const SNAPSHOT_WAIT: Duration = Duration::from_secs(10);
const DAMAGED: &str = "no snapshot is taken while a record is damaged, so that the good copy is kept";
const NO_ROOM: &str = "too few nodes have room for a snapshot. Delete objects, or add nodes";

#[derive(Default)]
pub(super) struct State {
    /// An epoch and a revision. None until a snapshot of that epoch has reached its holders.
    pub copied: Option<(u64, u64)>,
    /// The most parities of any stripe, and the most that have been written since the catalog was last walked.
    pub parities: usize,
    pub recent_parities: usize,
    /// The epoch whose parities are known.
    pub counted: Option<u64>,
    pub holders: Vec<NodeId>,
    /// Those with a complete snapshot.
    pub complete: Vec<NodeId>,
    /// The nodes that every quorum since the last acknowledged one has named.
    pub listed: BTreeSet<NodeId>,
    /// The latest snapshot's generation and size, and the size of the log that is being written.
    snapshot: (u64, u64),
    pub log_bytes: u64,
    /// The log is to end now, however short it is.
    pub wants_snapshot: bool,
    failed: BTreeMap<NodeId, Instant>,
    behind_since: Option<Instant>,
    /// Why the last snapshot was given up.
    hindrance: Option<&'static str>,
    /// The most room that a node has had, and found too little for a snapshot.
    too_little_room: Option<u64>,
}

impl State {
    pub fn is_shunned(&self, node: &NodeId) -> bool {
        self.failed.get(node).is_some_and(|when| when.elapsed() < SHUNNED)
    }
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

    /// The nodes that have a complete copy, as far as is known.
    pub fn holders(&self) -> Vec<NodeId> {
        self.state.lock().complete.iter().copied().filter(|&node| self.membership.table().is_up(node)).collect()
    }

    /// Whether a node still has a copy that another is to take over.
    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.holders().contains(&node) && !self.choose().0.contains(&node)
    }

    /// Has a long log replaced by a snapshot, which frees the space of all the records that have changed or gone.
    pub async fn shorten_log(&self) {
        let before = {
            let mut state = self.state.lock();
            if state.behind_since.is_some() || state.log_bytes <= SHORT_LOG_BYTES.max(state.snapshot.1 / 2) {
                return;
            }
            state.wants_snapshot = true;
            state.snapshot
        };
        let give_up = Instant::now() + SNAPSHOT_WAIT;
        while self.state.lock().snapshot == before && Instant::now() < give_up {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        // The nodes drop the old files when they hear of the new ones.
        self.membership.probe_nodes().await.ok();
    }

    /// How long the copies have been short or out of date, and why.
    pub fn lag(&self) -> Option<(Duration, String)> {
        let state = self.state.lock();
        let cause = match self.catalog.copied().obstacle() {
            Some(obstacle) => obstacle.to_string(),
            None => state.hindrance.unwrap_or("a snapshot is being written").to_owned(),
        };
        Some((state.behind_since?.elapsed(), cause))
    }

    /// How many holders there should be. Nodes of the first release cannot be any, and the cluster may be too small.
    pub(super) fn wanted(&self) -> usize {
        let able = self.membership.table().directory().nodes.iter().filter(|node| node.keeps_copies).count();
        able.min(self.state.lock().parities + 1)
    }

    /// The best holders for now, which may be too few, and the quorum that they are drawn from.
    pub(super) fn choose(&self) -> (Vec<NodeId>, Quorum) {
        let (table, count) = (self.membership.table(), self.wanted());
        let (mut nodes, state) = (table.directory().nodes, self.state.lock());
        nodes.retain(|node| node.keeps_copies);
        let prospect = |node: &v1::NodeInfo| {
            let id = NodeId::parse(&node.id).unwrap_or_default();
            Prospect {
                id,
                zone: node.zone.clone(),
                is_last_resort: state.is_shunned(&id) || node.draining || table.is_provisional(id),
                is_unfit: state.too_little_room.is_some_and(|room| node.free_bytes <= room)
                    || (state.failed.contains_key(&id) && !node.problem.is_empty()),
                is_listed: state.listed.contains(&id),
                is_holder: state.holders.contains(&id),
                has_problem: !node.problem.is_empty(),
                has_copy: table.has_copy(id),
                free_bytes: node.free_bytes,
            }
        };
        let holders = choose(nodes.iter().filter(|node| node.up).map(prospect).collect(), count);
        let nodes = nodes.into_iter().map(|v1::NodeInfo { id, address, .. }| v1::NodeInfo {
            id,
            address,
            ..Default::default()
        });
        (holders, Quorum { nodes: nodes.collect(), holders: count as u32 })
    }

    pub(super) fn fall_behind(&self) {
        self.state.lock().behind_since.get_or_insert_with(Instant::now);
    }

    pub(super) fn note_failure(&self, Failure(nodes, error): Failure) -> Error {
        self.fall_behind();
        self.state.lock().failed.extend(nodes.into_iter().map(|node| (node, Instant::now())));
        error
    }

    pub(super) fn note_snapshot(&self, holders: &[NodeId], epoch: u64, generation: u64, taken: &Snapshot) {
        let mut state = self.state.lock();
        state.hindrance = taken.is_damaged.then_some(DAMAGED);
        if !taken.is_damaged {
            (state.parities, state.complete) = (taken.parities.max(state.recent_parities), holders.to_vec());
            (state.behind_since, state.snapshot) = (None, (generation, taken.size_bytes));
            let holders = holders.iter().filter_map(|&node| self.membership.peers().address(node)).collect();
            self.membership.announce_copies(v1::CopyBase { epoch, generation, holders, is_settled: false });
        }
    }

    /// Whether a snapshot with a damaged record could replace a good one.
    pub(super) fn may_have_older(&self) -> bool {
        let table = self.membership.table();
        let may_have = |node: &v1::NodeInfo| !node.up || NodeId::parse(&node.id).is_ok_and(|id| table.has_copy(id));
        table.directory().nodes.iter().any(|node| !node.draining && may_have(node))
    }

    pub(super) fn note_no_room(&self, nodes: &[NodeId]) {
        let room = nodes.iter().filter_map(|&node| Some(self.membership.table().get(node)?.free_bytes)).max();
        let mut state = self.state.lock();
        (state.too_little_room, state.hindrance) = (state.too_little_room.max(room), Some(NO_ROOM));
    }
}
