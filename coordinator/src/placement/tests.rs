//! Placement on fleets of every shape. What a stripe survives is counted here afresh, from the nodes' names.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use proptest::{prelude::*, test_runner::RngSeed};
use restripe_codes::{Plan, Scheme};
use restripe_common::ErrorKind;
use restripe_model::NodeId;

use super::*;
use crate::samples;

fn node(index: usize) -> NodeId {
    NodeId::parse(&(index as u128).to_be_bytes()).unwrap()
}

fn index(node: NodeId) -> usize {
    u128::from_be_bytes(*node.as_bytes()) as usize
}

/// For each zone, the disks of each of its hosts. A single zone has no name.
fn locations(zones: &[Vec<usize>]) -> Vec<Location> {
    let mut all = Vec::new();
    for (zone, hosts) in zones.iter().enumerate() {
        let zone = if zones.len() > 1 { format!("z{zone}") } else { String::new() };
        for host in hosts.iter().enumerate().flat_map(|(host, &disks)| vec![host.to_string(); disks]) {
            all.push(Location { node: node(all.len()), host, zone: zone.clone(), ..Default::default() });
        }
    }
    all
}

fn with_nodes(locations: Vec<Location>, required: Level, state: impl Fn(usize, Candidate) -> Candidate) -> Candidates {
    let candidate = |index| state(index, Candidate { id: node(index), free_bytes: 1 << 30, ..Default::default() });
    let candidates = Vec::from_iter((0..locations.len()).map(candidate));
    Candidates::new(Arc::new(Fleet::new(locations, required)), candidates).with_room_for(1)
}

fn all_up(zones: &[Vec<usize>]) -> Candidates {
    with_nodes(locations(zones), Level::Disk, |_, own| own)
}

fn plan(codes: &str) -> Plan {
    let schemes = Scheme::parse_list(codes).unwrap();
    Plan::new(schemes[0], &schemes[1..]).unwrap()
}

fn place(candidates: &Candidates, plan: &Plan, seed: u64, index: u64) -> GroupNodes {
    candidates.place_group(plan, &candidates.widths(plan).unwrap(), seed, index).unwrap()
}

fn stripes_of(placed: &GroupNodes) -> Vec<Vec<NodeId>> {
    let nodes = |(members, parities): (&Vec<usize>, &Vec<NodeId>)| {
        members.iter().map(|&member| placed.data[member]).chain(parities.clone()).collect()
    };
    placed.stripes.iter().zip(&placed.parities).map(nodes).collect()
}

fn fullest_within(mut loads: Vec<usize>, r: usize) -> usize {
    loads.sort_unstable_by(|a, b| b.cmp(a));
    (1..=loads.len()).take_while(|&count| loads[..count].iter().sum::<usize>() <= r).count()
}

fn loads(fleet: &Fleet, nodes: &[NodeId]) -> [Vec<usize>; 2] {
    let (mut zones, mut hosts) = (BTreeMap::<_, usize>::new(), BTreeMap::<_, usize>::new());
    for Location { zone, host, .. } in nodes.iter().map(|&node| &fleet.locations()[index(node)]) {
        *zones.entry(zone).or_default() += 1;
        *hosts.entry((zone, host)).or_default() += 1;
    }
    [zones.into_values().collect(), hosts.into_values().collect()]
}

/// Zones, and hosts.
fn survived(fleet: &Fleet, nodes: &[NodeId], r: usize) -> [usize; 2] {
    assert_eq!(BTreeSet::from_iter(nodes).len(), nodes.len(), "two shards share a node");
    loads(fleet, nodes).map(|loads| fullest_within(loads, r))
}

/// The same for the most even spread over each level by itself, which nothing can beat.
fn most_survived(fleet: &Fleet, scheme: Scheme) -> [usize; 2] {
    loads(fleet, &Vec::from_iter((0..fleet.locations().len()).map(node))).map(|sizes| {
        let turns = (0..scheme.n()).flat_map(|turn| Vec::from_iter((0..sizes.len()).filter(|&own| sizes[own] > turn)));
        let mut loads = vec![0; sizes.len()];
        turns.take(scheme.n()).for_each(|own| loads[own] += 1);
        fullest_within(loads, scheme.tolerance())
    })
}

