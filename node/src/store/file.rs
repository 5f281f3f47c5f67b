//! Reads and writes one shard file. Everything here blocks.

use std::{io, time::Duration};

use bytes::Bytes;
use restripe_codes::{Fingerprinter, MAX_ALPHA};
use restripe_common::{Error, Result};
use restripe_model::{Fingerprints, NodeId, Shard, ShardId, limits};
use restripe_proto::{
    checksum::BLOCK_BYTES,
    v1::{Slice, check_response::Block},
};

use super::format::{Geometry, Header};
use crate::DiskFile;

/// What is read or written in one change of thread. A spinning disk needs as much for each seek.
pub const BATCH_BYTES: usize = 1 << 20;
/// Shorter reads and writes always use the system's cache, which gathers them.
const LEAST_DIRECT_BYTES: usize = 128 << 10;

/// A shard that is being written.
pub struct Draft {
    file: Box<dyn DiskFile>,
    shard: Shard,
    /// How much of each subsymbol has been written.
    position: u64,
    checksums: Vec<Vec<u8>>,
    fingerprinters: Vec<Fingerprinter>,
}

impl Draft {
    pub fn new(file: Box<dyn DiskFile>, shard: Shard) -> Self {
        let geometry = Geometry::of(&shard);
        if geometry.is_large() {
            file.expect_length(geometry.file_bytes());
        }
        let (checksums, fingerprinters) = (vec![Vec::new(); shard.alpha], vec![Fingerprinter::default(); shard.alpha]);
        Self { file, shard, position: 0, checksums, fingerprinters }
    }

    pub fn append(&mut self, slices: &[Slice]) -> Result<()> {
        let (geometry, start) = (Geometry::of(&self.shard), self.position);
        slices.iter().try_for_each(|slice| self.accept(slice))?;
        for subsymbol in 0..geometry.alpha {
            let pieces = Vec::from_iter(slices.iter().map(|slice| &slice.pieces[subsymbol][..]));
            let mut offset = geometry.payload_offset(subsymbol, start);
            if geometry.is_large() && self.position - start >= LEAST_DIRECT_BYTES as u64 {
                self.file.write_direct(offset, &pieces)?;
                continue;
            }
            for piece in pieces {
                self.file.write_at(offset, piece)?;
                offset += piece.len() as u64;
            }
        }
        Ok(())
    }

    /// Checks the next slice, and notes it for the header.
    fn accept(&mut self, slice: &Slice) -> Result<()> {
        let length = slice.pieces.first().map_or(0, Bytes::len);
        let end = self.position + length as u64;
        let fits = end == self.shard.subsymbol_bytes
            || (end < self.shard.subsymbol_bytes && length.is_multiple_of(BLOCK_BYTES));
        if length == 0
            || !fits
            || slice.pieces.len() != self.shard.alpha
            || slice.pieces.iter().any(|piece| piece.len() != length)
        {
            return Err(Error::invalid("a slice must hold the next whole blocks of every subsymbol"));
        }
        limits::at_most("a slice's size in bytes", slice.payload_bytes(), limits::MAX_SLICE_BYTES as u64)?;
        if !slice.is_intact() {
            return Err(Error::damaged("bytes were damaged on their way to the node"));
        }
        let checksums = slice.checksums.chunks(length.div_ceil(BLOCK_BYTES));
        for (subsymbol, (piece, checksums)) in slice.pieces.iter().zip(checksums).enumerate() {
            self.fingerprinters[subsymbol].update(piece);
            self.checksums[subsymbol].extend(checksums.iter().flat_map(|checksum| checksum.to_le_bytes()));
        }
        self.position = end;
        Ok(())
    }

    /// Writes the header, and makes the contents durable.
    pub fn complete(&mut self) -> Result<Fingerprints> {
        if self.position != self.shard.subsymbol_bytes {
            return Err(Error::invalid("the write ended before the shard's declared length"));
        }
        let fingerprints = Fingerprints(self.fingerprinters.iter().map(Fingerprinter::finish).collect());
        let header = Header { id: self.shard.id, geometry: Geometry::of(&self.shard), fingerprints };
        self.file.write_at(0, &[header.to_bytes(), self.checksums.concat()].concat())?;
        self.file.sync()?;
        Ok(header.fingerprints)
    }

    pub fn forget_cached(&self) {
        self.file.forget_cached();
    }
}

/// A stored shard whose header has been checked.
pub struct ShardFile {
    file: Box<dyn DiskFile>,
    header: Header,
    uses_cache: bool,
}

fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damaged("its file is cut short"),
        _ => Error::damaged(format!("its file cannot be read: {error}")),
    }
}

/// Goes by the file's own word on its shape, so that a caller who has that wrong cannot make it look damaged.
fn read_header(file: &dyn DiskFile) -> Result<Header> {
    let longest = Geometry { alpha: MAX_ALPHA, subsymbol_bytes: 1 }.header_bytes() as u64;
    Header::parse(&file.read_at(0, file.length().map_err(unreadable)?.min(longest) as usize).map_err(unreadable)?)
}

/// What is wrong with a shard.
#[derive(Clone, Debug)]
pub struct Fault {
    pub error: Error,
    /// If there are any, all its other blocks can be read.
    pub bad_blocks: Vec<Block>,
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { error, bad_blocks: Vec::new() }
    }
}

