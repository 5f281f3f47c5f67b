use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut};

/// Chunks that read as one buffer. Bytes that lie inside one chunk come out without a copy.
#[derive(Default)]
pub struct Rope {
    chunks: VecDeque<Bytes>,
    length: usize,
}

impl Rope {
    pub fn push(&mut self, chunk: Bytes) {
        self.length += chunk.len();
        self.chunks.extend(Some(chunk).filter(|chunk| !chunk.is_empty()));
    }

    pub fn peek<const N: usize>(&self) -> Option<[u8; N]> {
        let mut bytes = self.chunks.iter().flatten().copied();
        (self.length >= N).then(|| std::array::from_fn(|_| bytes.next().unwrap_or(0)))
    }
}

impl Buf for Rope {
    fn remaining(&self) -> usize {
        self.length
    }

    fn chunk(&self) -> &[u8] {
        self.chunks.front().map_or(&[], |chunk| chunk)
    }

    fn advance(&mut self, mut count: usize) {
        self.length -= count;
        while let Some(front) = self.chunks.front_mut() {
            if count < front.len() {
                return front.advance(count);
            }
            count -= front.len();
            self.chunks.pop_front();
        }
    }

    fn copy_to_bytes(&mut self, length: usize) -> Bytes {
        if let Some(shared) =
            self.chunks.front().filter(|front| length <= front.len()).map(|front| front.slice(..length))
        {
            self.advance(length);
            return shared;
        }
        let mut joined = BytesMut::with_capacity(length);
        joined.put(self.take(length));
        joined.freeze()
    }
}
