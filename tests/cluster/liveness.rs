//! Nothing hangs, and nothing grows without bound.

use std::{fs, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use restripe_common::SystemPlatform;
use restripe_model::{ShardId, copies::old_backup};
use restripe_proto::v1;
use restripe_transfer::{Read, Shards};
use rustix::process::Signal;

use crate::{staleness::peers, support::*};

#[tokio::test]
async fn reads_and_writes_go_around_a_node_that_never_answers() {
    let mut cluster = Cluster::of(4).await;
    let bytes = cluster.put("x", MIB, "2+1", 64 * KIB).await;
    let first = cluster.stripes("x").await[0][0].address.clone();
    // The kernel still accepts its connections.
    cluster.node(&first).process.signal(Signal::STOP);
    cluster.assert_reads("x", &bytes).await;
    let other = cluster.put("y", MIB, "2+1", 64 * KIB).await;
    cluster.assert_reads("y", &other).await;
    assert_eq!(cluster.client.status().await.unwrap().nodes.iter().filter(|node| node.up).count(), 3);
}

#[tokio::test]
async fn a_coordinator_that_was_stopped_does_not_take_its_nodes_for_down() {
    let cluster = Cluster::of(6).await;
    // The nodes stop first, so that probes are sure to be under way.
    let signal_nodes = |signal| cluster.nodes.iter().for_each(|node| node.process.signal(signal));
    signal_nodes(Signal::STOP);
    tokio::time::sleep(Duration::from_millis(1100)).await;
    cluster.coordinators[0].signal(Signal::STOP);
    tokio::time::sleep(Duration::from_millis(3600)).await;
    cluster.coordinators[0].signal(Signal::CONT);
    tokio::time::sleep(Duration::from_millis(100)).await;
    signal_nodes(Signal::CONT);
    let bytes = cluster.put("x", MIB, "4+2", 64 * KIB).await;
    cluster.assert_reads("x", &bytes).await;
    assert!(!cluster.coordinators[0].log().contains("node is down"), "{}", cluster.coordinators[0].log());
}

#[tokio::test]
async fn five_thousand_cancelled_reads_leave_their_connection_and_a_conversion_unharmed() {
    let cluster = Cluster::of(6).await;
    let bytes = cluster.put("x", 8 * MIB, "2+2", 64 * KIB).await;
    cluster.put("y", MIB, "1+1,1+1", MIB).await;
    let (peers, _) = peers(&cluster).await;
    let read = Read::whole(audit::groups(&cluster.rpc, "y").await[0].data[0]);
    let mut bystander = peers.read(&read, 0..MIB as u64, 16 * KIB).await.unwrap();
    let cancel = async |turn: usize| {
        let started = peers.read(&read, 0..32 * KIB as u64, 16 * KIB);
        // Half are dropped before their answer begins, and half after.
        match turn % 2 {
            0 => tokio::time::timeout(Duration::ZERO, started).await.map_or(Ok(()), |answer| answer.map(drop)),
            _ => started.await.map(drop),
        }
    };
    let cancelling = stream::iter(0..5000).map(cancel).buffer_unordered(50).try_collect::<()>();
    let (cancelled, job) = tokio::join!(cancelling, cluster.convert("x", to("4+2")));
    assert_eq!((cancelled, job.conversion.unwrap().extra_bytes), (Ok(()), 0));
    let mut length = 0;
    while let Some(slice) = bystander.try_next().await.unwrap() {
        length += slice.payload_bytes();
    }
    assert_eq!(length, MIB as u64);
    cluster.audit("x", &bytes).await;
}

#[tokio::test]
async fn a_hundred_thousand_keys_are_listed() {
    let cluster = Cluster::of(0).await;
    let mut encoder = old_backup::Encoder::default();
    let record = |message: Vec<u8>| [vec![1], message].concat();
    encoder.add(b"cluster", &record(v1::ClusterRecord { id: vec![1; 16], ..Default::default() }.encode_to_vec()));
    let keys: Vec<String> =
        (0..100_000).map(|index| format!("a/long/enough/key/to/overflow/a/message/{index:06}")).collect();
    for key in keys.iter().cloned() {
        let name = format!("object/{key}");
        let object = v1::Object {
            key,
            content: vec![2; 16],
            code: "4+2".into(),
            written_code: "4+2".into(),
            ..Default::default()
        };
        encoder.add(name.as_bytes(), &record(object.encode_to_vec()));
    }
    fs::write(cluster.path("backup"), encoder.finish()).unwrap();
    cluster.run("catalog restore backup").text();
    let listed = cluster.run("ls a/").json();
    assert!(listed["objects"].as_array().unwrap().iter().map(|object| &object["key"]).eq(&keys));
}

#[tokio::test]
async fn a_node_reports_a_hundred_thousand_shards() {
    let mut cluster = Cluster::of(1).await;
    for _ in 0..100_000 {
        fs::write(cluster.nodes[0].folder.join(format!("shards/{}.7.shard", ShardId::random(&SystemPlatform))), "")
            .unwrap();
    }
    cluster.nodes[0].process.start();
    cluster.settle().await;
    assert_eq!(cluster.run("gc").json()["unknown_shards"], 100_000);
    assert_eq!(cluster.client.status().await.unwrap().nodes[0].stored_bytes, 700_000);
}

#[tokio::test]
async fn sigterm_ends_services_that_have_an_idle_connection_and_a_stalled_stream() {
    let mut cluster = Cluster::of(2).await;
    cluster.put("x", 16 * MIB, "1+1,1+1", 16 * MIB).await;
    let (peers, _) = peers(&cluster).await;
    let mut stalled = Vec::new();
    for &shard in audit::groups(&cluster.rpc, "x").await[0].shards() {
        stalled.push(peers.read(&Read::whole(shard), 0..16 * MIB as u64, 16 * KIB).await.unwrap());
    }
    let job = cluster.client.scrub(Some(16 << 10)).await.unwrap();
    let id = v1::Id { id: job.id.parse::<restripe_model::JobId>().unwrap().to_vec() };
    let _watch = cluster.rpc.call(id, async |mut at, id| at.watch_job(id).await).await.unwrap();
    let _idle =
        [&cluster.address, &cluster.nodes[0].address].map(|address| std::net::TcpStream::connect(address).unwrap());
    for process in [&mut cluster.nodes[0].process, &mut cluster.coordinators[0]] {
        process.signal(Signal::TERM);
        assert!(process.wait().success());
    }
}
