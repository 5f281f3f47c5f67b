//! The least traffic that a conversion can have, in closed form.
//!
//! Each figure is for the fewest stripes that convert evenly: lcm(k, k') data shards. No bound is proved for
//! a code with local parities.

use num_integer::lcm;

use crate::{Scheme, Shards};

fn whole(count: usize) -> Shards {
    Shards::from_integer(count as u64)
}

/// Shards read and written by re-encoding.
pub fn reencode(from: Scheme, to: Scheme) -> Shards {
    whole(lcm(from.k(), to.k()) / to.k() * to.n())
}

fn are_mds(from: Scheme, to: Scheme) -> bool {
    from.locals() + to.locals() == 0
}

/// The least traffic through one coordinator, wherever that is proved: [`bandwidth`], or [`split`].
pub fn least(from: Scheme, to: Scheme) -> Option<Shards> {
    bandwidth(from, to).or_else(|| split(from, to))
}

/// The least traffic of a merge or a same-k change through one coordinator. None for any other change.
///
/// ```
/// use restripe_codes::{Shards, bounds};
///
/// assert_eq!(bounds::bandwidth("4+1".parse()?, "8+2".parse()?), Some(Shards::from_integer(8)));
/// # Ok::<(), restripe_codes::Error>(())
/// ```
pub fn bandwidth(from: Scheme, to: Scheme) -> Option<Shards> {
    if !are_mds(from, to) {
        return None;
    }
    let (k, r, new_r) = (from.k(), from.r(), to.r());
    let unstored = Shards::new(new_r.saturating_sub(r) as u64, new_r as u64);
    if to.k() == k {
        return Some(whole(k).min(whole(k + r) * unstored) + whole(new_r.saturating_sub(r)));
    }
    let per_stripe = if new_r <= r || new_r >= k { whole(k.min(new_r)) } else { whole(r) + whole(k) * unstored };
    to.k().is_multiple_of(k).then(|| whole(to.k() / k) * per_stripe + whole(new_r))
}

/// The least traffic of a split in which neither r nor r' is above k'. None for any other change.
///
/// Where r falls, it is proved for linear codes.
pub fn split(from: Scheme, to: Scheme) -> Option<Shards> {
    let (stripes, k, r, new_r) = (from.k() / to.k(), to.k(), from.r(), to.r());
    if !are_mds(from, to) || stripes < 2 || !from.k().is_multiple_of(k) || r.max(new_r) > k {
        return None;
    }
    let read = match r <= new_r {
        true => whole(from.k()) - Shards::new((r * (k - new_r)) as u64, new_r as u64),
        false => Shards::new((stripes * new_r * (from.k() - k + r)) as u64, ((stripes - 1) * new_r + r) as u64),
    };
    Some(read + whole(stripes * new_r))
}

/// The fewest whole shards that a linear MDS conversion to another k reads and writes. None if k stays.
pub fn access(from: Scheme, to: Scheme) -> Option<Shards> {
    if from.k() == to.k() || !are_mds(from, to) {
        return None;
    }
    if from.r() < to.r() || to.r() >= from.k().min(to.k()) {
        return Some(reencode(from, to));
    }
    let data = lcm(from.k(), to.k());
    let (before, after) = (data / from.k(), data / to.k());
    Some(whole((before + after) * to.r() + before % after * (from.k() - (to.k() % from.k()).max(to.r()))))
}
