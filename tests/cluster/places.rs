//! Hosts and zones: what is survived, what is said about it, and what `--survive` refuses.

use std::{collections::BTreeMap, fs};

use restripe_client::{ErrorKind, Route};
use serde_json::{Value, json};

use crate::support::*;

/// Each word has one node's flags, with commas for spaces. The nodes of `a` are `--host a`.
async fn fleet(nodes: &str, coordinator_flags: &'static str) -> Cluster {
    let mut cluster = Setup { coordinator_flags, ..Setup::default() }.start().await;
    nodes.split_whitespace().for_each(|host| cluster.spawn_node(&format!("--host {}", host.replace(',', " "))));
    cluster.settle().await;
    fs::write(cluster.path("file"), random_bytes(400 * KIB, 0)).unwrap();
    cluster
}

/// The most shards of one of an object's stripes that any host has.
async fn most_on_a_host(cluster: &Cluster, key: &str) -> usize {
    let nodes = cluster.client.status().await.unwrap().nodes;
    let hosts = BTreeMap::from_iter(nodes.into_iter().map(|node| (node.address, (node.zone, node.host))));
    let stripes = cluster.stripes(key).await;
    let loads = stripes.iter().flat_map(|stripe| {
        stripe.iter().map(|shard| stripe.iter().filter(|own| hosts[&own.address] == hosts[&shard.address]).count())
    });
    loads.max().unwrap()
}

async fn codes_of(cluster: &Cluster, key: &str) -> String {
    let mut codes = Vec::from_iter(cluster.client.stat(key).await.unwrap().stripes.into_iter().map(|own| own.code));
    codes.dedup();
    codes.join(" ")
}

async fn kill(cluster: &mut Cluster, nodes: std::ops::Range<usize>) {
    cluster.nodes[nodes].iter_mut().for_each(|node| node.process.kill());
    cluster.settle().await;
}

#[track_caller]
fn assert_says(result: &Value, [disks, hosts, zones]: [u32; 3], warnings: &[&str]) {
    assert_eq!(result["survives"], json!({"disks": disks, "hosts": hosts, "zones": zones}), "{}", result["warnings"]);
    let said = result["warnings"].as_array().unwrap();
    let are_as_expected = said.iter().zip(warnings).all(|(said, expected)| said.as_str().unwrap().contains(expected));
    assert!(said.len() == warnings.len() && are_as_expected, "{said:#?}");
}

#[tokio::test]
async fn a_conversion_that_gives_up_a_host_says_so_and_status_does_until_it_is_undone() {
    let mut cluster = fleet("a a a b b b c c c d d d", "").await;
    assert_says(&cluster.run("put file x --shard-size 16K").json(), [2, 1, 0], &[]);
    let (lowered, too_wide) = ("hosts that may be lost from 1 to 0", "use a code such as 6+2");
    assert_says(&cluster.run("convert x --to 8+2 --dry-run").json(), [2, 0, 0], &[lowered, too_wide]);
    assert_says(&cluster.run("status").json(), [2, 1, 0], &[]);
    let rule = cluster.run("lifecycle set cool --prefix y/ --after 1d --to 8+2 --dry-run").text();
    assert!(rule.contains(lowered) && rule.contains(too_wide), "{rule}");

    let converted = cluster.run("convert x --to 8+2 --route direct").json();
    assert_says(&converted, [2, 0, 0], &[lowered, too_wide]);
    assert_eq!([&converted["relocated_bytes"], &converted["read_bytes"]], [0, 0]);
    assert_eq!(most_on_a_host(&cluster, "x").await, 3);
    for command in ["status", "stat x", "convert x --to 8+2"] {
        assert_says(&cluster.run(command).json(), [2, 0, 0], &[too_wide]);
    }
    assert!(!cluster.run("status").text().contains("restripe repair"));

    assert_says(&cluster.run("convert x --to 4+2").json(), [2, 1, 0], &[]);
    assert_says(&cluster.run("status").json(), [2, 1, 0], &[]);
    kill(&mut cluster, 3..6).await;
    assert_says(&cluster.run("stat x").json(), [0, 0, 0], &[]);
    cluster.assert_reads("x", &random_bytes(400 * KIB, 0)).await;
}

