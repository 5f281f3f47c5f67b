//! The documented items that the second release added to restripe-codes, with their types.
#![allow(clippy::type_complexity, reason = "the types are the point")]

use restripe_codes::*;

const _: fn() = || {
    let _: [fn(Scheme) -> usize; 2] = [Scheme::locals, Scheme::tolerance];
    let _: fn(Scheme, &[Scheme]) -> Result<Plan, Error> = Plan::cheapest;
    let _: fn(&Plan) -> Option<Scheme> = Plan::split;
    let _: fn(&Code, &[usize]) -> bool = Code::survives;
    let _: fn(Scheme, Scheme) -> Option<Shards> = bounds::least;
    let _: fn(&[Stripe], &[Vec<Slot>], Scheme, Method) -> Result<Conversion, Error> = convert_to;
};

#[test]
fn local_parities_and_splits_are_planned() {
    let [narrow, local, wide, half] = ["6+3", "12+2+2", "12+2", "6+1"].map(|text| text.parse::<Scheme>().unwrap());
    assert_eq!((local.locals(), local.tolerance()), (2, 3));
    let step = Plan::new(narrow, &[local]).unwrap().steps(&[local], Method::Optimal).unwrap().remove(0);
    assert_eq!((step.read(), step.written()), (4.into(), 2.into()));
    assert!(step.conversion.stripes[0].code.survives(&[0, 1, 2]));
    assert_eq!(Plan::cheapest(wide, &[half]).unwrap().split(), Some(half));
}
