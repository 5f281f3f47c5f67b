//! Fingerprints let the coordinator check a parity without reading it. docs/codes.md explains how.

use std::collections::BTreeMap;

use restripe_codes::{Code, Fingerprint};
use restripe_common::{Error, Result};
use restripe_proto::{checksum, v1};

use crate::{Group, Shard, ShardId};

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

/// Whether `bytes` are those that a group's data shards were written with, by the digests in its record.
pub fn is_data_of(group: &Group, mut bytes: &[u8]) -> bool {
    let fits = |(shard, &used_bytes): (&Shard, &u64)| {
        let (Some(used), length) = (bytes.split_off(..used_bytes as usize), shard.subsymbol_bytes as usize) else {
            return false;
        };
        let mut padded = used.to_vec();
        padded.resize(shard.size_bytes() as usize, 0);
        let subsymbols = (0..shard.alpha).map(|index| Fingerprint::of(&padded[index * length..][..length]));
        shard.digest == Some(Fingerprints(subsymbols.collect()).digest())
    };
    group.data.iter().zip(&group.used_bytes).all(fits)
}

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
