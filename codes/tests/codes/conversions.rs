use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use restripe_codes::*;
use sha2::{Digest, Sha256};

use crate::stored::{Stored, run, scheme, step, written};

#[test]
fn the_worked_conversions_have_their_traffic() {
    for line in include_str!("conversions.csv").lines().skip(1) {
        let row: Vec<&str> = line.split(',').collect();
        let history: Vec<Scheme> = row[0].split(' ').map(|code| code.parse().unwrap()).collect();
        let planned: Vec<usize> = row[1].split_whitespace().map(|r| r.parse().unwrap()).collect();
        let first = written(history[0].k(), history[0].r(), &planned);
        let code = history[1..].iter().fold(first, |code, &to| step(&code, to).stripes[0].code.clone());
        let to = row[2].parse().unwrap();
        let outcome = step(&code, to);
        let actual = [
            outcome.stripes[0].code.family().name().to_owned(),
            code.alpha().to_string(),
            (outcome.stripes.len() * to.k() / code.k()).to_string(),
            outcome.stripes.len().to_string(),
            outcome.read.to_string(),
            outcome.written.to_string(),
            bounds::least(code.scheme(), to).map_or(String::new(), |bound| bound.to_string()),
            bounds::reencode(code.scheme(), to).to_string(),
        ];
        assert_eq!(actual, row[3..], "{line}");
    }
}

fn assert_at_bound(code: &Code, to: Scheme) -> Stored {
    let outcome = step(code, to);
    assert_eq!(Some(outcome.traffic()), bounds::bandwidth(code.scheme(), to), "{} to {to}", code.scheme());
    outcome.stripes[0].assert_tolerance(100);
    outcome.stripes[0].clone()
}

#[test]
fn merges_and_same_k_changes_meet_the_bound() {
    for k in [1, 2, 3, 4, 6, 7, 10, 14] {
        for (r, new_r) in (1..=6).flat_map(|r| (1..=7).map(move |new_r| (r, new_r))) {
            for stripes in 1..=3 {
                assert_at_bound(&written(k, r, &[new_r]), scheme(k * stripes, new_r));
            }
        }
    }
}

#[test]
fn the_widest_merges_meet_the_bound() {
    for (k, r, new_k, new_r) in
        [(127, 1, 254, 1), (125, 2, 250, 5), (1, 3, 251, 4), (50, 10, 200, 55), (70, 1, 140, 64)]
    {
        assert_at_bound(&written(k, r, &[new_r]), scheme(new_k, new_r));
    }
}

#[test]
fn one_code_serves_every_planned_target() {
    for (k, ladder) in [(4, [1, 2, 3]), (6, [2, 3, 4]), (8, [2, 4, 6]), (10, [3, 4, 6]), (7, [1, 2, 4])] {
        let code = written(k, ladder[0], &ladder);
        for (stripes, new_r) in (1..=3).flat_map(|s| [1, ladder[0], ladder[1], ladder[2]].map(|r| (s, r))) {
            assert_at_bound(&code, scheme(k * stripes, new_r));
        }
    }
    assert_eq!(written(4, 1, &[2, 3]).alpha(), 6);
}

#[test]
fn every_step_of_a_power_chain_meets_the_bound() {
    let mut rng = StdRng::seed_from_u64(2);
    let ladders: [&[usize]; 7] = [&[1, 2], &[1, 3], &[2, 3], &[2, 4], &[1, 2, 3], &[1, 2, 4], &[2, 3, 4]];
    for _ in 0..60 {
        let ladder = *ladders.choose(&mut rng).unwrap();
        let mut code = written(rng.random_range(3..=6), ladder[0], ladder);
        while let k @ ..=24 = code.k() * [1, 2, 2].choose(&mut rng).unwrap() {
            code = assert_at_bound(&code, scheme(k, *ladder.choose(&mut rng).unwrap())).code;
        }
    }
}

#[test]
fn cauchy_chains_that_never_raise_meet_the_bound() {
    let mut rng = StdRng::seed_from_u64(4);
    for _ in 0..30 {
        let mut code = written(rng.random_range(10..=12), rng.random_range(5..=8), &[rng.random_range(5..=9)]);
        while let k @ ..=80 = code.k() * rng.random_range(1..=3) {
            code = assert_at_bound(&code, scheme(k, (code.r() - rng.random_range(0..=1)).max(1))).code;
        }
    }
}

#[test]
fn any_change_of_k_meets_the_access_bound() {
    for (k, new_k) in (2..=12).flat_map(|k| (2..=12).map(move |new_k| (k, new_k))).filter(|(k, new_k)| k != new_k) {
        for (r, new_r) in [2, 3, 5].into_iter().flat_map(|r| [2, 3, 5].map(|new_r| (r, new_r))) {
            let (from, to) = (scheme(k, r), scheme(new_k, new_r));
            assert_eq!(Some(step(&written(k, r, &[]), to).traffic()), bounds::access(from, to), "{from} to {to}");
        }
    }
}

