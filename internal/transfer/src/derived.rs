//! Inputs of a recipe that no file holds. The executor reads each as it would a shard, through a view.
//!
//! - A *sum* is what one zone adds to the result. A node there works it out, so only the sum crosses to another zone.
//! - A *recut* is a shard's bytes, cut into another number of subsymbols. A change to a rotated code needs that.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::{StreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;
use restripe_common::{Error, Platform, Result};
use restripe_model::{Fingerprints, NodeId, Shard, ShardId};
use restripe_proto::{checksum::BLOCK_BYTES, v1};

use crate::{BoundRecipe, Derived, Failure, Multiplier, Outcome, Read, Reader, Shards, Slices};

/// The shards of `inner`, and a recipe's derived inputs beside them.
pub struct View {
    inner: Arc<dyn Shards>,
    derived: BTreeMap<ShardId, Derived>,
    slice_timeout: Duration,
    /// The latest that the node of each sum has said of its own reads.
    reports: Arc<Mutex<BTreeMap<ShardId, v1::RunResponse>>>,
}

impl View {
    pub fn new(inner: Arc<dyn Shards>, recipe: &BoundRecipe, slice_timeout: Duration) -> Self {
        Self { inner, derived: recipe.derived.clone(), slice_timeout, reports: Arc::default() }
    }

    /// Has an outcome name only stored shards, and adds what was moved to make the sums.
    pub fn translate(&self, mut outcome: Outcome) -> Outcome {
        let reports = std::mem::take(&mut *self.reports.lock());
        let blame = |failure: Failure| {
            let Some((shard, derived)) = failure.shard.and_then(|own| Some((own, self.derived.get(&own.id)?))) else {
                return vec![failure];
            };
            match (derived, reports.get(&shard.id).filter(|report| !report.failures.is_empty())) {
                (Derived::Sum(sum), Some(report)) => Failure::parse_all(&report.failures, sum),
                _ => vec![Failure { shard: derived.stored_on(shard.node), ..failure }],
            }
        };
        outcome.result = outcome.result.map_err(|failures| failures.into_iter().flat_map(blame).collect());
        for report in reports.into_values() {
            outcome.transfers.extend(report.transfers);
            outcome.wire_bytes += report.wire_bytes;
        }
        outcome
    }

    async fn read_sum(&self, Shard { id, node, .. }: Shard, sum: &BoundRecipe, slice_bytes: usize) -> Result<Slices> {
        // Its node has to give up first, or it would be blamed for another's delay.
        let recipe = v1::RunRequest { patience_ms: (self.slice_timeout * 3 / 4).as_millis() as u64, ..sum.message() };
        let (request, reports) =
            (v1::SumRequest { recipe: Some(recipe), slice_bytes: slice_bytes as u32 }, self.reports.clone());
        let unpack = move |answer: Result<v1::SumResponse>| {
            let v1::SumResponse { slice, report } = answer?;
            let mut reports = reports.lock();
            let (known, report) = (reports.entry(id).or_default(), report.unwrap_or_default());
            *known = v1::RunResponse { wire_bytes: known.wire_bytes + report.wire_bytes, ..report };
            // A sum that was spoilt on its way says nothing of any shard.
            slice.filter(v1::Slice::is_intact).ok_or_else(|| Error::unreachable("the node sent no sound sum"))
        };
        Ok(self.inner.sum(node, request).await?.map(unpack).boxed())
    }

    fn read_recut(&self, read: &Read, stored: Shard, range: Range<u64>, slice_bytes: usize) -> Slices {
        let (inner, read, end, slice_timeout) = (self.inner.clone(), read.clone(), range.end, self.slice_timeout);
        let slices = stream::iter(range.step_by(slice_bytes)).then(move |at| {
            let (inner, read) = (inner.clone(), read.clone());
            async move {
                let (mut pieces, length) = (Vec::new(), (end - at).min(slice_bytes as u64));
                for start in read.subsymbols.iter().map(|&own| own as u64 * read.shard.subsymbol_bytes + at) {
                    pieces.push(bytes_of(&inner, stored, start..start + length, slice_timeout).await?);
                }
                Ok(v1::Slice::new(pieces))
            }
        });
        slices.boxed()
    }
}

/// Some of a shard's bytes, counted through its subsymbols in order, with zeros past its end.
async fn bytes_of(shards: &Arc<dyn Shards>, shard: Shard, bytes: Range<u64>, limit: Duration) -> Result<Bytes> {
    let (mut piece, length, block) = (BytesMut::new(), shard.subsymbol_bytes, BLOCK_BYTES as u64);
    while let at = bytes.start + piece.len() as u64
        && at < bytes.end.min(shard.size_bytes())
    {
        let wanted = at % length..length.min(at % length + bytes.end - at);
        let blocks = wanted.start / block * block..wanted.end.next_multiple_of(block).min(length);
        let (read, step) = (Read { shard, subsymbols: vec![(at / length) as usize] }, blocks.end - blocks.start);
        let mut reader =
            Reader::new(shards.clone(), &[read], blocks.clone(), step.next_multiple_of(block) as usize, limit);
        let found = reader.next().await.map_err(|mut failures| failures.swap_remove(0).error)?;
        piece
            .extend_from_slice(&found[0][(wanted.start - blocks.start) as usize..(wanted.end - blocks.start) as usize]);
    }
    piece.resize((bytes.end - bytes.start) as usize, 0);
    Ok(piece.freeze())
}

#[async_trait]
impl Shards for View {
    async fn read(&self, read: &Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        match self.derived.get(&read.shard.id) {
            None => self.inner.read(read, range, slice_bytes).await,
            Some(Derived::Sum(sum)) => self.read_sum(read.shard, sum, slice_bytes).await,
            Some(&Derived::Recut(stored)) => Ok(self.read_recut(read, stored, range, slice_bytes)),
        }
    }

    async fn write(&self, shard: Shard, slices: BoxStream<'static, v1::Slice>) -> Result<Fingerprints> {
        self.inner.write(shard, slices).await
    }

    async fn until_silent(&self, node: NodeId, limit: Duration) {
        self.inner.until_silent(node, limit).await
    }
}

/// Works out a sum, a slice at a time as it is asked for. Each answer has all the transfers so far.
pub fn add_up(
    shards: Arc<dyn Shards>,
    platform: Arc<dyn Platform>,
    sum: &BoundRecipe,
    (slice_bytes, slice_timeout): (usize, Duration),
) -> BoxStream<'static, v1::SumResponse> {
    let reader = Reader::new(shards, &sum.reads, 0..sum.longest_subsymbol_bytes(), slice_bytes, slice_timeout);
    let step = async |state: Option<(Reader, Multiplier, Arc<dyn Platform>)>| {
        let (mut reader, multiplier, platform) = state.filter(|(reader, ..)| reader.next_length() > 0)?;
        let length = reader.next_length();
        let inputs = reader.next().await;
        let slice = inputs.as_ref().ok().map(|inputs| v1::Slice::new(multiplier.apply(&*platform, inputs, length)));
        let report =
            Outcome { result: inputs.map(|_| Vec::new()), transfers: reader.transfers().collect(), wire_bytes: 0 };
        let next = slice.is_some().then_some((reader, multiplier, platform));
        Some((v1::SumResponse { slice, report: Some(report.message()) }, next))
    };
    stream::unfold(Some((reader, Multiplier::new(&sum.rows), platform)), step).boxed()
}
