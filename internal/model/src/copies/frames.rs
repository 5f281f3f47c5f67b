//! The format of snapshots, logs and backups. Each is a header, and then frames.
//!
//! ```text
//! header:  "RSTRPCPY", version (u32)
//! frame:   length (u32), CRC-32C of the length, CRC-32C of the body, body (a CopyFrame)
//! ```
//!
//! The length has a checksum of its own, so that damage to it cannot pass for a write that was cut off.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use miniz_oxide::{deflate::compress_to_vec, inflate::decompress_to_vec_with_limit};
use prost::Message;
use restripe_common::{Error, Result};
use restripe_proto::{checksum::crc, v1::CopyFrame};

use crate::limits;

pub(super) const MAGIC: &[u8; 8] = b"RSTRPCPY";
/// Version 1 has no compressed frames.
const VERSION: u32 = 2;
const HEADER_BYTES: usize = 12;

/// Neighbouring records are much alike, so even the quickest compression leaves well under half of a snapshot.
pub fn deflated(frame: &CopyFrame) -> CopyFrame {
    CopyFrame { deflated: compress_to_vec(&frame.encode_to_vec(), 1), ..Default::default() }
}

fn damaged() -> Error {
    Error::damaged("it fails its checksum")
}

pub(super) fn unpack(body: &[u8]) -> Result<CopyFrame> {
    let frame = CopyFrame::decode(body).map_err(|_| damaged())?;
    if frame.deflated.is_empty() {
        return Ok(frame);
    }
    let inflated = decompress_to_vec_with_limit(&frame.deflated, limits::MAX_MESSAGE_BYTES).map_err(|_| damaged())?;
    CopyFrame::decode(&inflated[..]).map_err(|_| damaged())
}

/// Only the last frame of a snapshot has a quorum.
pub fn ends_snapshot(frame: &CopyFrame) -> bool {
    frame.quorum.is_some()
}

/// The bytes to append to a file that has `length` so far.
pub fn encode(frame: &CopyFrame, length: u64) -> Vec<u8> {
    let mut bytes = if length == 0 { [&MAGIC[..], &VERSION.to_le_bytes()].concat() } else { Vec::new() };
    let body = frame.encode_to_vec();
    let length = (body.len() as u32).to_le_bytes();
    bytes.put_slice(&length);
    bytes.put_u32_le(crc(&length));
    bytes.put_u32_le(crc(&body));
    bytes.put_slice(&body);
    bytes
}

/// Reads a file that arrives in pieces. A last frame that was cut off is never given: it was not acknowledged.
#[derive(Default)]
pub struct Decoder {
    buffer: BytesMut,
    has_header: bool,
}

impl Decoder {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether all that has been fed has been given.
    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    /// None until more has been fed.
    pub fn next_frame(&mut self) -> Result<Option<CopyFrame>> {
        self.next_body()?.map(|body| unpack(&body)).transpose()
    }

    /// The next frame, checked and not yet unpacked.
    pub(super) fn next_body(&mut self) -> Result<Option<Bytes>> {
        let Some(mut header) = self.buffer.get(..HEADER_BYTES) else { return Ok(None) };
        if !self.has_header {
            match header.strip_prefix(MAGIC).ok_or_else(damaged)?.get_u32_le() {
                1..=VERSION => self.has_header = true,
                version => return Err(Error::newer_format("a copy of the catalog", version, VERSION)),
            }
            self.buffer.advance(HEADER_BYTES);
            return self.next_body();
        }
        let (length, length_crc, body_crc) = (header.get_u32_le(), header.get_u32_le(), header.get_u32_le());
        if crc(&length.to_le_bytes()) != length_crc || length as usize > limits::MAX_MESSAGE_BYTES {
            return Err(damaged());
        }
        if self.buffer.len() < HEADER_BYTES + length as usize {
            return Ok(None);
        }
        let body = self.buffer.split_to(HEADER_BYTES + length as usize).freeze().slice(HEADER_BYTES..);
        if crc(&body) == body_crc { Ok(Some(body)) } else { Err(damaged()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(file: &[u8]) -> Result<Vec<u64>> {
        let (mut decoder, mut revisions) = (Decoder::default(), Vec::new());
        for piece in file.chunks(5) {
            decoder.feed(piece);
            while let Some(frame) = decoder.next_frame()? {
                revisions.push(frame.revision);
            }
        }
        Ok(revisions)
    }

    #[test]
    fn a_cut_loses_only_the_last_frame_and_any_flipped_bit_is_noticed() {
        let first = encode(&CopyFrame { revision: 7, ..Default::default() }, 0);
        let file =
            [first.clone(), encode(&deflated(&CopyFrame { revision: 9, after: 7, ..Default::default() }), 1)].concat();
        assert_eq!(decode(&file), Ok(vec![7, 9]));
        for place in 0..file.len() {
            assert_eq!(decode(&file[..place]).unwrap().len(), usize::from(place >= first.len()));
            for bit in 0..8 {
                let mut flipped = file.clone();
                flipped[place] ^= 1 << bit;
                assert!(decode(&flipped).is_err(), "byte {place}");
            }
        }
    }
}
