//! Fingerprints let the coordinator check a parity without reading it. docs/codes.md explains how.

use std::collections::BTreeMap;

use restripe_codes::{Code, Fingerprint};
use restripe_common::{Error, Result};
use restripe_proto::{checksum, v1};

use crate::{Shard, ShardId};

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

pub type FingerprintMap = BTreeMap<ShardId, Fingerprints>;

/// The parities of a stripe whose fingerprints are not the code applied to its data's.
///
/// `shards` is the data, then the parities. Nothing can be said unless all the data's fingerprints are known.
pub fn wrong_parities(code: &Code, shards: &[Shard], known: &FingerprintMap) -> Vec<Shard> {
    let (data, parities) = shards.split_at(code.k());
    let data: Option<Vec<&[Fingerprint]>> = data.iter().map(|shard| Some(known.get(&shard.id)?.0.as_slice())).collect();
    let Some(data) = data else { return Vec::new() };
    let is_wrong = |(j, shard): &(usize, &Shard)| {
        known.get(&shard.id).is_some_and(|found| found.0 != code.parity_fingerprints(*j, &data))
    };
    parities.iter().enumerate().filter(is_wrong).map(|(_, shard)| *shard).collect()
}