fn assert_safest(fleet: &Fleet, nodes: &[NodeId], scheme: Scheme) {
    let ([zones, hosts], [most_zones, most_hosts]) =
        (survived(fleet, nodes, scheme.tolerance()), most_survived(fleet, scheme));
    assert_eq!((nodes.len(), zones), (scheme.n(), most_zones));
    assert!(if zones == 0 { hosts == most_hosts } else { hosts >= zones }, "{hosts} hosts of {most_hosts}");
}

/// The nodes after a merge of all a group's stripes, and how many data shards it moves.
fn merge(candidates: &Candidates, placed: &GroupNodes, to: Scheme, members: &[usize]) -> (Vec<NodeId>, usize) {
    let data = Vec::from_iter(members.iter().map(|&member| placed.data[member]));
    let parities = (0..to.r()).map(|_| ShardSlot { stays: None, preferred: Vec::new() });
    let slots = Vec::from_iter(data.iter().copied().map(ShardSlot::at).chain(parities));
    let nodes =
        Vec::from_iter(Placer::new(candidates, data.iter().copied()).place((to, None), &slots).into_iter().flatten());
    let moved = data.iter().zip(&nodes).filter(|(before, after)| before != after).count();
    (nodes, moved)
}

fn subsets(items: &[NodeId], size: usize) -> Vec<Vec<NodeId>> {
    let masks = (0..1_u32 << items.len()).filter(|mask| mask.count_ones() as usize == size);
    masks.map(|mask| (0..items.len()).filter(|bit| mask >> bit & 1 == 1).map(|bit| items[bit]).collect()).collect()
}

fn small_fleet() -> impl Strategy<Value = Vec<Vec<usize>>> {
    let hosts = |most| prop::collection::vec(1..4_usize, 1..most);
    let zones = prop_oneof![hosts(8).prop_map(|hosts| vec![hosts]), prop::collection::vec(hosts(3), 2..5)];
    zones.prop_filter("3 to 12 nodes", |zones| (3..=12).contains(&zones.concat().iter().sum::<usize>()))
}

/// One in four has hosts of up to 64 disks.
fn any_fleet() -> impl Strategy<Value = Vec<Vec<usize>>> {
    let zones = |zones, hosts, disks| prop::collection::vec(prop::collection::vec(1..disks, 1..hosts), 1..zones);
    prop_oneof![small_fleet(), zones(2, 12, 9_usize), zones(7, 5, 6), zones(9, 17, 65)]
}

