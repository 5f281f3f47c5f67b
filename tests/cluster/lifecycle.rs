//! Lifecycle rules on a cluster with no gateway.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn rules_convert_objects_as_they_age_by_the_direct_route() {
    let cluster = Cluster::of(10).await;
    let bytes = cluster.put("logs/a", 80_000, "2+2,4+2,8+2", 10_000).await;
    cluster.put("other", 80_000, "2+2", 10_000).await;
    cluster.run("lifecycle set cool --prefix logs/ --after 1s --to 4+2 --after 1h --to 8+2").text();
    eventually("it has cooled", async || cluster.client.head("logs/a").await.unwrap().code == "4+2").await;
    let job = cluster.client.wait(&cluster.client.jobs().await.unwrap()[0].id, |_| {}).await.unwrap();
    assert!(job.automatic && job.traffic.read_bytes + job.traffic.written_bytes == 0);
    assert!(cluster.run("lifecycle").text().contains("to 4+2 after 1s, to 8+2 after 1h"));

    cluster.run("lifecycle set cool --prefix logs/ --after 2s --to 8+2").text();
    eventually("it is cold", async || cluster.client.head("logs/a").await.unwrap().code == "8+2").await;
    assert_eq!(cluster.client.head("other").await.unwrap().code, "2+2");
    cluster.audit("logs/a", &bytes).await;

    for (words, exit, cause) in [
        ("set x --prefix a", 2, "does nothing"),
        ("set x --prefix a --after 1s", 2, "its own --to"),
        ("set x --prefix a --after soon --to 4+2", 2, "cannot read"),
        ("set x --prefix a --after 1s --to 8+2 --after 2s --to 4+2", 2, "never get narrower"),
        ("rm x", 1, "there is no rule"),
    ] {
        cluster.run(&format!("lifecycle {words}")).fails(exit, cause);
    }
    cluster.run("lifecycle rm cool").text();
    assert_eq!(cluster.run("lifecycle ls").json(), json!({"rules": []}));
}
