use proptest::{prelude::*, test_runner::RngSeed};
use restripe_codes::*;

use crate::stored::scheme;

#[test]
fn every_spelling_of_a_code_is_read() {
    for text in [
        "6+3",
        "6 + 3",
        " 6+3\n",
        "RS-6-3",
        "rs(6+3)",
        "k=6,m=3",
        "n=9,k=6",
        "K = 6, R = 3",
        "k=6 m=3",
        "EC 6+3",
        "RS-6-3-1024k",
        "RS-LEGACY-6-3-1024k",
        "6+1+2",
    ] {
        assert_eq!(text.parse(), Ok(scheme(6, 3)), "{text}");
    }
    let (copies, local) = (scheme(1, 2), Scheme::local(12, 2, 2).unwrap());
    let list = Scheme::parse_list("3x, 3 X,3×,XOR-2-1-1024k,12+2+2, 12 + 2 + 2;LRC-12-2-2,lrc(12+2+2)").unwrap();
    assert_eq!(list, [copies, copies, copies, scheme(2, 1), local, local, local, local]);
    let list = Scheme::parse_list("8+2, k=12,m=3,RS-16-3;n=28,k=24").unwrap();
    assert_eq!(list, [scheme(8, 2), scheme(12, 3), scheme(16, 3), scheme(24, 4)]);
}

#[test]
fn a_bare_pair_is_refused_with_both_readings() {
    for (text, readings) in [("9,6", ["9+6", "6+3"]), ("(6,3)", ["6+3", "3+3"]), ("RS(14,10)", ["14+10", "10+4"])] {
        for error in [text.parse::<Scheme>().unwrap_err(), Scheme::parse_list(text).unwrap_err()] {
            assert!(readings.iter().all(|reading| error.to_string().contains(reading)), "{error}");
        }
    }
}

#[test]
fn impossible_codes_and_plans_are_refused() {
    assert_eq!("0+2".parse::<Scheme>(), Err(Error::Empty { k: 0, r: 2 }));
    assert_eq!("n=6,k=6".parse::<Scheme>(), Err(Error::Empty { k: 6, r: 0 }));
    assert_eq!("250+6".parse::<Scheme>(), Err(Error::TooWide { k: 250, r: 6 }));
    for text in [
        "",
        "6",
        "6+",
        "-6+3",
        "6++3",
        "6+3+1+1",
        "6+3+",
        "RS-6-3-2",
        "LRC(12,2,2)",
        "lrc-12-2",
        "x",
        "6.0+3",
        "n=3,k=6",
        "k=6,k=3",
        "99999999999999999999+1",
    ] {
        assert!(matches!(text.parse::<Scheme>(), Err(Error::Unreadable(_))), "{text}");
    }
    for (text, cause) in
        [("12+5+2", "divide"), ("12+0+2", "at least"), ("12+2+0", "at least"), ("250+5+2", "255"), ("1x", "1 parity")]
    {
        assert!(text.parse::<Scheme>().unwrap_err().to_string().contains(cause), "{text}");
    }
    let targets = [scheme(8, 3), scheme(8, 5), scheme(8, 7)];
    assert_eq!(Plan::new(scheme(4, 1), &targets), Err(Error::AlphaTooLarge { alpha: 105 }));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

    #[test]
    fn whatever_parses_prints_back_the_same(text in "(rs|RS-|k=|\\(|é)?[0-9]{0,3}[-+,= mnk]{0,3}[0-9]{0,3}\\)?\\PC?") {
        for parsed in Scheme::parse_list(&text).into_iter().flatten().chain(text.parse().ok()) {
            prop_assert_eq!(parsed.to_string().parse(), Ok(parsed));
        }
    }

    #[test]
    fn a_damaged_code_is_refused_or_usable(place in 0usize..200, value: u8, cut in 0usize..3, kind in 0usize..3) {
        let codes = Scheme::parse_list(["4+1,4+2,4+3", "4+2+1,4+3", "4+2,2+1"][kind]).unwrap();
        let mut bytes = Plan::cheapest(codes[0], &codes[1..]).unwrap().code().to_bytes();
        let place = place % bytes.len();
        bytes[place] = value;
        match Code::from_bytes(&bytes[..bytes.len() - cut]) {
            Ok(code) => prop_assert_eq!(code.matrix().len(), code.r() * code.alpha()),
            Err(error) => prop_assert!(!error.to_string().is_empty()),
        }
    }
}
