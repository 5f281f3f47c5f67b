//! Checksums over small blocks, the same on disk and on the wire.

use bytes::Bytes;

use crate::v1::Slice;

/// Small enough that a partial read verifies little more than it asked for. Blocks never straddle subsymbols.
pub const BLOCK_BYTES: usize = 16 << 10;

pub fn crc(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// A CRC-32C of bytes that arrive in pieces.
#[derive(Clone)]
pub struct RunningCrc(crc_fast::Digest);

impl Default for RunningCrc {
    fn default() -> Self {
        Self(crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi))
    }
}

impl RunningCrc {
    pub fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn add_checksums(&mut self, slice: &Slice) {
        self.add(&slice.checksums.iter().flat_map(|checksum| checksum.to_le_bytes()).collect::<Vec<u8>>());
    }

    pub fn value(&self) -> u32 {
        self.0.finalize() as u32
    }
}

fn block_checksums(pieces: &[Bytes]) -> impl Iterator<Item = u32> {
    pieces.iter().flat_map(|piece| piece.chunks(BLOCK_BYTES)).map(crc)
}

impl Slice {
    pub fn new(pieces: Vec<Bytes>) -> Self {
        Self { checksums: block_checksums(&pieces).collect(), pieces }
    }

    pub fn is_intact(&self) -> bool {
        block_checksums(&self.pieces).eq(self.checksums.iter().copied())
    }

    pub fn payload_bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.len() as u64).sum()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn both_forms_are_crc32c() {
        let mut running = super::RunningCrc::default();
        running.add(b"1234");
        running.add(b"56789");
        assert_eq!([super::crc(b"123456789"), running.value()], [0xe306_9283; 2]);
    }
}
