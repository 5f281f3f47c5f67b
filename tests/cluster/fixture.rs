//! What earlier releases stored. A fixture is never changed: a new format gets a new folder.

use std::{fs, path::Path};

use redb::{ReadableTable, TableDefinition};
use restripe_model::{Secret, encryption::Keyring};
use serde_json::json;

use crate::{catalog::copy_folder, support::*};

const NODES: usize = 15;

/// A copy of the stored cluster, on nodes of the test's own.
async fn open(version: &str, from_backup: bool) -> Cluster {
    let mut cluster = Cluster::on_redb(0).await;
    copy_folder(&Path::new("tests/fixtures").join(version), &cluster.path(""));
    cluster.start_coordinators_on(if from_backup { "empty" } else { "coordinator" });
    if from_backup {
        cluster.run("catalog restore backup").text();
    }
    for _ in 0..NODES {
        cluster.add_node("").await;
    }
    cluster
}

#[tokio::test]
async fn every_version_opens_whole_and_converts_at_the_bound() {
    for (version, from_backup) in ["v1", "v2"].into_iter().flat_map(|version| [(version, false), (version, true)]) {
        let cluster = open(version, from_backup).await;
        let scrub = cluster.run("scrub").json();
        // A backup leaves the unfinished upload out.
        assert_eq!([&scrub["checked_shards"], &scrub["damaged_shards"]], [if from_backup { 41 } else { 47 }, 0]);
        assert_eq!(scrub["damaged_records"], 0);
        for key in ["piggybacked", "cauchy", "empty", "parts"] {
            cluster.audit(&format!("kept/{key}"), &fs::read(cluster.path(&format!("objects/{key}"))).unwrap()).await;
        }
        let job = cluster.convert("kept/piggybacked", to("8+2")).await;
        assert_eq!(Some(job.traffic.read_bytes + job.traffic.written_bytes), job.conversion.unwrap().bound_bytes);
        cluster.audit("kept/piggybacked", &fs::read(cluster.path("objects/piggybacked")).unwrap()).await;

        let object = cluster.client.find("kept/parts").await.unwrap();
        assert!(object.etag.as_ref().unwrap().ends_with("-1") && object.attributes["x-amz-meta-who"] == "me");
        let rules = cluster.run("lifecycle").json();
        assert_eq!(rules["rules"][0]["transitions"], json!([{"after_seconds": 86_400, "to": "8+2"}]));
        let uploads =
            restripe_transfer::call!(cluster.client, list_uploads, restripe_proto::v1::ListUploadsRequest::default());
        assert_eq!(uploads.await.unwrap().objects.len(), usize::from(!from_backup));
    }
}

#[tokio::test]
async fn an_upgraded_cluster_copies_its_catalog_to_the_nodes_unasked() {
    let mut cluster = open("v1", false).await;
    let (before, count) =
        (cluster.run("ls").json(), async || cluster.client.status().await.unwrap().catalog_copies.len());
    eventually("there are copies", async || count().await >= 3).await;
    cluster.start_coordinators_on("empty");
    assert_eq!(cluster.run("catalog recover").json()["complete"], true);
    assert_eq!(cluster.run("ls").json(), before);
    assert_eq!(cluster.run("scrub").json()["checked_shards"], 47);
}

/// The copies are of the v2 fixture's catalog. Their log has the deletion of `kept/empty`.
#[tokio::test]
async fn stored_copies_give_their_catalog_back() {
    let mut cluster = Cluster::on_redb(0).await;
    ["v2", "copies-v1"].iter().for_each(|name| copy_folder(&Path::new("tests/fixtures").join(name), &cluster.path("")));
    cluster.run("catalog recover").fails(1, "no node is calling");
    (0..NODES).for_each(|_| cluster.spawn_node(""));
    let have_called = async || cluster.run("status").text().contains(&format!("({NODES} of "));
    eventually("the nodes call", have_called).await;
    assert_eq!(cluster.run("catalog recover").json()["objects"], 3);
    for key in ["piggybacked", "cauchy", "parts"] {
        cluster.audit(&format!("kept/{key}"), &fs::read(cluster.path(&format!("objects/{key}"))).unwrap()).await;
    }
}

