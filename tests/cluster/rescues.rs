//! No catalog goes back unasked, and no rescue replaces anything that may be better than what it brings.

use std::fs;

use serde_json::json;

use crate::{catalog::copy_folder, recovery::warns, support::*};

/// Copies the coordinator's folder, as a snapshot of its machine would.
fn save_folder(cluster: &mut Cluster, name: &str) {
    cluster.coordinators[0].kill();
    copy_folder(&cluster.path("catalog"), &cluster.path(name));
    cluster.coordinators[0].start();
}

fn keys(cluster: &Cluster) -> Vec<String> {
    let listing = cluster.run("ls").json();
    listing["objects"].as_array().unwrap().iter().map(|object| object["key"].as_str().unwrap().to_owned()).collect()
}

/// The epoch of the copy with this many objects, among those that a plain `recover` lists.
fn epoch_with(cluster: &Cluster, objects: &str) -> String {
    let refusal = String::from_utf8(cluster.run("catalog recover").finish().stderr).unwrap();
    assert!(refusal.contains("nothing was changed"), "{refusal}");
    let listed = refusal.split("epoch ").find(|copy| copy.contains("(last written 20") && copy.contains(objects));
    listed.unwrap_or_else(|| panic!("{refusal}")).split(' ').next().unwrap().to_owned()
}

#[tokio::test]
async fn an_old_folder_serves_nothing_and_costs_nothing_however_often_it_is_started() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("deleted", 4000, "2+1", 1000).await;
    save_folder(&mut cluster, "old");
    let later = cluster.put("later", 4000, "2+1", 1000).await;
    cluster.client.delete("deleted").await.unwrap();
    cluster.run("catalog backup backup").text();

    for (round, words) in ["put /dev/null new", "gc --unknown", "catalog backup backup"].into_iter().enumerate() {
        copy_folder(&cluster.path("old"), &cluster.path(&format!("reverted-{round}")));
        cluster.start_coordinators_on(&format!("reverted-{round}"));
        warns(&cluster, "run `restripe catalog recover`").await;
        cluster.run(words).fails(1, "older than one that the nodes have seen");
    }
    assert_eq!(cluster.run("catalog recover").json()["complete"], true);
    assert_eq!(keys(&cluster), ["later"]);
    assert_eq!(cluster.run("status").json()["warnings"], json!([]));
    cluster.audit_alone("later", &later).await;
}

#[tokio::test]
async fn an_old_folder_can_be_kept_by_giving_the_rest_up() {
    let mut cluster = Cluster::on_redb(3).await;
    let early = cluster.put("early", 4000, "2+1", 1000).await;
    save_folder(&mut cluster, "old");
    cluster.put("later", 4000, "2+1", 1000).await;
    cluster.start_coordinators_on("old");
    warns(&cluster, "older than one that the nodes have seen").await;
    cluster.run("catalog give-up 7").fails(1, "lacks nothing of epoch 7");
    cluster.give_up().await;
    assert_eq!(keys(&cluster), ["early"]);

    // The newer folder turns up after all.
    cluster.start_coordinators_on("catalog");
    warns(&cluster, "has been replaced").await;
    cluster.run("catalog recover").fails(1, "this catalog may hold what the nodes' copy lacks");
    cluster.start_coordinators_on("old");
    cluster.run("gc --unknown").text();
    cluster.audit_alone("early", &early).await;
}

#[tokio::test]
async fn the_rules_of_a_backup_do_nothing_while_a_newer_copy_is_kept() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.run("lifecycle set tidy --prefix a --expire-after 4s").text();
    cluster.run("lifecycle set cool --prefix b --after 4s --to 1+1").text();
    cluster.put("a", 2000, "2+1,2+1", 1000).await;
    cluster.put("b", 2000, "2+1,2+1", 1000).await;
    cluster.run("catalog backup backup").text();
    ["tidy", "cool"].iter().for_each(|rule| _ = cluster.run(&format!("lifecycle rm {rule}")).text());
    let files = cluster.files();
    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    ["gc", "gc --unknown"].iter().for_each(|words| _ = cluster.run(words).text());
    tokio::time::sleep(std::time::Duration::from_secs(4)).await;
    assert_eq!(cluster.files(), files);

    cluster.give_up().await;
    cluster.run("gc").text();
    eventually("the rule deletes", async || keys(&cluster) == ["b"]).await;
}

