//! Turns new stripes into group records.
//!
//! A conversion that was not planned may put shards of several groups in one stripe, so their records are joined.

use restripe_codes::Scheme;
use restripe_model::{Group, Shard, Stripe};

use super::grouping::FullStripe;
use crate::catalog::code_id;

/// A record is cut, where no stripe spans the cut, once it has this many data shards.
const PREFERRED_WIDTH: usize = 128;

/// The records that take the place of `old`.
pub fn new_groups(old: &[Group], new: &[FullStripe], scheme: Scheme) -> Vec<Group> {
    let (mut data, mut stripes): (Vec<Shard>, _) =
        (old.iter().flat_map(|group| group.data.clone()).collect(), Vec::new());
    for stripe in new {
        stripe.members.iter().zip(stripe.data()).for_each(|(&member, &shard)| data[member] = shard);
        let (members, parities) = (stripe.members.clone(), stripe.parities().to_vec());
        stripes.push(Stripe { code: code_id(&stripe.code), members, parities });
    }
    stripes.sort_by_key(|stripe| stripe.members.iter().min().copied());
    let used_bytes = old.iter().flat_map(|group| group.used_bytes.clone()).collect();
    let mut groups = vec![Group { scheme, data, used_bytes, stripes, ..old[0].clone() }];
    while old.len() > 1
        && let Some(rest) = groups.last_mut().and_then(split_off)
    {
        groups.push(rest);
    }
    groups
}

/// Keeps records from growing with each conversion that joins groups. Returns what follows the first clean cut.
fn split_off(group: &mut Group) -> Option<Group> {
    // A record is keyed by its end, so each needs some of the object's bytes.
    let has_bytes = |used: &[u64]| used.iter().any(|&bytes| bytes > 0);
    let (mut width, mut span) = (0, 0);
    let last = group.stripes.iter().position(|stripe| {
        width += stripe.members.len();
        span = stripe.members.iter().fold(span, |span, member| span.max(member + 1));
        let (before, after) = group.used_bytes.split_at(width);
        width == span && width >= PREFERRED_WIDTH && has_bytes(before) && has_bytes(after)
    })?;
    let (data, used_bytes) = (group.data.split_off(width), group.used_bytes.split_off(width));
    let mut stripes = group.stripes.split_off(last + 1);
    stripes.iter_mut().flat_map(|stripe| &mut stripe.members).for_each(|member| *member -= width);
    Some(Group { offset: group.end(), data, used_bytes, stripes, key: group.key.clone(), ..*group })
}
