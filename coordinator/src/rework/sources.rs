//! Where each shard of a new stripe comes from.

use restripe_codes::{NewStripe, Slot};
use restripe_model::Shard;

use super::grouping::FullStripe;

pub struct Source {
    /// The shard that has these very bytes: a data shard, or a parity that the new code keeps.
    pub old: Option<Shard>,
    /// For a parity: the old ones in the same place, which are most of what it is made from.
    pub old_parities: Vec<Shard>,
    /// A shard with the α and the length that it is to have. A new parity is as long as the longest that it covers.
    pub shape: Shard,
    /// The data shards are being cut anew.
    pub is_recut: bool,
}

pub fn sources(old: &[&FullStripe], new: &NewStripe, is_recut: bool) -> Vec<Source> {
    let (scheme, shard) = (new.code.scheme(), |slot: &Slot| old[slot.stripe].shards[slot.shard]);
    let source = |old: Option<Shard>, old_parities: Vec<Shard>, longest: Shard| Source {
        old,
        old_parities,
        shape: old.unwrap_or(longest).recut(new.code.alpha()),
        is_recut,
    };
    let parity = |j: usize| {
        let covered = &new.members[scheme.covered_by(j)];
        let old_parity = |slot: &Slot| {
            let stripe = old[slot.stripe];
            Some(stripe.parities()[stripe.code.scheme().parity_for(scheme.parent_of(j), slot.shard)?])
        };
        let longest = covered.iter().map(shard).max_by_key(Shard::size_bytes).expect("a parity covers a shard");
        source(new.kept_parities[j].as_ref().map(shard), covered.iter().filter_map(old_parity).collect(), longest)
    };
    let data = new.members.iter().map(shard).map(|own| source(Some(own), Vec::new(), own));
    data.chain((0..scheme.r()).map(parity)).collect()
}
