//! Seeded random histories of put, overwrite, convert, delete and node loss, against a model in memory.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use restripe_client::{Route, Scheme};

use crate::support::*;

fn any_code(rng: &mut StdRng) -> Scheme {
    let (locals, run, globals) = (rng.random_range(2..=3), rng.random_range(1..=3), rng.random_range(1..=2));
    match rng.random_range(0..3) {
        0 => Scheme::local(locals * run.min(8 / locals), locals, globals).unwrap(),
        _ => Scheme::new(rng.random_range(1..=8), rng.random_range(1..=4)).unwrap(),
    }
}

async fn convert_and_measure(cluster: &Cluster, key: &str, target: Scheme, route: Route) {
    let options = to(&target.to_string());
    let through_coordinator = cluster.convert(key, options.clone().dry_run(true)).await.traffic;
    let (copies, _) = (cluster.copy_files(), cluster.take_wire());
    let job = cluster.convert(key, options.route(route)).await;
    let wire: u64 = cluster.take_wire().values().flatten().sum();
    let (moved, conversion) = (job.traffic.read_bytes + job.traffic.written_bytes, job.conversion.unwrap());
    let foretold = through_coordinator.read_bytes + through_coordinator.written_bytes;
    assert_eq!(moved, conversion.planned_bytes);
    assert!(moved <= conversion.reencode_bytes && wire >= moved + job.traffic.relocated_bytes);
    assert!(
        wire < job.traffic.wire_bytes + cluster.copied_since(&copies) + 100_000,
        "the relays saw {wire}, and the report {}",
        job.traffic.wire_bytes
    );
    assert!(moved == foretold || (route == Route::Direct && moved < foretold), "{moved} against {foretold}");
}

#[tokio::test]
async fn random_histories_agree_with_the_model() {
    let mut cluster = Setup { nodes: 14, relays: true, ..Setup::default() }.start().await;
    let mut model: BTreeMap<String, Vec<u8>> = BTreeMap::new();
    for (seed, mut rng) in (0..6).map(|seed| (seed, StdRng::seed_from_u64(seed))) {
        for step in 0..25 {
            let known = model.keys().choose(&mut rng).cloned();
            match (rng.random_range(0..12), known) {
                (0..3, _) | (_, None) => {
                    let (key, bytes) = (
                        format!("k{}", rng.random_range(0..3)),
                        random_bytes(rng.random_range(0..120_000), rng.random()),
                    );
                    let codes = (0..rng.random_range(1..=3))
                        .map(|_| any_code(&mut rng).to_string())
                        .collect::<Vec<_>>()
                        .join(",");
                    // Chance alone would hardly ever plan a split that lowers r.
                    let codes = if step % 5 == 0 { ["8+2,4+1", "6+3,3+2"][step % 2].to_owned() } else { codes };
                    println!("seed {seed}, step {step}: put {key}, {} bytes at {codes}", bytes.len());
                    let options = written_at(&codes, rng.random_range(3000..40_000));
                    match rng.random() {
                        true => cluster.client.put_bytes(&key, bytes.clone(), &options).await.unwrap(),
                        false => cluster.client.put_stream(&key, &bytes[..], &options).await.unwrap(),
                    };
                    model.insert(key, bytes);
                }
                (3, Some(key)) => {
                    cluster.client.delete(&key).await.unwrap();
                    model.remove(&key);
                }
                (4, _) => {
                    cluster.nodes[rng.random_range(0..14)].process.kill();
                    for (key, bytes) in &model {
                        cluster.assert_reads(key, bytes).await;
                    }
                    cluster.repair().await;
                    cluster.revive_nodes().await;
                }
                (_, Some(key)) => {
                    let planned = cluster.client.find(&key).await.unwrap().plan.targets()[0];
                    let target = if rng.random_ratio(1, 3) { planned } else { any_code(&mut rng) };
                    let target = if target.n() < 14 { target } else { code("8+4") };
                    let route = ROUTES[rng.random_range(0..2)];
                    println!("seed {seed}, step {step}: convert {key} to {target} by {route:?}");
                    convert_and_measure(&cluster, &key, target, route).await;
                }
            }
            let mut shards = 0;
            for (key, bytes) in &model {
                shards += cluster.audit(key, bytes).await;
            }
            eventually("the garbage is gone", async || cluster.files().len() == shards).await;
        }
    }
}
