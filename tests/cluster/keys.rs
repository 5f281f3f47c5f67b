//! The keys for S3, on the command line. tests/clients has what they allow.

use restripe_model::Secret;
use serde_json::json;

use crate::{records::damage, support::*};

#[tokio::test]
async fn keys_are_made_listed_backed_up_and_removed() {
    let mut cluster = Cluster::of(3).await;
    let made = cluster.run("key create ci --read films,logs --write s3://logs/").json();
    let (id, secret) = (made["access_key"].as_str().unwrap(), made["secret_key"].as_str().unwrap());
    assert_eq!((&made["read"], &made["write"]), (&json!(["films"]), &json!(["logs"])));
    for listing in [cluster.run("key ls").text(), cluster.run("key").json().to_string()] {
        assert!(listing.contains(id) && !listing.contains(secret));
    }
    cluster.run("key create ci --read other").fails(1, "already a key");
    cluster.run("key create \u{1b}[2J --read other").fails(2, "control characters");
    cluster.run("key rm absent").fails(1, "there is no key");
    for wrong in [
        "",
        "--read *",
        "--write films/2019/*",
        "--read films/a,logs",
        "--read Films",
        "--read films --expires 2020-01-01T00:00:00Z",
        "--read films --expires 90",
        "--no-grants --read films",
    ] {
        assert_eq!(cluster.run(&format!("key create other {wrong}")).finish().status.code(), Some(2), "{wrong}");
    }

    cluster.run("catalog backup backup").text();
    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    cluster.settle().await;
    assert!(cluster.client.access_key(id).await.unwrap().secret == Secret::Plain(secret.to_owned()));
    cluster.run("key rm ci").text();
    assert_eq!(cluster.run("key ls").json(), json!({"keys": []}));

    // The removal of the old key, arriving late, spares a new one of the same name.
    cluster.run("key create ci --read films").text();
    cluster.client.delete_access_key(id).await.unwrap();
    assert!(cluster.client.access_key(id).await.is_err() && cluster.client.access_keys().await.unwrap().len() == 1);
}

#[tokio::test]
async fn an_imported_key_keeps_its_secret_through_changes_and_shares_its_id_with_no_other() {
    let cluster = Cluster::of(3).await;
    std::fs::write(cluster.path("secret"), "\u{feff}from/minio+1\r\n").unwrap();
    let import = |name: &str, id: &str| {
        cluster.run(&format!("key import {name} --access-key {id} --secret-file secret --write films/2019"))
    };
    let imported = import("app", "old.app").json();
    assert!(imported["write"] == json!(["films/2019/"]) && !imported.to_string().contains("minio"));
    import("other", "old.app").fails(1, "already has that access key");
    import("other", cluster.run("key create own --no-grants").json()["access_key"].as_str().unwrap())
        .fails(1, "already has");
    import("other", "own").fails(1, "already has");
    cluster.run("key create old.app --no-grants").fails(1, "already has");
    cluster.run("key import app --access-key old.app --secret-file secret --read films").fails(1, "key update");
    import("other", "a,b").fails(2, "comma");

    let look_up = async || cluster.client.access_key("old.app").await;
    cluster.run("key update app --expires 2d").text();
    assert_eq!(look_up().await.unwrap().rights.len(), 1);
    cluster.run("key update old.app --read logs").text();
    let key = look_up().await.unwrap();
    assert!(key.expires_ms.is_some() && key.secret == Secret::Plain("from/minio+1".to_owned()));
    assert_eq!(Vec::from_iter(key.rights.into_keys()), ["logs"]);
    assert_eq!(cluster.run("key update app --expires never").json()["expires_ms"], json!(null));
    assert_eq!(cluster.run("key update app").finish().status.code(), Some(2));

    cluster.run("key rm app").text();
    assert!(look_up().await.is_err());
    import("other", "old.app").text();
    assert_eq!(look_up().await.unwrap().name, "other");
}

#[tokio::test]
async fn an_imported_key_that_has_lost_its_second_record_can_be_mended_or_removed() {
    let mut cluster = Cluster::on_redb(3).await;
    std::fs::write(cluster.path("secret"), "a-test-secret").unwrap();
    cluster.run("key import app --access-key old --secret-file secret --no-grants").text();
    for (words, is_left) in [("key update app --read films", true), ("key rm app", false)] {
        damage(&mut cluster, b"s3/imported/");
        cluster.settle().await;
        cluster.run("catalog discard s3/imported/old").text();
        cluster.run(words).text();
        assert_eq!(
            (cluster.client.access_key("old").await.is_ok(), cluster.client.access_keys().await.unwrap().len()),
            (is_left, is_left.into())
        );
    }
}
