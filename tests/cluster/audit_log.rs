//! The coordinator's audit log. tests/clients has the gateway's.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn each_delete_and_change_of_a_setting_leaves_a_line_with_no_secret() {
    let cluster = Setup { nodes: 3, coordinator_flags: "--audit-log audit", ..Setup::default() }.start().await;
    cluster.put("films/a\nb", 1000, "2+1", 1000).await;
    let made = cluster.run("key create app --read films").json();
    for words in ["ls", "status", "bucket quota films 1M", "key rm app", "gc --purge"] {
        cluster.run(words).text();
    }
    cluster.run("rm").arg("films/a\nb").text();
    cluster.run("catalog discard nothing").fails(1, "no record");

    eventually("the last line is there", async || {
        fs::read_to_string(cluster.path("audit")).unwrap().ends_with("\"nothing\"}\n")
    })
    .await;
    let (text, id) = (fs::read_to_string(cluster.path("audit")).unwrap(), made["access_key"].as_str().unwrap());
    assert!(!text.contains(made["secret_key"].as_str().unwrap()));
    let lines = Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(
        lines.iter().all(|line| line["address"] == "127.0.0.1" && line["request_id"] != "" && line["time"].is_string())
    );
    let fields =
        lines.iter().map(|line| ["operation", "bucket", "object", "detail", "status"].map(|name| line[name].clone()));
    let expected = json!([
        ["CreateAccessKey", null, null, format!("app {id} --read films"), 200],
        ["ConfigureBucket", "films", null, "quota 1048576", 200],
        ["DeleteAccessKey", null, null, id, 200],
        ["StartJob", null, null, "gc --purge", 200],
        ["Delete", "films", "a\nb", null, 200],
        ["DiscardRecord", null, null, "nothing", 404],
    ]);
    assert_eq!(json!(Vec::from_iter(fields)), expected);
    cluster
        .run("coordinator --dir other --listen 127.0.0.1:0 --audit-log absent/audit")
        .fails(1, "cannot write the audit log");
}
