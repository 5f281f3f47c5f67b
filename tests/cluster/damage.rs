//! Damage in more than r shards of a stripe, where no block has too much of it.

use std::{fs, path::Path};

use crate::support::*;

const SHARD_BYTES: usize = 100_000;

/// `at` counts from the start of the payload.
fn flip_at(path: &Path, at: usize) {
    let mut bytes = fs::read(path).unwrap();
    let place = bytes.len() - SHARD_BYTES + at;
    bytes[place] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn stripes_that_were_merged_with_a_flipped_bit_each_are_read_and_repaired() {
    let cluster = Cluster::of(9).await;
    // With α = 2, the last two offsets are the same block of different subsymbols.
    for (codes, offsets) in [("4+1,8+1", [5, 90_000]), ("4+1,8+2", [5, 20_000]), ("4+1,8+2", [5, 50_005])] {
        let bytes = cluster.put("x", 8 * SHARD_BYTES, codes, SHARD_BYTES).await;
        for (stripe, at) in cluster.stripes("x").await.iter().zip(offsets) {
            flip_at(&cluster.file_of(&stripe[1]), at);
        }
        cluster.convert("x", to("8+1")).await;
        cluster.assert_reads("x", &bytes).await;
        assert!(cluster.client.get_bytes("x", 100_001..100_009).await.unwrap() == bytes[100_001..100_009]);

        let scrub = cluster.run("scrub").json();
        assert_eq!([&scrub["damaged_shards"], &scrub["lost_stripes"]], [2, 0]);
        let status = cluster.client.status().await.unwrap();
        assert_eq!((status.degraded_stripes, status.lost_stripes), (1, 0));
        assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 2);
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_missing_shard_beside_scattered_damage_is_rebuilt_by_a_conversion_too() {
    let cluster = Cluster::of(6).await;
    let bytes = cluster.put("x", 4 * SHARD_BYTES, "4+2,4+2", SHARD_BYTES).await;
    let stripe = cluster.stripes("x").await.remove(0);
    fs::remove_file(cluster.file_of(&stripe[0])).unwrap();
    flip_at(&cluster.file_of(&stripe[1]), 0);
    flip_at(&cluster.file_of(&stripe[4]), 40_000);
    let cut_short = fs::File::options().write(true).open(cluster.file_of(&stripe[2])).unwrap();
    cut_short.set_len(cut_short.metadata().unwrap().len() - 9).unwrap();
    cluster.assert_reads("x", &bytes).await;
    assert_eq!(cluster.convert("x", to("2+1")).await.upkeep.rebuilt_shards, 4);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn two_faults_in_one_block_are_a_loss_and_never_wrong_bytes() {
    let cluster = Cluster::of(3).await;
    let bytes = cluster.put("x", 2 * SHARD_BYTES, "2+1,2+1", SHARD_BYTES).await;
    assert!(cluster.run("scrub --fail-on-damage").finish().status.success());
    assert!(cluster.run("status --fail-on-damage").finish().status.success());
    let stripe = cluster.stripes("x").await.remove(0);
    flip_at(&cluster.file_of(&stripe[0]), 40_000);
    flip_at(&cluster.file_of(&stripe[1]), 40_001);
    cluster.run("get x out").fails(1, "unreadable");
    assert!(cluster.client.get_bytes("x", ..30_000).await.unwrap() == bytes[..30_000]);
    for (words, exit) in
        [("scrub", 0), ("status", 0), ("scrub --fail-on-damage", 3), ("status --fail-on-damage", 3), ("repair", 1)]
    {
        assert_eq!(cluster.run(words).finish().status.code(), Some(exit), "{words}");
    }
    assert_eq!(cluster.client.status().await.unwrap().lost_keys, ["x"]);
}
