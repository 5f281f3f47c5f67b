//! Every documented item of restripe-codes, with the type that it was released with.
#![allow(clippy::type_complexity, reason = "the types are the point")]

use std::{fmt::Debug, hash::Hash};

use restripe_codes::{flow::*, *};

type Answer<T> = Result<T, Error>;

fn is_value<T: Clone + Debug + Eq + Send + Sync>() {}
fn is_key<T: Clone + Debug + Eq + Hash + Send + Sync>() {}
fn is_small<T: Copy + Debug + Ord + Hash + Send + Sync>() {}

const _: fn() = || {
    let _: [usize; 2] = [MAX_ALPHA, MAX_SHARDS];
    let _ = (
        is_small::<Scheme>,
        is_small::<Slot>,
        is_small::<Reading>,
        is_key::<Code>,
        is_key::<Stripe>,
        is_key::<Selection>,
    );
    let _ =
        (is_key::<Method>, is_key::<Family>, is_value::<Plan>, is_value::<Recipe>, is_value::<Term>, is_value::<Error>);
    let _ =
        ([Family::Power, Family::Cauchy], [Method::Optimal, Method::WholeShards, Method::Reencode, Method::default()]);
    let _ = [Reading::Nothing, Reading::Parities, Reading::Piggybacks, Reading::Data, Reading::Decode];

    let _: fn(Scheme, Scheme) -> Shards = bounds::reencode;
    let _: [fn(Scheme, Scheme) -> Option<Shards>; 3] = [bounds::bandwidth, bounds::split, bounds::access];
    let _: fn(usize, usize) -> Answer<Scheme> = Scheme::new;
    let _: [fn(Scheme) -> usize; 3] = [Scheme::k, Scheme::r, Scheme::n];
    let _: fn(&str) -> Answer<Vec<Scheme>> = Scheme::parse_list;
    let _: (fn(usize, usize) -> Family, fn(Family) -> &'static str) = (Family::best, Family::name);

    let _: (fn(&Code) -> Vec<u8>, fn(&[u8]) -> Answer<Code>) = (Code::to_bytes, Code::from_bytes);
    let _: [fn(&Code) -> usize; 3] = [Code::k, Code::r, Code::alpha];
    let _: (fn(&Code) -> Scheme, fn(&Code) -> Family, fn(&Code) -> &[usize]) =
        (Code::scheme, Code::family, Code::ladder);
    let _: (fn(&Code) -> Vec<Vec<u8>>, fn(&Code) -> Recipe) = (Code::matrix, Code::encoder);
    let _: fn(&Code, &[Selection], &[usize]) -> Answer<Recipe> = Code::decoder;
    let _: fn(&Code, usize, &[&[Fingerprint]]) -> Vec<Fingerprint> = Code::parity_fingerprints;
    let _: (fn([u8; 16]) -> Fingerprint, fn(&[u8]) -> Fingerprint) = (Fingerprint, Fingerprint::of);
    let _: (fn() -> Fingerprinter, fn(&mut Fingerprinter, &[u8])) = (Fingerprinter::default, Fingerprinter::update);
    let _: fn(&Fingerprinter) -> Fingerprint = Fingerprinter::finish;

    let _: (fn(Scheme, &[Scheme]) -> Answer<Plan>, fn(Scheme) -> Plan) = (Plan::new, Plan::pairs);
    let _: (fn(&Plan) -> Scheme, fn(&Plan) -> &[Scheme], fn(&Plan) -> Code) =
        (Plan::written, Plan::targets, Plan::code);
    let _: [fn(&Plan) -> usize; 2] = [Plan::alpha, Plan::group_width];
    let _: fn(&Plan, &[Scheme], Method) -> Answer<Vec<Step>> = Plan::steps;
    let _: fn(Step) -> (Scheme, Scheme, Vec<Code>, Conversion) = |step| (step.from, step.to, step.old, step.conversion);
    let _: (fn(&Step, Method) -> Answer<Step>, fn(&Step, Slot) -> Shards) = (Step::by, Step::beta);
    let _: [fn(&Step) -> Shards; 4] = [Step::read, Step::written, Step::traffic, Step::direct_traffic];

    let _: (fn(Code) -> Stripe, fn(&Stripe) -> &Code) = (Stripe::whole, Stripe::code);
    let _: (fn(Stripe, Vec<usize>) -> Stripe, fn(Stripe, Vec<u64>) -> Stripe) = (Stripe::without, Stripe::with_lengths);
    let _: fn(&[Stripe], &[Vec<Slot>], usize, Method) -> Answer<Conversion> = convert;
    let _: fn(Conversion) -> (Vec<NewStripe>, Recipe, Vec<Reading>) = |own| (own.stripes, own.recipe, own.readings);
    let _: fn(NewStripe) -> (Code, Vec<Slot>, Option<usize>) = |new| (new.code, new.members, new.keeps_parities_of);
    let _: fn(&[usize], usize) -> Vec<Vec<Slot>> = regroup;
    let _: Vec<Vec<Slot>> = regroup_apart(&[4, 4], 8, |slots: &[Slot]| slots.len());

    let _ =
        (Selection { slot: Slot { stripe: 0, shard: 0 }, subsymbols: vec![0] }, Term { input: 0, coefficient: 1_u8 });
    let _: fn(Slot, usize) -> Selection = Selection::whole;
    let _: [fn(&Recipe) -> &[Selection]; 2] = [Recipe::reads, Recipe::writes];
    let _: (fn(&Recipe) -> &[Vec<Term>], fn(&Recipe) -> usize) = (Recipe::rows, Recipe::input_count);
    let _: (fn(&Recipe) -> Vec<Recipe>, fn() -> Recipe) = (Recipe::parts, Recipe::default);
    let _: (fn() -> Vec<Kernel>, fn() -> Kernel, fn(Kernel) -> &'static str) =
        (Kernel::available, Kernel::best, Kernel::name);
    let _: (fn(&[Vec<Term>]) -> Program, fn(&[Vec<Term>], Kernel) -> Program) = (Program::new, Program::with_kernel);
    let _: fn(&Program, &[&[u8]], &mut [&mut [u8]]) = Program::run;

    let _: fn(Scheme, Scheme) -> Option<Model> = Model::new;
    let _: [fn(&Model) -> usize; 2] = [Model::stripes, Model::new_nodes];
    let _: (fn(&Model, &[Shards]) -> Sink, fn(&Model, &[Shards]) -> bool) = (Model::weakest_sink, Model::is_feasible);
    let _: [fn(&Model) -> Answer<Optimum>; 2] = [Model::least_traffic, Model::least_uniform_traffic];
    let _: fn(Optimum) -> [f64; 3] = |best| [best.data_beta, best.parity_beta, best.traffic];
    let _: fn(Sink) -> (usize, Vec<usize>, Shards) = |sink| (sink.new_nodes, sink.left_out, sink.flow);

    let _: [Box<dyn std::error::Error + Send + Sync>; 9] = [
        Error::Unreadable(String::new()),
        Error::Ambiguous { text: String::new(), readings: String::new() },
        Error::Empty { k: 0, r: 0 },
        Error::TooWide { k: 0, r: 0 },
        Error::AlphaTooLarge { alpha: 0_u64 },
        Error::PlanTooLong { count: 0, limit: 0 },
        Error::TooManyLost { scheme: "4+1".parse().unwrap(), lost: 0 },
        Error::Unsolvable,
        Error::Malformed(""),
    ]
    .map(Into::into);
};

#[test]
fn two_stripes_are_encoded_and_merged() {
    let (from, to): (Scheme, Scheme) = ("4+1".parse().unwrap(), "8+2".parse().unwrap());
    let plan = Plan::new(from, &[to]).unwrap();
    let data: Vec<Vec<u8>> = (1..=8).map(|seed| vec![seed, 2 * seed, 3, 4]).collect();
    let encode = |code: &Code, data: &[Vec<u8>]| code.encoder().apply(|slot| &data[slot.shard], plan.alpha());
    let old: Vec<Vec<Vec<u8>>> = data.chunks(4).map(|data| [data, &encode(&plan.code(), data)].concat()).collect();

    let step = plan.steps(&[to], Method::Optimal).unwrap().remove(0);
    assert_eq!(
        (step.traffic(), bounds::bandwidth(from, to), to.to_string()),
        (8.into(), Some(8.into()), "8+2".to_owned())
    );
    let merged = step.conversion.recipe.apply(|slot| &old[slot.stripe][slot.shard], plan.alpha());
    assert_eq!(merged, encode(&step.conversion.stripes[0].code, &data));
}
