//! Locally repairable codes.

use rand::{SeedableRng, rngs::StdRng};
use restripe_codes::*;

use crate::stored::{Stored, losses, run, step};

fn code(written: &str, planned: &str) -> Code {
    Plan::new(written.parse().unwrap(), &[planned.parse().unwrap()]).unwrap().code()
}

#[test]
fn each_worked_conversion_has_its_traffic_and_survives_every_loss_that_it_should() {
    for line in include_str!("local.csv").lines().skip(1) {
        let [from, planned, to, read, written, survived] = line.split(',').collect::<Vec<_>>()[..] else { panic!() };
        let (old, to): (_, Scheme) = (code(from, planned), to.parse().unwrap());
        let outcome = step(&old, to);
        assert_eq!([outcome.read, outcome.written], [read, written].map(|shards| shards.parse().unwrap()), "{line}");
        assert_eq!(bounds::least(old.scheme(), to), None);

        let stripe = &outcome.stripes[0];
        assert!(stripe.assert_tolerance(10_000) > 0);
        let (good, bad): (Vec<_>, Vec<_>) =
            losses(to.n(), to.tolerance() + 1).partition(|lost| stripe.code.survives(lost));
        assert_eq!(good.len().to_string(), survived, "{line}");
        assert!(good.iter().step_by(7).all(|lost| stripe.survives(lost)));
        assert!(!bad.iter().step_by(7).any(|lost| stripe.survives(lost)));
    }
}

#[test]
fn wide_and_piggybacked_ones_survive_any_g_plus_1_losses_too() {
    for (from, to) in
        [("5+5", "10+2+4"), ("10+2+4", "10+5+4"), ("4+1", "8+4+2"), ("6+2+1", "12+4+3"), ("14+4", "28+2+3")]
    {
        let old = code(from, to);
        let (written, outcome) =
            (Stored::random(&old, 1, &mut StdRng::seed_from_u64(1)), step(&old, to.parse().unwrap()));
        assert!(written.assert_tolerance(50_000) > 0 && outcome.stripes[0].assert_tolerance(50_000) > 0);
    }
}

#[test]
fn a_shard_that_is_alone_in_its_run_is_rebuilt_from_that_run() {
    for code in [
        code("12+2+2", "24+4+2"),
        code("12+2+2", "12+2+3"),
        step(&code("6+2", "12+2+2"), "12+2+2".parse().unwrap()).stripes[0].code.clone(),
    ] {
        let mut stripe = Stored::random(&code, 2, &mut StdRng::seed_from_u64(1));
        for shard in 0..16 {
            stripe.missing = vec![shard];
            let outcome = run(&[stripe.clone()], code.scheme(), Method::Optimal);
            assert_eq!((outcome.read, &outcome.stripes[0].code), (if shard < 14 { 6 } else { 12 }.into(), &code));
        }
        // That holds even where the other run is past saving.
        let (wanted, lost) = ([Selection::whole(Slot { stripe: 0, shard: 0 }, code.alpha())], [0, 6, 7, 8, 9, 10]);
        assert_eq!(code.decoder(&wanted, &lost).unwrap().input_count(), 6 * code.alpha());
        assert!(!code.survives(&lost));
    }
}

#[test]
fn a_split_keeps_the_local_parities_and_a_short_stripe_has_fewer() {
    for (from, to, read, written) in [("24+4+2", "12+2+2", 14, 4), ("12+2+2", "6+3", 8, 4)] {
        let outcome = step(&code(from, from), to.parse().unwrap());
        assert_eq!([outcome.read, outcome.written], [read, written].map(Shards::from_integer), "{from}");
    }
    let wide: Scheme = "18+3+2".parse().unwrap();
    assert_eq!(
        [18, 12, 7, 6, 1].map(|k| wide.resized(k).unwrap().to_string()),
        ["18+3+2", "12+2+2", "7+2+2", "6+3", "1+3"]
    );
}