#[tokio::test]
async fn both_sides_of_a_fork_are_kept_and_listed_until_one_is_given_up() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("early", 4000, "2+1", 1000).await;
    cluster.run("catalog backup backup").text();
    let first = cluster.put("first", 4000, "2+1", 1000).await;
    cluster.run("catalog restore backup").fails(1, "--force");
    assert_ne!(cluster.run("catalog restore backup --force").json()["lacking_epochs"], json!([]));
    let second = cluster.put("second", 4000, "2+1", 1000).await;
    cluster.put("third", 4000, "2+1", 1000).await;
    for _ in 0..2 {
        cluster.coordinators[0].start();
        warns(&cluster, "restripe catalog give-up").await;
        assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 0);
    }

    let kept = cluster.client.status().await.unwrap().lacking_epochs[0].to_string();
    let file = cluster.copy_files().into_keys().find(|file| file.to_string_lossy().contains(&kept)).unwrap();
    let keeper = cluster.nodes.iter().find(|node| file.starts_with(&node.folder)).unwrap();
    cluster.run(&format!("drain {}", keeper.address)).fails(1, "a drain would not move it");

    let epoch = epoch_with(&cluster, "2 objects");
    cluster.run(&format!("catalog recover --epoch {epoch}")).fails(1, "--force");
    assert_eq!(cluster.run(&format!("catalog recover --epoch {epoch} --force")).json()["complete"], false);
    assert_eq!(keys(&cluster), ["early", "first"]);
    cluster.audit("first", &first).await;

    cluster.start_coordinators_on("empty");
    let epoch = epoch_with(&cluster, "3 objects");
    cluster.run(&format!("catalog recover --epoch {epoch}")).text();
    assert_eq!(keys(&cluster), ["early", "second", "third"]);
    cluster.audit("second", &second).await;

    cluster.give_up().await;
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 6);
    eventually("one copy is left, on two nodes", async || cluster.copy_files().len() == 4).await;
    assert_eq!(cluster.run("status").json()["warnings"], json!([]));
}

#[tokio::test]
async fn a_spare_coordinator_takes_nothing_from_one_that_answers() {
    let mut cluster = Cluster::of(3).await;
    cluster.put("early", 4000, "2+1", 1000).await;
    cluster.run("catalog backup backup").text();
    let address = free_address();
    let mut spare = cluster.service("spare", &format!("coordinator --dir spare --listen {address}"));
    spare.start();
    for words in ["catalog restore backup", "catalog restore backup --force"] {
        cluster.run(&format!("{words} --coordinator {address}")).fails(1, "restripe catalog verify");
    }
    assert_eq!(restripe_client::Client::builder(&address).build().unwrap().status().await.unwrap().objects, 0);
    let later = cluster.put("later", 4000, "2+1", 1000).await;
    assert_eq!(cluster.run("status").json()["warnings"], json!([]));
    cluster.audit("later", &later).await;

    cluster.coordinators[0].kill();
    assert_eq!(cluster.run("catalog verify backup").json()["objects"], 1);
    assert_eq!(cluster.run(&format!("catalog restore backup --coordinator {address}")).json()["objects"], 1);
}

#[tokio::test]
async fn a_clone_of_the_folder_takes_nothing_from_a_coordinator_that_answers() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("early", 4000, "2+1", 1000).await;
    save_folder(&mut cluster, "clone");
    cluster.put("later", 4000, "2+1", 1000).await;
    let address = free_address();
    let mut clone = cluster.service("clone", &format!("coordinator --dir clone --listen {address}"));
    clone.start();
    let on_clone = |words: &str| cluster.run(&format!("{words} --coordinator {address}"));
    on_clone("rm early").fails(1, "stop this one");
    on_clone("catalog recover --force").fails(1, "have a coordinator that answers");
    let epoch = on_clone("status").json()["lacking_epochs"][0].clone();
    on_clone(&format!("catalog give-up {epoch}")).fails(1, "have a coordinator that answers");
    cluster.put("last", 4000, "2+1", 1000).await;
    assert_eq!(keys(&cluster), ["early", "last", "later"]);
}

#[tokio::test]
async fn a_backup_replaces_only_one_that_it_holds_all_of() {
    let (mut cluster, other) = (Cluster::of(3).await, Cluster::of(1).await);
    cluster.put("early", 4000, "2+1", 1000).await;
    cluster.run("catalog backup early").text();
    cluster.run("catalog backup backup").text();
    cluster.put("later", 4000, "2+1", 1000).await;
    cluster.run("catalog backup backup").text();
    let good = fs::read(cluster.path("backup")).unwrap();

    other.run("catalog backup").arg(cluster.path("backup")).fails(1, "of another cluster");
    cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    cluster.start_coordinators_on("empty");
    cluster.run("catalog backup backup").fails(1, "catalog recover");
    cluster.run("catalog restore early").text();
    cluster.revive_nodes().await;
    cluster.give_up().await;
    cluster.run("catalog backup backup").fails(1, "may hold changes which this catalog lacks");
    cluster.run("catalog backup early").text();
    assert!(fs::read(cluster.path("backup")).unwrap() == good);

    assert_eq!(cluster.run("catalog backup backup --force").json()["replaced"], "backup.replaced-1");
    assert!(fs::read(cluster.path("backup.replaced-1")).unwrap() == good);
    assert_eq!(cluster.run("catalog verify backup").json()["objects"], 1);
}

#[test]
fn the_backup_of_every_release_verifies_with_no_cluster() {
    for (fixture, objects) in [("v1", 4), ("v2", 4), ("packs-v1", 6), ("release-2", 6), ("history-v1", 2)] {
        assert_eq!(restripe(&format!("catalog verify tests/fixtures/{fixture}/backup")).json()["objects"], objects);
    }
    restripe("catalog verify README.md").fails(2, "not a");
}
