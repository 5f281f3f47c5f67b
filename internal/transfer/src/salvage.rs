//! Reads a stripe in which more than r shards are damaged, each in different blocks.
//!
//! The code works on each offset alone. So the blocks at one offset of all a stripe's subsymbols, a column, are a
//! little stripe of their own, and a bad block needs only the rest of its column:
//!
//! ```text
//!             block 0   block 1   block 2
//! data 0        ok        BAD       ok       At 2+1 neither data shard can be rebuilt whole,
//! data 1        ok        ok        BAD      and yet no column has lost more than one block.
//! parity        ok        ok        ok
//! ```
//!
//! This takes a call for every block, so it is the last resort of a read or a repair.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream, stream::BoxStream};
use parking_lot::Mutex;
use restripe_codes::{Code, Selection, Slot};
use restripe_common::{Error, ErrorKind, Platform, Result, timeouts};
use restripe_model::{Fingerprints, Shard};
use restripe_proto::{checksum::BLOCK_BYTES, v1};

use crate::{Multiplier, Read, Reader, Shards, Slices};

/// The blocks of a column that have been asked for, by place in the stripe and subsymbol. None is a bad block.
type Column = BTreeMap<(usize, usize), Option<Bytes>>;

/// A view of one stripe in which bad blocks read as if they were sound. Writes pass through.
#[derive(Clone)]
pub struct Salvager(Arc<Stripe>);

struct Stripe {
    platform: Arc<dyn Platform>,
    nodes: Arc<dyn Shards>,
    code: Code,
    shards: Vec<Shard>,
    /// Places whose shard is missing or does not answer. They are not asked again.
    absent: Mutex<BTreeSet<usize>>,
    received_bytes: Mutex<BTreeMap<usize, u64>>,
}

impl Salvager {
    /// The time to allow for one slice of a read through this.
    pub const SLICE_TIMEOUT: Duration = Duration::from_secs(120);

    /// `shards` is the stripe's data, then its parities.
    pub fn new(platform: Arc<dyn Platform>, nodes: Arc<dyn Shards>, code: Code, shards: Vec<Shard>) -> Self {
        Self(Arc::new(Stripe {
            platform,
            nodes,
            code,
            shards,
            absent: Mutex::default(),
            received_bytes: Mutex::default(),
        }))
    }

    /// What has really been read from each shard.
    pub fn transfers(&self) -> Vec<v1::Transfer> {
        let transfer = |(&place, &bytes): (&usize, &u64)| {
            Read::whole(self.0.shards[place]).transfer(v1::transfer::Direction::Read, bytes)
        };
        self.0.received_bytes.lock().iter().map(transfer).collect()
    }
}

impl Stripe {
    /// `range` of some subsymbols of one shard, as the node has it.
    async fn fetch(&self, place: usize, subsymbols: &[usize], range: Range<u64>) -> Result<Vec<Bytes>> {
        if self.absent.lock().contains(&place) {
            return Err(Error::not_found("the shard is missing"));
        }
        let read = Read { shard: self.shards[place], subsymbols: subsymbols.to_vec() };
        let slice_bytes = ((range.end - range.start) as usize).next_multiple_of(BLOCK_BYTES);
        let mut reader = Reader::new(self.nodes.clone(), &[read], range, slice_bytes, timeouts::SALVAGE_CALL);
        let pieces = reader.next().await.map_err(|mut failures| failures.swap_remove(0).error);
        for transfer in reader.transfers() {
            *self.received_bytes.lock().entry(place).or_default() += transfer.bytes;
        }
        if pieces.as_ref().is_err_and(|error| error.kind() != ErrorKind::Damaged) {
            self.absent.lock().insert(place);
        }
        pieces
    }

