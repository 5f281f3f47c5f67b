//! Fingerprints let the coordinator check a parity without reading it. docs/codes.md explains how.

use restripe_codes::Fingerprint;
use restripe_common::{Error, Result};
use restripe_proto::{checksum, v1};

/// The fingerprint of each subsymbol of a shard.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fingerprints(pub Vec<Fingerprint>);

impl Fingerprints {
    pub fn from_bytes(bytes: &[u8], alpha: usize) -> Result<Self> {
        match bytes.as_chunks() {
            (values, []) if values.len() == alpha => Ok(Self(values.iter().copied().map(Fingerprint).collect())),
            _ => Err(Error::invalid(format!("{} bytes are not the fingerprints of {alpha} subsymbols", bytes.len()))),
        }
    }

    pub fn message(&self) -> v1::Fingerprints {
        v1::Fingerprints { values: self.0.iter().flat_map(|fingerprint| fingerprint.0).collect() }
    }

    /// What the catalog keeps of them.
    pub fn digest(&self) -> u32 {
        checksum::crc(&self.message().values)
    }
}