/// A code that the fleet has nodes enough for.
fn code_for(count: usize, k: usize, r: usize) -> Scheme {
    let r = r.min(count - 1);
    Scheme::new(k.min(count - r), r).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(25), ..Default::default() })]

    #[test]
    fn a_put_and_its_merge_survive_all_that_any_placement_could(zones in any_fleet(), k in 1..13_usize, r in 1..5_usize, seed: u64) {
        let count = zones.concat().iter().sum::<usize>();
        prop_assume!((3..=4096).contains(&count));
        let (candidates, plan) = (all_up(&zones), Plan::pairs(code_for(count, k, r)));
        let (placed, merged) = (place(&candidates, &plan, seed, seed % 5), plan.targets()[0]);
        stripes_of(&placed).iter().for_each(|nodes| assert_safest(candidates.fleet(), nodes, plan.written()));
        if merged.n() <= count {
            let (nodes, _) = merge(&candidates, &placed, merged, &Vec::from_iter(0..merged.k()));
            assert_safest(candidates.fleet(), &nodes, merged);
        }
    }

    #[test]
    fn a_crowded_stripe_is_spread_by_the_fewest_moves_and_then_left_alone(zones in small_fleet(), k in 1..7_usize, r in 1..4_usize, seed: u64) {
        let candidates = all_up(&zones).shuffled(seed);
        let (fleet, all) = (candidates.fleet(), Vec::from_iter(candidates.open_sites().map(|site| site.node)));
        let scheme = code_for(all.len(), k, r);
        let spread = |nodes: &[NodeId]| {
            let slots = Vec::from_iter(nodes.iter().copied().map(ShardSlot::at));
            Vec::from_iter(Placer::new(&candidates, nodes.iter().copied()).place((scheme, None), &slots).into_iter().flatten())
        };
        let (before, after) = (&all[..scheme.n()], spread(&all[..scheme.n()]));
        assert_safest(fleet, &after, scheme);
        prop_assert_eq!(&spread(&after), &after);
        let reached = survived(fleet, &after, scheme.r());
        let as_safe = subsets(&all, scheme.n()).into_iter().filter(|nodes| survived(fleet, nodes, scheme.r()) >= reached);
        let fewest = as_safe.map(|nodes| nodes.iter().filter(|node| !before.contains(node)).count()).min();
        prop_assert_eq!(Some(before.iter().zip(&after).filter(|(old, new)| old != new).count()), fewest);
    }

    #[test]
    fn a_planned_merge_moves_no_data_if_any_safe_placement_allows_that(zones in small_fleet(), k in 1..4_usize, r in 1..4_usize, seed: u64) {
        let (candidates, plan) = (all_up(&zones), Plan::pairs(Scheme::new(k, r).unwrap()));
        let (fleet, all) = (candidates.fleet(), Vec::from_iter(candidates.open_sites().map(|site| site.node)));
        let (written, merged) = (plan.written(), plan.targets()[0]);
        let (_, moved) = match merged.n() <= all.len() {
            true => merge(&candidates, &place(&candidates, &plan, seed, 0), merged, &Vec::from_iter(0..2 * k)),
            false => return Ok(()),
        };
        // The sets of data nodes that some parities make as safe as can be.
        let safe_data = |scheme: Scheme| {
            let Survival { zones, hosts, .. } = fleet.target(scheme).survival;
            let safe = subsets(&all, scheme.n()).into_iter().filter(|nodes| survived(fleet, nodes, r) >= [zones, hosts]);
            BTreeSet::from_iter(safe.flat_map(|nodes| subsets(&nodes, scheme.k())))
        };
        if moved > 0 {
            let halves = safe_data(written);
            let rest = |data: &[NodeId], half: &[NodeId]| Vec::from_iter(data.iter().copied().filter(|own| !half.contains(own)));
            let splits = |data: &Vec<NodeId>| subsets(data, k).iter().any(|half| halves.contains(half) && halves.contains(&rest(data, half)));
            prop_assert_eq!(safe_data(merged).into_iter().find(splits), None);
        }
    }
}

#[test]
fn the_largest_fleet_finds_its_few_small_zones() {
    let (candidates, plan) = (all_up(&[vec![60; 68], vec![1; 3], vec![5], vec![2, 2], vec![4]]), plan("6+3,12+3"));
    assert_eq!(candidates.fleet().size.disks, 4096);
    let placed = place(&candidates, &plan, 1, 0);
    stripes_of(&placed).iter().for_each(|nodes| assert_safest(candidates.fleet(), nodes, plan.written()));
    let (nodes, moved) = merge(&candidates, &placed, plan.targets()[0], &Vec::from_iter(0..12));
    assert_eq!((survived(candidates.fleet(), &nodes, 3)[0], moved), (1, 0));
}

