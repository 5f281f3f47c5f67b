//! Reads and writes one shard file. Everything here blocks.

use std::{io, time::Duration};

use bytes::Bytes;
use restripe_codes::Fingerprinter;
use restripe_proto::{Error, NodeId, Result, checksum::BLOCK_BYTES, limits, v1::Slice};
use restripe_transfer::{Prints, Shard};

use super::format::{Geometry, Header};
use crate::DiskFile;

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
        let (checksums, fingerprinters) = (vec![Vec::new(); shard.alpha], vec![Fingerprinter::default(); shard.alpha]);
        Self { file, shard, position: 0, checksums, fingerprinters }
    }

    pub fn append(&mut self, slice: &Slice) -> Result<()> {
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
            self.file.write_at(Geometry::of(&self.shard).payload_offset(subsymbol, self.position), piece)?;
        }
        self.position = end;
        Ok(())
    }

    /// Writes the header, and makes the contents durable.
    pub fn complete(&mut self) -> Result<Prints> {
        if self.position != self.shard.subsymbol_bytes {
            return Err(Error::invalid("the write ended before the shard's declared length"));
        }
        let prints = Prints(self.fingerprinters.iter().map(Fingerprinter::finish).collect());
        let header = Header { id: self.shard.id, geometry: Geometry::of(&self.shard), prints };
        self.file.write_at(0, &[header.to_bytes(), self.checksums.concat()].concat())?;
        self.file.sync()?;
        Ok(header.prints)
    }
}

/// A stored shard whose header has been checked.
pub struct ShardFile {
    file: Box<dyn DiskFile>,
    header: Header,
}

fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damaged("its file is cut short"),
        _ => Error::damaged(format!("its file cannot be read: {error}")),
    }
}

impl ShardFile {
    pub fn open(file: Box<dyn DiskFile>, shard: &Shard) -> Result<Self> {
        let geometry = Geometry::of(shard);
        let header = Header::parse(&file.read_at(0, geometry.header_bytes()).map_err(unreadable)?)?;
        if (header.id, header.geometry, header.prints.digest()) != (shard.id, geometry, shard.digest) {
            return Err(Error::damaged("its file holds other contents than were acknowledged"));
        }
        if file.length().map_err(unreadable)? != geometry.file_bytes() {
            return Err(Error::damaged("its file has the wrong length"));
        }
        Ok(Self { file, header })
    }

    pub fn prints(&self) -> &Prints {
        &self.header.prints
    }

    pub fn unverified_for(&self) -> Duration {
        self.file.age().unwrap_or(Duration::MAX)
    }

    /// Whether such a read is likely to be served from memory. Both ends of each piece stand for the rest.
    pub fn is_cached(&self, subsymbols: &[usize], at: u64, length: usize) -> bool {
        let starts = subsymbols.iter().map(|&subsymbol| self.header.geometry.payload_offset(subsymbol, at));
        starts.flat_map(|start| [start, start + length as u64 - 1]).all(|offset| self.file.is_cached(offset))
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
            slice.pieces.push(self.file.read_at(geometry.payload_offset(subsymbol, at), length).map_err(unreadable)?);
        }
        slice.is_intact().then_some(slice).ok_or_else(|| Error::damaged("a block fails its checksum"))
    }

    /// Reads everything from the device, against its checksums and its fingerprints.
    pub fn verify(&self) -> Result<()> {
        const STEP_BYTES: u64 = 256 << 10;
        self.file.forget_cached();
        let length = self.header.geometry.subsymbol_bytes;
        for (subsymbol, expected) in self.header.prints.0.iter().enumerate() {
            let mut fingerprinter = Fingerprinter::default();
            for at in (0..length).step_by(STEP_BYTES as usize) {
                fingerprinter.update(&self.read(&[subsymbol], at, STEP_BYTES.min(length - at) as usize)?.pieces[0]);
            }
            if fingerprinter.finish() != *expected {
                return Err(Error::damaged("its contents do not match its fingerprints"));
            }
        }
        // At worst the shard is verified again sooner than it needs to be.
        self.file.mark_fresh().ok();
        Ok(())
    }
}

/// Verifies a whole shard file on its own word, with no catalog. For fuzzing.
pub fn check_file(file: Box<dyn DiskFile>) -> Result<()> {
    let start = file.read_at(0, file.length()?.min(2048) as usize)?;
    let Header { id, geometry: Geometry { alpha, subsymbol_bytes }, prints } = Header::parse(&start)?;
    ShardFile::open(file, &Shard { id, node: NodeId::default(), alpha, subsymbol_bytes, digest: prints.digest() })?
        .verify()
}
