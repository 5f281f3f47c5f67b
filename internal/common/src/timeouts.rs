//! How long one machine waits for another, and the stopwatch that those waits are timed by.
//!
//! A process that was itself stopped, as a virtual machine is while it migrates, wakes to find all its timeouts expired.
//! Its peers have done nothing wrong, so the stopwatch leaves such a pause out.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::{Error, Result};

// Connections.

/// A caller that has connected, and has yet to finish its TLS handshake.
pub const HANDSHAKE: Duration = Duration::from_secs(10);
/// Making a connection.
pub const CONNECT: Duration = Duration::from_secs(3);
/// A connection with calls open is dropped once it has answered nothing for this long.
pub const CONNECTION_SILENCE: Duration = Duration::from_secs(20);
/// The same for a coordinator, whose caller then turns to the next.
pub const COORDINATOR_SILENCE: Duration = Duration::from_millis(4500);
/// Coordinators that have answered before are tried for this long, so that work outlasts a restart.
pub const COORDINATOR_OUTAGE: Duration = Duration::from_secs(12);
/// A coordinator that is only asked whether it is there.
pub const IDENTIFY: Duration = Duration::from_secs(2);
/// One member of etcd, or one server of PostgreSQL.
pub const CATALOG_SERVER: Duration = Duration::from_secs(3);
/// All of them together, which is long enough for an election.
pub const CATALOG_OUTAGE: Duration = Duration::from_secs(8);

// Whether a node is up.

/// A node that does not answer a probe in this time is down.
pub const PROBE: Duration = Duration::from_secs(3);
/// What `status` waits for a node that is known to be down.
pub const QUICK_PROBE: Duration = Duration::from_millis(300);
/// A probe that takes longer to fail shows a node that hangs, and not one that has stopped.
pub const PROMPT_REFUSAL: Duration = Duration::from_millis(300);
/// A transfer that has waited this long pings its node. Most end sooner.
pub const PING_INTERVAL: Duration = Duration::from_secs(1);
/// The least time that a node gets to answer that ping.
pub const LEAST_SILENCE: Duration = Duration::from_millis(2500);
/// A read is given up as lagging only after this wait. A seek or a busy processor explains a shorter one.
pub const LEAST_LAG: Duration = Duration::from_millis(150);
/// How long a node that has failed a read, or lagged, is read around.
pub const SUSPICION: Duration = Duration::from_secs(15);
/// How long one that has failed to store a copy of the catalog is the last choice for that.
pub const COPY_SUSPICION: Duration = Duration::from_secs(20);

// One slice of a shard: at first, and once there is no other node to turn to.

pub const READ_SLICE: Duration = Duration::from_secs(2);
pub const LAST_READ_SLICE: Duration = Duration::from_secs(15);
pub const WRITE_SLICE: Duration = Duration::from_secs(10);
pub const LAST_WRITE_SLICE: Duration = Duration::from_secs(60);
pub const REWORK_SLICE: Duration = Duration::from_secs(10);
pub const LAST_REWORK_SLICE: Duration = Duration::from_secs(45);

// Other calls to a node.

/// What a write gets on top, to sync its file.
pub const SYNC: Duration = Duration::from_secs(20);
/// What a recipe that runs on a node gets on top of the time for its bytes.
pub const RUN: Duration = Duration::from_secs(30);
/// One read from a damaged shard.
pub const SALVAGE_CALL: Duration = Duration::from_secs(10);
/// A check of shards, beside the time to read them.
pub const CHECK: Duration = Duration::from_secs(10);
/// A page of its list of shards.
pub const LIST_PAGE: Duration = Duration::from_secs(30);
/// A batch of deletes.
pub const DELETE: Duration = Duration::from_secs(8);
/// A whole shard of a pack that the catalog does not know.
pub const STRAY_SHARD: Duration = Duration::from_secs(15);
/// An append to the catalog's log. Every acknowledgement waits for that, so it is short.
pub const APPEND_LOG: Duration = Duration::from_secs(2);
/// An append to a snapshot.
pub const APPEND_SNAPSHOT: Duration = Duration::from_secs(20);
/// Its list of copies of the catalog.
pub const LIST_COPIES: Duration = Duration::from_secs(5);
/// A piece of one of those.
pub const READ_COPY: Duration = Duration::from_secs(30);
/// Reading all of them through, which may be a very large catalog on a slow disk.
pub const VERIFY_COPIES: Duration = Duration::from_secs(600);

/// A wait is taken in steps of this length. One that ends a whole step late shows a pause of this process.
const STEP: Duration = Duration::from_millis(500);

/// Counts only the time in which this process ran.
#[derive(Default)]
pub struct Stopwatch {
    pub elapsed: Duration,
    pub was_paused: bool,
}

impl Stopwatch {
    /// None if `work` has not ended when the stopwatch reaches `limit`.
    pub fn wait<F: Future>(&mut self, limit: Duration, work: F) -> impl Future<Output = Option<F::Output>> {
        // Boxed here, or the future would hold `work` twice.
        let mut work = Box::pin(work);
        async move {
            loop {
                let (began, step) = (Instant::now(), STEP.min(limit.saturating_sub(self.elapsed)));
                let outcome = timeout(step, &mut work).await.ok();
                match began.elapsed() {
                    taken if taken > step + STEP => self.was_paused = true,
                    taken => self.elapsed += taken.min(step),
                }
                if outcome.is_some() || self.elapsed >= limit {
                    return outcome;
                }
            }
        }
    }
}

/// Waits for a peer, for at most `limit` of this process's own time.
pub fn in_time<T, E: Into<Error>>(
    limit: Duration,
    call: impl Future<Output = Result<T, E>>,
) -> impl Future<Output = Result<T>> {
    let call = Box::pin(call);
    async move {
        match Stopwatch::default().wait(limit, call).await {
            Some(answer) => answer.map_err(Into::into),
            None => Err(Error::slow(format!("no answer in {limit:?}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{advance, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_pause_of_this_process_is_not_held_against_its_peer() {
        for (pause, is_in_time) in [(Duration::from_secs(60), true), (Duration::ZERO, false)] {
            // The peer answers a second after the pause, or else never in time.
            let call = async {
                advance(pause).await;
                sleep(Duration::from_secs(if is_in_time { 1 } else { 4 })).await
            };
            let mut stopwatch = Stopwatch::default();
            assert_eq!(stopwatch.wait(PROBE, call).await.is_some(), is_in_time);
            assert_eq!(stopwatch.was_paused, is_in_time);
        }
    }
}
