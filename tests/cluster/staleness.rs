//! Nothing stale or half-written is ever used.

use std::{
    io::{Read, Write},
    process::Stdio,
};

use restripe_client::JobState;
use restripe_common::SystemPlatform;
use restripe_model::{Shard, ShardId};
use restripe_proto::v1;
use restripe_transfer::{Peers, rpc::Purpose};

use crate::support::*;

/// The cluster's nodes, to be called with no client in between.
pub async fn peers(cluster: &Cluster) -> (Peers, Vec<restripe_model::NodeId>) {
    let directory = cluster.rpc.call(v1::Empty {}, async |mut at, empty| at.list_nodes(empty).await).await.unwrap();
    let peers = Peers::new(cluster.dialer.apart()).labelled(Purpose::Other, None);
    peers.learn(&directory).unwrap();
    (peers, directory.nodes.iter().map(|node| restripe_model::NodeId::parse(&node.id).unwrap()).collect())
}

#[tokio::test]
async fn a_write_that_ends_without_its_finish_stores_nothing() {
    use v1::write_request::Step;
    let cluster = Cluster::of(1).await;
    let (peers, nodes) = peers(&cluster).await;
    let shard =
        Shard { id: ShardId::random(&SystemPlatform), node: nodes[0], alpha: 1, subsymbol_bytes: 3, digest: None };
    let steps = [Step::Start(shard.message()), Step::Slice(v1::Slice::new(vec!["all".into()]))];
    let requests = futures::stream::iter(steps.map(|step| v1::WriteRequest { step: Some(step) }));
    assert!(peers.node(nodes[0]).unwrap().write(requests).await.is_err());
    assert!(cluster.files().is_empty());
}

#[tokio::test]
async fn an_upload_that_is_cut_off_commits_nothing() {
    let cluster = Cluster::of(3).await;
    let bytes = cluster.put("x", 4000, "2+1", 1000).await;
    let mut put = cluster
        .run("put - x --code 2+1 --shard-size 1000")
        .stdin(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    put.stdin.as_mut().unwrap().write_all(&random_bytes(30_000, 1)).unwrap();
    eventually("shards are written", async || cluster.files().len() > 12).await;
    rustix::process::kill_process(rustix::process::Pid::from_child(&put), rustix::process::Signal::INT).unwrap();
    // Standard input stays open, so that its end cannot pass for the end of the object.
    let _input = put.stdin.take();
    assert!(!put.wait().unwrap().success());
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_node_that_missed_conversions_and_an_overwrite_serves_nothing_old() {
    let mut cluster = Cluster::of(11).await;
    cluster.put("x", 80_000, "4+2", 10_000).await;
    let stripe = cluster.stripes("x").await.remove(0);
    cluster.kill(&stripe[..1]);
    cluster.convert("x", to("8+2")).await;
    cluster.convert("x", to("4+2")).await;
    let bytes = cluster.put("x", 80_000, "4+2", 10_000).await;
    cluster.revive_nodes().await;
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn an_overwrite_and_a_delete_win_over_a_conversion() {
    let cluster = Cluster::of(6).await;
    let mut jobs = Vec::new();
    for (key, route) in ["kept", "gone"].into_iter().zip(ROUTES) {
        cluster.put(key, 100 * 4000, "2+2", 1000).await;
        jobs.push(cluster.client.convert(key, &to("4+2").route(route).limit_rate(Some(20_000))).await.unwrap());
    }
    eventually("both are under way", async || cluster.client.head("gone").await.unwrap().converting_to.is_some()).await;
    let bytes = cluster.put("kept", 4000, "2+1", 1000).await;
    cluster.client.delete("gone").await.unwrap();
    for job in jobs {
        let ended = cluster.client.wait(&job.id, |_| {}).await.unwrap();
        assert!(ended.state == JobState::Failed && ended.error.unwrap().contains("overwritten or deleted"));
    }
    assert!(cluster.client.head("gone").await.is_err());
    assert_eq!(cluster.client.head("kept").await.unwrap().code, "2+1");
    cluster.audit_alone("kept", &bytes).await;
}

#[tokio::test]
async fn two_nodes_may_swap_addresses() {
    let mut cluster = Cluster::of(3).await;
    let bytes = cluster.put("x", 4000, "2+1", 1000).await;
    cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    let [a, b, _] = &mut cluster.nodes[..] else { unreachable!() };
    std::mem::swap(&mut a.address, &mut b.address);
    for node in [a, b] {
        node.process.command.env("RESTRIPE_LISTEN", &node.address).env("RESTRIPE_ADVERTISE", &node.address);
    }
    cluster.revive_nodes().await;
    assert_eq!(cluster.client.status().await.unwrap().degraded_stripes, 0);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_folder_serves_one_node_of_one_cluster() {
    let (mut ours, theirs) = (Cluster::of(2).await, Cluster::of(0).await);
    let bytes = ours.put("x", 100, "1+1", 1000).await;
    ours.run("node --dir node-0 --listen 127.0.0.1:0").fails(1, "another node is using the folder");
    ours.nodes[0].process.kill();
    let stray = theirs.run("node --listen 127.0.0.1:0 --dir").arg(&ours.nodes[0].folder).finish();
    assert!(!stray.status.success() && String::from_utf8_lossy(&stray.stderr).contains("belongs to cluster"));
    ours.revive_nodes().await;
    ours.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn the_command_writes_the_whole_old_version_and_then_frees_it() {
    let cluster = Cluster::of(3).await;
    let old = cluster.put("x", 40 * MIB, "2+1", MIB).await;
    let mut reader = cluster.run("get x -").stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut bytes) = (reader.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut bytes).unwrap();
    cluster.put("x", 0, "2+1", MIB).await;
    assert!(cluster.run("gc").text().contains("when their readers have finished: 1."));
    output.read_to_end(&mut bytes).unwrap();
    assert!(reader.wait().unwrap().success() && bytes == old);
    eventually("its space is free", async || cluster.files().is_empty()).await;
}
