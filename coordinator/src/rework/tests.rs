//! Each step of a rework, with a table of cases. Nodes are written as their numbers, and no test needs a cluster.

use std::{collections::BTreeMap, sync::Arc};

use restripe_codes::{Fingerprint, Method, Plan, Scheme, Slot};
use restripe_common::{Result, SystemPlatform};
use restripe_model::{FingerprintMap, Fingerprints, Group, NodeId, Shard, ShardId, Stripe};

use super::{
    Goal, Options,
    design::{Design, Designer},
    grouping::{connected_sets, moves_needed},
    inventory::{Inventory, State},
    prove::Proved,
    records::new_groups,
    swap::assert_same_data,
    task::TaskKind,
};
use crate::{
    catalog::code_id,
    membership::inspect::Findings,
    placement::{Candidate, Candidates, Placer, ShardSlot},
};

const SHARD_BYTES: u64 = 1200;

fn node(number: u8) -> NodeId {
    NodeId::parse(&[number; 16]).unwrap()
}

fn numbers(nodes: impl IntoIterator<Item = NodeId>) -> Vec<u8> {
    nodes.into_iter().map(|node| node.as_bytes()[0]).collect()
}

fn nodes(count: u8) -> Candidates {
    crate::samples::candidates(&"a".repeat(count.into()))
}

fn plan(codes: &str) -> Plan {
    let codes = Scheme::parse_list(codes).unwrap();
    Plan::new(codes[0], &codes[1..]).unwrap()
}

fn fingerprints(shard: &Shard) -> Fingerprints {
    Fingerprints(vec![Fingerprint(*shard.id.as_bytes()); shard.alpha])
}

/// Each stripe is given as the nodes of its data shards, then of its parities.
fn group(plan: &Plan, stripes: &[&[u8]]) -> Group {
    let (scheme, alpha) = (plan.written(), plan.alpha());
    let shard = |&number: &u8| {
        let subsymbol_bytes = SHARD_BYTES / alpha as u64;
        let shard =
            Shard { id: ShardId::random(&SystemPlatform), node: node(number), alpha, subsymbol_bytes, digest: None };
        Shard { digest: Some(fingerprints(&shard).digest()), ..shard }
    };
    let k = scheme.k();
    let data: Vec<Shard> = stripes.iter().flat_map(|nodes| &nodes[..k]).map(shard).collect();
    let stripe = |(index, nodes): (usize, &&[u8])| Stripe {
        code: code_id(&plan.code()),
        members: (index * k..(index + 1) * k).collect(),
        parities: nodes[k..].iter().map(shard).collect(),
    };
    let (stripes, used_bytes) = (stripes.iter().enumerate().map(stripe).collect(), vec![SHARD_BYTES; data.len()]);
    Group { key: "x".into(), owner: restripe_model::Owner::Object, offset: 0, scheme, data, used_bytes, stripes }
}

fn convert(plan: &Plan, to: &str, is_direct: bool) -> Options {
    let goal = Goal::Convert { to: to.parse().unwrap(), method: Method::Optimal, plan: plan.clone() };
    Options { goal, is_direct, ..Options::repair(&[]) }
}

fn inventory(plan: &Plan, groups: &[Group], options: &Options, down: &[u8]) -> Inventory {
    let inventory = Inventory::new(groups, &BTreeMap::from([(code_id(&plan.code()), plan.code())]), options);
    let sound = inventory.shards().filter(|shard| !down.contains(&shard.node.as_bytes()[0]));
    let findings =
        Findings { sound: sound.map(|shard| (shard.id, fingerprints(shard))).collect(), ..Default::default() };
    inventory.with_findings(&findings, &options.goal)
}

/// The nodes in `down` have lost their shards, and can take new ones.
fn design(plan: &Plan, groups: &[Group], options: &Options, down: &[u8], node_count: u8) -> Result<Design> {
    let open = (0..node_count).map(node).filter(|&id| !options.goal.evicts(id));
    let candidates = &Candidates::new(nodes(10).fleet().clone(), open.map(|id| Candidate { id, ..Default::default() }));
    let inventory = &inventory(plan, groups, options, down);
    Designer {
        inventory,
        options,
        candidates,
        recipes: &Default::default(),
        platform: &SystemPlatform,
        can_derive: true,
    }
    .design()
}

const APART: [&[u8]; 2] = [&[0, 1, 2, 3, 8], &[4, 5, 6, 7, 8]];
const OVERLAPPING: [&[u8]; 2] = [&[0, 1, 2, 3, 8], &[3, 5, 6, 7, 8]];

#[test]
fn stripes_are_paired_so_that_the_fewest_data_shards_move() {
    let plan = plan("2+1,4+1");
    for (stripes, moves) in [
        (&[&[0_u8, 1, 9][..], &[2, 3, 9]][..], 0),
        (&[&[0, 1, 9], &[1, 2, 9]], 1),
        (&[&[0, 1, 9], &[0, 1, 9]], 2),
        (&[&[0, 1, 9], &[0, 1, 9], &[2, 3, 9], &[2, 3, 9]], 0),
    ] {
        assert_eq!(moves_needed(&[group(&plan, stripes)], plan.targets()[0], nodes(10).fleet()), moves, "{stripes:?}");
    }
}