#[test]
fn planned_stripes_need_no_move_and_have_their_parities_in_place() {
    let zones_of = |count: usize, disks: usize| vec![vec![disks]; count];
    let cases = [
        ("4+1,8+2", vec![vec![10]]),
        ("4+1,8+2", vec![vec![3, 3, 3, 3, 4]]),
        ("4+2,8+2", vec![vec![2, 2, 2, 2, 1, 1]]),
        ("3+3,9+3", vec![vec![4; 4]]),
        ("6+3,12+3", vec![vec![3, 3, 3, 3, 4]]),
        ("6+3,12+3", zones_of(5, 3)),
        ("6+3,12+3", zones_of(8, 2)),
        ("4+2,8+2", zones_of(5, 2)),
        ("6+2,12+3,24+4", zones_of(7, 4)),
        ("12+3,6+3", zones_of(5, 3)),
        ("6+3,12+2+2", zones_of(8, 2)),
        ("6+3,12+2+2,24+4+2", zones_of(16, 2)),
        ("12+2+2,24+4+2", zones_of(10, 3)),
        ("12+2+2,24+3", zones_of(14, 2)),
    ];
    for ((codes, zones), seed) in cases.iter().flat_map(|case| (0..60).map(move |seed| (case, seed))) {
        let (plan, candidates) = (plan(codes), all_up(zones));
        let (placed, written, k) = (place(&candidates, &plan, seed * 1000, seed), plan.written(), plan.written().k());
        let node_of =
            |parent, member: usize| Some(placed.parities[member / k][written.parity_for(parent, member % k)?]);
        for &scheme in plan.targets().iter().chain([&written]) {
            for members in Vec::from_iter(0..placed.data.len()).chunks(scheme.k()) {
                let mut nodes = lookahead::future_parities(scheme, members, node_of);
                nodes.extend(members.iter().map(|&member| placed.data[member]));
                let fleet = candidates.fleet();
                assert_eq!(fleet.target(scheme).clashes(&fleet.sites(nodes)), 0, "{codes} at {scheme}, seed {seed}");
            }
        }
    }
}

#[test]
fn data_stays_in_place_even_where_the_parities_then_cannot() {
    let (candidates, plan) = (all_up(&[vec![3, 2, 2, 1, 1, 1]]), plan("4+2,8+2"));
    for seed in 0..50 {
        let placed = place(&candidates, &plan, seed, 0);
        stripes_of(&placed).iter().for_each(|nodes| assert_eq!(survived(candidates.fleet(), nodes, 2)[1], 2));
        assert_eq!(merge(&candidates, &placed, plan.targets()[0], &Vec::from_iter(0..8)).1, 0, "seed {seed}");
    }
}

#[test]
fn local_parities_count_for_what_the_code_can_decode() {
    let (code, fleet) = (plan("12+2+2").code(), Fleet::new(samples::locations("aaaabbbbccccdddd"), Level::Disk));
    let survives = |nodes: &[u8], missing: u8| {
        let group = samples::group("12+2+2", nodes);
        let codes = BTreeMap::from([(group.stripes[0].code, code.clone())]);
        let survival = fleet.assess(&group, &codes, |shard| shard.node == samples::node(missing)).survives.unwrap();
        [survival.disks, survival.hosts]
    };
    let round = Vec::from_iter((0..16).map(|shard| shard % 4 * 4 + shard / 4));
    assert_eq!(survives(&round, 99), [3, 1]);
    assert_eq!(survives(&round, 0), [2, 0]);
    // Four shards of one run are on a host.
    assert_eq!(survives(&Vec::from_iter(0..16), 99), [3, 0]);

    let strict = with_nodes(locations(&[vec![4; 4]]), Level::Host, |_, own| own);
    for seed in 0..20 {
        let nodes = &stripes_of(&place(&strict, &plan("12+2+2,12+2+2"), seed, 0))[0];
        let sites = Vec::from_iter(nodes.iter().map(|&node| strict.fleet().site(node)));
        assert_eq!(survival::decoded(&code, &sites, Level::Host), 1, "seed {seed}");
    }
}

