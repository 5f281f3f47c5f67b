//! Lets a caller wait until the nodes have a copy of what is in the catalog. `copies` does the copying.

use std::time::Duration;

use restripe_common::{Error, Result};
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

/// How long nodes that seem to be missing get to turn up.
const GRACE: Duration = Duration::from_secs(2);
/// Only the first snapshot of a large catalog takes longer.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct State {
    revision: u64,
    /// Why no more can be copied for now.
    obstacle: Option<Error>,
}

#[derive(Default)]
pub struct Copied {
    state: watch::Sender<State>,
    wanted: Notify,
}

impl Copied {
    pub fn reach(&self, revision: u64) {
        self.state.send_replace(State { revision, obstacle: None });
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
        let (mut state, is_copied) = (self.state.subscribe(), |state: &State| state.revision >= revision);
        if !is_copied(&state.borrow()) {
            self.wanted.notify_one();
            timeout(LONGEST_WAIT, state.wait_for(|state| is_copied(state) || state.obstacle.is_some())).await.ok();
            timeout(GRACE, state.wait_for(is_copied)).await.ok();
        }
        let busy = || Error::slow("the catalog is still being copied to the nodes. Try again in a minute");
        let state = state.borrow();
        if is_copied(&state) { Ok(()) } else { Err(state.obstacle.clone().unwrap_or_else(busy)) }
    }

    /// Fails if a write could not be copied, so that it can be refused before it changes anything.
    pub async fn check_clear(&self) -> Result<()> {
        if self.obstacle().is_some() {
            self.wanted.notify_one();
            timeout(GRACE, self.state.subscribe().wait_for(|state| state.obstacle.is_none())).await.ok();
        }
        self.obstacle().map_or(Ok(()), Err)
    }
}
