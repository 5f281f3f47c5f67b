//! Old versions are as safe as current ones.

use std::{collections::BTreeMap, fs};

use futures::{TryStreamExt, future::join_all};
use restripe_client::{Error, ErrorKind, ObjectVersion};
use restripe_model::{Bucket, BucketSetting, ObjectLock, Versioning};
use serde_json::json;

use crate::support::*;

/// The bytes of each version, by its key and its id.
type Versions = BTreeMap<(String, String), Vec<u8>>;

impl Cluster {
    pub async fn create_vault(&self) {
        let object_lock = Some(ObjectLock::default());
        let vault = Bucket { versioning: Versioning::Enabled, object_lock, ..Bucket::named("vault") };
        self.client.create_bucket(&vault).await.unwrap();
    }

    pub async fn versions(&self, prefix: &str) -> Vec<ObjectVersion> {
        self.client.list_versions(prefix).try_collect().await.unwrap()
    }

    /// Of every key: inline, packed with others, and alone.
    async fn put_three_rounds(&self) -> Versions {
        let mut all = Versions::new();
        for round in 0..3 {
            let mut objects = small_objects("vault/packed", 20, 3000 + round);
            self.put_together(&objects, "2+1,4+2").await;
            let inline = small_objects("vault/inline", 5, 500 + round);
            self.put_all_inline(&inline, "2+1").await;
            objects.extend(inline);
            objects.insert("vault/large".to_owned(), self.put("vault/large", 400_000, "2+1,4+2", 50_000).await);
            for version in self.versions("vault/").await.into_iter().filter(|version| version.latest) {
                let bytes = objects[&version.object.key].clone();
                all.insert((version.object.key, version.object.version_id.unwrap()), bytes);
            }
        }
        all
    }

    async fn assert_versions(&self, expected: &Versions) {
        let mut found = Versions::new();
        for version in self.versions("vault/").await.into_iter().filter(|version| !version.delete_marker) {
            let (key, id, mut bytes) = (version.object.key, version.object.version_id.unwrap(), Vec::new());
            let mut download = self.client.get_version(&key, &id, ..).await.unwrap();
            while let Some(piece) = download.next().await.unwrap() {
                bytes.extend_from_slice(&piece);
            }
            found.insert((key, id), bytes);
        }
        assert!(found == *expected, "{} versions for {}, or other bytes", found.len(), expected.len());
    }
}

#[tokio::test]
async fn old_versions_outlast_compaction_repair_conversion_restore_and_recovery() {
    let mut cluster = Cluster::of(7).await;
    cluster.create_vault().await;
    let mut versions = cluster.put_three_rounds().await;
    let (key, id) = versions.keys().next().unwrap().clone();
    cluster.client.set_legal_hold(&key, id.parse().unwrap(), true).await.unwrap();
    for doomed in Vec::from_iter(versions.keys().skip(1).step_by(2).cloned()) {
        cluster.client.delete_version(&doomed.0, &doomed.1).await.unwrap();
        versions.remove(&doomed);
    }
    cluster.run("rm --prefix vault/").text();
    assert_eq!(cluster.run("ls").json()["objects"], json!([]));
    cluster.run("catalog backup backup").text();

    let before = cluster.stored_bytes();
    cluster.run("gc --purge").text();
    assert!(cluster.stored_bytes() < before);
    for lost in 0..2 {
        cluster.nodes[lost].process.kill();
        cluster.settle().await;
        cluster.repair().await;
        cluster.assert_versions(&versions).await;
    }
    cluster.revive_nodes().await;
    cluster.run("convert --prefix vault/ --to 4+2").text();
    assert!(cluster.versions("").await.iter().all(|own| own.delete_marker || own.object.code == "4+2"));

    // The nodes have only a snapshot of a catalog that is on etcd, which may be from before the conversion.
    if cluster.path("catalog").exists() {
        cluster.start_coordinators_on("recovered");
        eventually("it is recovered", async || cluster.run("catalog recover").finish().status.success()).await;
        cluster.settle().await;
        cluster.assert_versions(&versions).await;
    }

    // The backup is from before all of that moved the versions.
    cluster.start_coordinators_on("restored");
    cluster.run("catalog restore backup").text();
    cluster.settle().await;
    cluster.repair().await;
    cluster.give_up().await;
    cluster.run("gc --unknown").text();
    cluster.assert_versions(&versions).await;
    cluster.run(&format!("rm {key} --version {id}")).fails(1, "legal hold");

    cluster.client.set_legal_hold(&key, id.parse().unwrap(), false).await.unwrap();
    for ObjectVersion { object, .. } in cluster.versions("").await {
        cluster.client.delete_version(&object.key, &object.version_id.unwrap()).await.unwrap();
    }
    cluster.gc().await;
    eventually("the garbage is gone", async || cluster.files().is_empty()).await;
}

