//! Lets a caller wait until the nodes have a copy of what is in the catalog, or have been told of it. `copies` does both.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use parking_lot::Mutex;
use restripe_common::{Error, Result, timeouts::Stopwatch};
use restripe_replication::Position;
use tokio::{
    sync::{Notify, oneshot, watch},
    time::Instant,
};

use super::engine::RawKey;

/// How long nodes that seem to be missing get to turn up.
const GRACE: Duration = Duration::from_secs(2);
/// Only the first snapshot of a large catalog takes longer.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct State {
    position: Position,
    /// Why no more can be copied for now.
    obstacle: Option<Error>,
}

/// A transaction of a caller's, from just before it is sent until it has been copied.
struct Uncopied {
    keys: Vec<RawKey>,
    /// None until it is known to have applied.
    revision: Option<u64>,
    sent: Instant,
}

#[derive(Default)]
pub struct Copied {
    state: watch::Sender<State>,
    wanted: Notify,
    /// By serial number, and the last of those.
    uncopied: Mutex<(BTreeMap<u64, Uncopied>, u64)>,
    unannounced: Mutex<Vec<oneshot::Sender<bool>>>,
    announcement_wanted: Notify,
}

impl Copied {
    pub fn position(&self) -> Position {
        self.state.borrow().position
    }

    pub fn reach(&self, position: Position) {
        self.state.send_replace(State { position, obstacle: None });
        let is_ahead =
            |own: &Uncopied| own.revision.map_or(own.sent.elapsed() < LONGEST_WAIT, |own| own > position.revision);
        self.uncopied.lock().0.retain(|_, own| is_ahead(own));
    }

    pub fn obstruct(&self, obstacle: Error) {
        self.state.send_modify(|state| state.obstacle = Some(obstacle));
    }

    pub fn obstacle(&self) -> Option<Error> {
        self.state.borrow().obstacle.clone()
    }

    /// Returns when somebody has begun to wait. Writes that nobody waits for are copied along with the next.
    pub async fn wanted(&self) {
        self.wanted.notified().await;
    }

    pub async fn wait_for(&self, revision: u64) -> Result<()> {
        let (mut state, is_copied) = (self.state.subscribe(), |state: &State| state.position.revision >= revision);
        if !is_copied(&state.borrow()) {
            self.wanted.notify_one();
            Stopwatch::default()
                .wait(LONGEST_WAIT, state.wait_for(|state| is_copied(state) || state.obstacle.is_some()))
                .await;
            Stopwatch::default().wait(GRACE, state.wait_for(is_copied)).await;
        }
        let busy = || Error::slow("the catalog is still being copied to the nodes. Try again in a minute");
        let state = state.borrow();
        if is_copied(&state) { Ok(()) } else { Err(state.obstacle.clone().unwrap_or_else(busy)) }
    }

    /// Waits until the nodes have been told how far the catalog had come when it was last read. False if they cannot be,
    /// because it is not being served.
    pub(super) async fn announce(&self) -> Result<bool> {
        let (caller, answer) = oneshot::channel();
        self.unannounced.lock().push(caller);
        self.announcement_wanted.notify_one();
        let answer = Stopwatch::default().wait(LONGEST_WAIT, answer).await.and_then(|answer| answer.ok());
        answer.ok_or_else(|| Error::slow("the nodes have not been told of it. Try again"))
    }

    /// Those who wait in [`Copied::announce`]. One announcement serves them all.
    pub async fn awaiting_announcement(&self) -> Vec<oneshot::Sender<bool>> {
        while self.unannounced.lock().is_empty() {
            self.announcement_wanted.notified().await;
        }
        std::mem::take(&mut self.unannounced.lock())
    }

    /// Fails if a write could not be copied, so that it can be refused before it changes anything.
    pub async fn check_clear(&self) -> Result<()> {
        if self.obstacle().is_some() {
            self.wanted.notify_one();
            Stopwatch::default().wait(GRACE, self.state.subscribe().wait_for(|state| state.obstacle.is_none())).await;
        }
        self.obstacle().map_or(Ok(()), Err)
    }

    /// Notes a change to `keys`. Returns its number, for [`Copied::settle`] if its revision is not yet known.
    pub fn expect(&self, keys: Vec<RawKey>, revision: Option<u64>) -> u64 {
        let (all, serial) = &mut *self.uncopied.lock();
        *serial += 1;
        all.insert(*serial, Uncopied { keys, revision, sent: Instant::now() });
        *serial
    }

    /// `revision` is None for a change that was rejected.
    pub(super) fn settle(&self, serial: u64, revision: Option<u64>) {
        let all = &mut self.uncopied.lock().0;
        match revision {
            Some(_) => _ = all.entry(serial).and_modify(|own| own.revision = revision),
            None => _ = all.remove(&serial),
        }
    }

    /// The revision that has to be copied before what was read in `ranges` may be told. It is `u64::MAX` if a
    /// transaction is still on its way.
    pub fn needed_for(&self, ranges: &[Range<RawKey>]) -> Option<u64> {
        let is_read = |own: &&Uncopied| own.keys.iter().any(|key| ranges.iter().any(|range| range.contains(key)));
        self.uncopied.lock().0.values().filter(is_read).map(|own| own.revision.unwrap_or(u64::MAX)).max()
    }
}
