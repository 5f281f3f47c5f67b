//! Checks new shards against the old data without reading either. Only this module can make a [`Proved`].
//!
//! Each node computes a fingerprint of every subsymbol that it stores. Fingerprints are linear, like the code. So if
//! a parity is `3·a + 7·b`, its fingerprint must be 3 times a's plus 7 times b's, and the coordinator checks that on 16
//! bytes for each subsymbol. A shard that was copied or rebuilt must simply have the digest that it had before. One
//! that was cut anew must have the fingerprint that it had as a whole, which does not depend on the cut.

use std::collections::BTreeMap;

use restripe_codes::Fingerprint;
use restripe_common::{Error, Result};
use restripe_model::{FingerprintMap, Shard, ShardId, wrong_parities};

use super::{design::Design, grouping::FullStripe};

/// New stripes in which every new shard has been shown to hold the right bytes, and has its digest.
pub struct Proved {
    stripes: Vec<FullStripe>,
    new_shards: Vec<Shard>,
    /// By the id of each shard that was cut anew, the one that it was shown to equal.
    uncut: BTreeMap<ShardId, Shard>,
}

impl Proved {
    /// `known` has the fingerprints of the old shards, and `written` those of the new.
    pub fn new(design: &Design, mut known: FingerprintMap, written: FingerprintMap) -> Result<Self> {
        let unproved = || Error::damaged("a new shard's fingerprints do not match the data's");
        known.extend(written);
        let whole = |shard: &Shard| Some(Fingerprint::joined(&known.get(&shard.id)?.0, shard.subsymbol_bytes));
        // One that a restore has cut back is a copy like any other.
        let recuts = design.recuts.iter().filter(|(_, new)| !design.expected_digests.contains_key(&new.id));
        if !recuts.clone().all(|(old, new)| whole(old).is_some() && whole(old) == whole(new)) {
            return Err(unproved());
        }
        let uncut = BTreeMap::from_iter(recuts.map(|(old, new)| (new.id, *old)));
        let (mut stripes, mut new_shards) = (design.stripes.clone(), Vec::new());
        for FullStripe { code, shards, .. } in &mut stripes {
            if !wrong_parities(code, shards, &known).is_empty() {
                return Err(unproved());
            }
            let is_data_known = shards[..code.k()].iter().all(|shard| known.contains_key(&shard.id));
            for (place, shard) in shards.iter_mut().enumerate().filter(|(_, shard)| shard.digest.is_none()) {
                shard.digest = Some(known.get(&shard.id).ok_or_else(unproved)?.digest());
                let is_proved = (place >= code.k() && is_data_known) || uncut.contains_key(&shard.id);
                if !is_proved && design.expected_digests.get(&shard.id) != Some(&shard.digest) {
                    return Err(unproved());
                }
                new_shards.push(*shard);
            }
        }
        Ok(Self { stripes, new_shards, uncut })
    }

    pub fn stripes(&self) -> &[FullStripe] {
        &self.stripes
    }

    /// The digest that a data shard had before it was cut anew, or else its own.
    pub fn first_digest(&self, shard: &Shard) -> Option<u32> {
        self.uncut.get(&shard.id).unwrap_or(shard).digest
    }

    pub fn new_shards(&self) -> &[Shard] {
        &self.new_shards
    }
}
