//! Memory for streams, in equal chunks that are used again.
//!
//! One buffer for each group would leave holes of tens of MiB in the heap of each thread that had allocated one.

use std::{
    io,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use parking_lot::Mutex;
use restripe_transfer::CHUNK_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt};

/// Chunks that are free. It lives as long as some stream is being put, so an idle client holds none.
#[derive(Default)]
pub struct Pool(Mutex<Vec<Vec<u8>>>);

#[derive(Default)]
pub struct SharedPool(Mutex<Weak<Pool>>);

impl SharedPool {
    pub fn get(&self) -> Arc<Pool> {
        let mut shared = self.0.lock();
        let pool = shared.upgrade().unwrap_or_default();
        *shared = Arc::downgrade(&pool);
        pool
    }
}

struct Chunk(Vec<u8>, Arc<Pool>);

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        if self.0.capacity() == CHUNK_BYTES {
            self.0.clear();
            self.1.0.lock().push(std::mem::take(&mut self.0));
        }
    }
}

impl Pool {
    /// Reads `wanted` bytes, or all that there are. Each chunk but the last is full.
    pub async fn read(self: &Arc<Self>, mut reader: impl AsyncRead + Unpin, mut wanted: u64) -> io::Result<Vec<Bytes>> {
        let mut chunks = Vec::new();
        while let length @ 1.. = wanted.min(CHUNK_BYTES as u64) as usize {
            let free = if length == CHUNK_BYTES { self.0.lock().pop() } else { None };
            let mut chunk = Chunk(free.unwrap_or_else(|| Vec::with_capacity(length)), self.clone());
            let mut limited = (&mut reader).take(length as u64);
            while limited.limit() > 0 && limited.read_buf(&mut chunk.0).await? > 0 {}
            wanted = if limited.limit() > 0 { 0 } else { wanted - length as u64 };
            chunks.push(Bytes::from_owner(chunk));
        }
        Ok(chunks)
    }
}

#[cfg(test)]
mod tests {
    use restripe_transfer::Input;

    use super::*;

    #[tokio::test]
    async fn chunks_read_as_the_stream_did_and_are_used_again() {
        let (pool, bytes) =
            (Arc::<Pool>::default(), Vec::from_iter((0..2 * CHUNK_BYTES + 9).map(|at| (at % 251) as u8)));
        for (length, wanted) in
            [(0, 5), (CHUNK_BYTES, 3 * CHUNK_BYTES), (bytes.len(), CHUNK_BYTES + 1), (bytes.len(), bytes.len())]
        {
            let (chunks, held) = (pool.read(&bytes[..length], wanted as u64).await.unwrap(), length.min(wanted));
            assert!(chunks.concat() == bytes[..held]);
            let input = Input::Chunks(chunks.into());
            for range in [0..held, held..held, held / 3..held / 2, held / 2..held] {
                assert!(input.read(range.start as u64, range.len()).unwrap() == bytes[range]);
            }
        }
        assert_eq!(pool.0.lock().len(), 2);
    }
}
