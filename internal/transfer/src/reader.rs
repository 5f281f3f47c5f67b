//! Pulls the same range of many subsymbols, in step.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, future::join_all};
use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{Failure, Read, Shards, Slices, shards::within};

struct Source {
    read: Read,
    slices: Option<Slices>,
    received_bytes: u64,
}

pub struct Reader {
    shards: Arc<dyn Shards>,
    sources: Vec<Source>,
    remaining: Range<u64>,
    slice_bytes: usize,
    slice_timeout: Duration,
}

impl Reader {
    /// `range` starts on a block, and ends on one or at the end of the longest subsymbol.
    pub fn new(
        shards: Arc<dyn Shards>,
        reads: &[Read],
        range: Range<u64>,
        slice_bytes: usize,
        slice_timeout: Duration,
    ) -> Self {
        let sources = reads.iter().map(|read| Source { read: read.clone(), slices: None, received_bytes: 0 }).collect();
        Self { shards, sources, remaining: range, slice_bytes, slice_timeout }
    }

    /// The length of the next slice, which is 0 at the end.
    pub fn next_length(&self) -> usize {
        (self.remaining.end - self.remaining.start).min(self.slice_bytes as u64) as usize
    }

    /// The next slice of every subsymbol, zero-extended to [`Self::next_length`].
    ///
    /// Waits for every source even after one fails, so that one attempt finds all the bad ones.
    pub async fn next(&mut self) -> Result<Vec<Bytes>, Vec<Failure>> {
        let length = self.next_length();
        let Self { shards, sources, remaining, slice_bytes, slice_timeout } = self;
        let pulls = sources.iter_mut().map(|source| async {
            let node = source.read.shard.node;
            let pulled = within(
                &**shards,
                node,
                *slice_timeout,
                source.next(&**shards, remaining.clone(), *slice_bytes, length),
            )
            .await;
            pulled.map_err(|error| Failure { shard: Some(source.read.shard), error })
        });
        let (mut pieces, mut failures) = (Vec::new(), Vec::new());
        for pulled in join_all(pulls).await {
            match pulled {
                Ok(more) => pieces.extend(more),
                Err(failure) => failures.push(failure),
            }
        }
        self.remaining.start += length as u64;
        if failures.is_empty() { Ok(pieces) } else { Err(failures) }
    }

    /// What has arrived from each source so far.
    pub fn transfers(&self) -> impl Iterator<Item = v1::Transfer> {
        let active = self.sources.iter().filter(|source| source.received_bytes > 0);
        active.map(|source| source.read.transfer(v1::transfer::Direction::Read, source.received_bytes))
    }
}

impl Source {
    async fn next(
        &mut self,
        shards: &dyn Shards,
        range: Range<u64>,
        slice_bytes: usize,
        length: usize,
    ) -> Result<Vec<Bytes>> {
        let end = range.end.min(self.read.shard.subsymbol_bytes);
        let stored = end.saturating_sub(range.start).min(length as u64) as usize;
        if stored == 0 {
            return Ok(vec![BytesMut::zeroed(length).freeze(); self.read.subsymbols.len()]);
        }
        let slices = match &mut self.slices {
            Some(slices) => slices,
            None => self.slices.insert(shards.read(&self.read, range.start..end, slice_bytes).await?),
        };
        let slice = slices.next().await.unwrap_or_else(|| Err(Error::unreachable("the shard's stream ended early")))?;
        self.received_bytes += slice.payload_bytes();
        if slice.pieces.len() != self.read.subsymbols.len() || slice.pieces.iter().any(|piece| piece.len() != stored) {
            return Err(Error::damaged("the node sent a slice of the wrong shape"));
        }
        if range.start + stored as u64 == end {
            // A stream that is dropped before its end is reset, and h2 closes connections that reset too often.
            slices.next().await;
        }
        let extend = |piece: Bytes| {
            if stored == length { piece } else { [&piece[..], &vec![0; length - stored]].concat().into() }
        };
        Ok(slice.pieces.into_iter().map(extend).collect())
    }
}
