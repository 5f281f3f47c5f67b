//! Checks new shards against the old data without reading either. Only this module can make a [`Proved`].
//!
//! Each node computes a fingerprint of every subsymbol that it stores. Fingerprints are linear, like the code. So if
//! a parity is `3·a + 7·b`, its fingerprint must be 3 times a's plus 7 times b's, and the coordinator checks that on 16
//! bytes for each subsymbol. A shard that was copied or rebuilt must simply have the digest that it had before.

use restripe_common::{Error, Result};
use restripe_model::Shard;

use super::{design::Design, grouping::FullStripe};
use crate::membership::inspect::{FingerprintMap, wrong_parities};

/// New stripes in which every new shard has been shown to hold the right bytes, and has its digest.
pub struct Proved {
    stripes: Vec<FullStripe>,
    new_shards: Vec<Shard>,
}

impl Proved {
    /// `known` has the fingerprints of the old shards, and `written` those of the new.
    pub fn new(design: &Design, mut known: FingerprintMap, written: FingerprintMap) -> Result<Self> {
        let unproved = || Error::damaged("a new shard's fingerprints do not match the data's");
        known.extend(written);
        let (mut stripes, mut new_shards) = (design.stripes.clone(), Vec::new());
        for FullStripe { code, shards, .. } in &mut stripes {
            if !wrong_parities(code, shards, &known).is_empty() {
                return Err(unproved());
            }
            let is_data_known = shards[..code.k()].iter().all(|shard| known.contains_key(&shard.id));
            for (place, shard) in shards.iter_mut().enumerate().filter(|(_, shard)| shard.digest.is_none()) {
                shard.digest = Some(known.get(&shard.id).ok_or_else(unproved)?.digest());
                let is_proved_by_code = place >= code.k() && is_data_known;
                if !is_proved_by_code && design.expected_digests.get(&shard.id) != Some(&shard.digest) {
                    return Err(unproved());
                }
                new_shards.push(*shard);
            }
        }
        Ok(Self { stripes, new_shards })
    }

    pub fn stripes(&self) -> &[FullStripe] {
        &self.stripes
    }

    pub fn new_shards(&self) -> &[Shard] {
        &self.new_shards
    }
}
