//! Conversions of real objects: unplanned, uneven, crowded and half done.

use std::collections::BTreeMap;

use restripe_client::Route;

use crate::support::*;

#[tokio::test]
async fn an_unplanned_raise_names_the_plan_that_would_have_saved_traffic() {
    let cluster = Cluster::of(16).await;
    cluster.put("x", 12 * 10_000, "6+2", 10_000).await;
    assert!(cluster.run("convert x --to 12+4 --dry-run").text().contains("put --plan 12+4"));
    let job = cluster.convert("x", to("12+4")).await;
    let conversion = job.conversion.unwrap();
    assert_eq!((job.traffic.read_bytes, conversion.better_plan_saves_bytes), (120_000, 20_000));
    assert_eq!(conversion.readings, BTreeMap::from([("unplanned_raise".to_owned(), 2)]));
}

#[tokio::test]
async fn stripes_that_share_nodes_merge_by_moving_the_fewest_shards() {
    let mut cluster = Cluster::of(6).await;
    let mut objects = Vec::new();
    for key in ["a", "b"] {
        objects.push((key, cluster.put(key, 8 * 10_000, "4+2", 10_000).await));
    }
    for _ in 0..4 {
        cluster.add_node("").await;
    }
    for ((key, bytes), route) in objects.into_iter().zip(ROUTES) {
        let job = cluster.convert(key, to("8+2").route(route)).await;
        let moved = if route == Route::Direct { 0 } else { 60_000 };
        assert_eq!((job.traffic.relocated_bytes, job.traffic.read_bytes + job.traffic.written_bytes), (40_000, moved));
        cluster.audit(key, &bytes).await;
    }
}

#[tokio::test]
async fn an_unplanned_merge_finds_partners_on_other_nodes() {
    let cluster = Cluster::of(10).await;
    // Planned for nothing wider, so each group is one stripe.
    let bytes = cluster.put("x", 16 * 4 * 1000, "4+2,4+1", 1000).await;
    assert_eq!(cluster.convert("x", to("8+2")).await.traffic.relocated_bytes, 0);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn short_stripes_and_unequal_shards_convert_and_never_cost_more_than_reencoding() {
    let (cluster, bytes) = (Cluster::of(14).await, random_bytes(100_001, 1));
    // A stream's last group has shorter shards than the others.
    cluster.client.put_stream("x", &bytes[..], &written_at("3+2,6+3", 4500)).await.unwrap();
    for (step, target) in ["7+2", "5+3", "11+3", "2+1", "1+2", "9+5", "3+2"].into_iter().enumerate() {
        let job = cluster.convert("x", to(target).route(ROUTES[step % 2])).await;
        assert!(
            job.traffic.read_bytes + job.traffic.written_bytes <= job.conversion.unwrap().reencode_bytes,
            "{target}"
        );
        let layout = cluster.client.stat("x").await.unwrap();
        assert!(layout.stripes.iter().filter(|stripe| stripe.code != target).count() <= 1, "{target}");
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn merges_past_the_power_table_survive_any_r_losses() {
    let mut cluster = Cluster::of(32).await;
    for (from, target, width) in [("5+5", "10+5", 10), ("14+4", "28+4", 28)] {
        let bytes = cluster.put("x", width * 1000, from, 1000).await;
        let job = cluster.convert("x", to(target)).await;
        assert_eq!(Some(job.traffic.read_bytes + job.traffic.written_bytes), job.conversion.unwrap().bound_bytes);
        cluster.audit_alone("x", &bytes).await;
        let stripe = cluster.stripes("x").await.remove(0);
        cluster.kill(stripe.iter().step_by(2).take(code(target).r()));
        cluster.assert_reads("x", &bytes).await;
        cluster.revive_nodes().await;
    }
}

#[tokio::test]
async fn zones_hold_at_most_r_shards_through_conversion_repair_and_drain() {
    let mut cluster = Setup { nodes: 18, zones: 6, ..Setup::default() }.start().await;
    let bytes = cluster.put("x", 32 * 1000, "4+2,8+2", 1000).await;
    let check = async |cluster: &Cluster| {
        let zones: BTreeMap<_, _> =
            cluster.client.status().await.unwrap().nodes.into_iter().map(|node| (node.address, node.zone)).collect();
        for stripe in cluster.stripes("x").await {
            let load = |zone: &String| stripe.iter().filter(|shard| zones[&shard.address] == *zone).count();
            assert!(zones.values().all(|zone| load(zone) <= 2));
        }
    };
    check(&cluster).await;
    assert_eq!(cluster.convert("x", to("8+2")).await.traffic.relocated_bytes, 0);
    check(&cluster).await;
    let stripe = cluster.stripes("x").await.remove(0);
    cluster.kill(&stripe[..1]);
    cluster.repair().await;
    cluster.finish(cluster.client.drain(&stripe[1].address, None)).await.unwrap();
    cluster.convert("x", to("7+2")).await;
    check(&cluster).await;
    cluster.revive_nodes().await;
    cluster.nodes.iter_mut().step_by(6).for_each(|node| node.process.kill());
    cluster.assert_reads("x", &bytes).await;
}