impl ShardFile {
    /// Checks that this is the file of this id. See also [`Self::check_digest`].
    pub fn open(file: Box<dyn DiskFile>, id: ShardId) -> Result<Self> {
        let header = read_header(&*file)?;
        match header.id == id {
            true => Ok(Self { file, uses_cache: !header.geometry.is_large(), header }),
            false => Err(Error::damaged("its file holds another shard")),
        }
    }

    /// By the file's own word.
    pub fn shard(&self, node: NodeId) -> Shard {
        let Header { id, geometry: Geometry { alpha, subsymbol_bytes }, ref fingerprints } = self.header;
        Shard { id, node, alpha, subsymbol_bytes, digest: Some(fingerprints.digest()) }
    }

    /// A mismatch may be the caller's mistake, and so is no evidence against the file.
    pub fn check_digest(&self, shard: &Shard) -> Result<()> {
        match (self.header.geometry, Some(self.header.fingerprints.digest())) == (Geometry::of(shard), shard.digest) {
            true => Ok(()),
            false => Err(Error::damaged("its file holds other contents than were acknowledged")),
        }
    }

    /// A file that is cut short still has blocks to give, so reads do not depend on this.
    pub fn check_length(&self) -> Result<()> {
        match self.file.length().map_err(unreadable)? == self.header.geometry.file_bytes() {
            true => Ok(()),
            false => Err(Error::damaged("its file has the wrong length")),
        }
    }

    pub fn fingerprints(&self) -> &Fingerprints {
        &self.header.fingerprints
    }

    pub fn unverified_for(&self) -> Duration {
        self.file.age().unwrap_or(Duration::MAX)
    }

    pub fn is_large(&self) -> bool {
        self.header.geometry.is_large()
    }

    /// Has its reads go through the system's cache, however large it is.
    pub fn use_cache(&mut self) {
        self.uses_cache = true;
    }

    fn is_direct(&self, length: usize) -> bool {
        !self.uses_cache && length >= LEAST_DIRECT_BYTES
    }

    /// Whether such a read is likely to be served from memory. Both ends of each piece stand for the rest.
    pub fn is_cached(&self, subsymbols: &[usize], at: u64, length: usize) -> bool {
        let starts = subsymbols.iter().map(|&subsymbol| self.header.geometry.payload_offset(subsymbol, at));
        let mut ends = starts.flat_map(|start| [start, start + length as u64 - 1]);
        !self.is_direct(length) && ends.all(|offset| self.file.is_cached(offset))
    }

    /// Reads and verifies `length` bytes of each of `subsymbols`, from the block at `at`.
    pub fn read(&self, subsymbols: &[usize], at: u64, length: usize) -> Result<Slice> {
        let (geometry, mut slice) = (self.header.geometry, Slice::default());
        for &subsymbol in subsymbols {
            let checksums =
                self.file.read_at(geometry.checksum_offset(subsymbol, at), 4 * length.div_ceil(BLOCK_BYTES));
            slice
                .checksums
                .extend(checksums.map_err(unreadable)?.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes)));
            let read = if self.is_direct(length) { DiskFile::read_direct } else { DiskFile::read_at };
            slice.pieces.push(read(&*self.file, geometry.payload_offset(subsymbol, at), length).map_err(unreadable)?);
        }
        slice.is_intact().then_some(slice).ok_or_else(|| Error::damaged("a block fails its checksum"))
    }

    /// Reads everything from the device, against its checksums and its fingerprints.
    pub fn verify(&self) -> Result<(), Fault> {
        self.file.forget_cached();
        let Err(error) = self.verify_contents() else {
            self.check_length()?;
            // At worst the shard is verified again sooner than it needs to be.
            self.file.mark_fresh().ok();
            return Ok(());
        };
        let bad_blocks: Vec<Block> = self.bad_blocks().take(limits::MAX_BAD_BLOCKS + 1).collect();
        Err(if bad_blocks.len() > limits::MAX_BAD_BLOCKS { error.into() } else { Fault { error, bad_blocks } })
    }

    fn verify_contents(&self) -> Result<()> {
        let length = self.header.geometry.subsymbol_bytes;
        for (subsymbol, expected) in self.header.fingerprints.0.iter().enumerate() {
            let mut fingerprinter = Fingerprinter::default();
            for at in (0..length).step_by(BATCH_BYTES) {
                fingerprinter.update(&self.read(&[subsymbol], at, BATCH_BYTES.min((length - at) as usize))?.pieces[0]);
            }
            if fingerprinter.finish() != *expected {
                return Err(Error::damaged("its contents do not match its fingerprints"));
            }
        }
        Ok(())
    }

    fn bad_blocks(&self) -> impl Iterator<Item = Block> {
        let geometry = self.header.geometry;
        let blocks_of = move |subsymbol: u32| {
            (0..geometry.blocks_per_subsymbol() as u32).map(move |index| Block { subsymbol, index })
        };
        (0..geometry.alpha as u32).flat_map(blocks_of).filter(move |block| {
            let at = u64::from(block.index) * BLOCK_BYTES as u64;
            let length = (geometry.subsymbol_bytes - at).min(BLOCK_BYTES as u64) as usize;
            self.read(&[block.subsymbol as usize], at, length).is_err()
        })
    }
}

/// Verifies a whole shard file on its own word, with no catalog. For fuzzing.
pub fn check_file(file: Box<dyn DiskFile>) -> Result<()> {
    let file = ShardFile { header: read_header(&*file)?, file, uses_cache: true };
    file.check_length()?;
    file.verify().map_err(|fault| fault.error)
}
