//! A cluster with too many shards to check for each `status`.

use std::fs;

use prost::Message;
use restripe_coordinator::record;
use restripe_model::copies::{
    BackupReader,
    old_backup::{Encoder, Record},
};
use restripe_proto::v1;

use crate::{rebalance::with_nodes, support::*};

const OBJECTS: u64 = 4000;

/// Makes the backup of one object into that of many, which all name its shards.
fn multiply(backup: &[u8]) -> Vec<u8> {
    let mut encoder = Encoder::default();
    for Record { key, value } in BackupReader::default().feed(backup).unwrap() {
        let (body, contents) =
            (record::body(&key, &value).unwrap(), (0..OBJECTS).map(|index| u128::from(index).to_be_bytes()));
        let mut add = |key: &[u8], body: &[u8]| encoder.add(key, &record::wrap(key, body));
        if key.starts_with(b"group/") {
            for (index, content) in contents.enumerate() {
                let group = v1::Group { key: index.to_string(), ..Message::decode(&*body).unwrap() };
                add(&[b"group/", &content[..], &key[22..]].concat(), &group.encode_to_vec());
            }
        } else if key.starts_with(b"object/") {
            for (index, content) in contents.enumerate() {
                let object =
                    v1::Object { key: index.to_string(), content: content.into(), ..Message::decode(&*body).unwrap() };
                add(format!("object/{index}").as_bytes(), &object.encode_to_vec());
            }
        } else if key.starts_with(b"content/") {
            for id in contents {
                let content = v1::Content { id: id.into(), ..Message::decode(&*body).unwrap() };
                add(&[b"content/", &id[..]].concat(), &content.encode_to_vec());
            }
        } else {
            add(&key, &body);
        }
    }
    encoder.finish()
}

#[tokio::test]
async fn status_gives_the_age_of_its_check_and_still_shows_a_lost_node_at_once() {
    let mut cluster = with_nodes(&["--capacity 200K"; 6]).await;
    cluster.put("x", 4000, "4+2,4+2", 1000).await;
    assert_eq!(cluster.client.status().await.unwrap().check_age_ms, None);
    let stripe = cluster.stripes("x").await.remove(0);
    fs::write(cluster.path("backup"), multiply(&cluster.run("catalog backup -").finish().stdout)).unwrap();
    cluster.start_coordinators_on("large");
    cluster.run("catalog restore backup").text();
    let is_checked = async || {
        let status = cluster.client.status().await.unwrap();
        assert!(status.partial || status.objects == OBJECTS, "part of a check passes for all of it");
        !status.partial && status.degraded_stripes == 0
    };
    eventually("the first check is done", is_checked).await;
    assert!(cluster.run("status").text().contains("The shards were checked"));

    cluster.kill(&stripe[..1]);
    let status = cluster.client.status().await.unwrap();
    assert_eq!((status.check_age_ms.is_some(), status.degraded_stripes, status.lost_stripes), (true, OBJECTS, 0));

    // What was lost while nodes were down is not still reported once they are back.
    cluster.kill(&stripe[1..3]);
    eventually("the loss shows", async || cluster.client.status().await.unwrap().lost_stripes == OBJECTS).await;
    assert_eq!(cluster.client.status().await.unwrap().lost_keys.len(), 20);
    cluster.revive_nodes().await;
    assert_eq!(cluster.run("status --fail-on-damage").json()["lost_stripes"], 0);

    cluster.kill(&stripe[..1]);
    stripe[1..3].iter().for_each(|shard| fs::remove_file(cluster.file_of(shard)).unwrap());
    let full = cluster.run("status --full").json();
    assert!(full["check_age_ms"].is_null() && full["lost_stripes"] == OBJECTS, "{full}");

    // The advice to rebalance is as fresh as the nodes' figures, however old the check is.
    cluster.revive_nodes().await;
    cluster.put("y", 80_000, "4+2,4+2", 1000).await;
    assert!(!cluster.run("status --full").json()["rebalance_would_help"].as_bool().unwrap());
    cluster.add_node("--capacity 200K").await;
    let status = cluster.client.status().await.unwrap();
    assert!(status.check_age_ms.is_some() && status.rebalance_would_help);
}
