//! Where the bytes of a stream wait until their group is complete.
//!
//! A sender may be as slow as it likes, so nothing that it holds may be needed by another. A group gets memory if some
//! is free, and else goes to a temporary file. Only bytes that have all arrived wait for a turn.

use std::{
    fs::File,
    io::{self, Write},
    sync::{Arc, Once},
};

use bytes::Bytes;
use restripe_common::{Platform, blocking};
use restripe_transfer::Input;
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncSeekExt},
    sync::{OwnedSemaphorePermit, Semaphore},
};

use super::chunks::{Pool, SharedPool};

const MEMORY_BYTES: usize = 128 << 20;
/// Small objects and spooled groups that are being written to the nodes.
const WRITING_BYTES: usize = 64 << 20;

pub struct Buffers {
    memory: Arc<Semaphore>,
    writing: Arc<Semaphore>,
    chunks: SharedPool,
}

/// Bytes that have all arrived, and the share of the buffers that they take.
pub struct Buffered {
    pub input: Input,
    pub length: u64,
    pub share: OwnedSemaphorePermit,
}

impl Default for Buffers {
    fn default() -> Self {
        let [memory, writing] = [MEMORY_BYTES, WRITING_BYTES].map(|bytes| Arc::new(Semaphore::new(bytes)));
        Self { memory, writing, chunks: SharedPool::default() }
    }
}

async fn share_of(budget: &Arc<Semaphore>, size_bytes: u64) -> OwnedSemaphorePermit {
    budget.clone().acquire_many_owned(size_bytes as u32).await.expect("the budget is never closed")
}

impl Buffers {
    /// A stream keeps this for as long as it is read.
    pub fn pool(&self) -> Arc<Pool> {
        self.chunks.get()
    }

    pub fn free_bytes(&self) -> u64 {
        self.memory.available_permits() as u64
    }

    /// For bytes that wait for no sender.
    pub async fn turn(&self, size_bytes: u64) -> OwnedSemaphorePermit {
        share_of(&self.writing, size_bytes).await
    }

    /// Reads `wanted` bytes, or all that there are.
    pub async fn fill(
        &self,
        platform: &dyn Platform,
        reader: impl AsyncBufRead + Unpin,
        wanted: u64,
    ) -> io::Result<Buffered> {
        let mut reader = reader.take(wanted);
        if let Ok(share) = self.memory.clone().try_acquire_many_owned(wanted as u32) {
            return self.in_memory(reader, wanted, share).await;
        }
        let Ok(file) = blocking(platform, tempfile::tempfile).await.inspect_err(warn).map(Arc::new) else {
            return self.in_memory(reader, wanted, share_of(&self.memory, wanted).await).await;
        };
        match spool(platform, &mut reader, &file).await? {
            Ok(length) => Ok(Buffered { input: Input::File(file), length, share: self.turn(length).await }),
            Err(length) => {
                let (share, mut file) =
                    (share_of(&self.memory, wanted).await, tokio::fs::File::from(file.try_clone()?));
                file.rewind().await?;
                self.in_memory(file.take(length).chain(reader), wanted, share).await
            }
        }
    }

    async fn in_memory(
        &self,
        reader: impl AsyncRead + Unpin,
        wanted: u64,
        share: OwnedSemaphorePermit,
    ) -> io::Result<Buffered> {
        let chunks = self.pool().read(reader, wanted).await?;
        let length = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        Ok(Buffered { input: Input::Chunks(chunks.into()), length, share })
    }
}

/// Copies `reader` into `file`, and gives the length that it holds: as an error if it would take no more.
async fn spool(
    platform: &dyn Platform,
    reader: &mut (impl AsyncBufRead + Unpin),
    file: &Arc<File>,
) -> io::Result<Result<u64, u64>> {
    let mut length = 0;
    while let piece @ [_, ..] = reader.fill_buf().await? {
        let (count, piece, file) = (piece.len(), Bytes::copy_from_slice(piece), file.clone());
        if blocking(platform, move || (&*file).write_all(&piece)).await.inspect_err(warn).is_err() {
            return Ok(Err(length));
        }
        reader.consume(count);
        length += count as u64;
    }
    Ok(Ok(length))
}

fn warn(error: &io::Error) {
    static WARNED: Once = Once::new();
    let folder = std::env::temp_dir();
    WARNED.call_once(|| {
        tracing::warn!("cannot write in {}, so slow uploads will delay others: {error}", folder.display())
    });
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use restripe_common::SystemPlatform;
    use tokio::io::{BufReader, duplex};

    use super::*;

    #[tokio::test]
    async fn senders_that_have_stalled_hold_up_no_other() {
        let (buffers, mut stalled) = (Buffers::default(), Vec::new());
        for _ in 0..64 {
            let (sender, reader) = duplex(1);
            let mut fill = Box::pin(buffers.fill(&SystemPlatform, BufReader::new(reader), 16 << 20));
            assert!(fill.as_mut().now_or_never().is_none());
            stalled.push((sender, fill));
        }
        assert_eq!(buffers.memory.available_permits(), 0);
        let bytes = Vec::from_iter((0..3_000_000).map(|at| (at % 251) as u8));
        for wanted in [2_000_000, 4_000_000] {
            let Buffered { input, length, .. } = buffers.fill(&SystemPlatform, &bytes[..], wanted).await.unwrap();
            assert!(input.read(0, length as usize).unwrap() == bytes[..bytes.len().min(wanted as usize)]);
        }
    }

    #[tokio::test]
    async fn a_piece_that_the_file_will_not_take_stays_in_the_stream() {
        let (mut reader, full) = (&b"bytes"[..], Arc::new(File::create("/dev/full").unwrap()));
        assert_eq!(spool(&SystemPlatform, &mut reader, &full).await.unwrap(), Err(0));
        assert_eq!(reader, b"bytes");
    }
}
