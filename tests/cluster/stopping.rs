//! `status --can-stop`.

use std::fs;

use crate::support::*;

#[tokio::test]
async fn a_host_may_stop_only_while_every_stripe_stays_readable_without_it() {
    let mut cluster = Cluster::of(0).await;
    for host in ["a", "a", "b", "b", "c", "c"] {
        cluster.add_node(&format!("--host {host}")).await;
    }
    cluster.put("x", 4000, "4+2,4+2", 1000).await;
    let verdict = cluster.run("status --can-stop a").json();
    assert!(verdict["can_stop"] == true && verdict["stripes"] == 1, "{verdict}");
    cluster.run("status --can-stop a --can-stop b").fails(1, "without a and b, 1 of 1 stripes could not be read");
    cluster.run("status --can-stop A").fails(1, "no node is on the host \"A\"");

    // Before any probe has told of it.
    cluster.nodes[2].process.kill();
    cluster.run("status --can-stop a").fails(1, &format!("such as {}", cluster.nodes[2].address));
    assert!(cluster.run("status --can-stop b").text().contains("Every stripe stays readable"));
    for (words, code) in [("status --can-stop a --json", 1), ("status --fail-on-damage", 3)] {
        let closed = std::io::pipe().unwrap().1;
        assert_eq!(cluster.run(words).stdout(closed).finish().status.code(), Some(code));
    }
    cluster.revive_nodes().await;
    cluster.run("status --can-stop a").text();

    // No event announces this.
    let shard = cluster.stripes("x").await.concat().into_iter().find(|own| own.address == cluster.nodes[4].address);
    fs::remove_file(cluster.file_of(&shard.unwrap())).unwrap();
    cluster.run("status --can-stop a").fails(1, "restripe repair");
    let refusal = cluster.run("status --can-stop a --json").finish();
    assert!(!refusal.status.success() && String::from_utf8_lossy(&refusal.stdout).contains("\"can_stop\":false"));
    cluster.repair().await;
    cluster.run("status --can-stop a").text();
}
