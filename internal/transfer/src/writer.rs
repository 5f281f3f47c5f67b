//! Pushes many shards, in step.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream};
use restripe_common::{Error, Result, timeouts, timeouts::in_time};
use restripe_model::{Fingerprints, Shard};
use restripe_proto::v1;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::{
    Failure, Read, Shards,
    shards::{unless_silent, within},
};

struct Target {
    shard: Shard,
    slices: Option<mpsc::Sender<v1::Slice>>,
    stored: AbortOnDropHandle<Result<Fingerprints>>,
    sent_bytes: u64,
}

/// Dropping it abandons the shards that are not complete.
pub struct Writer {
    shards: Arc<dyn Shards>,
    targets: Vec<Target>,
    slice_timeout: Duration,
}

impl Writer {
    pub fn new(shards: &Arc<dyn Shards>, writes: &[Shard], slice_timeout: Duration) -> Self {
        let start = |&shard: &Shard| {
            let (sender, mut receiver) = mpsc::channel(1);
            let (shards, slices) = (shards.clone(), stream::poll_fn(move |context| receiver.poll_recv(context)));
            let stored = tokio::spawn(async move { shards.write(shard, slices.boxed()).await }.in_current_span());
            Target { shard, slices: Some(sender), stored: AbortOnDropHandle::new(stored), sent_bytes: 0 }
        };
        Self { shards: shards.clone(), targets: writes.iter().map(start).collect(), slice_timeout }
    }

    /// Sends the next piece of every subsymbol of every shard. What lies past a shard's end is zeros, and is dropped.
    pub async fn push(&mut self, pieces: Vec<Bytes>) -> Result<(), Vec<Failure>> {
        let mut pieces = pieces.into_iter();
        let pushes = self.targets.iter_mut().map(|target| {
            let own = pieces.by_ref().take(target.shard.alpha).collect();
            blame(target.shard, within(&*self.shards, target.shard.node, self.slice_timeout, target.push(own)))
        });
        all_or_failures(join_all(pushes).await).map(drop)
    }

    /// Waits until every shard is durable.
    pub async fn finish(&mut self) -> Result<Vec<Fingerprints>, Vec<Failure>> {
        let finishes = self.targets.iter_mut().map(|target| {
            let shard = target.shard;
            let finish = unless_silent(&*self.shards, shard.node, self.slice_timeout, target.finish());
            blame(shard, in_time(self.slice_timeout + timeouts::SYNC, finish))
        });
        all_or_failures(join_all(finishes).await)
    }

    /// What has been sent to each target so far.
    pub fn transfers(&self) -> impl Iterator<Item = v1::Transfer> {
        let active = self.targets.iter().filter(|target| target.sent_bytes > 0);
        active.map(|target| Read::whole(target.shard).transfer(v1::transfer::Direction::Write, target.sent_bytes))
    }
}

impl Target {
    async fn push(&mut self, pieces: Vec<Bytes>) -> Result<()> {
        let Some(sender) = &self.slices else { return Ok(()) };
        let room = ((self.shard.size_bytes() - self.sent_bytes) / self.shard.alpha as u64) as usize;
        let slice = v1::Slice::new(pieces.into_iter().map(|piece| piece.slice(..piece.len().min(room))).collect());
        let bytes = slice.payload_bytes();
        // A node that refuses the shard answers at once, and may leave the stream unread.
        tokio::select! {
            biased;
            stored = &mut self.stored => return Err(stored.map_err(Error::other)?.err().unwrap_or_else(|| Error::other("the node answered too soon"))),
            sent = sender.send(slice) => if sent.is_err() {
                return self.finish().await.map(drop);
            }
        }
        self.sent_bytes += bytes;
        if self.sent_bytes == self.shard.size_bytes() {
            self.slices = None;
        }
        Ok(())
    }

    async fn finish(&mut self) -> Result<Fingerprints> {
        self.slices = None;
        (&mut self.stored).await.map_err(Error::other)?
    }
}

async fn blame<T>(shard: Shard, step: impl Future<Output = Result<T>>) -> Result<T, Failure> {
    step.await.map_err(|error| Failure { shard: Some(shard), error })
}

fn all_or_failures<T>(results: Vec<Result<T, Failure>>) -> Result<Vec<T>, Vec<Failure>> {
    let failures: Vec<Failure> = results.iter().filter_map(|result| result.as_ref().err().cloned()).collect();
    if failures.is_empty() { Ok(results.into_iter().flatten().collect()) } else { Err(failures) }
}
