//! Storing and reading.

use std::{fs, process::Stdio};

use futures::TryStreamExt;
use restripe_client::ErrorKind;

use crate::support::*;

#[tokio::test]
async fn ranges_read_with_r_nodes_down_before_and_after_a_conversion() {
    let mut cluster = Cluster::of(11).await;
    let bytes = cluster.put("x", 1_000_003, "4+2,8+3", 60_000).await;
    for (target, r) in [("4+2", 2), ("8+3", 3)] {
        cluster.convert("x", to(target)).await;
        let stripes = cluster.stripes("x").await;
        cluster.kill(&stripes[0][..r]);
        for range in [0..1_000_003, 0..1, 16_383..16_385, 41_000..700_001, 1_000_002..1_000_003] {
            let read = cluster.client.get_bytes("x", range.clone()).await.unwrap();
            assert!(read == bytes[range.start as usize..range.end as usize], "{range:?} at {target}");
        }
        cluster.revive_nodes().await;
    }
}

#[tokio::test]
async fn every_edge_size_converts_loses_and_repairs_each_shard_and_converts_again() {
    let cluster = Cluster::of(7).await;
    // A subsymbol, a shard, a stripe and a group.
    let edges = [500, 1000, 2000, 4000].into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]);
    for size in [0, 1].into_iter().chain(edges) {
        let bytes = cluster.put("x", size, "2+1,4+2", 1000).await;
        cluster.convert("x", to("4+2").route(ROUTES[size % 2])).await;
        for place in 0..cluster.stripes("x").await.concat().len() {
            fs::remove_file(cluster.file_of(&cluster.stripes("x").await.concat()[place])).unwrap();
            cluster.assert_reads("x", &bytes).await;
            assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 1, "size {size}");
        }
        cluster.convert("x", to("3+3")).await;
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn padding_stays_within_2_percent_at_every_planned_code() {
    let cluster = Cluster::of(15).await;
    for size in [MIB, MIB + 1, 3_333_333] {
        cluster.put("x", size, "6+2,12+3", 100_000).await;
        for (target, overhead) in [("6+2", 8.0 / 6.0), ("12+3", 15.0 / 12.0)] {
            cluster.convert("x", to(target)).await;
            let ratio = cluster.client.stat("x").await.unwrap().stored_bytes as f64 / (size as f64 * overhead);
            assert!((1.0..1.02).contains(&ratio), "{size} bytes at {target}: {ratio}");
        }
    }
}

#[tokio::test]
async fn everything_survives_a_restart_of_everything() {
    let mut cluster = Cluster::of(10).await;
    let bytes = cluster.put("x", 300_000, "4+1,8+2", 20_000).await;
    cluster.convert("x", to("8+2")).await;
    let layout = cluster.client.stat("x").await.unwrap();
    cluster.coordinators[0].kill();
    // The nodes come first, and keep trying to register.
    cluster.nodes.iter_mut().for_each(|node| _ = node.process.start());
    cluster.coordinators[0].start();
    cluster.settle().await;
    assert_eq!(cluster.client.stat("x").await.unwrap(), layout);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_stream_of_unknown_length_goes_in_and_out_through_pipes() {
    let (cluster, bytes) = (Cluster::of(6).await, random_bytes(MIB + 12_345, 1));
    let mut put = cluster.run("put - x --shard-size 32K").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    std::io::Write::write_all(&mut put.stdin.take().unwrap(), &bytes).unwrap();
    assert!(put.wait().unwrap().success());
    assert!(cluster.run("get x -").finish().stdout == bytes);
    assert_eq!(cluster.run("get x - --range 10-12").finish().stdout, bytes[10..=12]);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn any_text_is_a_key_and_none_names_a_path() {
    let cluster = Cluster::of(3).await;
    let mut keys = ["../../escape", "/etc/passwd", "a b", "자료/é.txt", "nul\0", "\u{1b}[2J", &"k".repeat(1024)]
        .map(str::to_owned);
    for key in &keys {
        let bytes = cluster.put(key, 10, "2+1", KIB).await;
        cluster.assert_reads(key, &bytes).await;
    }
    keys.sort();
    let listed: Vec<_> = cluster.client.list("").map_ok(|object| object.key).try_collect().await.unwrap();
    assert_eq!(listed, keys);
    assert!(cluster.files().keys().all(|name| name.parse::<uuid::Uuid>().is_ok()));
    assert!(!cluster.run("ls").text().contains(['\u{1b}', '\0']));
    for key in &keys {
        cluster.client.delete(key).await.unwrap();
        assert_eq!(cluster.client.head(key).await.unwrap_err().kind(), ErrorKind::NotFound);
    }
    assert!(cluster.files().is_empty());
}

#[tokio::test]
async fn a_failed_get_leaves_no_file_and_spares_an_old_one() {
    let mut cluster = Cluster::of(3).await;
    cluster.put("x", MIB, "2+1", 64 * KIB).await;
    let last = cluster.stripes("x").await.pop().unwrap();
    last[..2].iter().for_each(|shard| fs::remove_file(cluster.file_of(shard)).unwrap());
    fs::create_dir(cluster.path("out")).unwrap();
    fs::write(cluster.path("out/old"), "old").unwrap();
    cluster.run("get x out/new").fails(1, "survives the loss of 1");
    cluster.kill(&last);
    cluster.run("get x out/old").fails(1, "unreadable");
    assert_eq!(fs::read_dir(cluster.path("out")).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(cluster.path("out/old")).unwrap(), "old");
}

#[tokio::test]
async fn a_get_that_is_ended_by_a_signal_leaves_no_file() {
    use rustix::process::{Pid, Signal, kill_process};
    let mut cluster = Cluster::of(2).await;
    cluster.put("x", 1000, "1+1", 1000).await;
    fs::create_dir(cluster.path("out")).unwrap();
    cluster.nodes.iter_mut().for_each(|node| node.process.signal(Signal::STOP));
    for signal in [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT, Signal::USR1, Signal::ALARM, Signal::XCPU] {
        let mut get = cluster.run("get x out/file").stderr(Stdio::null()).spawn().unwrap();
        let is_writing = async || {
            let open = fs::read_dir(format!("/proc/{}/fd", get.id())).unwrap().flatten();
            open.flat_map(|file| file.path().read_link()).any(|path| path.starts_with(cluster.path("out")))
        };
        eventually("its file is open", is_writing).await;
        kill_process(Pid::from_child(&get), signal).unwrap();
        assert_eq!(get.wait().unwrap().code(), Some(1), "{signal:?}");
        assert_eq!(fs::read_dir(cluster.path("out")).unwrap().count(), 0, "{signal:?}");
    }
}
