//! Notices a node that answers, but far more slowly than the others, so that a get can decode around it.
//!
//! No timeout could tell such a node from a cluster whose links are all slow. So each read is compared with the reads
//! from other nodes around it. If those deliver 100 MB/s, one that has waited 150 ms for 2 MB is given up, and its node
//! is the *laggard* for a while.

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::{Error, Reason, Result, timeouts};
use restripe_model::{Fingerprints, NodeId, Shard};
use restripe_proto::v1::Slice;
use tokio::time::{Instant, timeout};

use crate::{PeerHealth, Read, Shards, Slices};

/// The time of a smaller read says nothing of its link.
const LEAST_BYTES: u64 = 128 << 10;
const TICK: Duration = Duration::from_millis(25);

fn lagging() -> Error {
    Error::slow("it is far slower than the other nodes").because(Reason::Lagging)
}

/// A view of the nodes in which a laggard's reads fail.
pub struct Watched {
    pub nodes: Arc<dyn Shards>,
    pub health: Arc<PeerHealth>,
}

struct Watch {
    health: Arc<PeerHealth>,
    node: NodeId,
    slice_bytes: u64,
    received_bytes: u64,
    began: Instant,
    /// Less than the time since it began, if it is read in step with a slower one or this process has stalled.
    waited: Duration,
}

impl Watch {
    async fn wait<T>(&mut self, step: impl Future<Output = Result<T>>) -> Result<T> {
        let mut step = std::pin::pin!(step);
        loop {
            let (before, outcome) = (Instant::now(), timeout(TICK, &mut step).await);
            self.waited += before.elapsed().min(TICK);
            let speed = (self.received_bytes + self.slice_bytes) as f64 / self.waited.as_secs_f64();
            let lags = || self.waited >= timeouts::LEAST_LAG && self.health.lags(self.node, speed, self.began);
            match outcome {
                // The next wait gives the read up, if there is one.
                Ok(outcome) => return outcome.inspect(|_| _ = lags()),
                Err(_) if lags() => return Err(lagging()),
                Err(_) => self.health.note_waiting(self.node, speed, self.began),
            }
        }
    }

    async fn next(mut self, mut slices: Slices) -> Result<Option<(Slice, (Self, Slices))>> {
        let Some(slice) = self.wait(slices.try_next()).await? else { return Ok(None) };
        self.received_bytes += slice.payload_bytes();
        let speed = self.received_bytes as f64 / self.began.elapsed().as_secs_f64();
        self.health.note_speed(self.node, speed);
        Ok(Some((slice, (self, slices))))
    }
}

#[async_trait]
impl Shards for Watched {
    async fn read(&self, read: &Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        let (count, length) = (read.subsymbols.len() as u64, range.end - range.start);
        let opening = self.nodes.read(read, range, slice_bytes);
        if count * length < LEAST_BYTES {
            return opening.await;
        }
        let mut watch = Watch {
            health: self.health.clone(),
            node: read.shard.node,
            slice_bytes: count * length.min(slice_bytes as u64),
            received_bytes: 0,
            began: Instant::now(),
            waited: Duration::ZERO,
        };
        let slices = watch.wait(opening).await?;
        Ok(stream::try_unfold((watch, slices), |(watch, slices)| watch.next(slices)).boxed())
    }

    async fn write(&self, shard: Shard, slices: BoxStream<'static, Slice>) -> Result<Fingerprints> {
        self.nodes.write(shard, slices).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Node n takes this many milliseconds over each slice.
    struct Paced(Vec<u64>);

    #[async_trait]
    impl Shards for Paced {
        async fn read(&self, read: &Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
            let pause = Duration::from_millis(self.0[usize::from(read.shard.node.as_bytes()[0])]);
            let slice = Slice { pieces: vec![vec![0; slice_bytes].into()], checksums: Vec::new() };
            let pauses = stream::iter(range.step_by(slice_bytes)).then(move |_| tokio::time::sleep(pause));
            Ok(pauses.map(move |()| Ok(slice.clone())).boxed())
        }

        async fn write(&self, _: Shard, _: BoxStream<'static, Slice>) -> Result<Fingerprints> {
            unreachable!("these tests only read")
        }
    }

    #[tokio::test(start_paused = true)]
    async fn only_one_node_is_given_up_and_only_if_it_is_far_slower_than_most() {
        for (pauses, given_up) in [
            (&[10, 10, 100, 10][..], &[2][..]),
            (&[10, 10, 30, 10], &[]),
            (&[900, 900, 900, 1000], &[]),
            (&[10, 900, 900, 900], &[]),
            (&[10, 10, 10, 100, 900], &[3]),
        ] {
            let watched = Watched { nodes: Arc::new(Paced(pauses.into())), health: Arc::default() };
            let read = async |node: usize| {
                let node = NodeId::parse(&[node as u8; 16]).unwrap();
                let shard = Shard { id: Default::default(), node, alpha: 1, subsymbol_bytes: 1 << 20, digest: None };
                watched.read(&Read::whole(shard), 0..1 << 20, 64 << 10).await?.try_collect::<Vec<Slice>>().await
            };
            let outcomes = futures::future::join_all((0..pauses.len()).map(&read)).await;
            let failed = Vec::from_iter((0..pauses.len()).filter(|&node| outcomes[node] == Err(lagging())));
            assert_eq!(failed, given_up, "{pauses:?}");
        }
    }
}
