//! Chooses the nodes that hold the copies. A plain function of values.

use restripe_model::{Content, Group, InlinePack, NodeId};

use crate::catalog::{Record, keys, record};

/// How many losses the stripes that a record speaks of survive, or 0. There is one holder more than the most of those.
pub fn parities_in(key: &[u8], value: &[u8]) -> usize {
    let body = || record::body(key, value).ok();
    let tolerance = if keys::GROUPS.holds(key) {
        body().and_then(|body| Some(Group::from_bytes(&body).ok()?.scheme.tolerance()))
    } else if keys::INLINE.holds(key) {
        body().and_then(|body| Some(InlinePack::from_bytes(&body).ok()?.code.tolerance()))
    } else if keys::CONTENTS.holds(key) {
        // Only the code that it is going to counts. Its groups speak for the one that it has.
        body().and_then(|body| Some(Content::from_bytes(&body).ok()?.converting_to?.tolerance()))
    } else {
        None
    };
    tolerance.unwrap_or(0)
}

#[derive(Clone, Debug, Default)]
pub struct Prospect {
    pub id: NodeId,
    /// Numbers for its host and its zone.
    pub host: usize,
    pub zone: usize,
    /// It has just failed an append, is being drained, or may be running on a bare mount point.
    pub is_last_resort: bool,
    /// Its disk has turned a copy down, and is no better since.
    pub is_unfit: bool,
    /// Every copy that a recovery could find lists it, so the recovery would miss it if it were silent.
    pub is_listed: bool,
    pub is_holder: bool,
    pub has_problem: bool,
    /// From before the coordinator's restart.
    pub has_copy: bool,
    pub free_bytes: u64,
}

/// Up to `count` nodes, in as many zones as can be, and then on as many hosts. A holder stays one unless another node is better, since each change
/// costs a snapshot.
pub fn choose(mut prospects: Vec<Prospect>, count: usize) -> Vec<NodeId> {
    let mut chosen: Vec<Prospect> = Vec::new();
    while chosen.len() < count {
        let cost = |(_, node): &(usize, &Prospect)| {
            let in_its_zone = chosen.iter().filter(|other| other.zone == node.zone).count();
            let crowding =
                (in_its_zone.min(1), chosen.iter().filter(|other| other.host == node.host).count(), in_its_zone);
            let room = std::cmp::Reverse(node.free_bytes);
            let drawbacks = (node.is_last_resort, node.is_unfit, !node.is_listed);
            (drawbacks, crowding, !node.is_holder, node.has_problem, !node.has_copy, room)
        };
        let Some((best, _)) = prospects.iter().enumerate().min_by_key(cost) else { break };
        chosen.push(prospects.remove(best));
    }
    let mut holders: Vec<NodeId> = chosen.into_iter().map(|node| node.id).collect();
    holders.sort_unstable();
    holders
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holders_are_spread_over_zones_and_kept_while_they_serve() {
        // Each node is its zone and host, with + for a holder, ! for a last resort, - for an unfit disk and ? for one that is not listed.
        for (nodes, count, expected) in [
            ("a a b b c", 3, vec![0, 2, 4]),
            ("a a+ b b+ c", 2, vec![1, 3]),
            ("a+ a+ b", 2, vec![0, 2]),
            ("a+ a+ b?", 2, vec![0, 1]),
            ("a+! a b+", 2, vec![1, 2]),
            ("a+ a+ b-", 2, vec![0, 1]),
            ("a- a+- a+-", 2, vec![1, 2]),
            ("a1 a1+ b1+ b1 b2 b3", 4, vec![1, 2, 4, 5]),
            ("a1+ a1+ a2", 2, vec![0, 2]),
            ("a! b?", 3, vec![0, 1]),
        ] {
            let prospect = |(index, text): (usize, &str)| Prospect {
                id: NodeId::parse(&[index as u8; 16]).unwrap(),
                host: text
                    .bytes()
                    .filter(u8::is_ascii_alphanumeric)
                    .fold(0, |host, byte| 256 * host + usize::from(byte)),
                zone: text.as_bytes()[0].into(),
                is_holder: text.contains('+'),
                is_last_resort: text.contains('!'),
                is_unfit: text.contains('-'),
                is_listed: !text.contains('?'),
                ..Default::default()
            };
            let chosen = choose(nodes.split(' ').enumerate().map(prospect).collect(), count);
            assert_eq!(Vec::from_iter(chosen.iter().map(|id| id.as_bytes()[0])), expected, "{nodes}");
        }
    }
}
