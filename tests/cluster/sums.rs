//! Each zone adds up its own terms of a repair or a conversion, and sends only the sums.

use std::fs;

use restripe_client::{Route, ShardInfo};
use rustix::process::Signal;

use crate::support::*;

const SHARD: usize = 96 * KIB;

/// Five zones or hosts of three nodes each.
async fn fleet(flag: &str) -> Cluster {
    let mut cluster = Setup { coordinator_flags: "--repair-after never", ..Setup::default() }.start().await;
    (0..15).for_each(|index| cluster.spawn_node(&format!("{flag} p{}", index % 5)));
    cluster.settle().await;
    cluster
}

fn rot(cluster: &Cluster, shard: &ShardInfo) {
    let mut bytes = fs::read(cluster.file_of(shard)).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(cluster.file_of(shard), bytes).unwrap();
}

#[tokio::test]
async fn four_shards_cross_zones_or_hosts_for_any_shard_of_any_family() {
    for (flag, is_rotated) in [("--zone", false), ("--zone", true), ("--host", false)] {
        let (cluster, bytes) = (fleet(flag).await, random_bytes(12 * SHARD, 0));
        let options = written_at("12+3,12+3", SHARD).cheap_repair(is_rotated);
        cluster.client.put_bytes("x", bytes.clone(), &options).await.unwrap();
        for place in [0, 7, 13] {
            fs::remove_file(cluster.file_of(&cluster.stripes("x").await[0][place])).unwrap();
            let traffic = cluster.repair().await.traffic;
            let crossed = traffic.cross_zone_bytes as f64 / SHARD as f64;
            // A zone may hold nothing that is needed, or of a rotated code less than a shard.
            assert!((2.6..=4.0).contains(&crossed), "{crossed}");
            assert!(traffic.payload_bytes() <= 12 * SHARD as u64 && traffic.wire_bytes > traffic.payload_bytes());
            assert!(is_rotated || traffic.payload_bytes() == 12 * SHARD as u64);
        }
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_fault_behind_a_sum_is_blamed_on_its_own_shard() {
    let mut cluster = fleet("--zone").await;
    let bytes = cluster.put("x", 12 * SHARD, "12+3,12+3", SHARD).await;
    for second in 1..6 {
        let stripe = cluster.stripes("x").await.remove(0);
        fs::remove_file(cluster.file_of(&stripe[0])).unwrap();
        rot(&cluster, &stripe[second]);
        assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 2);
        let after = cluster.stripes("x").await.remove(0);
        assert_eq!(Vec::from_iter((0..15).filter(|&place| after[place].id != stripe[place].id)), [0, second]);
    }
    let stripe = cluster.stripes("x").await.remove(0);
    fs::remove_file(cluster.file_of(&stripe[0])).unwrap();
    cluster.node(&stripe[3].address).process.signal(Signal::STOP);
    cluster.run("repair").finish();
    cluster.node(&stripe[3].address).process.signal(Signal::CONT);
    assert_ne!(cluster.stripes("x").await[0][0].id, stripe[0].id);
    cluster.settle().await;
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_direct_conversion_that_reads_data_takes_sums_where_they_are_fewer() {
    let mut cluster = Cluster::of(0).await;
    (0..14).for_each(|index| cluster.spawn_node(&format!("--zone z{}", index % 2)));
    cluster.settle().await;
    let bytes = cluster.put("x", 12 * SHARD, "6+1,12+1", SHARD).await;
    let options = to("12+2").route(Route::Direct);
    let dry = cluster.convert("x", options.clone().dry_run(true)).await.traffic;
    let job = cluster.convert("x", options).await;
    // Parity 0 is added up in place. For parity 1, the six data shards in the other zone send one sum.
    assert_eq!(job.traffic.cross_zone_bytes, SHARD as u64);
    assert_eq!((dry.payload_bytes(), job.conversion.unwrap().extra_bytes), (job.traffic.payload_bytes(), 0));
    cluster.audit_alone("x", &bytes).await;
}