#[tokio::test]
async fn a_rule_widens_an_old_version_and_a_rewind_brings_it_back_with_no_payload_on_the_wire() {
    let cluster = Setup { nodes: 10, relays: true, ..Setup::default() }.start().await;
    cluster.create_vault().await;
    let old = cluster.put("vault/x", 16 * MIB, "4+2,8+2", MIB).await;
    let then = cluster.client.head("vault/x").await.unwrap().modified_ms;
    cluster.put("vault/x", 2 * MIB, "4+2,8+2", MIB).await;
    cluster.take_wire();
    cluster.run("lifecycle set cool --prefix vault/ --noncurrent-after 0s --noncurrent-to 8+2").text();
    let codes = async || Vec::from_iter(cluster.versions("").await.into_iter().map(|own| own.object.code));
    eventually("the old one is wide", async || codes().await == ["4+2", "8+2"]).await;
    cluster.run("lifecycle rm cool").text();
    let job = cluster.finish(cluster.client.rewind("vault", then, false)).await.unwrap();
    assert_eq!(job.rewind.unwrap().restored_bytes, old.len() as u64);
    let wire_bytes: u64 = cluster.take_wire().values().flatten().sum();
    assert!(wire_bytes < old.len() as u64 / 100, "{wire_bytes}");
    cluster.audit("vault/x", &old).await;
}

#[tokio::test]
async fn the_command_line_leaves_markers_and_reaches_versions() {
    let cluster = Cluster::of(3).await;
    cluster.client.create_bucket(&Bucket::named("box")).await.unwrap();
    let old = cluster.put("box/x", 100, "2+1", 1000).await;
    cluster.run("rewind box --to 2020-01-01T00:00:00Z").fails(1, "versioning is enabled");
    cluster.client.configure_bucket("box", BucketSetting::Versioning(Versioning::Enabled)).await.unwrap();
    cluster.run("rewind box --to 2999-01-01T00:00:00Z").fails(2, "has not come yet");
    cluster.run("rm box/x").text();
    assert_eq!(cluster.client.head("box/x").await.unwrap_err().kind(), ErrorKind::NotFound);

    let listed = cluster.run("ls --versions box/").json();
    let (marker, first) = (&listed["versions"][0], &listed["versions"][1]);
    assert_eq!(
        [&marker["delete_marker"], &marker["latest"], &first["version_id"]],
        [&json!(true), &json!(true), &json!("null")]
    );
    cluster.run("get box/x back --version null").text();
    assert_eq!(fs::read(cluster.path("back")).unwrap(), old);
    cluster.run("get box/x back --version 7").fails(2, "32 hex digits");
    cluster.run(&format!("rm box/x --version {}", marker["version_id"].as_str().unwrap())).text();
    cluster.assert_reads("box/x", &old).await;
}

#[tokio::test]
async fn a_rewind_names_a_key_whose_version_of_that_time_has_been_removed() {
    let cluster = Cluster::of(3).await;
    cluster.create_vault().await;
    for (key, is_written_again) in [("vault/a", false), ("vault/b", true)] {
        for _ in 0..2 {
            cluster.put(key, 100, "2+1", 1000).await;
        }
        let second = cluster.client.head(key).await.unwrap();
        cluster.client.delete_version(key, &second.version_id.unwrap()).await.unwrap();
        if is_written_again {
            cluster.put(key, 100, "2+1", 1000).await;
        }
        let error =
            cluster.finish(cluster.client.rewind(key, second.modified_ms, false)).await.unwrap_err().to_string();
        assert!(error.contains(key) && error.contains("has been removed"), "{error}");
    }
    cluster.run("lifecycle set tidy --prefix vault/ --expire-noncurrent-after 1h").text();
    let warns = |age: &str| !cluster.run(&format!("rewind vault --dry-run --to {age}")).finish().stderr.is_empty();
    assert_eq!(["50m", "2h"].map(warns), [false, true]);
}

#[tokio::test]
async fn a_rewind_is_refused_while_another_covers_any_of_its_keys() {
    let cluster = Cluster::of(3).await;
    cluster.create_vault().await;
    for folder in 0..10 {
        cluster.put_together(&small_objects(&format!("vault/a/{folder}"), 200, 10), "2+1").await;
    }
    let first = cluster.client.rewind("vault/a/", 1, false).await.unwrap();
    let others = [("vault", false), ("vault/a/3", false), ("vault/b/", false), ("vault", true)];
    let started = join_all(others.map(|(prefix, is_dry)| cluster.client.rewind(prefix, 1, is_dry))).await;
    let names_it = |error: &Error| error.to_string().contains(&format!("jobs cancel {}", first.id));
    assert_eq!(Vec::from_iter(started.iter().map(|own| own.as_ref().is_err_and(names_it))), [true, true, false, false]);
    cluster.finish(async { Ok(first) }).await.unwrap();
    eventually("it is let in", async || cluster.finish(cluster.client.rewind("vault", 1, false)).await.is_ok()).await;
}
