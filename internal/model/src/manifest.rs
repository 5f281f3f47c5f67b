//! What a gathered pack says about itself, in its first bytes.
//!
//! Compaction moves objects into new packs, and deletes their old shards. A backup from before then names only those
//! old shards, so after a restore the objects have to be found again by the manifests.
//!
//! ```text
//! "RSTRPPAK", version (u32), the body's length (u32), the body's CRC-32C (u32), a PackManifest message
//! ```

use bytes::{Buf, BufMut};
use prost::Message;
use restripe_common::{Error, Result};
use restripe_proto::{checksum::crc, v1};

use crate::limits;

const MAGIC: &[u8; 8] = b"RSTRPPAK";
const VERSION: u32 = 1;
pub const HEADER_BYTES: u64 = 20;

fn damaged() -> Error {
    Error::damaged("the pack's manifest is damaged")
}

pub fn encode(manifest: &v1::PackManifest) -> Vec<u8> {
    let (mut bytes, body) = (MAGIC.to_vec(), manifest.encode_to_vec());
    [VERSION, body.len() as u32, crc(&body)].into_iter().for_each(|field| bytes.put_u32_le(field));
    [bytes, body].concat()
}

/// The body's length and checksum.
fn parse_header(bytes: &[u8]) -> Result<(u64, u32)> {
    let header = bytes.get(..HEADER_BYTES as usize).and_then(|header| header.strip_prefix(MAGIC));
    let mut fields = header.ok_or_else(damaged)?;
    match (fields.get_u32_le(), u64::from(fields.get_u32_le()), fields.get_u32_le()) {
        (VERSION, length, checksum) if length <= limits::MAX_PACK_BYTES => Ok((length, checksum)),
        (VERSION, ..) => Err(damaged()),
        (version, ..) => Err(Error::newer_format("a pack's manifest", version, VERSION)),
    }
}

/// The length of the whole manifest, from its header.
pub fn length(header: &[u8]) -> Result<u64> {
    Ok(HEADER_BYTES + parse_header(header)?.0)
}

pub fn decode(bytes: &[u8]) -> Result<v1::PackManifest> {
    let (length, checksum) = parse_header(bytes)?;
    let body = bytes.get(HEADER_BYTES as usize..(HEADER_BYTES + length) as usize).filter(|body| crc(body) == checksum);
    v1::PackManifest::decode(body.ok_or_else(damaged)?).map_err(Error::damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_reads_back_and_no_flipped_bit_or_cut_does() {
        let entry = v1::pack_manifest::Entry { key: "a/b".into(), offset: 7, size_bytes: 9, ..Default::default() };
        let manifest = v1::PackManifest { entries: vec![entry] };
        let bytes = encode(&manifest);
        assert_eq!((length(&bytes), decode(&bytes)), (Ok(bytes.len() as u64), Ok(manifest)));
        for bit in 0..8 * bytes.len() {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(decode(&flipped).is_err() && decode(&bytes[..bit / 8]).is_err(), "{bit}");
        }
    }
}
