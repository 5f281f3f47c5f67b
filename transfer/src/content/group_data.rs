//! The bytes that one group is written from.

use std::{fs::File, io, sync::Arc};

use bytes::Bytes;
use restripe_common::{Error, Result, read_exact_at};
use restripe_model::PackLayout;
use tokio::sync::OwnedSemaphorePermit;

pub const CHUNK_BYTES: usize = 1 << 20;

/// Bytes that can be read in any order, and again if a write fails.
#[derive(Clone)]
pub enum Input {
    Memory(Bytes),
    /// Each but the last has [`CHUNK_BYTES`].
    Chunks(Arc<[Bytes]>),
    File(Arc<File>),
}

impl Input {
    /// Blocks.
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
