//! A shard file. All numbers are little-endian.
//!
//! ```text
//! "RSTRPSHD", version (u32), α (u32), subsymbol length (u64), shard id (16 bytes)
//! α fingerprints of 16 bytes, then the CRC-32C of all the above (u32)
//! for each subsymbol, the CRC-32C of each of its 16 KiB blocks (u32)
//! zeros up to a multiple of 4 KiB, if the payload is 64 KiB or more
//! the α subsymbols
//! ```

use bytes::{Buf, BufMut};
use restripe_common::{Error, Result};
use restripe_model::{Fingerprints, Shard, ShardId};
use restripe_proto::checksum::{BLOCK_BYTES, crc};

const MAGIC: &[u8; 8] = b"RSTRPSHD";
const VERSION: u32 = 1;
const FIXED_BYTES: usize = 40;

/// Where things are in a shard's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub alpha: usize,
    pub subsymbol_bytes: u64,
}

impl Geometry {
    pub fn of(shard: &Shard) -> Self {
        Self { alpha: shard.alpha, subsymbol_bytes: shard.subsymbol_bytes }
    }

    /// A large shard is kept out of the system's cache until it is in demand. Filling that can cost more than the device
    /// does, and pushes out the small ones.
    pub fn is_large(self) -> bool {
        self.alpha as u64 * self.subsymbol_bytes >= 1 << 20
    }

    pub fn header_bytes(self) -> usize {
        FIXED_BYTES + 16 * self.alpha + 4
    }

    pub fn blocks_per_subsymbol(self) -> usize {
        self.subsymbol_bytes.div_ceil(BLOCK_BYTES as u64) as usize
    }

    pub fn checksum_offset(self, subsymbol: usize, at: u64) -> u64 {
        (self.header_bytes() + 4 * (subsymbol * self.blocks_per_subsymbol() + at as usize / BLOCK_BYTES)) as u64
    }

    pub fn payload_offset(self, subsymbol: usize, at: u64) -> u64 {
        let alignment = if self.alpha as u64 * self.subsymbol_bytes >= 64 << 10 { 4096 } else { 1 };
        self.checksum_offset(self.alpha, 0).next_multiple_of(alignment) + subsymbol as u64 * self.subsymbol_bytes + at
    }

    pub fn file_bytes(self) -> u64 {
        self.payload_offset(self.alpha, 0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub id: ShardId,
    pub geometry: Geometry,
    pub fingerprints: Fingerprints,
}

impl Header {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(VERSION);
        bytes.put_u32_le(self.geometry.alpha as u32);
        bytes.put_u64_le(self.geometry.subsymbol_bytes);
        bytes.put_slice(self.id.as_bytes());
        bytes.put_slice(&self.fingerprints.message().values);
        bytes.put_u32_le(crc(&bytes));
        bytes
    }

    /// Reads the header at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let damaged = || Error::damaged("its header is damaged");
        let mut fields = bytes.get(..FIXED_BYTES).and_then(|fixed| fixed.strip_prefix(MAGIC)).ok_or_else(damaged)?;
        let version = fields.get_u32_le();
        if version != VERSION {
            // This may as well be a flipped bit, and either way the shard has to be rebuilt to be of use here.
            return Err(Error::damaged(Error::newer_format("its file", version, VERSION)));
        }
        let geometry = Geometry { alpha: fields.get_u32_le() as usize, subsymbol_bytes: fields.get_u64_le() };
        Shard::check_shape(geometry.alpha, geometry.subsymbol_bytes).map_err(|_| damaged())?;
        let (covered, stored) =
            bytes.get(..geometry.header_bytes()).and_then(<[u8]>::split_last_chunk).ok_or_else(damaged)?;
        if crc(covered) != u32::from_le_bytes(*stored) {
            return Err(damaged());
        }
        Ok(Self {
            id: ShardId::parse(fields)?,
            geometry,
            fingerprints: Fingerprints::from_bytes(&covered[FIXED_BYTES..], geometry.alpha)?,
        })
    }
}