#[tokio::test]
async fn one_host_is_not_nagged_and_its_old_stripes_are_spread_once_hosts_are_named() {
    for command in ["repair", "rebalance"] {
        let mut cluster = Cluster::of(9).await;
        let bytes = cluster.put("x", 160 * KIB, "4+2", KIB).await;
        assert_says(&cluster.run("status").json(), [2, 0, 0], &[]);
        assert_eq!(cluster.run("status").json()["nodes"][0]["host"], "127.0.0.1");
        for (index, node) in cluster.nodes.iter_mut().enumerate() {
            node.process.kill();
            node.process.command.env("RESTRIPE_HOST", format!("h{}", index / 3));
        }
        cluster.revive_nodes().await;
        let host = |address: &String| cluster.nodes.iter().position(|node| node.address == *address).unwrap() / 3;
        let stripes = cluster.stripes("x").await;
        let too_many = |stripe: &Vec<_>| {
            let load =
                |own| stripe.iter().filter(|shard: &&restripe_client::ShardInfo| host(&shard.address) == own).count();
            (0..3).map(|own| load(own).saturating_sub(2)).sum::<usize>()
        };
        let fewest: usize = stripes.iter().map(too_many).sum();
        assert_says(&cluster.run("status").json(), [2, 0, 0], &["Run `restripe repair`"]);

        let moved = cluster.run(command).json()["moved_shards"].as_u64().unwrap() as usize;
        assert!(moved == fewest || (command == "rebalance" && moved > fewest), "{moved} for {fewest}");
        assert_says(&cluster.run("status").json(), [2, 1, 0], &[]);
        assert_eq!(cluster.repair().await.upkeep.moved_shards, 0);
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_rack_that_is_full_is_named_and_no_repair_is_advised_until_it_has_room() {
    let racks = "a,--zone,r1 b,--zone,r1 c,--zone,r1 a,--zone,r2 b,--zone,r3,--capacity,300K";
    let mut cluster = fleet(racks, "").await;
    assert_says(&cluster.run("put file x --code 2+1 --plan none").json(), [1, 1, 1], &[]);
    assert_says(&cluster.run("put file y --code 2+1 --plan none").json(), [1, 1, 0], &["down or full"]);
    let status = cluster.run("status").text();
    assert!(status.contains("down or full") && !status.contains("restripe re"), "{status}");
    assert_eq!(cluster.repair().await.traffic.relocated_bytes, 0);

    cluster.run("drain --host a").fails(2, "Say which with --zone");
    cluster.add_node("--host c --zone r3").await;
    assert_says(&cluster.run("status").json(), [1, 1, 0], &["Run `restripe repair`"]);
    assert_eq!(cluster.repair().await.upkeep.moved_shards, 1);
    assert_says(&cluster.run("status").json(), [1, 1, 1], &[]);
}

#[tokio::test]
async fn puts_go_on_at_a_smaller_k_and_come_back_unaided_without_reading_any_data() {
    let mut cluster = fleet("a a b b c c", "--repair-after never").await;
    let (bytes, small) = (random_bytes(400 * KIB, 0), random_bytes(100, 1));
    kill(&mut cluster, 0..1).await;
    assert_says(&cluster.run("put file x").json(), [2, 1, 0], &["stored at 2+2"]);
    let (options, client) = (written_at("4+2", 4 * MIB), &cluster.client);
    let puts = ["s1", "s2", "s3"].map(|key| client.put_bytes(key, small.clone(), &options));
    assert!(
        futures::future::try_join_all(puts).await.unwrap().iter().all(|own| own
            .safety
            .as_ref()
            .unwrap()
            .warnings
            .len()
            == 1)
    );
    assert_eq!(codes_of(&cluster, "x").await, "2+2");
    assert_says(&cluster.run("status").json(), [2, 1, 0], &["stored at 2+2"]);
    cluster.run("put file y --code 5+2").fails(1, "5+2 needs 7 nodes");
    cluster.audit("x", &bytes).await;
    kill(&mut cluster, 2..4).await;
    cluster.assert_reads("x", &bytes).await;

    cluster.revive_nodes().await;
    eventually("it is widened", async || cluster.client.status().await.unwrap().narrowed_stripes == 0).await;
    assert_eq!([codes_of(&cluster, "x").await, codes_of(&cluster, "s3").await], ["4+2", "4+2"]);
    assert_says(&cluster.run("status").json(), [2, 1, 0], &[]);
    for job in cluster.client.jobs().await.unwrap() {
        assert_eq!((job.kind, job.traffic.payload_bytes()), ("widen", 0));
    }
    cluster.audit("x", &bytes).await;
    cluster.audit("s3", &small).await;
}

#[tokio::test]
async fn narrowed_stripes_of_any_plan_widen_from_their_parities_and_keep_their_piggybacks() {
    let mut cluster = Cluster::of(7).await;
    kill(&mut cluster, 0..3).await;
    let mut objects = Vec::new();
    for codes in ["4+1,4+2", "5+2", "4+2+1", "4+2,2+1"] {
        objects.push((codes, cluster.put(codes, 240 * KIB, codes, 64 * KIB).await));
    }
    cluster.revive_nodes().await;
    cluster.repair().await;
    for (codes, bytes) in &objects {
        assert_eq!(codes_of(&cluster, codes).await, codes.split(',').next().unwrap());
        cluster.audit(codes, bytes).await;
    }
    let raise = cluster.convert("4+1,4+2", to("4+2")).await;
    assert_eq!(Some(raise.traffic.payload_bytes()), raise.conversion.unwrap().bound_bytes);
}

#[tokio::test]
async fn survive_refuses_what_would_fall_short_and_lets_a_repair_restore_disks() {
    let mut cluster = fleet("a a a b b b c c c", "--survive host").await;
    cluster.run("put file x").text();
    let files = cluster.files();
    for command in [
        "put file y --code 6+2",
        "convert x --to 6+2",
        "convert --prefix x --to 6+2 --dry-run",
        "lifecycle set cool --prefix y/ --after 1d --to 6+2",
        "drain --host a",
    ] {
        cluster.run(command).fails(1, "--survive host");
    }
    assert_eq!(cluster.files(), files);
    assert!(cluster.client.status().await.unwrap().nodes.iter().all(|node| !node.draining));
    cluster.run(&format!("drain {}", cluster.nodes[8].address)).text();
    cluster.run("drain --host c --undo").text();

    kill(&mut cluster, 0..3).await;
    assert_says(&cluster.run("put file y").json(), [2, 1, 0], &["stored at 2+2"]);
    cluster.repair().await;
    assert_says(&cluster.run("stat x").json(), [2, 0, 0], &["down or full (on a)"]);
    cluster.revive_nodes().await;
    cluster.repair().await;
    assert_says(&cluster.run("status").json(), [2, 1, 0], &[]);

    for _ in 0..2 {
        cluster.add_node("--host d").await;
    }
    assert_says(&cluster.run("drain --host a").json(), [2, 1, 0], &[]);
    cluster.convert("x", to("2+2").route(Route::Direct)).await;
    kill(&mut cluster, 0..6).await;
    for key in ["x", "y"] {
        cluster.assert_reads(key, &random_bytes(400 * KIB, 0)).await;
    }
    kill(&mut cluster, 9..11).await;
    let error = cluster.client.put_bytes("z", vec![1], &written_at("2+2", KIB)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused);
}

#[tokio::test]
async fn status_names_a_rule_and_a_class_that_cannot_run() {
    let cluster = Cluster::of(6).await;
    let gateway = |flags: &str| {
        let mut gateway = cluster.gateway("gateway", &format!("--listen 127.0.0.1:0 {flags}"));
        gateway.start();
        gateway
    };
    let warnings = async || cluster.client.status().await.unwrap().warnings;
    let _plain = gateway("--plan none");
    assert!(cluster.run("lifecycle set cool --prefix y/ --after 1d --to 8+2").text().contains("needs 10 nodes"));
    assert!(matches!(&warnings().await[..], [rule] if rule.contains("\"cool\" cannot run: 8+2 needs 10 nodes")));
    cluster.run("lifecycle rm cool").text();
    assert!(warnings().await.is_empty());

    let _default = gateway("");
    eventually("the class shows", async || warnings().await.concat().contains("STANDARD_IA cannot be used")).await;
}

#[tokio::test]
async fn a_dead_disk_lets_no_drain_past_survive_but_a_dead_host_may_be_drained() {
    let mut cluster = fleet("a a a b b b c c c", "--survive host --repair-after never").await;
    cluster.run("put file x --shard-size 16K").text();
    for dead in [6..7, 0..1] {
        kill(&mut cluster, dead).await;
        let files = cluster.files();
        cluster.run("drain --host c").fails(1, "--survive host");
        assert_eq!(cluster.files(), files);
        cluster.revive_nodes().await;
    }
    cluster.add_node("--host d").await;
    assert_says(&cluster.run("drain --host d").json(), [2, 1, 0], &[]);
    kill(&mut cluster, 6..9).await;
    assert_says(&cluster.run("drain --host c").json(), [2, 0, 0], &["unreadable"]);
}

#[tokio::test]
async fn a_drain_stops_when_it_is_undone_and_one_that_fails_leaves_puts_possible() {
    let mut cluster = fleet("a a b b c c", "--repair-after never").await;
    for key in 0..40 {
        cluster.put(&key.to_string(), 64 * KIB, "2+2,2+2", 32 * KIB).await;
    }
    let job = cluster.run("drain --host c --limit-rate 128K --detach").json();
    let has_begun = async || cluster.client.jobs().await.unwrap().iter().any(|job| job.upkeep.moved_shards > 0);
    eventually("the drain has begun", has_begun).await;
    cluster.run("drain --host c --undo").text();
    let ended = cluster.client.wait(job["id"].as_str().unwrap(), |_| {}).await.unwrap();
    assert!(ended.check().unwrap_err().to_string().contains("undone"));

    cluster.run("put file wide").text();
    cluster.run("drain --host b").fails(1, "4+2 needs 6 nodes, and this drain would leave 4");
    assert!(cluster.client.status().await.unwrap().nodes.iter().all(|node| !node.draining));
    kill(&mut cluster, 0..1).await;
    assert!(!cluster.run(&format!("drain {}", cluster.nodes[0].address)).finish().status.success());
    assert_says(&cluster.run("put file narrow").json(), [2, 1, 0], &["stored at 2+2"]);
}

#[tokio::test]
async fn local_parities_survive_a_host_again_after_a_widening_and_a_repair() {
    let mut cluster = fleet("a a a b b b c c c d", "--repair-after never").await;
    let put = |key: &str| format!("put file {key} --code 6+2+1 --plan none --shard-size 8K");
    assert_says(&cluster.run(&put("whole")).json(), [2, 1, 0], &[]);
    kill(&mut cluster, 0..2).await;
    cluster.run(&put("narrowed")).text();
    cluster.run("repair").finish();
    cluster.revive_nodes().await;
    cluster.repair().await;
    assert_says(&cluster.run("status").json(), [2, 1, 0], &[]);
    kill(&mut cluster, 3..6).await;
    for key in ["whole", "narrowed"] {
        cluster.assert_reads(key, &random_bytes(400 * KIB, 0)).await;
    }
}

#[tokio::test]
async fn neither_an_idle_conversion_nor_a_half_named_zone_claims_too_much() {
    let mut cluster = fleet("a a b b c c", "--repair-after never").await;
    cluster.run("put file x").text();
    fs::remove_file(cluster.file_of(&cluster.stripes("x").await[0][0])).unwrap();
    assert_says(&cluster.run("convert x --to 4+2").json(), [1, 0, 0], &[]);
    assert!(cluster.run("put /dev/null empty").json()["survives"].is_null());
    cluster.add_node("--host a --zone r1").await;
    assert!(cluster.run("status").text().contains("count as two hosts"));
}
