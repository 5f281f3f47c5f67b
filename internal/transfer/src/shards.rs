//! What the executor needs of a shard store, near or far.

use std::{ops::Range, time::Duration};

use async_trait::async_trait;
use futures::stream::BoxStream;
use restripe_common::{Error, Result, timeouts, timeouts::in_time};
use restripe_model::{Fingerprints, NodeId, Shard};
use restripe_proto::{checksum::BLOCK_BYTES, v1};

pub type Slices = BoxStream<'static, Result<v1::Slice>>;
pub type Sums = BoxStream<'static, Result<v1::SumResponse>>;

/// Fails unless a read of `range`, from subsymbols of `length` bytes, can be checked block by block.
pub fn check_blocks(range: &Range<u64>, slice_bytes: usize, length: u64) -> Result<()> {
    let is_boundary = |at: u64| at.is_multiple_of(BLOCK_BYTES as u64);
    let ends_well = range.end == length || (range.end < length && is_boundary(range.end));
    match !range.is_empty()
        && is_boundary(range.start)
        && ends_well
        && slice_bytes > 0
        && is_boundary(slice_bytes as u64)
    {
        true => Ok(()),
        false => Err(Error::invalid("a read must cover whole blocks inside the subsymbol")),
    }
}

/// Some subsymbols of a shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    pub shard: Shard,
    pub subsymbols: Vec<usize>,
}

impl Read {
    pub fn whole(shard: Shard) -> Self {
        Self { shard, subsymbols: (0..shard.alpha).collect() }
    }

    pub fn size_bytes(&self) -> u64 {
        self.subsymbols.len() as u64 * self.shard.subsymbol_bytes
    }

    pub fn parse(shard: Option<&v1::Shard>, subsymbols: &[u32]) -> Result<Self> {
        let shard = Shard::parse(shard.ok_or_else(|| Error::invalid("a read names no shard"))?)?;
        let is_sound =
            subsymbols.is_sorted_by(|a, b| a < b) && subsymbols.last().is_some_and(|&c| (c as usize) < shard.alpha);
        match is_sound {
            true => Ok(Self { shard, subsymbols: subsymbols.iter().map(|&c| c as usize).collect() }),
            false => Err(Error::invalid(format!("subsymbols must rise, and be less than α = {}", shard.alpha))),
        }
    }

    pub(crate) fn numbers(&self) -> Vec<u32> {
        self.subsymbols.iter().map(|&subsymbol| subsymbol as u32).collect()
    }

    pub fn transfer(&self, direction: v1::transfer::Direction, bytes: u64) -> v1::Transfer {
        let (shard, node) = (self.shard.id.to_vec(), self.shard.node.to_vec());
        v1::Transfer { direction: direction.into(), shard, node, subsymbols: self.numbers(), bytes, adder: Vec::new() }
    }
}

#[derive(Clone, Debug)]
pub struct Failure {
    /// The shard that could not be read or written, if one is to blame.
    pub shard: Option<Shard>,
    pub error: Error,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { shard: None, error }
    }
}

#[async_trait]
pub trait Shards: Send + Sync + 'static {
    /// Streams `range` of each chosen subsymbol, `slice_bytes` of each at a time.
    async fn read(&self, read: &Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices>;

    /// Stores a shard durably. Nothing is stored if `slices` ends early.
    async fn write(&self, shard: Shard, slices: BoxStream<'static, v1::Slice>) -> Result<Fingerprints>;

    /// Has another node add up a sum.
    async fn sum(&self, _node: NodeId, _request: v1::SumRequest) -> Result<Sums> {
        Err(Error::other("only a node runs a recipe with sums"))
    }

    /// Returns once a node has left a ping unanswered for `limit`.
    async fn until_silent(&self, _node: NodeId, _limit: Duration) {
        std::future::pending().await
    }
}

/// Waits for a step on `node`, for at most `limit`.
///
/// A slow link needs a long limit, and a node that has stopped should not get all of it. Pings tell the two apart.
pub async fn within<T>(
    shards: &dyn Shards,
    node: NodeId,
    limit: Duration,
    step: impl Future<Output = Result<T>>,
) -> Result<T> {
    in_time(limit, unless_silent(shards, node, limit, step)).await
}

/// Like [`within`], for work of any length on a node that gets `slice_timeout` for each slice.
pub async fn unless_silent<T>(
    shards: &dyn Shards,
    node: NodeId,
    slice_timeout: Duration,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let limit = (slice_timeout / 4).max(timeouts::LEAST_SILENCE);
    tokio::select! {
    biased;
    outcome = work => outcome,
    () = async { shards.until_silent(node, limit).await } => Err(Error::slow(format!("no answer in {limit:?}"))),
    }
}
