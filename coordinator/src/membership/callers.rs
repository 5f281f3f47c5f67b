//! The nodes that have tried to register lately, of whichever cluster. They are all that a recovery has to go by.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use restripe_model::{ClusterId, NodeId, limits};
use tokio::time::Instant;

/// Long enough for a few registrations.
const REMEMBERED: Duration = Duration::from_secs(15);
const ROUND: Duration = limits::REGISTRATION_INTERVAL.saturating_add(Duration::from_secs(1));

struct Caller {
    address: String,
    seen: Instant,
}

pub struct Callers {
    callers: Mutex<BTreeMap<(ClusterId, NodeId), Caller>>,
    started: Instant,
}

impl Default for Callers {
    fn default() -> Self {
        Self { callers: Mutex::default(), started: Instant::now() }
    }
}

impl Callers {
    pub(super) fn note(&self, cluster: ClusterId, node: NodeId, address: &str) {
        let mut callers = self.callers.lock();
        if callers.len() >= 2 * limits::MAX_NODES {
            callers.retain(|_, caller| caller.seen.elapsed() < REMEMBERED);
        }
        if callers.len() < 2 * limits::MAX_NODES {
            callers.insert((cluster, node), Caller { address: address.to_owned(), seen: Instant::now() });
        }
    }

    /// Returns once every node that is running has had its turn to call.
    pub async fn wait_for_all(&self) {
        tokio::time::sleep_until(self.started + ROUND).await;
    }

    pub fn have_all_had_their_turn(&self) -> bool {
        self.started.elapsed() >= ROUND
    }

    /// Each node's address, by cluster.
    pub fn by_cluster(&self) -> BTreeMap<ClusterId, BTreeMap<NodeId, String>> {
        let mut clusters = BTreeMap::<ClusterId, BTreeMap<NodeId, String>>::new();
        for (&(cluster, node), caller) in
            self.callers.lock().iter().filter(|(_, caller)| caller.seen.elapsed() < REMEMBERED)
        {
            clusters.entry(cluster).or_default().insert(node, caller.address.clone());
        }
        clusters
    }
}
