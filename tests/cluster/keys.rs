//! The keys for S3, on the command line. tests/clients has what they allow.

use restripe_model::Secret;
use serde_json::json;

use crate::support::*;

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
    for wrong in ["", "--read *", "--write films/2019", "--read Films"] {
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