#[test]
fn planned_splits_meet_their_bound() {
    for (k, pieces) in [4, 6, 7].into_iter().flat_map(|k| [(k, 2), (k, 3)]) {
        for (r, new_r) in (1..=4).flat_map(|r| (r..=4).map(move |new_r| (r, new_r))) {
            let (code, to) = (written(k * pieces, r, &[new_r]), scheme(k, new_r));
            assert_eq!(Some(step(&code, to).traffic()), bounds::split(code.scheme(), to), "{} to {to}", code.scheme());
        }
    }
}

#[test]
fn planned_splits_that_lower_r_meet_their_bound_and_stay_mds() {
    for (from, to, alpha, read) in [
        ("12+2", "6+1", 3, "16/3"),
        ("12+3", "6+2", 5, "36/5"),
        ("12+3", "4+1", 5, "33/5"),
        ("12+4", "6+2", 6, "20/3"),
        ("12+4", "6+3", 7, "60/7"),
        ("10+5", "5+2", 7, "40/7"),
    ] {
        let (from, to): (Scheme, Scheme) = (from.parse().unwrap(), to.parse().unwrap());
        let code = Plan::cheapest(from, &[to]).unwrap().code();
        let outcome = step(&code, to);
        assert_eq!((code.alpha(), outcome.read), (alpha, read.parse().unwrap()), "{from} to {to}");
        assert_eq!(Some(outcome.traffic()), bounds::least(from, to));
        // Merging the pieces again, or the old stripes, is as cheap as ever.
        let again = assert_at_bound(&outcome.stripes[1].code, scheme(from.k(), to.r()));
        let merged = assert_at_bound(&code, scheme(2 * from.k(), 2));
        let old = Stored::random(&code, 1, &mut StdRng::seed_from_u64(1));
        for stripe in outcome.stripes.iter().chain([&old, &again, &merged]) {
            assert!(stripe.assert_tolerance(4000) > 0);
        }
    }
}

#[test]
fn a_plan_takes_the_layout_that_moves_least_over_all_of_it() {
    for (codes, split) in
        [("12+2,6+1", Some("6+1")), ("12+2,24+2,6+1", Some("6+1")), ("12+2,24+4,6+1", None), ("6+2,12+2,6+1", None)]
    {
        let codes = Scheme::parse_list(codes).unwrap();
        assert_eq!(Plan::cheapest(codes[0], &codes[1..]).unwrap().split(), split.map(|code| code.parse().unwrap()));
        assert_eq!(Plan::new(codes[0], &codes[1..]).unwrap().split(), None);
    }
}

#[test]
fn every_loss_pattern_decodes_at_the_edges_of_the_power_table_and_past_them() {
    use Family::{Cauchy, Power};
    let cases = [
        ((9, 4), (27, 4), Power),
        ((14, 4), (28, 4), Cauchy),
        ((3, 5), (9, 5), Power),
        ((5, 5), (10, 5), Cauchy),
        ((3, 6), (9, 6), Power),
        ((5, 6), (10, 6), Cauchy),
        ((7, 6), (7, 7), Power),
        ((4, 7), (8, 7), Cauchy),
        ((3, 8), (6, 8), Power),
        ((7, 7), (7, 8), Cauchy),
        ((6, 3), (12, 5), Cauchy),
        ((10, 6), (20, 4), Cauchy),
    ];
    for ((k, r), (new_k, new_r), family) in cases {
        let stripe = assert_at_bound(&written(k, r, &[new_r]), scheme(new_k, new_r));
        assert_eq!(stripe.code.family(), family, "{new_k}+{new_r}");
        assert!(stripe.assert_tolerance(40_000) > 1000);
    }
}

#[test]
fn ragged_damaged_unplanned_histories_stay_correct_and_never_beat_reencoding() {
    let mut rng = StdRng::seed_from_u64(3);
    let any_code = |k: usize, rng: &mut StdRng| {
        let (locals, r) = (rng.random_range(2..=4), rng.random_range(1..=6));
        Scheme::local(k, locals, r.min(4)).ok().filter(|_| rng.random()).unwrap_or(scheme(k, r))
    };
    for _ in 0..600 {
        let first = any_code(rng.random_range(1..=10), &mut rng);
        let planned = any_code(if rng.random() { first.k() } else { first.k().div_ceil(2) }, &mut rng);
        let code = Plan::cheapest(first, &[planned]).unwrap().code();
        let count = rng.random_range(1..=5);
        let mut stripes: Vec<_> =
            (0..count).map(|_| Stored::random(&code, rng.random_range(2..=3), &mut rng)).collect();
        for _ in 0..5 {
            let k = if rng.random_bool(0.3) { stripes[0].code.k() } else { rng.random_range(1..=12) };
            let to = if rng.random_bool(0.2) { planned } else { any_code(k, &mut rng) };
            let is_damaged = rng.random_bool(0.3);
            for stripe in stripes.iter_mut().filter(|_| is_damaged) {
                let lost = rng.random_range(0..=stripe.code.r());
                stripe.missing = rand::seq::index::sample(&mut rng, stripe.shards.len(), lost).into_vec();
                stripe.missing.truncate(if stripe.code.survives(&stripe.missing) { lost } else { 1 });
            }
            // Converting only some stripes leaves a mix of codes for the next step.
            let rest = stripes.split_off(rng.random_range(1..=stripes.len()));
            let outcome = run(&stripes, to, Method::Optimal);
            let whole_shards = run(&stripes, to, Method::WholeShards).traffic_bytes;
            assert!(outcome.traffic_bytes <= whole_shards);
            assert!(whole_shards <= run(&stripes, to, Method::Reencode).traffic_bytes);
            outcome.stripes[0].assert_tolerance(130);
            stripes = [outcome.stripes, rest].concat();
        }
    }
}

