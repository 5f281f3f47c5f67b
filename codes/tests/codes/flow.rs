use restripe_codes::{flow::Model, *};

use crate::stored::scheme;

fn sweep() -> impl Iterator<Item = (Scheme, Scheme)> {
    let shapes = [1, 2, 4, 5, 9].into_iter().flat_map(|k| (1..=3).map(move |stripes| (k, stripes)));
    shapes.flat_map(|(k, s)| (1..=4).flat_map(move |r| (1..=6).map(move |new_r| (scheme(k, r), scheme(k * s, new_r)))))
}

fn float(shards: Shards) -> f64 {
    *shards.numer() as f64 / *shards.denom() as f64
}

#[test]
fn the_linear_program_gives_the_closed_form() {
    for (from, to) in sweep().chain([(scheme(75, 2), scheme(150, 4)), (scheme(75, 4), scheme(150, 4))]) {
        let optimum = Model::new(from, to).unwrap().least_traffic().unwrap();
        assert!((optimum.traffic - float(bounds::bandwidth(from, to).unwrap())).abs() < 1e-6, "{from} to {to}");
    }
}

#[test]
fn each_plans_beta_is_feasible_and_no_smaller_one_is() {
    for (from, to) in sweep() {
        let (model, plan) = (Model::new(from, to).unwrap(), Plan::new(from, &[to]).unwrap());
        let step = plan.steps(&[to], Method::Optimal).unwrap().remove(0);
        for stripe in 0..model.stripes() {
            let betas: Vec<Shards> = (0..from.n()).map(|shard| step.beta(Slot { stripe, shard })).collect();
            assert!(model.is_feasible(&betas), "{from} to {to}");
            for node in (0..from.n()).filter(|&node| betas[node] > 0.into()) {
                let mut smaller = betas.clone();
                smaller[node] -= Shards::new(1, 1000);
                assert!(!model.is_feasible(&smaller), "{from} to {to}, node {node}");
            }
        }
    }
}

#[test]
fn one_beta_for_all_nodes_costs_more() {
    let uniform = |from, to| Model::new(from, to).unwrap().least_uniform_traffic().unwrap().traffic;
    assert!((uniform(scheme(4, 1), scheme(8, 2)) - 26.0 / 3.0).abs() < 1e-9);
    for (from, to) in sweep().filter(|(from, to)| to.k() > from.k() && to.r() < from.k()) {
        assert!(uniform(from, to) > float(bounds::bandwidth(from, to).unwrap()) + 1e-6, "{from} to {to}");
    }
}

#[test]
fn the_binding_cut_swaps_data_nodes_for_new_ones() {
    let half = Shards::new(1, 2);
    let sink = Model::new(scheme(4, 1), scheme(8, 2)).unwrap().weakest_sink(&[half, half, half, half, 1.into()]);
    assert_eq!((sink.new_nodes, sink.left_out, sink.flow), (2, vec![0, 1, 4], 4.into()));
}