#[test]
fn a_newer_node_folder_or_catalog_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(Path::new("tests/fixtures/v1"), folder.path());
    fs::write(folder.path().join("node-0/node.json"), r#"{"version": 2}"#).unwrap();
    restripe("node --dir node-0 --listen 127.0.0.1:0").current_dir(&folder).fails(1, "format version 2");

    let database = redb::Database::open(folder.path().join("coordinator/catalog.redb")).unwrap();
    let writing = database.begin_write().unwrap();
    let mut entries = writing.open_table(TableDefinition::<&[u8], (u64, &[u8])>::new("entries")).unwrap();
    assert!(entries.get(&b"cluster"[..]).unwrap().is_some());
    entries.insert(&b"cluster"[..], (1, &[4][..])).unwrap();
    drop(entries);
    writing.commit().unwrap();
    drop(database);
    restripe("coordinator --dir coordinator --listen 127.0.0.1:0").current_dir(&folder).fails(1, "format version 4");
}

/// Six objects were put together and backed up. Then `1`, `3` and `5` were deleted, and `gc` gathered the others. The
/// nodes have the catalog as it was after that.
#[tokio::test]
async fn stored_packs_come_back_from_their_copies_and_from_an_older_backup() {
    for from_backup in [false, true] {
        let mut cluster = Cluster::on_redb(0).await;
        copy_folder(Path::new("tests/fixtures/packs-v1"), &cluster.path(""));
        match from_backup {
            true => _ = cluster.run("catalog restore backup").text(),
            false => cluster.run("catalog recover").fails(1, "no node is calling"),
        }
        (0..3).for_each(|_| cluster.spawn_node(""));
        if from_backup {
            cluster.settle().await;
            cluster.run("repair").finish();
        } else {
            eventually("the nodes call", async || cluster.run("status").text().contains("(3 of ")).await;
            assert_eq!(cluster.run("catalog recover").json()["objects"], 3);
        }
        for key in ["0", "2", "4"] {
            cluster.audit(key, &fs::read(cluster.path(&format!("objects/{key}"))).unwrap()).await;
        }
    }
}

/// Matrices of format 2: one with local parities, and one that is laid out for a split.
#[tokio::test]
async fn stored_local_parities_and_split_layouts_open_and_convert() {
    let mut cluster = Cluster::on_redb(0).await;
    copy_folder(Path::new("tests/fixtures/codes-v2"), &cluster.path(""));
    cluster.run("catalog restore backup").text();
    (0..7).for_each(|_| cluster.spawn_node(""));
    cluster.settle().await;
    for (key, target, read_bytes) in [("local", "4+2", 2 * 1200), ("split", "2+1", 3200)] {
        let bytes = fs::read(cluster.path(&format!("objects/{key}"))).unwrap();
        cluster.audit(key, &bytes).await;
        assert_eq!(cluster.convert(key, to(target)).await.traffic.read_bytes, read_bytes);
        cluster.audit(key, &bytes).await;
    }
}

/// Matrices of format 3: a rotated code, and one that is prepared for a raise.
#[tokio::test]
async fn stored_rotated_codes_open_and_convert() {
    let mut cluster = Cluster::on_redb(0).await;
    copy_folder(Path::new("tests/fixtures/codes-v3"), &cluster.path(""));
    cluster.run("catalog restore backup").text();
    (0..7).for_each(|_| cluster.spawn_node(""));
    cluster.settle().await;
    for (key, target, read_bytes) in [("merge", "4+2", 4 * 1200), ("raise", "4+3", 2 * 900)] {
        let bytes = fs::read(cluster.path(&format!("objects/{key}"))).unwrap();
        cluster.audit(key, &bytes).await;
        assert_eq!(cluster.convert(key, to(target)).await.traffic.read_bytes, read_bytes);
        cluster.audit(key, &bytes).await;
    }
}

