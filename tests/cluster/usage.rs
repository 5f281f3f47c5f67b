//! What buckets are counted to hold, and their quotas. tests/clients has uploads in parts.

use futures::future::join_all;
use restripe_common::Reason;
use restripe_model::Bucket;
use serde_json::json;

use crate::{
    records::{alter_record, damage},
    support::*,
};

impl Cluster {
    /// The objects and their bytes, and the same for noncurrent versions.
    pub async fn usage_of(&self, bucket: &str) -> [i64; 4] {
        let counted = async || self.client.bucket_usage().await.unwrap();
        eventually("the buckets are counted", async || counted().await.iter().all(|own| !own.is_provisional)).await;
        let own = counted().await.into_iter().find(|own| own.name == bucket).unwrap().usage.unwrap_or_default();
        [own.objects, own.object_bytes, own.noncurrent_versions, own.noncurrent_bytes]
    }

    async fn has_room_for(&self, key: &str, length: usize) -> bool {
        let outcome = self.client.put_bytes(key, vec![1; length], &written_at("2+1", 4 << 20)).await;
        assert!(outcome.as_ref().err().is_none_or(|error| error.reason() == Some(Reason::OverQuota)), "{outcome:?}");
        outcome.is_ok()
    }
}

#[tokio::test]
async fn counts_follow_puts_deletes_compaction_conversion_and_a_restore() {
    let mut cluster = Cluster::of(6).await;
    let mut objects = small_objects("films/", 200, 1000);
    cluster.put_together(&objects, "2+1").await;
    cluster.delete_unless(&mut objects, |index| index % 10 == 0).await;
    for key in ["logs/large", "logs/large", "no-bucket"] {
        cluster.put(key, 400_000, "2+1,4+1", 100_000).await;
    }
    assert_eq!(
        [cluster.usage_of("films").await, cluster.usage_of("logs").await],
        [[20, 20_000, 0, 0], [1, 400_000, 0, 0]]
    );
    assert_eq!(cluster.run("bucket ls").json()["buckets"][1]["stored_bytes"], 600_000);

    cluster.gc().await;
    cluster.convert("logs/large", to("4+1")).await;
    cluster.run("catalog backup backup").text();
    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    cluster.settle().await;
    assert_eq!(cluster.usage_of("films").await, [20, 20_000, 0, 0]);
    let listed = cluster.run("bucket ls").json()["buckets"].take();
    assert!((30_000..36_000).contains(&listed[0]["stored_bytes"].as_u64().unwrap()), "{listed}");
    let fields = ["name", "objects", "size_bytes", "stored_bytes", "quota_bytes"].map(|name| listed[1][name].clone());
    assert_eq!(json!(fields), json!(["logs", 1, 400_000, 500_000, null]));
}

#[tokio::test]
async fn a_quota_is_exact_for_one_writer_and_stops_no_delete_or_rewind() {
    let cluster = Cluster::of(3).await;
    cluster.run("bucket quota absent 1M").fails(1, "no bucket");
    cluster.client.create_bucket(&Bucket::named("films")).await.unwrap();
    cluster.run("bucket quota films 1000000").text();
    for (key, length, fits) in [
        ("a", 999_000, true),
        ("b", 1001, false),
        ("b", 1000, true),
        ("a", 999_001, false),
        ("a", 999_000, true),
        ("c", 0, true),
    ] {
        assert_eq!(cluster.has_room_for(&format!("films/{key}"), length).await, fits, "{key} {length}");
    }
    assert!(cluster.run("bucket quota films 5000").text().contains("already holds more"));
    assert!(cluster.has_room_for("films/a", 900_000).await);
    cluster.run("rm films/a").text();
    assert!(cluster.has_room_for("films/d", 4000).await && !cluster.has_room_for("films/e", 1).await);
    cluster.run("bucket quota films none").text();
    assert!(cluster.has_room_for("films/e", 1).await);

    cluster.create_vault().await;
    cluster.run("bucket quota vault 3000").text();
    let first = cluster.put("vault/x", 2000, "2+1", 1000).await;
    let then_ms = cluster.client.find("vault/x").await.unwrap().modified_ms;
    assert!(!cluster.has_room_for("vault/x", 1001).await && cluster.has_room_for("vault/x", 1000).await);
    cluster.run("rm vault/x").text();
    assert_eq!(cluster.usage_of("vault").await, [0, 0, 2, 3000]);
    cluster.finish(cluster.client.rewind("vault/", then_ms, false)).await.unwrap();
    cluster.assert_reads("vault/x", &first).await;
    assert_eq!(cluster.usage_of("vault").await, [1, 2000, 2, 3000]);
}

#[tokio::test]
async fn writers_that_race_on_one_coordinator_share_the_room_and_a_long_put_stops_at_the_quota() {
    let cluster = Cluster::of(3).await;
    cluster.client.create_bucket(&Bucket::named("films")).await.unwrap();
    cluster.run("bucket quota films 10000").text();
    let keys = Vec::from_iter((0..50).map(|index| format!("films/{index}")));
    let stored =
        join_all(keys.iter().map(|key| cluster.has_room_for(key, 1000))).await.into_iter().filter(|&fits| fits).count();
    assert_eq!((stored, cluster.usage_of("films").await[0]), (10, 10));
    cluster.run("bucket quota films 1000000").text();
    let large = Vec::from_iter(keys.iter().take(16).map(|key| format!("{key}-large")));
    join_all(large.iter().map(|key| cluster.has_room_for(key, 300_000))).await;
    assert_eq!(cluster.usage_of("films").await[1], 910_000);

    let (options, endless) = (written_at("2+1", 100_000), tokio::io::repeat(1));
    assert_eq!(
        cluster.client.put_stream("films/long", endless, &options).await.unwrap_err().reason(),
        Some(Reason::OverQuota)
    );
}

#[tokio::test]
async fn counts_come_right_after_damage_to_them_or_to_an_object() {
    let mut cluster = Cluster::on_redb(3).await;
    for key in ["films/a", "films/b", "films/c"] {
        cluster.put(key, 1000, "2+1", 1000).await;
    }
    damage(&mut cluster, b"usage/");
    cluster.settle().await;
    eventually("it is made anew", async || cluster.usage_of("films").await == [3, 3000, 0, 0]).await;
    damage(&mut cluster, b"object/");
    cluster.settle().await;
    cluster.run("catalog discard object/films/a").text();
    assert_eq!(cluster.usage_of("films").await, [2, 2000, 0, 0]);
    cluster.coordinators[0].kill();
    alter_record(&cluster.path("catalog"), b"usage/", Vec::clear);
    cluster.coordinators[0].start();
    cluster.settle().await;
    cluster.gc().await;
    assert_eq!(cluster.usage_of("films").await, [2, 2000, 0, 0]);
}
