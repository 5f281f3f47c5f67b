//! The nodes give the catalog back.

use std::{collections::BTreeSet, fs};

use restripe_client::Route;
use restripe_model::Bucket;
use rustix::process::Signal;
use serde_json::json;

use crate::{records::damage, support::*};

/// The holders of the copies, once there are `count`.
pub async fn holders(cluster: &Cluster, count: usize) -> Vec<String> {
    let now = async || cluster.client.status().await.unwrap().catalog_copies;
    eventually("the copies are complete", async || now().await.len() == count).await;
    now().await
}

pub async fn warns(cluster: &Cluster, text: &str) {
    let is_said = async || cluster.client.status().await.is_ok_and(|status| status.warnings.concat().contains(text));
    eventually(text, is_said).await;
}

#[tokio::test]
async fn everything_comes_back_without_a_backup_and_with_r_holders_stopped() {
    let mut cluster = Setup { nodes: 12, zones: 6, engine: Some(Engine::Redb), ..Setup::default() }.start().await;
    cluster.client.create_bucket(&Bucket::named("box")).await.unwrap();
    let converted = cluster.put("box/converted", 80_000, "4+2,8+2", 5000).await;
    cluster.convert("box/converted", to("8+2")).await;
    cluster.put("box/overwritten", 100, "2+2", 1000).await;
    let overwritten = cluster.put("box/overwritten", 200, "2+2", 1000).await;
    cluster.run("lifecycle set cool --prefix box/ --after 30d --to 8+2").text();
    cluster.put("box/deleted", 100, "2+2", 1000).await;
    let holders = holders(&cluster, 3).await;
    let zones = cluster.client.status().await.unwrap().nodes.into_iter().filter(|node| holders.contains(&node.address));
    assert_eq!(BTreeSet::from_iter(zones.map(|node| node.zone)).len(), 3);
    cluster.client.delete("box/deleted").await.unwrap();
    let before = ["ls", "lifecycle"].map(|words| cluster.run(words).json());

    cluster.coordinators[0].kill();
    fs::remove_dir_all(cluster.path("catalog")).unwrap();
    holders[..2].iter().for_each(|address| cluster.node(address).process.kill());
    cluster.start_coordinators_on("catalog");
    warns(&cluster, "run `restripe catalog recover`").await;
    for words in ["ls", "get box/converted out", "put /dev/null new"] {
        cluster.run(words).fails(1, "catalog recover");
    }
    let recovered = cluster.run("catalog recover").json();
    assert_eq!([&recovered["objects"], &recovered["complete"]], [&json!(2), &json!(true)]);
    assert_eq!(["ls", "lifecycle"].map(|words| cluster.run(words).json()), before);
    cluster.client.bucket("box").await.unwrap();
    cluster.assert_reads("box/converted", &converted).await;
    cluster.assert_reads("box/overwritten", &overwritten).await;

    // The copies begin again at once, so a second loss is no worse than the first.
    let later = cluster.put("later", 100, "2+2", 1000).await;
    cluster.revive_nodes().await;
    cluster.start_coordinators_on("another");
    assert_eq!(cluster.run("catalog recover").json()["objects"], 3);
    cluster.audit("later", &later).await;
    cluster.audit("box/converted", &converted).await;
}

