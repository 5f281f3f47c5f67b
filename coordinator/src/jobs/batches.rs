//! Chooses which consecutive groups convert together. A planned conversion takes them one at a time.

use restripe_codes::Scheme;
use restripe_model::{Group, limits};

use crate::{placement::Fleet, rework::moves_needed};

/// Old records in one swap, leaving room in the transaction for the new ones.
pub const MAX_GROUPS: usize = 96;
/// Past this many data shards a batch ends with a short stripe.
const MAX_WIDTH: usize = 2048;
/// How far to look for partners on other nodes, in data shards.
const PARTNER_REACH: usize = 256;

/// How many of `groups`, none of which has the code `to`, make the next batch.
pub fn next_batch(groups: &[Group], to: Scheme, fleet: &Fleet) -> usize {
    // The places where a batch could end with no short stripe, or has to end.
    let (mut ends, mut width, mut old_shards) = (Vec::new(), 0, 0);
    let mut last = (1, groups[0].data.len());
    for (index, group) in groups.iter().take(MAX_GROUPS).enumerate() {
        width += group.data.len();
        old_shards += group.shards().count();
        if index > 0 && (width > MAX_WIDTH || old_shards + width.div_ceil(to.k()) * to.r() > limits::MAX_GROUP_SHARDS) {
            break;
        }
        last = (index + 1, width);
        if width.is_multiple_of(to.k()) {
            ends.push(last);
        }
    }
    if ends.is_empty() || (last.0 == groups.len() && groups.len() < MAX_GROUPS && ends.last() != Some(&last)) {
        ends.push(last);
    }

    let moves = |from: usize, end: usize| moves_needed(&groups[from..end], to, fleet);
    let near: Vec<usize> = ends.iter().filter(|(_, width)| *width <= PARTNER_REACH).map(|&(end, _)| end).collect();
    if let [first, .., widest] = near[..]
        && moves(0, first) > 0
    {
        let apart = moves(0, first) + near.windows(2).map(|pair| moves(pair[0], pair[1])).sum::<usize>();
        if moves(0, widest) < apart {
            return widest;
        }
    }
    ends[0].0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples;

    #[test]
    fn a_batch_ends_where_its_stripes_are_full_unless_going_on_spares_moves() {
        let candidates = samples::candidates(&"a".repeat(12));
        let (a, b) = (samples::group("2+1", &[0, 1, 2]), samples::group("2+1", &[3, 4, 2]));
        for (groups, to, expected) in [
            (vec![&a, &b, &a, &b], "2+2", 1),
            (vec![&a, &b, &a, &b], "4+1", 2),
            // Neighbours share their nodes here, so each has a better partner further on.
            (vec![&a, &a, &b, &b], "4+1", 4),
            (vec![&a], "4+1", 1),
        ] {
            let groups = Vec::from_iter(groups.into_iter().cloned());
            assert_eq!(next_batch(&groups, to.parse().unwrap(), candidates.fleet()), expected, "{to}");
        }
    }
}
