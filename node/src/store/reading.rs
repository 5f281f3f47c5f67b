//! A read: the file is checked against the shard's digest, and then read a batch of slices at a time.

use std::{ops::Range, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use restripe_common::{Error, Result};
use restripe_model::limits;
use restripe_proto::{checksum::BLOCK_BYTES, v1::Slice};
use restripe_transfer::{Read, Slices, check_blocks};
use tokio::time::Instant;

use super::{
    Store,
    file::{BATCH_BYTES, ShardFile},
};

/// A reader's timeout is for one slice. So a batch has only one, unless the batch before it took less than this.
pub(super) const QUICK: Duration = Duration::from_millis(200);

impl Store {
    pub async fn read(self: &Arc<Self>, read: Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        let length = read.shard.subsymbol_bytes;
        check_blocks(&range, slice_bytes, length)?;
        limits::at_most("a slice's size in bytes", slice_bytes * read.subsymbols.len(), limits::MAX_SLICE_BYTES)?;
        let is_partial = read.subsymbols.len() < read.shard.alpha || range != (0..length);
        let shard = read.shard;
        let file = match self.open_cached(&shard) {
            Some(file) => self.read_header(file, &shard, is_partial)?,
            None => self.blocking(move |store| store.open_shard(&shard, is_partial)).await?,
        };
        Ok(self.slices(file, read, range, slice_bytes))
    }

    pub(super) fn slices(
        self: &Arc<Self>,
        mut file: ShardFile,
        read: Read,
        range: Range<u64>,
        slice_bytes: usize,
    ) -> Slices {
        if file.is_large() && self.ledger.lock().note_read(&read, range.start) {
            file.use_cache();
        }
        let longest = (BATCH_BYTES / (slice_bytes * read.subsymbols.len())).max(1) * slice_bytes;
        let (store, source) = (self.clone(), Arc::new((file, read)));
        let batches = stream::try_unfold((range.start, slice_bytes), move |(at, step)| {
            let (store, source, length) = (store.clone(), source.clone(), (range.end - at).min(step as u64) as usize);
            async move {
                if length == 0 {
                    return Ok::<_, Error>(None);
                }
                let began = Instant::now();
                let batch = store.read_batch(source, at, length).await?;
                let step = if began.elapsed() < QUICK { longest } else { slice_bytes };
                Ok(Some((batch, (at + length as u64, step))))
            }
        });
        batches.map_ok(move |batch| stream::iter(cut(batch, slice_bytes).map(Ok))).try_flatten().boxed()
    }

    async fn read_batch(self: &Arc<Self>, source: Arc<(ShardFile, Read)>, at: u64, length: usize) -> Result<Slice> {
        let is_cached = source.0.is_cached(&source.1.subsymbols, at, length);
        let read = move |store: &Self| {
            let (file, Read { shard, subsymbols }) = &*source;
            store.noting_damage(shard, file.read(subsymbols, at, length))
        };
        if is_cached { read(self) } else { self.blocking(read).await }
    }
}

/// Cuts what has been read into slices that have `length` bytes of each subsymbol, in whole blocks.
fn cut(batch: Slice, length: usize) -> impl Iterator<Item = Slice> {
    let batch_length = batch.pieces[0].len();
    (0..batch_length).step_by(length).map(move |start| {
        let end = batch_length.min(start + length);
        let checksums = batch.checksums.chunks(batch_length.div_ceil(BLOCK_BYTES));
        Slice {
            pieces: batch.pieces.iter().map(|piece| piece.slice(start..end)).collect(),
            checksums: checksums
                .flat_map(|own| &own[start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES)])
                .copied()
                .collect(),
        }
    })
}
