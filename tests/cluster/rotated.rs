//! Rotated codes: what a repair reads, and that everything else holds for them.

use std::fs;

use restripe_client::{Job, Route};
use restripe_codes::Shards;

use crate::support::*;

const SHARD: usize = 192 * KIB;

async fn put(cluster: &Cluster, key: &str, length: usize, codes: &str, shard_bytes: usize) -> Vec<u8> {
    let bytes = random_bytes(length, length as u64);
    cluster.client.put_bytes(key, bytes.clone(), &written_at(codes, shard_bytes).cheap_repair(true)).await.unwrap();
    bytes
}

async fn families(cluster: &Cluster, key: &str) -> String {
    let stripes = cluster.client.stat(key).await.unwrap().stripes;
    let mut names = Vec::from_iter(stripes.into_iter().map(|stripe| stripe.family.unwrap()));
    names.dedup();
    names.join(" ")
}

fn moved(job: &Job) -> Shards {
    Shards::new(job.traffic.payload_bytes(), SHARD as u64)
}

#[tokio::test]
async fn a_repair_reads_what_the_table_says_where_the_shard_will_lie_and_falls_back_if_it_must() {
    let mut cluster = Setup { nodes: 17, relays: true, ..Setup::default() }.start().await;
    for (codes, reads) in [("4+2,4+2", "3"), ("6+3,6+3", "10/3"), ("12+4,12+4", "21/4"), ("12+3,12+3", "20/3")] {
        let (k, reads) = (code(codes.split(',').next().unwrap()).k(), reads.parse::<Shards>().unwrap());
        let bytes = put(&cluster, "x", k * SHARD, codes, SHARD).await;
        let stripe = cluster.client.stat("x").await.unwrap().stripes.remove(0);
        assert_eq!(stripe.repair_shards, Some(reads));
        cluster.kill(&stripe.shards[1..2]);
        cluster.settle().await;

        // A part of one subsymbol costs what it does at a plain code.
        cluster.take_wire();
        let range = SHARD..SHARD + 16 * KIB;
        assert_eq!(cluster.client.get_bytes("x", range.start as u64..range.end as u64).await.unwrap(), bytes[range]);
        let sent = || cluster.take_wire().values().map(|[sent, _]| sent).sum::<u64>() as usize;
        assert!((k * 16 * KIB..2 * k * 16 * KIB).contains(&sent()));

        let job = cluster.repair().await;
        assert_eq!((moved(&job), job.traffic.written_bytes, job.upkeep.rebuilt_shards), (reads, 0, 1), "{codes}");
        assert!((1.0..1.03).contains(&(sent() as f64 / job.traffic.read_bytes as f64)));
        cluster.revive_nodes().await;
        cluster.audit("x", &bytes).await;
    }

    let bytes = random_bytes(12 * SHARD, 12 * SHARD as u64);
    for second in [2, 12, 14] {
        let stripe = cluster.stripes("x").await.remove(0);
        fs::remove_file(cluster.file_of(&stripe[1])).unwrap();
        // Rot that only the repair's own read meets.
        let (path, mut rotten) =
            (cluster.file_of(&stripe[second]), fs::read(cluster.file_of(&stripe[second])).unwrap());
        rotten.iter_mut().rev().take(SHARD).step_by(16 * KIB).for_each(|byte| *byte ^= 1);
        fs::write(path, rotten).unwrap();
        assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 2);
        cluster.audit("x", &bytes).await;
    }
}

#[tokio::test]
async fn conversions_keep_the_family_and_meet_the_bound() {
    let cluster = Cluster::of(16).await;
    for (codes, direct) in [("6+3,12+3", 0), ("6+2,12+3", 6), ("4+1,8+2", 5), ("6+2,12+4", 9)] {
        let target = codes.split(',').nth(1).unwrap();
        for route in ROUTES {
            let bytes = put(&cluster, "x", code(target).k() * 144 * KIB, codes, 144 * KIB).await;
            let job = cluster.convert("x", to(target).route(route)).await;
            let bound = job.conversion.unwrap().bound_bytes.unwrap();
            let payload = job.traffic.payload_bytes();
            assert!(if route == Route::Direct { payload <= (direct + 1) * 144 * KIB as u64 } else { payload == bound });
            assert!(direct > 0 || route == Route::Coordinator || payload == 0);
            assert_eq!((families(&cluster, "x").await, job.traffic.relocated_bytes), ("rotated".to_owned(), 0));
            cluster.audit("x", &bytes).await;
        }
    }
}

