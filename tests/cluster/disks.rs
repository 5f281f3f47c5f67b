//! A node is its disk: bare mount points, copies, swaps, and disks that take no writes.

use std::fs;

use crate::{catalog::copy_folder, support::*};

#[tokio::test]
async fn nodes_on_bare_mount_points_take_no_put_that_mounting_would_lose() {
    let mut cluster = Cluster::of(3).await;
    let disks = [0, 1].map(|index| cluster.restart_on_an_empty_folder(index));
    cluster.settle().await;
    cluster.repair().await;
    assert_eq!(cluster.client.status().await.unwrap().warnings.len(), 2);
    let bytes = cluster.put("x", 5000, "1+2", 1000).await;
    // At 2+1, two shards of a stripe would be lost with the empty folders.
    let narrowed = cluster.put("y", 5000, "2+1", 1000).await;
    assert!(cluster.stripes("y").await.iter().all(|stripe| stripe.len() == 2));

    for (node, disk) in cluster.nodes.iter_mut().zip(disks) {
        node.process.kill();
        fs::remove_dir_all(&node.folder).unwrap();
        fs::rename(disk, &node.folder).unwrap();
    }
    cluster.revive_nodes().await;
    cluster.repair().await;
    cluster.audit("y", &narrowed).await;
    assert!(cluster.stripes("y").await.iter().all(|stripe| stripe.len() == 3));
    cluster.client.delete("y").await.unwrap();
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn dead_disks_are_replaced_one_at_a_time_by_repair_and_together_by_drain() {
    let mut cluster = Cluster::of(3).await;
    let bytes = cluster.put("x", 5000, "1+2", 1000).await;
    for index in 0..3 {
        cluster.restart_on_an_empty_folder(index);
        cluster.settle().await;
        cluster.put("y", 10, "2+1", 1000).await;
        cluster.repair().await;
        assert!(cluster.client.status().await.unwrap().warnings.is_empty());
    }
    cluster.client.delete("y").await.unwrap();
    [0, 1].into_iter().for_each(|index| _ = cluster.restart_on_an_empty_folder(index));
    cluster.settle().await;
    for node in cluster.client.status().await.unwrap().nodes.iter().filter(|node| !node.up) {
        cluster.run(&format!("drain {}", node.id)).text();
    }
    cluster.audit_alone("x", &bytes).await;
    cluster.put("y", 10, "2+1", 1000).await;
    assert_eq!(cluster.run("gc").json()["waiting_shards"], 0);
}

#[tokio::test]
async fn a_copy_of_a_running_nodes_folder_is_refused() {
    let cluster = Cluster::of(3).await;
    copy_folder(&cluster.nodes[0].folder, &cluster.path("clone"));
    let clone = cluster.run("node --dir clone --listen 127.0.0.1:0").finish();
    let error = String::from_utf8_lossy(&clone.stderr);
    assert!(
        !clone.status.success() && error.contains("is a copy") && error.contains(&cluster.nodes[0].address),
        "{error}"
    );
    let bytes = cluster.put("x", 5000, "2+1", 1000).await;
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn nodes_whose_folders_are_swapped_under_them_accept_and_delete_nothing() {
    let mut cluster = Cluster::of(3).await;
    let bytes = cluster.put("x", 5000, "2+1", 1000).await;
    // With this one, two nodes are left to copy the catalog to.
    cluster.add_node("").await;
    let (files, [a, b]) = (cluster.files(), [0, 1].map(|index| cluster.nodes[index].folder.clone()));
    let swap = || {
        [(&a, &cluster.path("t")), (&b, &a), (&cluster.path("t"), &b)].map(|(from, to)| fs::rename(from, to).unwrap())
    };
    swap();
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 0);
    assert!(cluster.run("status").text().contains("is no longer the one that it opened"));
    cluster.run("put node-2/node.json y --code 1+2").fails(1, "is no longer the one that it opened");
    swap();
    cluster.settle().await;
    assert_eq!(cluster.files(), files);

    // A shard that has strayed to another node is no garbage, and repair finds it there.
    let stripe = cluster.stripes("x").await.remove(0);
    let stray = cluster.node(&stripe[2].address).folder.join("shards");
    for file in stripe[..2].iter().map(|shard| cluster.file_of(shard)) {
        fs::rename(&file, stray.join(file.file_name().unwrap())).unwrap();
    }
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 0);
    assert_eq!(cluster.repair().await.upkeep.found_shards, 2);
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 2);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_disk_that_takes_no_writes_says_why_and_serves_reads() {
    let mut cluster = Cluster::of(3).await;
    let bytes = cluster.put("x", 5000, "2+1", 1000).await;
    // Permissions would not stop root.
    let incoming = cluster.nodes[0].folder.join("incoming");
    fs::remove_dir(&incoming).and_then(|()| fs::write(&incoming, "")).unwrap();
    cluster.run("put node-2/node.json y --code 1+2").fails(1, "Not a directory");
    cluster.nodes[0].process.start();
    cluster.nodes[1].process.kill();
    cluster.settle().await;
    cluster.assert_reads("x", &bytes).await;
    let status = cluster.run("status").text();
    assert!(status.contains("read-only") && status.contains("Not a directory"), "{status}");

    fs::remove_file(&incoming).and_then(|()| fs::create_dir(&incoming)).unwrap();
    cluster.revive_nodes().await;
    cluster.put("y", 10, "2+1", 1000).await;
}

#[tokio::test]
async fn a_put_that_needs_the_space_of_old_parities_gets_it_at_once() {
    let mut cluster = Cluster::of(0).await;
    for _ in 0..3 {
        cluster.add_node("--capacity 100000").await;
    }
    cluster.put("x", 1000, "1+2,1+1", 1000).await;
    cluster.convert("x", to("1+1")).await;
    cluster.client.delete("x").await.unwrap();
    let bytes = cluster.put("y", 100_000, "1+2,1+2", 100_000).await;
    cluster.audit_alone("y", &bytes).await;
}
