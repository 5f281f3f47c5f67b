//! This process's one view of how each node is doing.
//!
//! | what is noticed | by whom | what follows |
//! |---|---|---|
//! | it is *down*: a probe has failed | the coordinator, which tells clients along with each layout | it gets no shards, and is read around |
//! | it is *suspect*: a call has failed, or gone unanswered along with a ping | whoever made the call | it is passed over for that activity for a while |
//! | it is the *laggard*: it answers, far more slowly than the others | a reader | it is read around while parities are to spare |
//!
//! None of this is stored, and none of it bears on safety. `restripe_common::timeouts` has the times.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use restripe_common::{Error, timeouts};
use restripe_model::NodeId;
use tokio::{sync::watch, time::Instant};

/// How many times slower than the median a laggard is.
const LAG_FACTOR: f64 = 4.0;
/// How long before a read another may have been seen, and still be compared with it.
const COMPARABLE: Duration = Duration::from_secs(1);

/// A full disk fails one of these and not the other, so they are judged apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    Reading,
    CopyingCatalog,
}

/// What the probes of one node have shown.
#[derive(Clone, Debug)]
pub struct Liveness {
    /// Why it is down. None while it is up.
    pub failure: Option<Error>,
    /// When the probe that found it up or down began.
    pub since: Instant,
    /// When the latest probe to have ended began. An older probe that ends later is ignored.
    pub probed: Instant,
    /// That probe failed only after a wait, as when the node hangs or its packets vanish.
    pub is_silent: bool,
    pub answered: Option<Instant>,
}

impl Default for Liveness {
    fn default() -> Self {
        let (failure, now) = (Some(Error::unreachable("it has not been asked yet")), Instant::now());
        Self { failure, since: now, probed: now, is_silent: false, answered: None }
    }
}

#[derive(Default)]
struct State {
    liveness: BTreeMap<NodeId, Liveness>,
    failed: BTreeMap<(NodeId, Activity), Instant>,
    /// The bytes a second of the latest read from each node, and when that was.
    speeds: BTreeMap<NodeId, (f64, Instant)>,
    /// There is only ever one, so a wrong guess costs little.
    laggard: Option<(NodeId, Instant)>,
}

impl State {
    fn laggard(&self) -> Option<NodeId> {
        self.laggard.filter(|(_, since)| since.elapsed() < timeouts::SUSPICION).map(|(node, _)| node)
    }
}

#[derive(Default)]
pub struct PeerHealth {
    state: Mutex<State>,
    changes: watch::Sender<()>,
}

impl PeerHealth {
    /// Makes these the nodes that are probed. A new one is down until it has answered.
    pub fn track(&self, nodes: impl Iterator<Item = NodeId>) {
        let all = &mut self.state.lock().liveness;
        *all = nodes.map(|node| (node, all.remove(&node).unwrap_or_default())).collect();
    }

    /// Notes how a probe ended, after `waited`. False if a later one has ended already.
    pub fn note_probe(&self, node: NodeId, began: Instant, waited: Duration, failure: Option<Error>) -> bool {
        let all = &mut self.state.lock().liveness;
        let Some(own) = all.get_mut(&node).filter(|own| own.probed <= began) else { return false };
        if own.failure.is_some() != failure.is_some() {
            own.since = began;
            self.changes.send_replace(());
        }
        own.is_silent = failure.is_some() && waited > timeouts::PROMPT_REFUSAL;
        own.answered = failure.is_none().then(Instant::now).or(own.answered);
        (own.probed, own.failure) = (began, failure);
        true
    }

    /// For a process that makes no probes, and takes the coordinator's word.
    pub fn note_report(&self, node: NodeId, is_up: bool) {
        let all = &mut self.state.lock().liveness;
        match is_up {
            true => _ = all.remove(&node),
            false => _ = all.entry(node).or_default(),
        }
    }

    pub fn liveness(&self, node: NodeId) -> Liveness {
        self.state.lock().liveness.get(&node).cloned().unwrap_or_default()
    }

    /// False for a node of which nothing is known.
    pub fn is_down(&self, node: NodeId) -> bool {
        self.state.lock().liveness.get(&node).is_some_and(|own| own.failure.is_some())
    }

    /// Changes whenever a probe finds that a node has gone up or down.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn note_failure(&self, node: NodeId, activity: Activity) {
        self.state.lock().failed.insert((node, activity), Instant::now());
    }

    pub fn has_ever_failed(&self, node: NodeId, activity: Activity) -> bool {
        self.state.lock().failed.contains_key(&(node, activity))
    }

    pub fn is_suspect(&self, node: NodeId, activity: Activity) -> bool {
        let time = match activity {
            Activity::Reading => timeouts::SUSPICION,
            Activity::CopyingCatalog => timeouts::COPY_SUSPICION,
        };
        self.state.lock().failed.get(&(node, activity)).is_some_and(|when| when.elapsed() < time)
    }

    /// Whether a read should do without the node if it can.
    pub fn is_away(&self, node: NodeId) -> bool {
        self.is_down(node) || self.is_suspect(node, Activity::Reading)
    }

    pub fn is_laggard(&self, node: NodeId) -> bool {
        self.state.lock().laggard() == Some(node)
    }

    pub(crate) fn note_speed(&self, node: NodeId, speed: f64) {
        self.state.lock().speeds.insert(node, (speed, Instant::now()));
    }

    /// A read that is waiting counts too, or slow nodes would all be judged by the burst that each began with.
    pub(crate) fn note_waiting(&self, node: NodeId, most_speed: f64, began: Instant) {
        let speeds = &mut self.state.lock().speeds;
        let known = speeds.get(&node).filter(|&&(_, seen)| seen >= began);
        speeds.insert(node, (known.map_or(most_speed, |&(own, _)| own.min(most_speed)), Instant::now()));
    }

    /// Whether a read that began at `began`, and is at most this fast, should be given up.
    pub(crate) fn lags(&self, node: NodeId, speed: f64, began: Instant) -> bool {
        let mut state = self.state.lock();
        let others = state.speeds.iter().filter(|&(&other, &(_, seen))| other != node && seen + COMPARABLE >= began);
        let mut others = Vec::from_iter(others.map(|(_, &(speed, _))| speed));
        others.sort_by(f64::total_cmp);
        let median = others.get(others.len().saturating_sub(1) / 2);
        if state.laggard().is_none() && median.is_some_and(|&median| median > LAG_FACTOR * speed) {
            state.laggard = Some((node, Instant::now()));
        }
        state.laggard() == Some(node)
    }
}
