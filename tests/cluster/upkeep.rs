//! Repair, scrub, drain, gc, and a status that tells the truth.

use crate::{
    conversion_faults::{flip_a_bit, remove, truncate, zero},
    support::*,
};

async fn health(cluster: &Cluster) -> (u64, u64) {
    let status = cluster.client.status().await.unwrap();
    (status.degraded_stripes, status.lost_stripes)
}

#[tokio::test]
async fn repair_restores_full_protection_and_a_second_finds_nothing() {
    let mut cluster = Cluster::of(12).await;
    let bytes = cluster.put("x", 8 * 10_000, "4+1,8+2", 10_000).await;
    cluster.convert("x", to("8+2")).await;
    let stripe = cluster.stripes("x").await.remove(0);
    cluster.kill([&stripe[0], &stripe[9]]);
    assert_eq!(health(&cluster).await, (1, 0));
    assert_eq!(cluster.run("repair").json()["rebuilt_shards"], 2);
    assert_eq!(health(&cluster).await, (0, 0));
    assert!(cluster.run("repair").text().contains("Nothing to repair"));
    cluster.audit("x", &bytes).await;

    cluster.kill(&stripe[1..3]);
    cluster.assert_reads("x", &bytes).await;
    cluster.kill(&stripe[3..4]);
    assert_eq!(health(&cluster).await, (0, 1));
    assert_eq!(cluster.client.status().await.unwrap().lost_keys, ["x"]);
    assert_eq!(cluster.run("repair").finish().status.code(), Some(1));
    cluster.revive_nodes().await;
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn the_most_endangered_stripes_are_repaired_first() {
    let cluster = Cluster::of(5).await;
    cluster.put("x", 40 * 2 * 4000, "2+3,2+1", 4000).await;
    let stripes = cluster.stripes("x").await;
    stripes.iter().map(|stripe| &stripe[0]).chain(&stripes[37][1..3]).for_each(|shard| remove(&cluster.file_of(shard)));
    let started = cluster.client.repair(Some(16 << 10)).await.unwrap();
    eventually("a stripe is repaired", async || cluster.stripes("x").await != stripes).await;
    assert_ne!(cluster.stripes("x").await[37], stripes[37]);
    cluster.client.cancel(&started.id).await.unwrap();
}

#[tokio::test]
async fn scrub_finds_every_kind_of_damage() {
    let cluster = Cluster::of(6).await;
    let bytes = cluster.put("x", 16 * 10_000, "4+2", 10_000).await;
    for (stripe, damage) in cluster.stripes("x").await.iter().zip([flip_a_bit, zero, truncate, remove]) {
        [0, 5].into_iter().for_each(|place| damage(&cluster.file_of(&stripe[place])));
    }
    let scrub = cluster.run("scrub").json();
    assert_eq!([&scrub["checked_shards"], &scrub["damaged_shards"], &scrub["read_bytes"]], [24, 8, 0]);
    assert_eq!(health(&cluster).await, (4, 0));
    assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 8);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn scrub_and_repair_start_by_themselves() {
    let coordinator_flags = "--repair-after 2s --scrub-every 1s";
    let mut cluster = Setup { nodes: 7, coordinator_flags, ..Setup::default() }.start().await;
    let bytes = cluster.put("x", 4 * 10_000, "4+2,4+1", 10_000).await;
    let stripe = cluster.stripes("x").await.remove(0);
    flip_a_bit(&cluster.file_of(&stripe[5]));
    cluster.kill(&stripe[..1]);
    let are_replaced =
        async || cluster.stripes("x").await[0].iter().filter(|shard| !stripe.contains(shard)).count() == 2;
    eventually("both shards are rebuilt", are_replaced).await;
    cluster.audit("x", &bytes).await;
}

#[tokio::test]
async fn drain_empties_a_node_and_removes_a_dead_one() {
    let mut cluster = Cluster::of(8).await;
    let bytes = cluster.put("x", 32 * 1000, "4+2", 1000).await;
    let stripe = cluster.stripes("x").await.remove(0);
    cluster.run(&format!("drain {}", stripe[0].address)).text();
    let other = cluster.put("y", 32 * 1000, "4+2", 1000).await;
    assert_eq!(std::fs::read_dir(cluster.node(&stripe[0].address).folder.join("shards")).unwrap().count(), 0);

    cluster.kill(&stripe[1..2]);
    cluster.run(&format!("drain {}", stripe[1].address)).text();
    assert_eq!(cluster.client.status().await.unwrap().nodes.len(), 7);
    let refused = cluster.finish(cluster.client.drain(&stripe[2].address, None)).await.unwrap_err();
    assert!(refused.to_string().contains("4+2 needs 6 nodes"), "{refused}");
    cluster.run(&format!("drain {} --undo", stripe[0].address)).text();
    assert!(cluster.client.status().await.unwrap().nodes.iter().all(|node| !node.draining));
    cluster.audit("x", &bytes).await;
    cluster.audit("y", &other).await;
}

#[tokio::test]
async fn shards_deleted_while_their_node_was_away_go_when_it_returns() {
    let mut cluster = Cluster::of(3).await;
    cluster.put("x", 2000, "2+1,1+1", 1000).await;
    cluster.nodes[0].process.kill();
    cluster.client.delete("x").await.unwrap();
    assert_eq!((cluster.run("gc").json()["waiting_shards"].as_u64(), cluster.files().len()), (Some(1), 1));
    cluster.revive_nodes().await;
    eventually("the shard is collected", async || cluster.files().is_empty()).await;
}
