//! The least traffic that a conversion can have, in closed form.
//!
//! Each figure is for the fewest stripes that convert evenly: lcm(k, k') data shards.

use num_integer::lcm;

use crate::{Scheme, Shards};

fn whole(count: usize) -> Shards {
    Shards::from_integer(count as u64)
}

/// Shards read and written by re-encoding.
pub fn reencode(from: Scheme, to: Scheme) -> Shards {
    whole(lcm(from.k(), to.k()) / to.k() * to.n())
}

/// The least traffic of a merge or a same-k change through one coordinator. None elsewhere, where none is proved.
///
/// ```
/// use restripe_codes::{Shards, bounds};
///
/// assert_eq!(bounds::bandwidth("4+1".parse()?, "8+2".parse()?), Some(Shards::from_integer(8)));
/// # Ok::<(), restripe_codes::Error>(())
/// ```
pub fn bandwidth(from: Scheme, to: Scheme) -> Option<Shards> {
    let (k, r, new_r) = (from.k(), from.r(), to.r());
    let unstored = Shards::new(new_r.saturating_sub(r) as u64, new_r as u64);
    if to.k() == k {
        return Some(whole(k).min(whole(k + r) * unstored) + whole(new_r.saturating_sub(r)));
    }
    let per_stripe = if new_r <= r || new_r >= k { whole(k.min(new_r)) } else { whole(r) + whole(k) * unstored };
    to.k().is_multiple_of(k).then(|| whole(to.k() / k) * per_stripe + whole(new_r))
}

/// The best known traffic of a split with r ≤ r' ≤ k'. None for any other change.
pub fn split(from: Scheme, to: Scheme) -> Option<Shards> {
    let applies = from.k() > to.k() && from.k().is_multiple_of(to.k()) && from.r() <= to.r() && to.r() <= to.k();
    applies.then(|| reencode(from, to) - Shards::new((from.r() * (to.k() - to.r())) as u64, to.r() as u64))
}

/// The fewest whole shards that a linear MDS conversion to another k reads and writes. None if k stays.
pub fn access(from: Scheme, to: Scheme) -> Option<Shards> {
    if from.k() == to.k() {
        return None;
    }
    if from.r() < to.r() || to.r() >= from.k().min(to.k()) {
        return Some(reencode(from, to));
    }
    let data = lcm(from.k(), to.k());
    let (before, after) = (data / from.k(), data / to.k());
    Some(whole((before + after) * to.r() + before % after * (from.k() - (to.k() % from.k()).max(to.r()))))
}
