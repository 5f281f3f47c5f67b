use rand::{Rng, SeedableRng, rngs::StdRng};
use restripe_codes::*;

use crate::stored::{Stored, run, scheme, step};

fn rotated(k: usize, r: usize, raises: &[usize]) -> Code {
    Plan::rotated(scheme(k, r), &Vec::from_iter(raises.iter().map(|&r| scheme(k, r)))).unwrap().code()
}

fn stripe(code: &Code) -> Stored {
    Stored::random(code, 2, &mut StdRng::seed_from_u64(1))
}

/// What the planner reads to rebuild these shards.
fn repair(code: &Code, missing: &[usize]) -> Shards {
    run(&[Stored { missing: missing.to_vec(), ..stripe(code) }], code.scheme(), Method::Optimal).read
}

#[test]
fn a_data_shard_is_rebuilt_from_less_and_anything_else_from_k_shards() {
    let lowered = |k, r| step(&rotated(k, r, &[]), scheme(k, r - 1)).stripes[0].code.clone();
    for (code, mean) in [
        (rotated(4, 2, &[]), "3"),
        (rotated(8, 2, &[]), "6"),
        (rotated(6, 3, &[]), "10/3"),
        (rotated(12, 3, &[]), "20/3"),
        (rotated(24, 3, &[]), "40/3"),
        (rotated(10, 4, &[]), "89/20"),
        (rotated(12, 4, &[]), "21/4"),
        (rotated(12, 2, &[3]), "88/9"),
        (lowered(12, 3), "28/3"),
        (lowered(12, 4), "15/2"),
    ] {
        let (k, mean) = (code.k(), mean.parse::<Shards>().unwrap());
        let total: Shards = (0..k).map(|lost| repair(&code, &[lost])).sum();
        assert_eq!([total / k as u64, code.repair_cost()], [mean; 2], "{}", code.scheme());
        for missing in [&[k][..], &[0, 1], &[1, k], &[2, k + 1]] {
            assert_eq!(repair(&code, missing), Shards::from_integer(k as u64));
        }
        assert!(stripe(&code).assert_tolerance(3000) > 0);
    }
}

#[test]
fn a_read_around_one_shard_takes_no_more_than_at_a_plain_code() {
    for code in [rotated(4, 2, &[]), rotated(12, 3, &[]), rotated(10, 4, &[])] {
        for (shard, subsymbol) in (0..code.k()).flat_map(|shard| (0..code.alpha()).map(move |c| (shard, c))) {
            let slot = Slot { stripe: 0, shard };
            let reads = |wanted: Selection| code.decoder(&[wanted], &[shard]).unwrap().input_count();
            assert!(reads(Selection { slot, subsymbols: vec![subsymbol] }) <= code.k());
            assert!(reads(Selection::whole(slot, code.alpha())) < code.k() * code.alpha());
        }
    }
}

#[test]
fn merges_and_planned_raises_meet_the_bound_and_give_the_fresh_wide_code() {
    let ladders: [&[usize]; 10] =
        [&[2], &[3], &[4], &[2, 3], &[2, 4], &[3, 4], &[2, 3, 4], &[1, 2], &[1, 3], &[1, 2, 4]];
    for (ladder, k) in ladders.into_iter().flat_map(|ladder| [(ladder, 5), (ladder, 6)]) {
        let mut code = rotated(k, ladder[0], ladder);
        for (&r, times) in ladder.iter().zip([2, 1, 2]) {
            let to = scheme(code.k() * times, r);
            let outcome = step(&code, to);
            assert_eq!(Some(outcome.traffic()), bounds::bandwidth(code.scheme(), to), "{ladder:?} to {to}");
            code = outcome.stripes[0].code.clone();
            assert_eq!(code.family(), Family::Rotated);
            outcome.stripes[0].assert_tolerance(if code.alpha() > 16 { 70 } else { 500 });
        }
        assert_eq!(code.matrix()[..code.alpha()], rotated(code.k(), ladder[0], ladder).matrix()[..code.alpha()]);
    }
    let plan = Plan::rotated(scheme(6, 3), &[scheme(12, 3), scheme(24, 3)]).unwrap();
    let steps = plan.steps(plan.targets(), Method::Optimal).unwrap();
    assert!(steps.iter().all(|step| step.direct_traffic() == Shards::from_integer(0)));
}