#[test]
fn stripes_are_narrowed_for_nodes_that_are_absent_and_never_for_those_that_are_full() {
    let (host, disk) = (Level::Host, Level::Disk);
    for (code, hosts, required, down, full, expected) in [
        ("4+2", vec![2, 2, 2], disk, 0..0, 0..0, Ok(vec![4])),
        ("4+2", vec![2, 2, 2], disk, 0..1, 0..0, Ok(vec![2, 2])),
        ("4+2", vec![2, 2, 2], disk, 0..3, 0..0, Ok(vec![1; 4])),
        ("4+2", vec![2, 2, 2], disk, 0..4, 0..0, Err(ErrorKind::Refused)),
        ("4+2", vec![2, 2, 2], disk, 0..0, 0..1, Err(ErrorKind::Full)),
        ("4+2", vec![2, 2, 2], disk, 0..1, 1..2, Ok(vec![2, 2])),
        ("4+2", vec![7], disk, 0..1, 1..2, Ok(vec![2, 2])),
        ("4+2", vec![7], disk, 0..1, 1..3, Err(ErrorKind::Full)),
        ("4+2", vec![5], disk, 0..1, 0..0, Err(ErrorKind::Refused)),
        ("4+2", vec![4, 4, 4], disk, 0..4, 0..0, Ok(vec![4])),
        ("4+2", vec![4, 4, 4], host, 0..4, 0..0, Ok(vec![2, 2])),
        ("4+2", vec![4, 4, 4], host, 0..0, 0..4, Err(ErrorKind::Full)),
        ("8+2", vec![4, 4, 4], host, 0..0, 0..0, Err(ErrorKind::Refused)),
        ("13+3", vec![16], disk, 0..1, 0..0, Ok(vec![7, 6])),
        ("12+2+2", vec![16], disk, 0..1, 0..0, Ok(vec![6, 6])),
    ] {
        let state = |index, own| Candidate {
            is_absent: down.contains(&index),
            free_bytes: (!full.contains(&index)).into(),
            ..own
        };
        let candidates = with_nodes(locations(std::slice::from_ref(&hosts)), required, state);
        let plan = Plan::pairs(code.parse().unwrap());
        assert_eq!(
            candidates.widths(&plan).map_err(|error| error.kind()),
            expected,
            "{code} {hosts:?} {down:?} {full:?}"
        );
        for nodes in expected.iter().flat_map(|_| stripes_of(&place(&candidates, &plan, 1, 0))) {
            assert!(nodes.iter().all(|&node| !down.contains(&index(node)) && !full.contains(&index(node))));
            assert!(
                survived(candidates.fleet(), &nodes, plan.written().tolerance())[1] >= usize::from(required == host)
            );
        }
    }
}

#[test]
fn groups_spread_by_free_space() {
    let free_bytes = |index, own| Candidate { free_bytes: if index < 10 { 4 << 30 } else { 1 << 30 }, ..own };
    let candidates = with_nodes(locations(&[vec![20]]), Level::Disk, free_bytes);
    let nodes = (0..500).flat_map(|seed| place(&candidates, &plan("2+1"), seed * 1000, 0).data);
    let on_emptier_half = nodes.filter(|&node| index(node) < 10).count();
    assert!((720..860).contains(&on_emptier_half), "{on_emptier_half} of 1000");
}

#[test]
fn the_parities_of_one_object_go_round_the_nodes_by_free_space() {
    let parities_on = |free_bytes: fn(usize) -> u64| {
        let state = |index, own| Candidate { free_bytes: free_bytes(index), ..own };
        let (candidates, mut counts) = (with_nodes(locations(&[vec![16]]), Level::Disk, state), [0; 16]);
        (0..320).for_each(|group| counts[index(place(&candidates, &plan("4+1,8+2"), 5, group).parities[0][0])] += 1);
        counts
    };
    assert_eq!(parities_on(|_| 1 << 30), [20; 16]);
    let uneven = parities_on(|index| if index < 8 { 3 << 30 } else { 1 << 30 });
    assert_eq!(uneven[..8].iter().sum::<u32>(), 240);
    assert!(uneven.iter().all(|&count| count > 0));
}

