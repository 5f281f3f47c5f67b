//! The bytes that one group is written from.

use std::{fs::File, io, ops::Range, sync::Arc};

use bytes::Bytes;
use restripe_common::{Error, Result, read_exact_at};
use restripe_model::PackLayout;
use restripe_proto::checksum::crc;
use tokio::sync::OwnedSemaphorePermit;

pub const CHUNK_BYTES: usize = 1 << 20;
const PINNED_BYTES: usize = 4 << 10;
/// Small enough to be used while it is still in the processor's cache.
const PINNING_STEP_BYTES: u64 = 256 << 10;

/// Bytes that can be read in any order, and again if a write fails.
#[derive(Clone)]
pub enum Input {
    Memory(Bytes),
    /// Each but the last has [`CHUNK_BYTES`].
    Chunks(Arc<[Bytes]>),
    File(Arc<File>),
    Pinned(Arc<Pinned>),
}

/// Part of a file that has been read once, and must give the same bytes again.
pub struct Pinned {
    file: Input,
    bytes: Range<u64>,
    /// The CRC of each block, counted from the start of the part.
    checksums: Vec<u32>,
}

impl Pinned {
    fn read(&self, start: u64, length: usize) -> Result<Bytes> {
        let (block, skipped) =
            ((start - self.bytes.start) as usize / PINNED_BYTES, (start - self.bytes.start) as usize % PINNED_BYTES);
        let first = start - skipped as u64;
        let whole = (skipped + length).next_multiple_of(PINNED_BYTES).min((self.bytes.end - first) as usize);
        let bytes = self.file.read(first, whole)?;
        match bytes.chunks(PINNED_BYTES).zip(&self.checksums[block..]).all(|(now, &before)| crc(now) == before) {
            true => Ok(bytes.slice(skipped..skipped + length)),
            false => Err(Error::other("the file changed while it was being read")),
        }
    }
}

impl Input {
    /// Gives `take` these bytes in order. Returns an input whose reads of them fail if they have changed since. Blocks.
    pub fn pin(self, bytes: Range<u64>, mut take: impl FnMut(&[u8])) -> Result<Self> {
        let (is_file, mut checksums) = (matches!(self, Self::File(_)), Vec::new());
        for start in bytes.clone().step_by(PINNING_STEP_BYTES as usize) {
            let piece = self.read(start, PINNING_STEP_BYTES.min(bytes.end - start) as usize)?;
            take(&piece);
            checksums.extend(piece.chunks(PINNED_BYTES).filter(|_| is_file).map(crc));
        }
        Ok(if is_file { Self::Pinned(Arc::new(Pinned { file: self, bytes, checksums })) } else { self })
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(self, Self::Memory(_) | Self::Chunks(_))
    }

    /// Blocks, unless it is in memory.
    pub fn read(&self, start: u64, length: usize) -> Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(start as usize..start as usize + length)),
            Self::Chunks(chunks) => {
                let (start, end) = (start as usize, start as usize + length);
                let part = |index: usize| {
                    let base = index * CHUNK_BYTES;
                    chunks[index].slice(start.saturating_sub(base)..CHUNK_BYTES.min(end - base))
                };
                let mut parts = Vec::from_iter((start / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES)).map(part));
                Ok(if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() })
            }
            Self::Pinned(pinned) => pinned.read(start, length),
            Self::File(file) => read_exact_at(file, start, length).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => Error::other("the file became shorter while it was being read"),
                _ => Error::other(format!("cannot read the file: {error}")),
            }),
        }
    }
}

#[derive(Clone)]
pub struct GroupData {
    pub index: u64,
    /// Where it starts in the content.
    pub offset: u64,
    pub length: u64,
    pub subsymbol_bytes: u64,
    pub input: Input,
    /// Where it starts in the input.
    pub start: u64,
    /// Pays for the buffer of an input that came as a stream.
    pub memory: Option<Arc<OwnedSemaphorePermit>>,
}

impl GroupData {
    /// The one group of a pack.
    pub fn of_pack(layout: &PackLayout, bytes: Bytes) -> Self {
        let PackLayout { size_bytes: length, subsymbol_bytes, .. } = *layout;
        Self { index: 0, offset: 0, length, subsymbol_bytes, input: Input::Memory(bytes), start: 0, memory: None }
    }

    /// `length` bytes from `at`, with zeros past the group's end. Blocks.
    pub fn read(&self, at: u64, length: usize) -> Result<Bytes> {
        let held = self.length.saturating_sub(at).min(length as u64) as usize;
        let bytes = self.input.read(self.start + at.min(self.length), held)?;
        Ok(if held == length { bytes } else { [&bytes[..], &vec![0; length - held]].concat().into() })
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_pinned_file_gives_the_bytes_that_were_seen_or_an_error() {
        let (file, bytes) = (Arc::new(tempfile::tempfile().unwrap()), Vec::from_iter((0..20_000).map(|at| at as u8)));
        file.write_all_at(&bytes, 0).unwrap();
        let mut seen = Vec::new();
        let input = Input::File(file.clone()).pin(100..19_000, |piece| seen.extend_from_slice(piece)).unwrap();
        assert_eq!(seen, bytes[100..19_000]);
        for (start, length) in [(100, 18_900), (4195, 2), (18_999, 1), (19_000, 0)] {
            assert_eq!(input.read(start as u64, length).unwrap(), bytes[start..start + length]);
        }
        file.write_all_at(&[1], 9216).unwrap();
        assert!(input.read(100, 8000).is_ok() && input.read(9216, 1).is_err());
    }
}