/// Clusters as 0.2.0 and 0.3.0 left them. `kept/later` was put after the backup.
#[tokio::test]
async fn a_released_cluster_opens_from_its_catalog_its_copies_and_its_backup() {
    let sources = ["coordinator", "copies", "backup"];
    for (version, source) in ["release-2", "v3"].into_iter().flat_map(|version| sources.map(|own| (version, own))) {
        let mut cluster = Cluster::on_redb(0).await;
        copy_folder(&Path::new("tests/fixtures").join(version), &cluster.path(""));
        cluster.start_coordinators_on(if source == "coordinator" { source } else { "empty" });
        match source {
            "backup" => _ = cluster.run("catalog restore backup").text(),
            "copies" => cluster.run("catalog recover").fails(1, "no node is calling"),
            _ => {}
        }
        (0..6).for_each(|_| cluster.spawn_node(""));
        if source == "copies" {
            eventually("the nodes call", async || cluster.run("status").text().contains("(6 of ")).await;
            assert_eq!(cluster.run("catalog recover").json()["complete"], true);
        }
        cluster.settle().await;
        let keys = ["0", "2", "3", "4", "5", "large", "later"];
        let keys = &keys[..keys.len() - usize::from(source == "backup")];
        assert_eq!(cluster.run("status").json()["objects"], keys.len());
        for key in keys {
            cluster.audit(&format!("kept/{key}"), &fs::read(cluster.path(&format!("objects/{key}"))).unwrap()).await;
        }
        assert_eq!(cluster.run("key ls").json()["keys"][0]["name"], "app");
        assert_eq!(cluster.run("lifecycle").json()["rules"][0]["name"], "cool");

        // The packs of 0.2.0 have no record of who has left them, and still go once they are empty.
        keys.iter().for_each(|key| _ = cluster.run(&format!("rm kept/{key}")).text());
        cluster.run("gc").text();
        assert_eq!(cluster.run("status").json()["packs"], 0);
    }
}

/// `kept/first` was put after the backup. Then the backup was restored, and `kept/second` was put.
#[tokio::test]
async fn a_stored_fork_opens_on_either_side_and_from_its_backup() {
    for (source, keys) in [("coordinator", "0 2 second"), ("copies", "0 2 first"), ("backup", "0 2")] {
        let mut cluster = Cluster::on_redb(0).await;
        copy_folder(Path::new("tests/fixtures/history-v1"), &cluster.path(""));
        cluster.start_coordinators_on(if source == "coordinator" { source } else { "empty" });
        match source {
            "backup" => _ = cluster.run("catalog restore backup").text(),
            "copies" => cluster.run("catalog recover").fails(1, "no node is calling"),
            _ => {}
        }
        (0..3).for_each(|_| cluster.spawn_node(""));
        if source == "copies" {
            eventually("the nodes call", async || cluster.run("status").text().contains("(3 of ")).await;
            cluster.run("catalog recover --epoch 1798191148193508").text();
        }
        cluster.settle().await;
        let status = cluster.client.status().await.unwrap();
        assert_eq!((status.objects as usize, status.damaged_records), (keys.split(' ').count(), 0), "{source}");
        assert!(!status.lacking_epochs.is_empty(), "{source}");
        for key in keys.split(' ') {
            cluster.audit(&format!("kept/{key}"), &fs::read(cluster.path(&format!("objects/{key}"))).unwrap()).await;
        }
    }
}

