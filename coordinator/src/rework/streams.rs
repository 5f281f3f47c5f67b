//! Limits the shard streams that each runner has open, and spreads work over runners that are equally good.
//!
//! Each stream holds up to a window of unread bytes, so the limit bounds a runner's memory. It is for each runner, and
//! not for the cluster, so that twice the nodes do twice the work.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use restripe_model::NodeId;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MAX_STREAMS: usize = 60;

/// None is the coordinator.
type Runner = Option<NodeId>;

/// Each task holds its runner's semaphore from the moment that it is queued, so the count of references is the load.
#[derive(Default)]
pub struct Streams(Mutex<BTreeMap<Runner, Arc<Semaphore>>>);

impl Streams {
    /// Waits for `count` streams on the least loaded of `runners`, and returns which that is.
    pub async fn acquire(&self, runners: &[Runner], count: usize) -> (Runner, Option<OwnedSemaphorePermit>) {
        let (runner, streams) = {
            let mut all = self.0.lock();
            let load = |runner: &Runner| all.get(runner).map_or(1, Arc::strong_count);
            let runner = runners.iter().copied().min_by_key(load).flatten();
            (runner, all.entry(runner).or_insert_with(|| Arc::new(Semaphore::new(MAX_STREAMS))).clone())
        };
        (runner, streams.acquire_many_owned(count.min(MAX_STREAMS) as u32).await.ok())
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn tasks_spread_over_their_runners_and_wait_only_for_their_own() {
        let (streams, nodes) = (Streams::default(), [1, 2].map(|byte| NodeId::parse(&[byte; 16]).ok()));
        let start = |runners: &[Runner]| streams.acquire(runners, MAX_STREAMS / 2).now_or_never();
        let running = [(); 4].map(|()| start(&nodes).unwrap());
        assert_eq!(running.each_ref().map(|(runner, _)| *runner), [nodes[0], nodes[1], nodes[0], nodes[1]]);
        assert!(start(&nodes).is_none() && start(&[None]).is_some());
    }
}