#[tokio::test]
async fn a_conversion_and_a_drain_that_were_cut_off_go_on_after_the_recovery() {
    let mut cluster = Cluster::on_redb(11).await;
    let bytes = cluster.put("x", 16 * 64 * KIB, "4+1,8+2", 8 * KIB).await;
    let leaving = cluster.stripes("x").await[0][0].address.clone();
    let slowly = to("8+2").route(Route::Direct).limit_rate(Some(128 << 10));
    for round in 0..2 {
        let job = match round {
            0 => cluster.client.convert("x", &slowly).await.unwrap(),
            _ => cluster.client.drain(&leaving, Some(16 << 10)).await.unwrap(),
        };
        let before = cluster.stripes("x").await;
        eventually("it is under way", async || cluster.stripes("x").await != before).await;
        cluster.start_coordinators_on(&format!("empty-{round}"));
        assert_eq!(cluster.run("catalog recover").json()["complete"], true);
        cluster.assert_reads("x", &bytes).await;
        assert_eq!(cluster.finish(async { Ok(job) }).await.unwrap().resumes, 1);
    }
    assert!(cluster.stripes("x").await.iter().flatten().all(|shard| shard.address != leaving));
    assert_eq!(cluster.client.head("x").await.unwrap().code, "8+2");
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn with_too_few_nodes_it_names_them_and_goes_on_only_when_told_to() {
    let mut cluster = Cluster::on_redb(6).await;
    let early = cluster.put("early", 100, "1+1,1+1", 1000).await;
    // The first holders are stopped with an old copy, and others take over.
    let first = holders(&cluster, 2).await;
    first.iter().for_each(|address| cluster.node(address).process.kill());
    cluster.put("late", 100, "1+1,1+1", 1000).await;
    let second = holders(&cluster, 2).await;
    cluster.coordinators[0].kill();
    cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    cluster.start_coordinators_on("empty");
    cluster.run("catalog recover").fails(1, "no node is calling");
    first.iter().for_each(|address| cluster.node(address).process.spawn());
    warns(&cluster, "(2 of ").await;

    second.iter().for_each(|address| cluster.run("catalog recover").fails(1, address));
    assert_eq!(cluster.run("status").json()["objects"], 0);
    let recovered = cluster.run("catalog recover --force").json();
    assert_eq!([&recovered["objects"], &recovered["complete"]], [&json!(1), &json!(false)]);
    cluster.revive_nodes().await;
    cluster.assert_reads("early", &early).await;
    assert_eq!(cluster.run("gc").json()["unknown_shards"], 2, "what the copy lacked is not garbage");
}

#[tokio::test]
async fn the_old_coordinator_is_fenced_when_it_comes_back() {
    let mut cluster = Cluster::on_redb(4).await;
    let bytes = cluster.put("x", 4000, "2+1", 1000).await;
    cluster.start_coordinators_on("new");
    cluster.run("catalog recover").text();
    let address = free_address();
    let mut old = cluster.service("old", &format!("coordinator --dir catalog --listen {address}"));
    old.start();
    // The cause that it gives depends on whether a node with a copy has answered yet.
    for words in ["rm x", "gc --unknown", "ls"] {
        cluster.run(&format!("{words} --coordinator {address}")).fails(1, "is not served");
    }
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn the_copies_follow_a_drain_and_a_loss_and_take_bounded_space() {
    let mut cluster = Cluster::on_redb(6).await;
    let bytes = cluster.put("x", 100, "1+1,1+1", 1000).await;
    let first = holders(&cluster, 2).await;
    cluster.run(&format!("drain {}", first[0])).text();
    cluster.node(&first[0]).process.kill();
    cluster.node(&first[1]).process.signal(Signal::STOP);
    let are_replaced = async || holders(&cluster, 2).await.iter().all(|holder| !first.contains(holder));
    eventually("others hold the copies", are_replaced).await;
    cluster.node(&first[1]).process.signal(Signal::CONT);

    // These log 10 MiB between them, and leave the catalog no larger.
    let mut object = cluster.client.find("x").await.unwrap();
    for round in 0..1500 {
        object.attributes = [("x-amz-meta-filler".to_owned(), format!("{round:7000}"))].into();
        restripe_transfer::call!(cluster.client, set_attributes, object.message()).await.unwrap();
    }
    let drained = cluster.node(&first[0]).folder.clone();
    let size = || {
        cluster.copy_files().iter().filter(|(path, _)| !path.starts_with(&drained)).map(|(_, size)| size).sum::<u64>()
    };
    eventually("old copies are gone", async || size() < 2 * (4 << 20) + 100_000).await;
    cluster.start_coordinators_on("empty");
    cluster.run("catalog recover").text();
    assert_eq!(cluster.client.find("x").await.unwrap().attributes, object.attributes);
    cluster.assert_reads("x", &bytes).await;
}

#[tokio::test]
async fn a_damaged_record_is_mended_in_place_and_a_damaged_copy_is_passed_over() {
    let mut cluster = Cluster::on_redb(4).await;
    let bytes = cluster.put("x", 4000, "2+1", 1000).await;
    let holder = holders(&cluster, 2).await.remove(0);
    cluster.coordinators[0].signal(Signal::TERM);
    cluster.coordinators[0].wait();
    for file in fs::read_dir(cluster.node(&holder).folder.join("catalog")).unwrap().flatten() {
        let Ok(mut copy) = fs::read(file.path()) else { continue };
        copy.get_mut(40).into_iter().for_each(|byte| *byte ^= 1);
        fs::write(file.path(), copy).unwrap();
    }
    damage(&mut cluster, b"group/");
    cluster.run("get x out").fails(1, "catalog recover");
    cluster.run("catalog recover").text();
    assert_eq!(cluster.client.status().await.unwrap().damaged_records, 0);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_catalog_in_use_and_nodes_of_two_clusters_are_refused() {
    let (mut cluster, mut other) = (Cluster::on_redb(2).await, Cluster::on_redb(2).await);
    cluster.run("catalog recover").fails(1, "nothing to recover");
    let bytes = cluster.put("x", 100, "1+1,1+1", 1000).await;
    other.put("y", 100, "1+1,1+1", 1000).await;
    cluster.run("catalog recover").fails(1, "this catalog holds objects");

    cluster.start_coordinators_on("empty");
    warns(&cluster, "(2 of ").await;
    other.nodes[0].process.command.env("RESTRIPE_COORDINATOR", &cluster.address);
    other.nodes[0].process.spawn();
    warns(&cluster, "(1 of ").await;
    cluster.run("catalog recover").fails(1, "nodes of two clusters");
    other.nodes[0].process.kill();
    assert_eq!(cluster.run("catalog recover").json()["objects"], 1);
    cluster.assert_reads("x", &bytes).await;
}

#[test]
fn a_local_cluster_waits_for_the_recovery() {
    let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
    let run = |words: &str| {
        let mut command = restripe(words);
        command.env("RESTRIPE_COORDINATOR", &address).current_dir(&folder);
        command
    };
    let mut cluster = Process::new(
        run(&format!("cluster --dir data --nodes 3 --listen {address} --json")),
        &folder.path().join("log"),
    );
    cluster.start();
    fs::write(folder.path().join("file"), "some words").unwrap();
    run("put file x --code 2+1").text();
    cluster.kill();
    fs::remove_dir_all(folder.path().join("data/coordinator")).unwrap();
    cluster.spawn();
    assert!((0..100).any(|_| run("catalog recover").finish().status.success()));
    assert_eq!(cluster.announcement()["nodes"], 3);
    assert_eq!(run("get x -").text(), "some words");
}

#[tokio::test]
async fn a_blank_node_that_came_first_neither_hides_the_loss_nor_stops_the_recovery() {
    let mut cluster = Cluster::on_redb(3).await;
    let bytes = cluster.put("x", 4000, "2+1", 1000).await;
    cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    cluster.start_coordinators_on("empty");
    cluster.restart_on_an_empty_folder(0);
    cluster.nodes[1..].iter_mut().for_each(|node| node.process.spawn());
    warns(&cluster, "(2 of ").await;
    cluster.run("ls").fails(1, "catalog recover");
    assert_eq!(cluster.run("catalog recover").json()["complete"], true);
    cluster.assert_reads("x", &bytes).await;
}

#[tokio::test]
async fn a_node_that_was_down_when_a_copy_was_made_may_have_a_newer() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.nodes[2].process.kill();
    cluster.settle().await;
    cluster.put("x", 100, "1+1,1+1", 1000).await;
    cluster.nodes[0].process.kill();
    cluster.nodes[2].process.start();
    cluster.settle().await;
    cluster.client.delete("x").await.unwrap();
    cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    cluster.start_coordinators_on("empty");
    cluster.nodes[0].process.spawn();
    warns(&cluster, "(1 of ").await;
    cluster.run("catalog recover").fails(1, &cluster.nodes[2].address);
}
