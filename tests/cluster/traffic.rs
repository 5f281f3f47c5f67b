//! Real network bytes, counted by relays that stand before the nodes.

use std::collections::BTreeMap;

use restripe_client::{Job, Method, Role, Route, Scheme};
use restripe_codes::{Plan, Shards};

use crate::support::*;

type Wire = BTreeMap<String, [u64; 2]>;

async fn relayed(nodes: usize) -> Cluster {
    Setup { nodes, relays: true, ..Setup::default() }.start().await
}

async fn measure(cluster: &Cluster, options: restripe_client::ConvertOptions) -> (Job, Wire) {
    cluster.take_wire();
    (cluster.convert("x", options).await, cluster.take_wire())
}

fn total(wire: &Wire) -> u64 {
    wire.values().flatten().sum()
}

fn payload(job: &Job) -> u64 {
    job.traffic.read_bytes + job.traffic.written_bytes
}

#[track_caller]
fn assert_within_2_percent(counted: u64, least: u64) {
    assert!((least..=least + least / 50).contains(&counted), "{counted} bytes against {least}");
}

#[tokio::test]
async fn a_merge_puts_the_bound_on_the_wire_and_each_node_sends_its_beta() {
    let (cluster, shard) = (relayed(16).await, MIB as u64);
    // The code, its target, the data shards, the bound, and β in half shards for a data node and an old parity.
    for (from, target, width, bound, data_beta, parity_beta) in
        [("4+1", "8+2", 8, 8, 1, 2), ("6+3", "12+3", 12, 9, 0, 2), ("6+2", "12+4", 12, 14, 1, 2)]
    {
        let bytes = cluster.put("x", width * MIB, &format!("{from},{target}"), MIB).await;
        let before = cluster.stripes("x").await.concat();
        let (job, wire) = measure(&cluster, to(target)).await;
        let after = cluster.stripes("x").await.concat();
        assert_within_2_percent(total(&wire), bound * shard);
        assert_eq!((payload(&job), job.conversion.unwrap().bound_bytes), (bound * shard, Some(bound * shard)));
        assert_within_2_percent(total(&wire), job.traffic.wire_bytes - 4096);

        for (address, [sent, received]) in wire {
            let beta = |role| if role == Role::Data { data_beta } else { parity_beta };
            let pulled: u64 =
                before.iter().filter(|old| old.address == address).map(|old| beta(old.role) * shard / 2).sum();
            let pushed =
                after.iter().filter(|new| new.address == address && new.role == Role::Parity).count() as u64 * shard;
            assert!(sent >= pulled && sent - pulled < shard / 50, "{from}: sent {sent} for {pulled}");
            assert!(received >= pushed && received - pushed < shard / 50, "{from}: received {received} for {pushed}");
        }
        let data =
            |shards: Vec<restripe_client::ShardInfo>| shards.into_iter().filter(|shard| shard.role == Role::Data);
        assert!(data(before).eq(data(after)), "data shards were rewritten");
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn the_baselines_move_what_they_should() {
    let cluster = relayed(10).await;
    for (target, method, shards) in
        [("8+2", Method::Reencode, 10), ("8+2", Method::WholeShards, 10), ("8+1", Method::WholeShards, 3)]
    {
        let bytes = cluster.put("x", 8 * MIB, "4+1,8+2", MIB).await;
        let (_, wire) = measure(&cluster, to(target).method(method)).await;
        assert_within_2_percent(total(&wire), shards * MIB as u64);
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn the_direct_route_goes_below_the_bound() {
    let cluster = relayed(24).await;
    let bytes = cluster.put("x", 8 * MIB, "4+1,8+2", MIB).await;
    let (job, wire) = measure(&cluster, to("8+2").route(Route::Direct)).await;
    assert_eq!(payload(&job), 5 * MIB as u64);
    assert_within_2_percent(total(&wire), 5 * MIB as u64);
    cluster.audit_alone("x", &bytes).await;

    for (codes, width) in [("6+3,12+3", 12), ("10+4,20+4", 20), ("3+3,9+3", 9), ("2+3,12+3", 12)] {
        let bytes = cluster.put("x", width * 4 * MIB, codes, 4 * MIB).await;
        let (job, wire) = measure(&cluster, to(codes.split_once(',').unwrap().1).route(Route::Direct)).await;
        assert_eq!((payload(&job), job.traffic.relocated_bytes), (0, 0));
        assert!(
            job.traffic.wire_bytes < bytes.len() as u64 / 1000 && total(&wire) < bytes.len() as u64 / 500,
            "{wire:?}"
        );
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn every_worked_conversion_holds_on_the_wire() {
    // 52 nodes are the fewest for 48+4, and leave 60 data shards room to find partners.
    let cluster = relayed(64).await;
    for row in include_str!("../../codes/tests/codes/conversions.csv").lines().skip(1) {
        let [history, parities, target, _, _, _, _, read, written, _, reencode] =
            row.split(',').collect::<Vec<_>>()[..]
        else {
            panic!("{row}")
        };
        let route: Vec<Scheme> = history.split(' ').chain([target]).map(code).collect();
        // The widths are planned at no higher r than the row allows.
        let widths = route[1..].iter().map(|step| Scheme::new(step.k(), route[0].r()).unwrap());
        let rungs = parities.split_whitespace().map(|r| Scheme::new(route[0].k(), r.parse().unwrap()).unwrap());
        let plan = Plan::new(route[0], &widths.chain(rungs).collect::<Vec<_>>()).unwrap();
        let codes = [&[route[0]], plan.targets()].concat().iter().map(Scheme::to_string).collect::<Vec<_>>().join(",");
        let in_bytes = |shards: &str| (shards.parse::<Shards>().unwrap() * 240 * KIB as u64).to_integer();

        for by in ROUTES {
            let bytes = cluster.put("x", plan.group_width() * 240 * KIB, &codes, 240 * KIB).await;
            for step in &route[1..route.len() - 1] {
                cluster.convert("x", to(&step.to_string())).await;
            }
            let copies = cluster.copy_files();
            let (job, wire) = measure(&cluster, to(target).route(by)).await;
            let (traffic, planned) = (&job.traffic, in_bytes(read) + in_bytes(written));
            match by {
                Route::Coordinator => {
                    assert_eq!([traffic.read_bytes, traffic.written_bytes], [read, written].map(in_bytes), "{row}")
                }
                _ => assert!(payload(&job) <= planned, "{row}"),
            }
            assert_eq!(
                (traffic.relocated_bytes, job.conversion.as_ref().unwrap().reencode_bytes),
                (0, in_bytes(reencode)),
                "{row}"
            );
            // The coordinator's probes of 64 nodes pass the relays too.
            let beyond_payload = total(&wire).checked_sub(payload(&job));
            let allowed = in_bytes("3/4") + cluster.copied_since(&copies);
            assert!(beyond_payload.is_some_and(|bytes| bytes < allowed), "{row}: {beyond_payload:?}");
            cluster.audit_alone("x", &bytes).await;
        }
    }
}

#[tokio::test]
async fn every_conversion_with_local_parities_holds_on_the_wire() {
    let (cluster, shard) = (relayed(30).await, 240 * KIB);
    for row in include_str!("../../codes/tests/codes/local.csv").lines().skip(1) {
        let [from, planned, target, read, written, _] = row.split(',').collect::<Vec<_>>()[..] else { panic!("{row}") };
        let in_bytes = |shards: &str| (shards.parse::<Shards>().unwrap() * shard as u64).to_integer();
        for by in ROUTES {
            let bytes = cluster.put("x", code(target).k() * shard, &format!("{from},{planned}"), shard).await;
            let copies = cluster.copy_files();
            let (job, wire) = measure(&cluster, to(target).route(by)).await;
            let counted = [job.traffic.read_bytes, job.traffic.written_bytes];
            match by {
                Route::Coordinator => assert_eq!(counted, [read, written].map(in_bytes), "{row}"),
                _ => assert!(payload(&job) <= in_bytes(read) + in_bytes(written), "{row}"),
            }
            // Planned for a plain merge, both first parities are on one node, where they cannot stay.
            let relocated = if planned == target { 0 } else { shard as u64 };
            assert_eq!(job.traffic.relocated_bytes, relocated, "{row}");
            assert!(
                total(&wire) - payload(&job) - relocated < in_bytes("3/4") + cluster.copied_since(&copies),
                "{row}"
            );
            cluster.audit_alone("x", &bytes).await;
        }
    }
}

#[tokio::test]
async fn a_planned_split_that_lowers_r_is_at_its_bound() {
    let (cluster, shard) = (relayed(16).await, 1200 * KIB as u64);
    for (from, target, thirds_read, written) in [("12+2", "6+1", 16, 2), ("12+4", "6+2", 20, 4)] {
        let bytes = cluster.put("x", 12 * shard as usize, &format!("{from},{target}"), shard as usize).await;
        let (job, wire) = measure(&cluster, to(target)).await;
        assert_eq!([job.traffic.read_bytes, job.traffic.written_bytes], [thirds_read * shard / 3, written * shard]);
        assert_within_2_percent(total(&wire), job.conversion.unwrap().bound_bytes.unwrap());
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn the_direct_route_makes_a_parity_where_its_inputs_lie() {
    let (cluster, shard) = (relayed(30).await, 240 * KIB);
    for (from, target, moved) in [
        ("6+3", "12+2+2", 0),
        ("6+3", "24+4+2", 0),
        ("3x", "6+2", 0),
        ("3x", "6+3", 1),
        ("3x", "10+4", 2),
        ("2x", "4+2", 1),
        ("6+2", "12+4", 9),
    ] {
        let bytes = cluster.put("x", code(target).k() * shard, &format!("{from},{target}"), shard).await;
        let (job, wire) = measure(&cluster, to(target).route(Route::Direct)).await;
        assert_eq!((payload(&job), job.traffic.relocated_bytes), ((moved * shard) as u64, 0), "{from} to {target}");
        assert!(total(&wire) < ((moved + 1) * shard) as u64, "{from} to {target}");
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_local_parity_halves_what_a_read_and_a_repair_move() {
    let mut cluster = relayed(17).await;
    for (codes, needed) in [("12+2+2,12+2+2", 6), ("6+3,12+2+2", 6), ("6+3,12+3", 12)] {
        let bytes = cluster.put("x", 12 * MIB, codes, MIB).await;
        cluster.convert("x", to(codes.split_once(',').unwrap().1)).await;
        cluster.kill(&cluster.stripes("x").await[0][7..8]);
        cluster.settle().await;
        cluster.take_wire();
        let lost = 7 * MIB as u64..8 * MIB as u64;
        assert!(cluster.client.get_bytes("x", lost).await.unwrap() == bytes[7 * MIB..8 * MIB]);
        assert_within_2_percent(total(&cluster.take_wire()), needed * MIB as u64);
        assert_eq!(payload(&cluster.repair().await), needed * MIB as u64);
        assert_within_2_percent(total(&cluster.take_wire()), needed * MIB as u64);
        cluster.audit("x", &bytes).await;
        cluster.revive_nodes().await;
    }
}

#[tokio::test]
async fn every_step_of_a_planned_chain_is_at_the_bound() {
    let (cluster, shard) = (relayed(28).await, 1200 * KIB);
    let bytes = cluster.put("x", 24 * shard, "6+2,12+3,24+4", shard).await;
    for (target, shards) in [("12+3", 2 * 11), ("24+4", 16)] {
        let (job, wire) = measure(&cluster, to(target)).await;
        assert_within_2_percent(total(&wire), (shards * shard) as u64);
        assert_eq!(
            (job.conversion.unwrap().bound_bytes, job.traffic.relocated_bytes),
            (Some((shards * shard) as u64), 0)
        );
    }
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_scrub_moves_almost_nothing_and_a_ranged_read_little() {
    let cluster = relayed(6).await;
    let bytes = cluster.put("x", 16 * MIB, "4+2", 2 * MIB).await;
    cluster.take_wire();
    assert_eq!(cluster.finish(cluster.client.scrub(None)).await.unwrap().upkeep.checked_shards, 12);
    assert_eq!(cluster.client.get_bytes("x", 5_000_000..5_000_100).await.unwrap(), bytes[5_000_000..5_000_100]);
    assert!(total(&cluster.take_wire()) < 100_000);
}

#[tokio::test]
async fn the_trace_adds_up_to_the_report() {
    let cluster = Cluster::of(10).await;
    cluster.put("x", MIB, "4+1,8+2", 32 * KIB).await;
    let report = cluster.run("convert x --to 8+2 --trace trace.jsonl").json();
    let text = std::fs::read_to_string(cluster.path("trace.jsonl")).unwrap();
    let events: Vec<serde_json::Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().all(|event| event["conversion_id"] == report["id"]));
    for field in ["read_bytes", "written_bytes", "wire_bytes"] {
        assert_eq!(events.iter().filter_map(|event| event[field].as_u64()).sum::<u64>(), report[field], "{field}");
    }
    assert_eq!((&report["read_bytes"], &report["written_bytes"]), (&(768 * KIB).into(), &(256 * KIB).into()));
}