    /// One shard's blocks in a column. One bad block fails a whole call, so they are then asked for singly.
    async fn fetch_blocks(&self, selection: &Selection, column: Range<u64>) -> Column {
        let (place, subsymbols) = (selection.slot.shard, &selection.subsymbols);
        let blocks: Vec<Option<Bytes>> = match self.fetch(place, subsymbols, column.clone()).await {
            Ok(blocks) => blocks.into_iter().map(Some).collect(),
            Err(_) if subsymbols.len() == 1 => vec![None],
            Err(_) => {
                let calls = subsymbols.chunks(1).map(|single| self.fetch(place, single, column.clone()));
                join_all(calls).await.into_iter().map(|answer| answer.ok()?.pop()).collect()
            }
        };
        subsymbols.iter().map(|&subsymbol| (place, subsymbol)).zip(blocks).collect()
    }

    /// The wanted blocks of one column. Each round plans around the bad blocks that the earlier ones met.
    async fn decode_column(&self, wanted: &Selection, range: Range<u64>) -> Result<Vec<Bytes>> {
        let length = (range.end - range.start) as usize;
        // Other shards of the stripe may be longer, and a read has to end where their block does.
        let whole_blocks = range.start..range.start + BLOCK_BYTES as u64;
        let mut column = Column::new();
        loop {
            let is_bad = |place: usize, subsymbol: usize| column.get(&(place, subsymbol)) == Some(&None);
            let recipe = self.code.decoder_around(std::slice::from_ref(wanted), is_bad).map_err(|_| {
                Error::damaged(format!("too many of the stripe's shards are unreadable at byte {}", range.start))
            })?;
            let blocks_of = |read: &Selection| {
                let found =
                    read.subsymbols.iter().map(|&subsymbol| column.get(&(read.slot.shard, subsymbol))?.as_ref());
                found.map(|block| Some(block?.slice(..length))).collect::<Option<Vec<Bytes>>>()
            };
            let unread: Vec<&Selection> = recipe.reads().iter().filter(|read| blocks_of(read).is_none()).collect();
            if unread.is_empty() {
                let inputs: Vec<Bytes> = recipe.reads().iter().filter_map(blocks_of).flatten().collect();
                return Ok(Multiplier::new(recipe.rows()).apply(&*self.platform, &inputs, length));
            }
            let calls: Vec<_> = unread.into_iter().map(|read| self.fetch_blocks(read, whole_blocks.clone())).collect();
            for (name, block) in join_all(calls).await.into_iter().flatten() {
                // A block that has failed once stays bad, so that the rounds end even on a flaky disk.
                let known = column.entry(name).or_insert_with(|| block.clone());
                *known = known.take().and(block);
            }
        }
    }

    async fn slice(&self, wanted: &Selection, range: Range<u64>) -> Result<v1::Slice> {
        if let Ok(pieces) = self.fetch(wanted.slot.shard, &wanted.subsymbols, range.clone()).await {
            return Ok(v1::Slice::new(pieces));
        }
        let mut pieces = vec![Vec::new(); wanted.subsymbols.len()];
        for at in range.clone().step_by(BLOCK_BYTES) {
            let blocks = self.decode_column(wanted, at..range.end.min(at + BLOCK_BYTES as u64)).await?;
            pieces.iter_mut().zip(blocks).for_each(|(piece, block)| piece.extend_from_slice(&block));
        }
        Ok(v1::Slice::new(pieces.into_iter().map(Bytes::from).collect()))
    }
}

#[async_trait]
impl Shards for Salvager {
    async fn read(&self, read: &Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        let place = self.0.shards.iter().position(|shard| *shard == read.shard);
        let shard = place.ok_or_else(|| Error::invalid("the shard is not in this stripe"))?;
        let wanted = Selection { slot: Slot { stripe: 0, shard }, subsymbols: read.subsymbols.clone() };
        let (stripe, end) = (self.0.clone(), range.end);
        let slices = stream::iter(range.step_by(slice_bytes)).then(move |at| {
            let (stripe, wanted) = (stripe.clone(), wanted.clone());
            async move { stripe.slice(&wanted, at..end.min(at + slice_bytes as u64)).await }
        });
        Ok(slices.boxed())
    }

    async fn write(&self, shard: Shard, slices: BoxStream<'static, v1::Slice>) -> Result<Fingerprints> {
        self.0.nodes.write(shard, slices).await
    }
}
