//! The backup file of 0.1.0 and 0.2.0. It is still read, and still written for their clients.
//!
//! ```text
//! "RSTRPBAK", version (u32)
//! for each record: key length (u32), value length (u32), key, value
//! 0 (u32), CRC-32C of all that came before it (u32)
//! ```

use bytes::{Buf, BufMut, BytesMut};
use restripe_common::{Error, Result};
use restripe_proto::checksum::RunningCrc;

use crate::limits;

const MAGIC: &[u8; 8] = b"RSTRPBAK";
const VERSION: u32 = 1;
const MAX_KEY_BYTES: usize = limits::MAX_KEY_BYTES + 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

pub struct Encoder {
    pending: Vec<u8>,
    crc: RunningCrc,
}

impl Default for Encoder {
    fn default() -> Self {
        Self { pending: [&MAGIC[..], &VERSION.to_le_bytes()].concat(), crc: RunningCrc::default() }
    }
}

impl Encoder {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.pending.put_u32_le(key.len() as u32);
        self.pending.put_u32_le(value.len() as u32);
        self.pending.put(key.chain(value));
    }

    /// The bytes since the last call.
    pub fn take(&mut self) -> Vec<u8> {
        self.crc.add(&self.pending);
        std::mem::take(&mut self.pending)
    }

    pub fn finish(mut self) -> Vec<u8> {
        [self.take(), vec![0; 4], self.crc.value().to_le_bytes().to_vec()].concat()
    }
}

/// Reads a backup that arrives in pieces. Its records can be trusted only once [`Decoder::finish`] succeeds.
#[derive(Default)]
pub struct Decoder {
    buffer: BytesMut,
    crc: RunningCrc,
    has_header: bool,
    has_ended: bool,
}

impl Decoder {
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Vec<Record>> {
        self.buffer.extend_from_slice(bytes);
        if !self.has_header {
            if !MAGIC.starts_with(&self.buffer[..self.buffer.len().min(8)]) {
                return Err(Error::invalid("this is not a restripe catalog backup"));
            }
            let Some(header) = self.take(12) else { return Ok(Vec::new()) };
            match (&header[8..]).get_u32_le() {
                VERSION => self.has_header = true,
                version => return Err(Error::newer_format("the backup", version, VERSION)),
            }
        }
        let mut records = Vec::new();
        while let Some(mut lengths) = self.buffer.get(..8).filter(|_| !self.has_ended) {
            let (key_bytes, second) = (lengths.get_u32_le() as usize, lengths.get_u32_le());
            if key_bytes == 0 && second == self.crc.value() {
                self.buffer.advance(8);
                self.has_ended = true;
            } else if key_bytes == 0 || key_bytes > MAX_KEY_BYTES || second as usize > limits::MAX_MESSAGE_BYTES {
                return Err(Error::damaged("the backup is damaged: its checksum or a length is wrong"));
            } else if let Some(record) = self.take(8 + key_bytes + second as usize) {
                let (key, value) = record[8..].split_at(key_bytes);
                records.push(Record { key: key.to_vec(), value: value.to_vec() });
            } else {
                break;
            }
        }
        match self.has_ended && !self.buffer.is_empty() {
            true => Err(Error::damaged("the backup is damaged: there are bytes after its end")),
            false => Ok(records),
        }
    }

    fn take(&mut self, count: usize) -> Option<BytesMut> {
        self.crc.add(self.buffer.get(..count)?);
        Some(self.buffer.split_to(count))
    }

    pub fn finish(self) -> Result<()> {
        self.has_ended.then_some(()).ok_or_else(|| Error::damaged("the backup is cut short"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn decode(file: &[u8], piece_bytes: usize) -> Result<Vec<Record>> {
        let mut decoder = Decoder::default();
        let records = file.chunks(piece_bytes).map(|piece| decoder.feed(piece)).collect::<Result<Vec<_>>>()?;
        decoder.finish().map(|()| records.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn only_the_exact_file_is_read(
            pairs in vec((vec(any::<u8>(), 1..20), vec(any::<u8>(), 0..50)), 0..6),
            piece_bytes in 1usize..100, place: prop::sample::Index, flip in 1u8..,
        ) {
            let mut encoder = Encoder::default();
            pairs.iter().for_each(|(key, value)| encoder.add(key, value));
            let mut file = encoder.finish();
            let records: Vec<_> = pairs.into_iter().map(|(key, value)| Record { key, value }).collect();
            prop_assert_eq!(decode(&file, piece_bytes), Ok(records));
            let place = place.index(file.len());
            prop_assert!(decode(&file[..place], piece_bytes).is_err());
            prop_assert!(decode(&[&file[..], &[flip]].concat(), piece_bytes).is_err());
            file[place] ^= flip;
            prop_assert!(decode(&file, piece_bytes).is_err());
        }
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let error = decode(b"RSTRPBAK\x02\0\0\0", 99).unwrap_err();
        assert!(error.to_string().contains("format version 2"), "{error}");
    }
}
