//! The copies of the catalog are read before they are trusted, and stand in the way of nothing.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use restripe_client::ErrorKind;

use crate::{
    recovery::{holders, warns},
    support::*,
};

/// Waits until the node has only one.
async fn file_on(cluster: &Cluster, address: &str, kind: &str) -> PathBuf {
    let folder = &cluster.nodes.iter().find(|node| node.address == address).unwrap().folder;
    let is_wanted = |path: &PathBuf| path.starts_with(folder) && path.extension().unwrap() == kind;
    let files = || Vec::from_iter(cluster.copy_files().into_keys().filter(is_wanted));
    eventually("older copies are gone", async || files().len() == 1).await;
    files().remove(0)
}

/// `share` is how far into the file.
fn flip_a_bit(path: &PathBuf, share: f64) {
    let mut bytes = fs::read(path).unwrap();
    let at = ((bytes.len() - 1) as f64 * share) as usize;
    bytes[at] ^= 4;
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn a_check_finds_a_rotten_copy_and_has_it_replaced() {
    for (kind, check) in [("snapshot", "scrub"), ("log", "status --full")] {
        let mut cluster = Cluster::on_redb(3).await;
        let bytes = cluster.put("x", 4000, "2+1", 1000).await;
        let holders = holders(&cluster, 2).await;
        let file = file_on(&cluster, &holders[0], kind).await;
        flip_a_bit(&file, 0.5);
        let found = cluster.run(&format!("{check} --fail-on-damage --json")).finish();
        let report: serde_json::Value = serde_json::from_slice(&found.stdout).unwrap();
        assert_eq!((found.status.code(), &report["damaged_copies"]), (Some(3), &1.into()), "{kind}");
        eventually("it is replaced", async || !file.exists()).await;
        cluster.run("scrub --fail-on-damage").text();

        cluster.coordinators[0].kill();
        cluster.node(&holders[1]).process.kill();
        cluster.start_coordinators_on("empty");
        assert_eq!(cluster.run("catalog recover").json()["complete"], true);
        cluster.assert_reads("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_recovery_passes_over_a_rotten_copy_and_names_its_node() {
    let mut cluster = Cluster::on_redb(3).await;
    let places = ["snapshot", "log"].into_iter().flat_map(|kind| [(kind, 0.0), (kind, 0.5), (kind, 1.0)]);
    for (round, (kind, share)) in places.enumerate() {
        let bytes = cluster.put("x", 4000, "2+1", 1000).await;
        let holder = holders(&cluster, 2).await.remove(round % 2);
        let file = file_on(&cluster, &holder, kind).await;
        cluster.coordinators[0].kill();
        flip_a_bit(&file, share);
        cluster.start_coordinators_on(&format!("empty-{round}"));
        let recovered = cluster.client.recover_catalog(Default::default()).await.unwrap();
        assert_eq!((recovered.complete, recovered.damaged_nodes), (true, vec![holder]), "{kind} {share}");
        cluster.assert_reads("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_hint_that_has_rotted_is_ignored() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("x", 4000, "2+1", 1000).await;
    let hints = ["catalog-base.json", "catalog-position.json"].map(|name| cluster.nodes[0].folder.join(name));
    eventually("the node has its hints", async || hints.iter().all(|hint| hint.exists())).await;
    cluster.coordinators[0].kill();
    cluster.nodes[0].process.kill();
    hints.iter().for_each(|hint| fs::write(hint, fs::read_to_string(hint).unwrap().replacen("[1", "[3", 1)).unwrap());
    cluster.start_coordinators_on("empty");
    cluster.nodes[0].process.spawn();
    warns(&cluster, "(3 of ").await;
    assert_eq!(cluster.run("catalog recover").json()["complete"], true);
}

#[tokio::test]
async fn a_delete_that_the_copies_lack_is_not_confirmed_to_a_retry() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("x", 4000, "2+1", 1000).await;
    cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    for _ in 0..2 {
        // A gateway answers "no such key" to a delete with success.
        assert_ne!(cluster.client.delete("x").await.unwrap_err().kind(), ErrorKind::NotFound);
    }
    cluster.revive_nodes().await;
    let is_gone = async || cluster.client.delete("x").await.is_err_and(|error| error.kind() == ErrorKind::NotFound);
    eventually("it is gone", is_gone).await;
    cluster.start_coordinators_on("empty");
    assert_eq!(cluster.run("catalog recover").json()["objects"], 0);
}

#[tokio::test]
async fn a_code_that_is_no_longer_used_calls_for_no_holder() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put_together(&small_objects("", 10, 3000), "1+2").await;
    holders(&cluster, 3).await;
    cluster.run("convert --prefix 0 --to 2+1").text();
    cluster.nodes[0].process.kill();
    cluster.settle().await;
    cluster.run("rm 0000").text();
}

#[tokio::test]
async fn a_recovery_does_not_wait_for_nodes_that_were_drained() {
    let mut cluster = Cluster::on_redb(5).await;
    let bytes = cluster.put("x", 4000, "2+1", 1000).await;
    let drained = holders(&cluster, 2).await;
    drained.iter().for_each(|address| _ = cluster.run(&format!("drain {address}")).text());
    cluster.coordinators[0].kill();
    drained.iter().for_each(|address| cluster.node(address).process.kill());
    cluster.start_coordinators_on("empty");
    warns(&cluster, "(3 of ").await;
    assert_eq!(cluster.run("catalog recover").json()["complete"], true);
    cluster.assert_reads("x", &bytes).await;
}

#[tokio::test]
async fn only_their_owner_can_read_the_files_that_hold_secrets() {
    let mut cluster = Cluster::on_redb(3).await;
    let catalog = cluster.path("catalog/catalog.redb");
    fs::set_permissions(&catalog, fs::Permissions::from_mode(0o644)).unwrap();
    cluster.coordinators[0].start();
    cluster.put("x", 4000, "2+1", 1000).await;
    cluster.run("catalog backup backup").text();
    let files = cluster.copy_files().into_keys().chain([catalog, cluster.path("backup")]);
    let modes = Vec::from_iter(files.filter_map(|file| Some(file.metadata().ok()?.permissions().mode() & 0o777)));
    assert!(modes.len() >= 6 && modes.iter().all(|&mode| mode == 0o600), "{modes:?}");
}