#[test]
fn stripes_that_share_a_new_stripe_are_one_connected_set() {
    // The old stripes that each new one draws on, and the sets that result.
    for (sources, expected) in [
        (vec![vec![0], vec![1]], vec![vec![0], vec![1]]),
        (vec![vec![0, 2], vec![1, 3]], vec![vec![0, 2], vec![1, 3]]),
        (vec![vec![0, 1], vec![2, 3], vec![1, 2]], vec![vec![0, 1, 2, 3]]),
        (vec![vec![0], vec![0]], vec![vec![0]]),
    ] {
        let slots = |stripes: &Vec<usize>| stripes.iter().map(|&stripe| Slot { stripe, shard: 0 }).collect();
        let sets = connected_sets(expected.concat().len(), &sources.iter().map(slots).collect::<Vec<_>>());
        assert_eq!(sets.iter().map(|set| set.old.clone()).collect::<Vec<_>>(), expected);
        let in_old_terms = sets
            .iter()
            .flat_map(|set| set.members.iter().map(|slots| slots.iter().map(|slot| set.old[slot.stripe]).collect()));
        assert_eq!(in_old_terms.collect::<Vec<Vec<usize>>>(), sources);
    }
}

#[test]
fn a_shard_stays_or_else_goes_to_a_preferred_node_or_else_to_a_vacant_one() {
    // Each slot of a 2+1 stripe: where it may stay, and the nodes it prefers. Nodes 0 to 2 hold shards of the group.
    for (slots, node_count, expected) in [
        ([(Some(0), vec![]), (Some(1), vec![]), (Some(2), vec![])], 5, [Some(0), Some(1), Some(2)]),
        ([(Some(0), vec![]), (Some(0), vec![0]), (Some(2), vec![])], 5, [Some(0), Some(3), Some(2)]),
        ([(Some(0), vec![]), (Some(1), vec![]), (None, vec![1, 2])], 5, [Some(0), Some(1), Some(2)]),
        ([(None, vec![1]), (Some(1), vec![]), (Some(2), vec![])], 3, [Some(0), Some(1), Some(2)]),
        ([(Some(0), vec![]), (Some(1), vec![]), (None, vec![7])], 2, [Some(0), Some(1), None]),
    ] {
        let slots = slots.map(|(stays, preferred)| ShardSlot {
            stays: stays.map(node),
            preferred: preferred.into_iter().map(node).collect(),
        });
        let placed = Placer::new(&nodes(node_count), (0..3).map(node)).place(("2+1".parse().unwrap(), None), &slots);
        assert_eq!(placed, expected.map(|number| number.map(node)));
    }
}

#[test]
fn a_conversion_plans_the_bound_and_says_why_when_it_cannot() {
    // Traffic is in shards: planned, the bound, and what a better plan would have saved.
    for (codes, to, is_direct, reading, expected) in [
        ("4+1,8+2", "8+2", false, "piggybacks", [8, 8, 0]),
        ("4+1,8+1", "8+2", false, "unplanned_raise", [10, 8, 2]),
        ("4+1,8+1", "8+1", false, "parities", [3, 3, 0]),
        ("4+1,8+1", "8+1", true, "parities", [0, 3, 0]),
    ] {
        let plan = plan(codes);
        let estimate =
            design(&plan, &[group(&plan, &APART)], &convert(&plan, to, is_direct), &[], 10).unwrap().outcome.estimate;
        let saved_bytes = estimate.better_plan.map_or(0, |(_, bytes)| bytes);
        assert_eq!(
            [estimate.planned_bytes, estimate.bound_bytes, saved_bytes],
            expected.map(|shards| shards * SHARD_BYTES),
            "{codes}"
        );
        assert_eq!(
            Vec::from_iter(estimate.readings.iter().map(|(cause, &count)| (cause.name(), count))),
            [(reading, 2)]
        );
    }
}

#[test]
fn each_shard_is_kept_moved_rebuilt_or_computed() {
    let plan = plan("4+1,8+2");
    let (merge, repair, drain) = (convert(&plan, "8+2", false), Options::repair(&[]), Options::repair(&[node(2)]));
    // The last column is the nodes that are written to, then the shards moved and rebuilt, and the stripes lost.
    for (stripes, options, down, expected) in [
        (APART, &merge, &[][..], (vec![8, 9], 0, 0, 0)),
        (OVERLAPPING, &merge, &[], (vec![4, 8, 9], 1, 0, 0)),
        (APART, &merge, &[1], (vec![1, 8, 9], 0, 1, 0)),
        (APART, &repair, &[], (vec![], 0, 0, 0)),
        (APART, &repair, &[8], (vec![8, 8], 0, 2, 0)),
        (APART, &repair, &[0, 1, 4], (vec![4], 0, 1, 1)),
        (APART, &drain, &[], (vec![9], 1, 0, 0)),
    ] {
        let design = design(&plan, &[group(&plan, &stripes)], options, down, 10).unwrap();
        let mut written = numbers(design.new_shards().map(|shard| shard.node));
        written.sort_unstable();
        let outcome = &design.outcome;
        assert_eq!(
            (written, outcome.moved_shards, outcome.rebuilt_shards, outcome.lost_stripes),
            expected,
            "{options:?} {down:?}"
        );
        assert!(design.new_shards().all(|shard| shard.digest.is_none()));
    }
}

