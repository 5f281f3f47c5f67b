//! One damaged record costs a bucket none of its settings, and a key none of its other versions.

use std::fs;

use restripe_client::internal::Protection;
use restripe_model::{BucketSetting, ObjectSpec, Part, PartId, encryption::Key, plan_for};

use crate::{
    records::{alter_record, damage, misname},
    support::*,
};

const KEY: &str = "vault/x";

/// With the bytes and the id of each version of [`KEY`], from the oldest.
async fn with_versions(count: usize) -> (Cluster, Vec<(Vec<u8>, String)>) {
    let (cluster, mut versions) = (Cluster::on_redb(3).await, Vec::new());
    cluster.create_vault().await;
    for _ in 0..count {
        let bytes = cluster.put(KEY, 3000, "2+1", 1000).await;
        versions.push((bytes, cluster.client.head(KEY).await.unwrap().version_id.unwrap()));
    }
    (cluster, versions)
}

/// Returns once a rule for all old versions has had its turn at [`KEY`], which comes before the one that it watches.
async fn expire_old_versions(cluster: &Cluster) {
    for _ in 0..2 {
        cluster.put("vault/z", 10, "2+1", 1000).await;
    }
    cluster.run("lifecycle set tidy --prefix vault/ --expire-noncurrent-after 1s").text();
    eventually("the rule has run", async || cluster.versions("vault/z").await.len() == 1).await;
    cluster.run("lifecycle rm tidy").text();
}

#[tokio::test]
async fn a_bucket_keeps_its_settings_when_its_record_is_misnamed_or_discarded() {
    for is_discarded in [false, true] {
        let (mut cluster, _) = with_versions(1).await;
        cluster.client.configure_bucket("vault", BucketSetting::Encrypts(true)).await.unwrap();
        let before = cluster.client.bucket("vault").await.unwrap();
        match is_discarded {
            true => damage(&mut cluster, b"s3/bucket/"),
            false => misname(&mut cluster, b"s3/bucket/", 14),
        }
        cluster.settle().await;
        if is_discarded {
            cluster.run("catalog discard s3/bucket/vault").text();
        }
        cluster.run("put /dev/null vault/new --code 2+1").fails(1, "the bucket encrypts");
        assert_eq!(cluster.client.bucket("vault").await.unwrap(), before);
        if !is_discarded {
            cluster.run("catalog recover").text();
        }
        assert_eq!(cluster.client.bucket("vault").await.unwrap(), before);
    }
}

#[tokio::test]
async fn a_version_that_was_missed_when_its_marker_went_becomes_the_latest_once_it_is_mended() {
    for count in 1..=2 {
        let (mut cluster, versions) = with_versions(count).await;
        cluster.client.delete(KEY).await.unwrap();
        let marker = cluster.versions(KEY).await.remove(0).object.version_id.unwrap();
        // The newest of those that are noncurrent.
        misname(&mut cluster, b"version/vault/x\0f", 9);
        cluster.settle().await;
        cluster.client.delete_version(KEY, &marker).await.unwrap();
        cluster.run("catalog recover").text();
        expire_old_versions(&cluster).await;
        cluster.assert_reads(KEY, &versions[count - 1].0).await;
    }
}

#[tokio::test]
async fn the_version_before_a_damaged_latest_is_spared_by_rules_and_then_takes_its_place() {
    let (mut cluster, versions) = with_versions(2).await;
    damage(&mut cluster, b"object/");
    cluster.settle().await;
    expire_old_versions(&cluster).await;
    let rewind = cluster.finish(cluster.client.rewind(KEY, 0, false)).await;
    assert!(rewind.unwrap_err().to_string().contains(KEY));
    cluster.run("catalog discard object/vault/x").text();
    cluster.assert_reads(KEY, &versions[0].0).await;
}

#[tokio::test]
async fn status_names_the_version_that_is_lost_and_not_its_key() {
    let (cluster, versions) = with_versions(1).await;
    let old_files = cluster.files();
    let current = cluster.put(KEY, 3000, "2+1", 1000).await;
    old_files.values().for_each(|path| fs::remove_file(path).unwrap());
    let status = cluster.client.status().await.unwrap();
    assert_eq!((status.lost_keys.len(), &status.lost_versions[0].version_id), (0, &versions[0].1));
    assert!(cluster.run("status").text().contains(&format!("Unreadable: version {} of {KEY}", versions[0].1)));
    cluster.client.delete_version(KEY, &versions[0].1).await.unwrap();
    assert_eq!(cluster.client.status().await.unwrap().lost_versions, []);
    cluster.assert_reads(KEY, &current).await;
}

#[tokio::test]
async fn the_salts_of_an_encrypted_object_are_missed_and_cannot_be_discarded() {
    let (mut cluster, _) = with_versions(0).await;
    let (spec, mut parts) = (ObjectSpec::new(KEY, plan_for(code("2+1"), &[], false).unwrap()), Vec::new());
    let protection = Protection::CustomerKey(Key::from_bytes(&[7; 32]).unwrap());
    let upload = cluster.client.begin_upload(&spec, &protection).await.unwrap();
    for number in 1..=2 {
        let (part, bytes) = (Some(PartId { upload: upload.name().id, number }), vec![1; 200_000]);
        let staged = cluster.client.stage_stream(upload.spec.clone(), part, &bytes[..], 200_000, protection.clone());
        parts.push(Part { number, object: staged.await.unwrap().commit(Default::default()).await.unwrap() });
    }
    cluster.client.assemble(&upload.name(), &parts, "", Default::default()).await.unwrap();

    damage(&mut cluster, b"s3/parts/");
    cluster.settle().await;
    let status = cluster.client.status().await.unwrap();
    assert_eq!(status.lost_keys, [KEY]);
    cluster.run("catalog discard").arg(&status.damaged_record_names[0]).fails(1, "is part of");
    cluster.run("catalog recover").text();
    assert_eq!(cluster.client.status().await.unwrap().lost_keys.len(), 0);

    cluster.coordinators[0].kill();
    alter_record(&cluster.path("catalog"), b"s3/parts/", Vec::clear);
    cluster.coordinators[0].start();
    cluster.settle().await;
    let missing = cluster.client.status().await.unwrap();
    assert_eq!((missing.lost_keys, missing.damaged_record_names), (status.lost_keys, status.damaged_record_names));
}

#[tokio::test]
async fn a_policy_outlives_damage_to_its_record() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("films/x", 10, "2+1", 1000).await;
    cluster.client.configure_bucket("films", BucketSetting::Policy("{}".to_owned())).await.unwrap();
    damage(&mut cluster, b"s3/bucket/");
    cluster.settle().await;
    assert_eq!(cluster.client.bucket_settings("films").await.unwrap().access.policy, "{}");
}