#[test]
fn an_unplanned_same_k_raise_writes_only_the_added_parities() {
    for code in
        [written(6, 2, &[]), written(6, 2, &[3]), step(&written(10, 5, &[]), scheme(20, 5)).stripes[0].code.clone()]
    {
        let outcome = step(&code, scheme(code.k(), code.r() + 2));
        assert_eq!((outcome.read, outcome.written), ((code.k() as u64).into(), 2.into()));
    }
}

#[test]
fn too_many_losses_are_refused() {
    let old = [Stripe::whole(written(4, 2, &[])).without(vec![0, 1, 4])];
    let error = convert(&old, &regroup(&[4], 4), 2, Method::Optimal).unwrap_err();
    assert_eq!(error, Error::TooManyLost { scheme: scheme(4, 2), lost: 3 });
}

#[test]
fn partners_are_traded_to_avoid_shared_nodes() {
    let nodes = [[0, 1], [0, 1], [2, 3], [2, 3]];
    let clashes = |members: &[Slot]| {
        let distinct: std::collections::BTreeSet<_> = members.iter().map(|m| nodes[m.stripe][m.shard]).collect();
        members.len() - distinct.len()
    };
    assert_eq!(regroup(&[2; 4], 4).iter().map(|members| clashes(members)).sum::<usize>(), 4);
    assert_eq!(regroup_apart(&[2; 4], 4, clashes).iter().map(|members| clashes(members)).sum::<usize>(), 0);
}

#[test]
fn the_direct_route_goes_below_the_bound() {
    // The code, its plan, its target, and the shards that cross the network.
    for row in [
        "4+1 8+2 8+2 5",
        "6+3 12+3 12+3 0",
        "10+4 20+4 20+4 0",
        "6+2 12+4 12+4 9",
        "6+2 12+2 12+4 13",
        "3x 6+2 6+2 0",
        "3x 6+3 6+3 1",
        "3x 6+2 6+4 2",
        "2+2 4+2 4+3 3",
        "6+3 12+2+2 12+2+2 0",
        "12+2+2 12+3 12+3 1",
    ] {
        let (codes, shards) = row.rsplit_once(' ').unwrap();
        let codes = Scheme::parse_list(&codes.replace(' ', ",")).unwrap();
        let steps = Plan::new(codes[0], &codes[1..2]).unwrap().steps(&codes[2..], Method::Optimal).unwrap();
        assert_eq!(steps[0].direct_traffic(), shards.parse().unwrap(), "{row}");
    }
}

/// Stored parities must never change. The hashes agree with an independent model of the codes.
#[test]
fn parity_bytes_are_pinned() {
    let merged = |code: Code, k, r| step(&code, scheme(k, r)).stripes[0].code.clone();
    let cases = [
        (written(6, 3, &[]), "8e0eedd6f5c56ecca627b027"),
        (written(4, 1, &[2, 3]), "3a676b74f4183e618d5ed7ff"),
        (merged(written(6, 2, &[3, 4]), 12, 3), "ab9ca26dbf794ce0c5cfb3e6"),
        (written(10, 3, &[5]), "3cde836a6c68410a57376e80"),
        (merged(written(10, 3, &[5]), 20, 5), "72e678ae0c9681351e119b85"),
        (merged(written(14, 4, &[]), 28, 4), "a07909b3edca5c426d25c55d"),
    ];
    for (code, expected) in cases {
        let shard =
            |i: usize| (0..code.alpha() * 300).map(|at| (at * at + 31 * i * at + i) % 251).map(|b| b as u8).collect();
        let stripe = Stored::encode(&code, (0..code.k()).map(shard).collect());
        let hash = format!("{:x}", Sha256::digest(stripe.shards[code.k()..].concat()));
        assert_eq!(&hash[..24], expected, "{}", code.scheme());
    }
}