#[test]
fn any_change_of_k_keeps_the_family_and_meets_the_access_bound() {
    for (k, new_k) in (2..=9).flat_map(|k| (2..=9).map(move |new_k| (k, new_k))).filter(|(k, new_k)| k != new_k) {
        for (r, new_r) in [(2, 2), (3, 3), (3, 2), (4, 4), (4, 1)] {
            let (code, to) = (rotated(k, r, &[]), scheme(new_k, new_r));
            let outcome = step(&code, to);
            assert_eq!(Some(outcome.traffic()), bounds::access(code.scheme(), to), "{k}+{r} to {to}");
            assert!(outcome.stripes.iter().all(|new| new.code.family() == Family::Rotated));
        }
    }
}

#[test]
fn a_stripe_that_cannot_stay_rotated_becomes_plain_for_no_more_than_re_encoding() {
    for (from, to) in
        [("14+4", "28+4"), ("33+3", "66+3"), ("6+2", "6+3"), ("6+3", "12+5"), ("6+3", "12+2+2"), ("6+3", "6+2+2")]
    {
        let (from, to): (Scheme, Scheme) = (from.parse().unwrap(), to.parse().unwrap());
        let outcome = step(&rotated(from.k(), from.r(), &[]), to);
        assert_ne!(outcome.stripes[0].code.family(), Family::Rotated);
        assert!(outcome.traffic() <= bounds::reencode(from, to));
        outcome.stripes[0].assert_tolerance(1000);
    }
    // A cluster cuts the data shards anew for a raise that was not planned, and a plan shows that.
    let steps =
        Plan::rotated(scheme(6, 2), &[]).unwrap().steps(&[scheme(6, 3), scheme(12, 3)], Method::Optimal).unwrap();
    assert_eq!(Vec::from_iter(steps.iter().map(|step| step.traffic().to_integer())), [9, 9]);
    assert_eq!(steps[1].conversion.stripes[0].code, rotated(12, 3, &[]));
}

#[test]
fn random_histories_with_uneven_shards_and_losses_keep_every_byte() {
    let mut rng = StdRng::seed_from_u64(26);
    for _ in 0..150 {
        let (k, r) = (rng.random_range(1..=7), rng.random_range(2..=4));
        let code = rotated(k, r, &[rng.random_range(r..=4)]);
        let shard = |rng: &mut StdRng| (0..code.alpha() * rng.random_range(1..4)).map(|_| rng.random()).collect();
        let mut stripes =
            Vec::from_iter((0..3).map(|_| Stored::encode(&code, (0..k).map(|_| shard(&mut rng)).collect())));
        for _ in 0..3 {
            for stripe in &mut stripes {
                let (n, count) = (stripe.shards.len(), rng.random_range(0..=stripe.code.scheme().tolerance()));
                stripe.missing = rand::seq::index::sample(&mut rng, n, count).into_vec();
            }
            stripes = run(&stripes, scheme(rng.random_range(1..=12), rng.random_range(1..=5)), Method::Optimal).stripes;
            stripes[0].assert_tolerance(40);
        }
    }
}

#[test]
fn what_has_no_rotated_code_is_refused_by_name() {
    for (codes, cause) in [
        ("4+1", "4+1 cannot have cheap repair: it needs 2, 3 or 4 parities"),
        ("10+5", "10+5 cannot have cheap repair: it needs 2, 3 or 4 parities"),
        ("6+3,12+5", "12+5 cannot"),
        ("66+3", "at most 65 data shards"),
        ("14+4,28+4", "28+4 cannot have cheap repair: with these parities it allows at most 27"),
        ("12+2+2", "local parities"),
        ("6+3,12+2+2", "local parities"),
        ("4+1,4+2,4+3,4+4", "α = 96"),
    ] {
        let codes = Scheme::parse_list(codes).unwrap();
        let error = Plan::rotated(codes[0], &codes[1..]).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!([14, 13].map(|k| Plan::rotated(scheme(k, 4), &[]).unwrap().targets().len()), [0, 1]);
}