#[tokio::test]
async fn odd_sizes_go_through_any_conversion_for_no_more_than_re_encoding() {
    let cluster = Cluster::of(11).await;
    for length in [1, 1000, 100_003] {
        let bytes = put(&cluster, "x", length, "3+2", 7000).await;
        let route =
            [("5+2", "rotated"), ("4+3", "rotated"), ("4+1", "rotated"), ("6+2+2", "power"), ("7+4", "rotated")];
        for (target, family) in route.into_iter().chain([("4+5", "power")]) {
            let job = cluster.convert("x", to(target)).await;
            assert!(
                job.traffic.payload_bytes() <= job.conversion.unwrap().reencode_bytes + 200,
                "{length} to {target}"
            );
            assert!(families(&cluster, "x").await.starts_with(family), "{length} to {target}");
            fs::remove_file(cluster.file_of(&cluster.stripes("x").await[0][0])).unwrap();
            assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 1);
            assert_eq!(cluster.run("scrub").json()["damaged_shards"], 0);
        }
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_plain_object_is_re_encoded_in_place_and_an_earlier_backup_still_finds_it() {
    let mut cluster = Cluster::of(9).await;
    let bytes = cluster.put("x", 1200 * KIB + 1, "4+1,8+2", 100 * KIB).await;
    cluster.run("catalog backup backup").text();
    let (before, files) = (cluster.client.head("x").await.unwrap(), cluster.files());
    let dry = cluster.run("convert x --to 4+3 --cheap-repair --dry-run").text();
    assert!(dry.contains("re-encoded") && cluster.files() == files, "{dry}");

    fs::remove_file(cluster.file_of(&cluster.stripes("x").await[1][2])).unwrap();
    cluster.run("convert x --to 4+3 --cheap-repair").text();
    let after = cluster.client.head("x").await.unwrap();
    assert_eq!((after.cheap_repair, after.modified_ms), (true, before.modified_ms));
    assert_eq!(families(&cluster, "x").await, "rotated");
    assert_eq!(cluster.run("convert x --to 4+3 --cheap-repair").json()["unchanged_objects"], 1);
    cluster.audit_alone("x", &bytes).await;

    let same = cluster.put("same", 4 * SHARD, "4+2,4+2", SHARD).await;
    let job = cluster.convert("same", to("4+2").cheap_repair(true)).await;
    assert_eq!((moved(&job), job.traffic.relocated_bytes), (6.into(), 0));
    cluster.audit("same", &same).await;
    cluster.client.delete("same").await.unwrap();

    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    cluster.give_up().await;
    cluster.run("gc --unknown").text();
    assert_eq!(cluster.repair().await.upkeep.found_shards, 16);
    cluster.run("gc --unknown").text();
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn packs_take_the_family_and_keep_it_through_compaction_and_narrowing() {
    let mut cluster = Setup { nodes: 7, coordinator_flags: "--repair-after never", ..Setup::default() }.start().await;
    let mut objects = small_objects("s", 30, 5000);
    let options = written_at("4+2", 4 * MIB);
    let puts = objects.iter().map(|(key, bytes)| cluster.client.put_bytes(key, bytes.clone(), &options));
    futures::future::try_join_all(puts).await.unwrap();
    cluster.client.put_bytes("s-empty", Vec::new(), &options).await.unwrap();
    assert_eq!(cluster.run("convert --prefix s --to 4+2 --cheap-repair").json()["objects"], 31);
    assert_eq!(cluster.run("convert --prefix s --to 4+2 --cheap-repair").json()["unchanged_objects"], 31);
    cluster.delete_unless(&mut objects, |index| index % 5 == 0).await;
    cluster.run("gc --purge").text();
    cluster.run("convert --prefix s --to 4+3").text();
    for (key, bytes) in &objects {
        assert_eq!(families(&cluster, key).await, "rotated");
        cluster.audit(key, bytes).await;
    }

    for (flags, family) in [("4+1", "power"), ("4+2", "power"), ("4+2 --cheap-repair", "rotated")] {
        let key = objects.keys().next().unwrap();
        cluster.run(&format!("convert {key} --to {flags}")).text();
        assert_eq!(families(&cluster, key).await, family);
        assert_eq!(cluster.client.head(key).await.unwrap().cheap_repair, family == "rotated");
    }

    cluster.nodes[..2].iter_mut().for_each(|node| node.process.kill());
    cluster.settle().await;
    cluster.assert_all_read(&objects).await;
    let bytes = put(&cluster, "narrow", 4 * SHARD, "4+2,4+2", SHARD).await;
    cluster.revive_nodes().await;
    cluster.repair().await;
    assert_eq!((families(&cluster, "narrow").await, cluster.stripes("narrow").await.len()), ("rotated".into(), 1));
    cluster.audit("narrow", &bytes).await;
}

#[tokio::test]
async fn what_has_no_rotated_code_is_refused_and_the_other_commands_show_the_cost() {
    let cluster = Cluster::of(6).await;
    cluster.put("x", 1000, "2+1", 1000).await;
    let files = cluster.files();
    for command in ["put node-0/node.json y --code 4+1", "convert x --to 1+5", "plan 6+3 12+2+2", "gateway --code 28+4"]
    {
        cluster.run(&format!("{command} --cheap-repair")).fails(2, "cannot have cheap repair");
    }
    assert_eq!(cluster.files(), files);

    let plan = restripe("plan 6+3 12+3 --cheap-repair").text();
    assert!(plan.contains("3.33 at 6+3, 6.67 at 12+3"), "{plan}");
    let demo = restripe("demo --from 4+2 --to 8+2 --cheap-repair").text();
    assert!(demo.contains("6, at the rotated code 8+2") && demo.contains("every byte matches"), "{demo}");

    let advise = |flags: &str| restripe(&format!("advise --nodes 16 --failure-rate 2% {flags}")).json();
    let (plain, cheap) = (advise(""), advise("--cheap-repair"));
    assert_eq!([&plain["code"], &cheap["code"], &plain["alternatives"][0]["code"]], ["10+3", "13+3", "13+3"]);
    assert_eq!(plain["alternatives"][1]["code"], "12+2+2");
    assert!(cheap["commands"][0].as_str().unwrap().ends_with("--cheap-repair"));
}

#[tokio::test]
async fn a_restore_cuts_shards_back_a_group_at_a_time_on_disks_that_are_nearly_full() {
    let mut cluster = crate::rebalance::with_nodes(&["--capacity 512K"; 6]).await;
    let mut objects = Vec::new();
    for key in 0..12 {
        objects.push(cluster.put(&key.to_string(), 140_001, "4+2,4+2", 64 * KIB).await);
    }
    cluster.run("catalog backup backup").text();
    (0..12).for_each(|key| _ = cluster.run(&format!("convert {key} --to 4+2 --cheap-repair")).text());
    cluster.run("gc").text();
    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    cluster.give_up().await;
    let is_whole =
        |_| cluster.run("gc --unknown").finish().status.success() && cluster.run("repair").finish().status.success();
    assert!((0..12).any(is_whole));
    for (key, bytes) in objects.iter().enumerate() {
        cluster.audit(&key.to_string(), bytes).await;
    }
}

#[tokio::test]
async fn any_conversion_ends_a_change_of_family_that_was_cut_off() {
    let cluster = Cluster::of(7).await;
    let bytes = cluster.put("x", 2 * MIB, "4+2,4+2", 16 * KIB).await;
    let job = cluster.client.convert("x", &to("4+2").cheap_repair(true).limit_rate(Some(300 << 10))).await.unwrap();
    eventually("some of it is rotated", async || families(&cluster, "x").await.contains("rotated")).await;
    cluster.client.cancel(&job.id).await.unwrap();
    cluster.client.wait(&job.id, |_| {}).await.unwrap();
    assert!(families(&cluster, "x").await.contains("power"));
    cluster.convert("x", to("5+2")).await;
    assert_eq!(families(&cluster, "x").await, "rotated");
    cluster.audit_alone("x", &bytes).await;
}