#[test]
fn a_conversion_fails_where_a_repair_would_do_what_it_can() {
    let plan = plan("4+1,8+2");
    let (groups, merge) = ([group(&plan, &APART)], convert(&plan, "8+2", false));
    assert!(design(&plan, &groups, &merge, &[], 9).unwrap_err().to_string().starts_with("8+2 needs 10 nodes"));
    assert_eq!(design(&plan, &groups, &merge, &[0, 1], 10).unwrap_err().kind(), restripe_common::ErrorKind::Damaged);
    let short = design(&plan, &groups, &Options::repair(&[]), &[8], 4).unwrap();
    assert_eq!((short.falls_short(), numbers(short.new_shards().map(|shard| shard.node))), (true, vec![0]));
}

#[test]
fn a_copy_that_was_found_is_read_and_never_recorded() {
    let plan = plan("4+1,8+2");
    let groups = [group(&plan, &APART)];
    let copy = Shard { id: groups[0].data[0].id.successor(&SystemPlatform), node: node(9), ..groups[0].data[0] };
    let options = Options { substitutes: Arc::new([(groups[0].data[0].id, copy)].into()), ..Options::repair(&[]) };
    assert_eq!(inventory(&plan, &groups, &options, &[0]).state(&copy), State::Found);
    let design = design(&plan, &groups, &options, &[0], 10).unwrap();
    assert!(
        matches!(&design.tasks[..], [task] if matches!(task.kind, TaskKind::Relocate) && task.recipe.reads[0].shard == copy)
    );
    assert!(design.stripes.iter().flat_map(|stripe| &stripe.shards).all(|shard| shard.id != copy.id));
}

#[test]
fn only_the_right_fingerprints_prove_a_design() {
    let plan = plan("4+1,8+2");
    let groups = [group(&plan, &OVERLAPPING)];
    let design = design(&plan, &groups, &convert(&plan, "8+2", false), &[], 10).unwrap();
    let known: FingerprintMap = groups[0].data.iter().map(|shard| (shard.id, fingerprints(shard))).collect();
    let new = &design.stripes[0];
    let data: Vec<&[Fingerprint]> =
        new.members.iter().map(|&member| &known[&groups[0].data[member].id].0[..]).collect();
    let all = data.iter().map(|own| own.to_vec()).chain((0..2).map(|j| new.code.parity_fingerprints(j, &data)));
    let written = new.shards.iter().zip(all).filter(|(shard, _)| shard.digest.is_none());
    let written: FingerprintMap = written.map(|(shard, own)| (shard.id, Fingerprints(own))).collect();

    let proved = Proved::new(&design, known.clone(), written.clone()).unwrap();
    assert_eq!(proved.new_shards().len(), 3);
    assert_same_data(&groups, &new_groups(&groups, proved.stripes(), plan.targets()[0]), |shard| shard.digest);
    for id in written.keys() {
        let (mut wrong, mut absent) = (written.clone(), written.clone());
        wrong.get_mut(id).unwrap().0[1].0[0] ^= 1;
        absent.remove(id);
        assert!([wrong, absent].into_iter().all(|written| Proved::new(&design, known.clone(), written).is_err()));
    }
    let without_data = known.into_iter().filter(|(id, _)| *id != groups[0].data[0].id).collect();
    assert!(Proved::new(&design, without_data, written).is_err());
}

#[test]
fn joined_records_are_cut_again_where_no_stripe_spans_the_cut() {
    let plan = plan("4+1,4+1");
    // The number of groups of four data shards, and the widths of the records that they become.
    for (count, widths) in [(1, vec![4]), (32, vec![128]), (33, vec![128, 4]), (70, vec![128, 128, 24])] {
        let old: Vec<Group> =
            (0..count).map(|index| Group { offset: index * 4 * SHARD_BYTES, ..group(&plan, &APART[..1]) }).collect();
        let new = new_groups(&old, &inventory(&plan, &old, &Options::repair(&[]), &[]).stripes, plan.written());
        assert_eq!(Vec::from_iter(new.iter().map(|group| group.data.len())), widths);
        assert!(new.windows(2).all(|pair| pair[0].end() == pair[1].offset));
        assert_same_data(&old, &new, |shard| shard.digest);
    }
}

#[test]
#[should_panic(expected = "would change an object's bytes")]
fn a_swap_that_mixes_up_data_shards_is_stopped() {
    let old = [group(&plan("4+1,8+2"), &APART)];
    let mut new = old.clone();
    new[0].data.swap(0, 1);
    assert_same_data(&old, &new, |shard| shard.digest);
}
