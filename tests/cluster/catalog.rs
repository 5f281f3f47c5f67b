//! Backups and old catalogs.

use std::{fs, path::Path};

use crate::support::*;

pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().flatten() {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => _ = fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

#[tokio::test]
async fn an_empty_or_restored_catalog_collects_nothing_that_it_does_not_know() {
    let mut cluster = Cluster::of(6).await;
    let bytes = cluster.put("x", 40_000, "2+2", 10_000).await;
    cluster.run("catalog backup backup").text();
    cluster.run("catalog restore backup").fails(1, "this catalog holds objects");
    cluster.convert("x", to("4+2")).await;
    cluster.run("gc").text();
    cluster.put("later", 100, "1+1,1+1", 1000).await;
    let files = cluster.files();

    cluster.start_coordinators_on("empty");
    cluster.run("gc").finish();
    assert_eq!(cluster.run("catalog restore backup").json()["objects"], 1);
    cluster.settle().await;
    assert_eq!(cluster.run("gc").json()["unknown_shards"], 4);
    assert_eq!(cluster.files(), files);

    // The old parities are gone, and the data that they are rebuilt from never moved.
    assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 4);
    cluster.give_up().await;
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 4);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn a_backup_brings_back_objects_whose_shards_have_all_moved_since() {
    let mut cluster = Cluster::of(12).await;
    let merged = cluster.put("merged", 40 * 1000, "4+2", 1000).await;
    let moved = cluster.put("moved", 2000, "2+1,2+1", 1000).await;
    cluster.run("catalog backup backup").text();
    cluster.convert("merged", to("10+2")).await;
    let stripe = cluster.stripes("moved").await.remove(0);
    for shard in &stripe[..2] {
        cluster.add_node("").await;
        cluster.run(&format!("drain {}", shard.address)).text();
    }
    std::fs::remove_file(cluster.file_of(&stripe[2])).unwrap();
    cluster.repair().await;

    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    cluster.give_up().await;
    // Run too early, this must still spare the only copies that there are.
    cluster.run("gc --unknown").text();
    assert!(cluster.repair().await.upkeep.found_shards >= 3);
    cluster.run("gc --unknown").text();
    let count = cluster.audit("merged", &merged).await + cluster.audit("moved", &moved).await;
    assert_eq!(cluster.files().len(), count);
}

#[tokio::test]
async fn an_old_copy_of_the_catalog_spares_an_upload_that_has_since_committed() {
    use tokio::io::AsyncWriteExt;
    let mut cluster = Cluster::on_redb(2).await;
    let ((mut input, output), client) = (tokio::io::duplex(10_000), cluster.client.clone());
    let put = tokio::spawn(async move { client.put_stream("x", output, &written_at("1+1,1+1", 1000)).await });
    input.write_all(&[7; 1500]).await.unwrap();
    eventually("a group is written", async || cluster.files().len() == 2).await;
    cluster.coordinators[0].kill();
    copy_folder(&cluster.path("catalog"), &cluster.path("old"));
    cluster.coordinators[0].start();
    drop(input);
    put.await.unwrap().unwrap();
    cluster.settle().await;

    cluster.start_coordinators_on("old");
    cluster.run("gc").fails(1, "older than one that the nodes have seen");
    cluster.start_coordinators_on("catalog");
    cluster.audit_alone("x", &[7; 1500]).await;
}

#[tokio::test]
async fn a_damaged_or_newer_backup_is_refused_and_changes_nothing() {
    let cluster = Cluster::of(1).await;
    let backup = cluster.run("catalog backup -").finish().stdout;
    let altered = |place: usize| [&backup[..place], &[backup[place] + 1], &backup[place + 1..]].concat();
    for (bytes, cause) in
        [(altered(8), "format version 3"), (altered(30), "damaged"), (backup[..40].to_vec(), "cut short")]
    {
        fs::write(cluster.path("backup"), bytes).unwrap();
        ["restore", "verify"].iter().for_each(|verb| cluster.run(&format!("catalog {verb} backup")).fails(1, cause));
    }
    assert!(cluster.client.status().await.unwrap().nodes[0].up);
}