/// `objects` has the bytes of each version under its id. Two share their bytes, two are encrypted, and one is locked.
#[tokio::test]
async fn stored_versions_locks_and_ciphertext_open_in_place_and_from_their_backup() {
    for source in ["coordinator", "backup"] {
        let mut cluster = Cluster::on_redb(0).await;
        copy_folder(Path::new("tests/fixtures/versions-v1"), &cluster.path(""));
        cluster.start_coordinators_on(if source == "backup" { "empty" } else { source });
        if source == "backup" {
            cluster.run("catalog restore backup").text();
        }
        (0..3).for_each(|_| cluster.spawn_node(""));
        cluster.settle().await;
        let (listed, mut locked) = (cluster.run("ls --versions").json(), 0);
        let versions = listed["versions"].as_array().unwrap();
        assert_eq!(versions.len(), 6);
        // It has no counts of its own.
        let sizes = Vec::from_iter(
            versions.iter().filter(|own| own["delete_marker"] == false).map(|own| own["size_bytes"].as_i64().unwrap()),
        );
        let [objects, bytes, old_objects, old_bytes] =
            cluster.usage_of(versions[0]["key"].as_str().unwrap().split('/').next().unwrap()).await;
        assert_eq!((objects + old_objects, bytes + old_bytes), (sizes.len() as i64, sizes.iter().sum()));
        for version in versions.iter().filter(|version| version["delete_marker"] == false) {
            let [key, id] = ["key", "version_id"].map(|name| version[name].as_str().unwrap());
            cluster.run(&format!("get {key} back --version {id}")).env("RESTRIPE_ENCRYPTION_KEY_FILE", "keys").text();
            assert!(fs::read(cluster.path("back")).unwrap() == fs::read(cluster.path("objects").join(id)).unwrap());
            locked += usize::from(cluster.client.delete_version(key, id).await.is_err());
        }
        assert_eq!(locked, 1);

        let keys = Keyring::parse(&fs::read_to_string(cluster.path("keys")).unwrap()).unwrap();
        let id = cluster.run("key ls").json()["keys"][0]["access_key"].as_str().unwrap().to_owned();
        let Secret::Sealed(sealed) = cluster.client.access_key(&id).await.unwrap().secret else {
            panic!("it is plain")
        };
        assert_eq!(keys.open(&sealed, &id).unwrap(), fs::read(cluster.path("secret")).unwrap());
    }
}

#[tokio::test]
async fn stored_policies_quotas_and_imported_keys_hold_in_place_and_from_their_backup() {
    for source in ["coordinator", "backup"] {
        let mut cluster = Cluster::on_redb(0).await;
        copy_folder(Path::new("tests/fixtures/access-v1"), &cluster.path(""));
        cluster.start_coordinators_on(if source == "backup" { "empty" } else { source });
        if source == "backup" {
            cluster.run("catalog restore backup").text();
        }
        (0..3).for_each(|_| cluster.spawn_node(""));
        cluster.settle().await;
        let (key, bucket) =
            (cluster.client.access_key("old.shop").await.unwrap(), cluster.client.bucket("assets").await.unwrap());
        assert!(key.secret == Secret::Plain(fs::read_to_string(cluster.path("secret")).unwrap()));
        assert!(key.rights.contains_key("assets/shop/") && key.expires_ms.is_some());
        assert!(bucket.quota_bytes == Some(1 << 20) && bucket.access.block.unwrap().blocks_acls);
        assert_eq!(cluster.usage_of("assets").await, [2, 36, 0, 0]);

        let mut gateway = cluster.gateway("gateway", "--listen 127.0.0.1:0");
        let address = gateway.start()["address"].as_str().unwrap().to_owned();
        let [open, closed] = ["/assets/open", "/assets/closed"].map(|path| http_get(&address, path, ""));
        assert!((open.0, closed.0) == (200, 403) && open.1.contains("from/another+store"), "{open:?} {closed:?}");
        assert_eq!(bucket.access.cors.as_ref().unwrap().rules[0].origins, ["https://app.test"]);
    }
}
