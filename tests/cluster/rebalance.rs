//! Evening the nodes out after the cluster has grown.

use restripe_client::{ErrorKind, Route};

use crate::support::*;

pub async fn with_nodes(flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::of(0).await;
    for flags in flags {
        cluster.add_node(flags).await;
    }
    cluster
}

async fn stored(cluster: &Cluster) -> Vec<u64> {
    let nodes = cluster.client.status().await.unwrap().nodes;
    let of = |address: &String| nodes.iter().find(|node| node.address == *address).unwrap().stored_bytes;
    cluster.nodes.iter().map(|node| of(&node.address)).collect()
}

#[tokio::test]
async fn it_evens_out_shares_moves_little_and_keeps_planned_conversions_in_place() {
    let mut cluster = with_nodes(&["--capacity 4M"; 10]).await;
    assert!(!cluster.client.status().await.unwrap().rebalance_would_help);
    let merged = cluster.put("merged", 40 * 8 * 4000, "4+2,8+2", 4000).await;
    let raised = cluster.put("raised", 40 * 8 * 4000, "4+1,8+2", 4000).await;
    for _ in 0..4 {
        cluster.add_node("--capacity 4M").await;
    }
    assert!(cluster.run("status").text().contains("restripe rebalance"));
    let (files, before) = (cluster.files(), stored(&cluster).await);
    let foreseen = cluster.run("rebalance --dry-run").json();
    assert_eq!(cluster.files(), files);

    let done = cluster.run("rebalance --limit-rate 4M").json();
    assert_eq!(done["relocated_bytes"], foreseen["relocated_bytes"]);
    let (after, mean) = (stored(&cluster).await, before.iter().sum::<u64>() / 14);
    assert!(after.iter().max().unwrap() - after.iter().min().unwrap() <= mean / 10, "{after:?}");
    let least: u64 = before.iter().map(|bytes| bytes.saturating_sub(mean)).sum();
    assert!(done["relocated_bytes"].as_u64().unwrap() <= least, "{done} against {least}");
    assert!(!cluster.client.status().await.unwrap().rebalance_would_help);
    assert_eq!(cluster.run("rebalance").json()["moved_shards"], 0);

    let merge = cluster.convert("merged", to("8+2").route(Route::Direct)).await.traffic;
    assert_eq!((merge.read_bytes, merge.written_bytes, merge.relocated_bytes), (0, 0, 0));
    assert_eq!(cluster.convert("raised", to("8+2")).await.traffic.relocated_bytes, 0);
    let count = cluster.audit("merged", &merged).await + cluster.audit("raised", &raised).await;
    eventually("the garbage is gone", async || cluster.files().len() == count).await;
}

#[tokio::test]
async fn it_is_not_advised_on_a_cluster_that_is_nearly_empty() {
    let mut cluster = with_nodes(&["--capacity 100M"; 3]).await;
    cluster.put("x", 200 * KIB, "2+1", 4 * KIB).await;
    cluster.add_node("--capacity 100M").await;
    assert!(!cluster.client.status().await.unwrap().rebalance_would_help);
}

#[tokio::test]
async fn three_full_nodes_and_a_large_new_one_take_writes_again() {
    let mut cluster = with_nodes(&["--capacity 1M"; 3]).await;
    let (options, client) = (written_at("2+1,2+1", 32 * KIB), cluster.client.clone());
    let put = async |index: u64| client.put_bytes(&index.to_string(), random_bytes(64 * KIB, index), &options).await;
    let mut count = 0;
    while put(count).await.is_ok() {
        count += 1;
        assert!(count < 40);
    }
    cluster.add_node("--capacity 100M").await;
    assert_eq!(put(count).await.unwrap_err().kind(), ErrorKind::Full);
    assert!(cluster.client.status().await.unwrap().rebalance_would_help);
    assert!(cluster.run("rebalance").text().contains("They come no closer"));
    // The new node has a shard of every stripe, so each old one has given up a third.
    for index in count..count + count / 3 {
        put(index).await.unwrap();
    }
    for index in 0..count {
        cluster.audit(&index.to_string(), &random_bytes(64 * KIB, index)).await;
    }
}