#[test]
fn too_few_nodes_or_hosts_are_refused_with_advice() {
    let error = all_up(&[vec![11]]).require("12+3".parse().unwrap()).unwrap_err();
    assert_eq!(
        error.to_string(),
        "12+3 needs 15 nodes, and 11 are up. Start 4 more, or choose a narrower code such as 8+3"
    );
    let strict = with_nodes(locations(&[vec![4; 4]]), Level::Host, |_, own| own);
    let error = strict.require("8+2".parse().unwrap()).unwrap_err().to_string();
    assert!(error.contains("--survive host") && error.ends_with("Add hosts, or use a code such as 6+2"), "{error}");
}

#[test]
fn provisional_nodes_hold_at_most_r_shards_of_a_stripe() {
    let with = |count: usize, provisional: usize| {
        let mut locations = locations(&[vec![count]]);
        locations[..provisional].iter_mut().for_each(|location| location.is_provisional = true);
        with_nodes(locations, Level::Disk, |_, own| own)
    };
    for nodes in (0..200).flat_map(|seed| stripes_of(&place(&with(9, 4), &plan("4+2,8+2"), seed, seed))) {
        assert!(nodes.into_iter().filter(|&node| index(node) < 4).count() <= 2);
    }
    let (code, fleet) = ("2+1".parse().unwrap(), with(9, 4).fleet().clone());
    assert_eq!(fleet.target(code).clashes(&fleet.sites([0, 1, 8].map(node))), 1);
    assert!(with(3, 1).require(code).is_ok());
    assert!(with(3, 2).require(code).unwrap_err().to_string().contains("Mount their disks"));
}

#[test]
fn local_parities_survive_a_host_or_a_zone_wherever_their_shards_began() {
    let cases = [
        ("12+2+2", vec![vec![4; 4]], Level::Host),
        ("12+2+2", vec![vec![5, 6, 4, 7]], Level::Host),
        ("12+2+2", vec![vec![2, 3]; 4], Level::Zone),
        ("6+2+1", vec![vec![3; 3]], Level::Host),
        ("24+4+2", vec![vec![5; 6]], Level::Host),
    ];
    for ((codes, zones, level), seed) in cases.iter().flat_map(|case| (0..20).map(move |seed| (case, seed))) {
        let (plan, candidates) = (plan(codes), all_up(zones).shuffled(seed));
        let (scheme, code, fleet) = (plan.written(), plan.code(), candidates.fleet());
        let place_from = |nodes: &[NodeId]| {
            let slots = Vec::from_iter(nodes.iter().copied().map(ShardSlot::at));
            let placed = Placer::new(&candidates, nodes.iter().copied()).place((scheme, Some(&code)), &slots);
            Vec::from_iter(placed.into_iter().flatten())
        };
        let in_order = Vec::from_iter((0..scheme.n()).map(node));
        let at_random = Vec::from_iter(candidates.open_sites().map(|site| site.node).take(scheme.n()));
        let put = stripes_of(&place(&candidates, &plan, seed, 0)).remove(0);
        for nodes in [put, place_from(&in_order), place_from(&at_random)] {
            let sites = Vec::from_iter(nodes.iter().map(|&node| fleet.site(node)));
            assert_eq!(BTreeSet::from_iter(&nodes).len(), scheme.n());
            assert_eq!(fleet.survival(scheme, Some(&code), &sites).at(*level), 1, "{codes} on {zones:?}, seed {seed}");
            assert_eq!((fleet.allowed(scheme).at(*level), place_from(&nodes)), (1, nodes));
        }
    }
}

#[test]
fn a_node_is_given_no_more_shards_of_a_group_than_it_has_room_for() {
    let room = |index, own| Candidate { free_bytes: if index == 3 { 250 } else { 1000 }, ..own };
    let candidates = with_nodes(locations(&[vec![2, 1, 1]]), Level::Disk, room).with_room_for(100);
    let (mut placer, slots) = (Placer::new(&candidates, [].into_iter()), [0, 1, 2].map(|own| ShardSlot::at(node(own))));
    let moves = [(); 3].map(|()| placer.place((Scheme::new(2, 1).unwrap(), None), &slots).contains(&Some(node(3))));
    assert_eq!(moves, [true, true, false]);
}
