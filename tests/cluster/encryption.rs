//! Encryption at rest, and what happens without the right key.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use restripe_model::{Bucket, BucketSetting, copies::BackupReader};

use crate::support::*;

const TEXT: &str = "words that nobody may find";

fn holds(path: &Path, text: &str) -> bool {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().any(|entry| holds(&entry.path(), text)),
        Err(_) => fs::read(path).unwrap_or_default().windows(text.len()).any(|own| own == text.as_bytes()),
    }
}

impl Cluster {
    /// `keys` has a hex digit for each key in the file.
    fn key_file(&self, keys: &str) -> PathBuf {
        let file = self.path(&format!("keys-{keys}"));
        fs::write(&file, String::from_iter(keys.chars().map(|digit| format!("{digit}").repeat(64) + "\n"))).unwrap();
        file
    }

    fn run_with(&self, keys: &str, words: &str) -> Command {
        let mut command = self.run(words);
        command.env("RESTRIPE_ENCRYPTION_KEY_FILE", self.key_file(keys));
        command
    }

    fn is_on_a_disk(&self, text: &str) -> bool {
        self.nodes.iter().any(|node| holds(&node.folder, text)) || holds(&self.path("catalog"), text)
    }
}

#[tokio::test]
async fn upkeep_needs_no_key_and_moves_what_it_would_without_encryption() {
    let mut cluster = Cluster::of(7).await;
    let text = TEXT.repeat(40_000);
    fs::write(cluster.path("file"), &text).unwrap();
    cluster.run_with("a", "put file x --encrypt --code 2+1 --plan 4+2").text();
    assert_eq!(cluster.run("ls").json()["objects"][0]["size_bytes"], text.len());
    let job = cluster.convert("x", to("4+2")).await;
    assert_eq!(Some(job.traffic.read_bytes + job.traffic.written_bytes), job.conversion.unwrap().bound_bytes);
    let shards = cluster.stripes("x").await.remove(0);
    cluster.kill(&shards[..1]);
    cluster.settle().await;
    assert!(cluster.repair().await.upkeep.rebuilt_shards > 0);
    cluster.kill(&shards[1..3]);
    assert!(cluster.run_with("a", "get x -").text() == text);
    assert_eq!(cluster.run_with("a", "get x - --range 65530-65555").text(), text[65_530..=65_555]);
    assert!(!cluster.is_on_a_disk(TEXT));
}

#[tokio::test]
async fn a_missing_or_wrong_key_is_named_and_changes_nothing() {
    let cluster = Cluster::of(3).await;
    cluster.client.create_bucket(&Bucket::named("box")).await.unwrap();
    cluster.client.configure_bucket("box", BucketSetting::Encrypts(true)).await.unwrap();
    fs::write(cluster.path("file"), TEXT).unwrap();
    fs::write(cluster.path("back"), "as it was").unwrap();
    cluster.run_with("a", "put file box/old --code 2+1").text();
    let before = cluster.run("ls").json();
    for words in ["put file box/old --code 2+1", "put file y --encrypt --code 2+1", "get box/old back"] {
        cluster.run(words).fails(1, "RESTRIPE_ENCRYPTION_KEY_FILE");
        cluster.run_with("b", words).fails(1, "RESTRIPE_ENCRYPTION_KEY_FILE");
        cluster.run_with("ax", words).fails(2, "line 2");
    }
    assert_eq!(cluster.run("ls").json(), before);
    assert_eq!(fs::read_to_string(cluster.path("back")).unwrap(), "as it was");

    // The first key of a file is for new objects, and the others still open theirs.
    cluster.run_with("ba", "put file box/new --code 2+1").text();
    for (keys, key) in [("ba", "old"), ("ba", "new"), ("b", "new"), ("a", "old")] {
        assert_eq!(cluster.run_with(keys, &format!("get box/{key} -")).text(), TEXT);
    }
    cluster.run_with("a", "get box/new -").fails(1, "RESTRIPE_ENCRYPTION_KEY_FILE");
    assert!(!cluster.is_on_a_disk(TEXT));
}

#[tokio::test]
async fn secrets_from_before_the_key_file_are_sealed_and_leave_no_trace() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("x", 100, "2+1", 1000).await;
    let key = cluster.run("key create app --write box").json();
    let (id, secret) = (key["access_key"].as_str().unwrap(), key["secret_key"].as_str().unwrap());
    assert!(cluster.nodes.iter().any(|node| holds(&node.folder, secret)));

    let file = cluster.key_file("a");
    cluster.coordinators[0].command.env("RESTRIPE_ENCRYPTION_KEY_FILE", &file);
    // With too few nodes, the first run seals it and cannot purge the old record.
    cluster.nodes[1..].iter_mut().for_each(|node| node.process.kill());
    cluster.coordinators[0].start();
    eventually("the purge fails", async || cluster.coordinators[0].log().contains("cannot purge the catalog")).await;
    cluster.coordinators[0].kill();
    cluster.nodes[1..].iter_mut().for_each(|node| _ = node.process.start());
    cluster.coordinators[0].start();
    eventually("no disk has the secret", async || !cluster.is_on_a_disk(secret)).await;
    cluster.run("catalog backup backup").text();
    // It is compressed, so a search of the file would prove nothing.
    let records = BackupReader::default().feed(&fs::read(cluster.path("backup")).unwrap()).unwrap();
    let has = |text: &str| records.iter().any(|own| String::from_utf8_lossy(&own.value).contains(text));
    assert!(has(id) && !has(secret));

    // Without the key, the coordinator serves objects and stores no secret.
    cluster.coordinators[0].command.env_remove("RESTRIPE_ENCRYPTION_KEY_FILE");
    cluster.coordinators[0].start();
    cluster.run("key create other --write box").fails(1, "RESTRIPE_ENCRYPTION_KEY_FILE");
    assert_eq!(cluster.run("key ls").json()["keys"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn a_file_that_the_coordinator_has_never_had_or_has_dropped_writes_nothing() {
    let mut cluster = Cluster::of(3).await;
    let (put, mut ids) = ("put /dev/null x --encrypt --code 2+1", Vec::new());
    for (own, refused, taken) in [("a", "b", "a"), ("ba", "c", "ba"), ("b", "a", "b")] {
        let file = cluster.key_file(own);
        cluster.coordinators[0].command.env("RESTRIPE_ENCRYPTION_KEY_FILE", file);
        cluster.coordinators[0].start();
        cluster.settle().await;
        cluster.run_with(refused, put).fails(1, "none of the keys that the coordinator has");
        ids.push(cluster.run_with(taken, put).json()["encryption_key_id"].take());
    }
    assert!(ids[0].is_string() && ids[0] != ids[1] && ids[1] == ids[2]);
}
