use std::collections::BTreeSet;

use restripe_codes::Plan;

use super::*;

fn node(index: usize) -> NodeId {
    NodeId::parse(&[index as u8; 16]).unwrap()
}

fn candidate(index: usize) -> Candidate {
    Candidate {
        id: node(index),
        zone: String::new(),
        is_open: true,
        obstacle: None,
        is_provisional: false,
        free_bytes: 1,
    }
}

fn candidates(count: usize, zones: usize, free_bytes: fn(usize) -> u64) -> Candidates {
    let zone = |index: usize| if zones == 0 { String::new() } else { format!("z{}", index % zones) };
    Candidates::new(
        (0..count)
            .map(|index| Candidate { zone: zone(index), free_bytes: free_bytes(index), ..candidate(index) })
            .collect(),
    )
}

fn plan(codes: &str) -> Plan {
    let schemes = Scheme::parse_list(codes).unwrap();
    Plan::new(schemes[0], &schemes[1..]).unwrap()
}

#[test]
fn planned_stripes_are_on_distinct_nodes_and_within_their_zone_share() {
    let cases = [
        ("4+1,8+2", 10, 0),
        ("6+3,12+3", 15, 5),
        ("6+3,12+3", 16, 8),
        ("4+2,8+2", 10, 5),
        ("6+2,12+3,24+4", 28, 7),
        ("12+3,6+3", 15, 5),
        ("6+3,12+2+2", 16, 8),
        ("6+3,12+2+2,24+4+2", 30, 15),
        ("12+2+2,24+4+2", 30, 10),
        ("12+2+2,24+3", 28, 14),
    ];
    for (codes, count, zones) in cases {
        for seed in 0..200 {
            let (plan, candidates) = (plan(codes), candidates(count, zones, |_| 1 << 30));
            let placed = candidates.place_group(&plan, seed * 1000, seed).unwrap();
            for scheme in plan.targets().iter().chain([&plan.written()]) {
                let (written, k) = (plan.written(), plan.written().k());
                let node_of =
                    |parent, member: usize| Some(placed.parities[member / k][written.parity_for(parent, member % k)?]);
                for members in Vec::from_iter(0..placed.data.len()).chunks(scheme.k()) {
                    let mut nodes = lookahead::future_parities(*scheme, members, node_of);
                    nodes.extend(members.iter().map(|&member| placed.data[member]));
                    assert_eq!(nodes.iter().collect::<BTreeSet<_>>().len(), nodes.len(), "{codes}, seed {seed}");
                    let in_zone =
                        |zone: usize| nodes.iter().filter(|node| node.as_bytes()[0] as usize % zones == zone).count();
                    assert!(
                        (0..zones).all(|zone| in_zone(zone) <= scheme.tolerance()),
                        "{codes} at {scheme}, seed {seed}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_cluster_too_small_for_the_plan_still_takes_the_written_code() {
    let placed = candidates(6, 2, |_| 1).place_group(&plan("4+2,8+2"), 1, 0).unwrap();
    for data in placed.data.chunks(4) {
        assert_eq!(data.iter().chain(&placed.parities[0]).collect::<BTreeSet<_>>().len(), 6);
    }
}

#[test]
fn groups_spread_by_free_space() {
    let candidates = candidates(20, 0, |index| if index < 10 { 4 << 30 } else { 1 << 30 });
    let nodes = (0..500).flat_map(|seed| candidates.place_group(&plan("2+1"), seed * 1000, 0).unwrap().data);
    let on_emptier_half = nodes.filter(|node| node.as_bytes()[0] < 10).count();
    assert!((720..860).contains(&on_emptier_half), "{on_emptier_half} of 1000");
}

#[test]
fn the_parities_of_one_object_go_round_the_nodes_by_free_space() {
    let parities_on = |free_bytes: fn(usize) -> u64| {
        let (candidates, mut counts) = (candidates(16, 0, free_bytes), [0; 16]);
        for index in 0..320 {
            let placed = candidates.place_group(&plan("4+1,8+2"), 5, index).unwrap();
            counts[usize::from(placed.parities[0][0].as_bytes()[0])] += 1;
        }
        counts
    };
    assert_eq!(parities_on(|_| 1 << 30), [20; 16]);
    let uneven = parities_on(|index| if index < 8 { 3 << 30 } else { 1 << 30 });
    assert_eq!(uneven[..8].iter().sum::<u32>(), 240);
    assert!(uneven.iter().all(|&count| count > 0));
}

#[test]
fn too_few_nodes_is_refused_with_advice() {
    let error = candidates(11, 0, |_| 1).require("12+3".parse().unwrap()).unwrap_err();
    assert_eq!(
        error.to_string(),
        "12+3 needs 15 nodes, and 11 are up. Start 4 more, or choose a narrower code such as 8+3"
    );
}

#[test]
fn provisional_nodes_hold_at_most_r_shards_of_a_stripe() {
    let with = |count: usize, provisional: usize| {
        Candidates::new(
            (0..count).map(|index| Candidate { is_provisional: index < provisional, ..candidate(index) }).collect(),
        )
    };
    for seed in 0..200 {
        let placed = with(9, 4).place_group(&plan("4+2,8+2"), seed, seed).unwrap();
        for data in placed.data.chunks(4) {
            assert!(data.iter().chain(&placed.parities[0]).filter(|node| node.as_bytes()[0] < 4).count() <= 2);
        }
    }
    let code = "2+1".parse().unwrap();
    assert_eq!(with(9, 4).stripe(code).clashes([0, 1, 8].map(node)), 1);
    assert!(with(3, 1).require(code).is_ok());
    assert!(with(3, 2).require(code).unwrap_err().to_string().contains("Mount their disks"));
}
