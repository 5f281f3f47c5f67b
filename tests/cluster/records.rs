//! The catalog is checked like any other data.

use std::fs;

use redb::{ReadableTable, TableDefinition};
use rustix::process::Signal;

use crate::{catalog::copy_folder, recovery::holders, support::*};

/// Changes the first record under `prefix`, in a catalog that no coordinator has open. An empty value removes it.
pub fn alter_record(catalog: &std::path::Path, prefix: &[u8], alter: impl FnOnce(&mut Vec<u8>)) {
    let database = redb::Database::open(catalog.join("catalog.redb")).unwrap();
    let writing = database.begin_write().unwrap();
    let mut entries = writing.open_table(TableDefinition::<&[u8], (u64, &[u8])>::new("entries")).unwrap();
    let first = entries.range(prefix..).unwrap().next().unwrap().unwrap();
    let (key, revision, mut value) = (first.0.value().to_vec(), first.1.value().0, first.1.value().1.to_vec());
    drop(first);
    assert!(key.starts_with(prefix));
    alter(&mut value);
    match value.is_empty() {
        true => drop(entries.remove(&key[..]).unwrap()),
        false => drop(entries.insert(&key[..], (revision, &value[..])).unwrap()),
    }
    drop(entries);
    writing.commit().unwrap();
}

/// Flips bits of the byte at `offset` wherever `pattern` lies in the catalog's file.
fn rot(cluster: &mut Cluster, pattern: &[u8], offset: usize, bits: u8) {
    cluster.coordinators[0].signal(Signal::TERM);
    cluster.coordinators[0].wait();
    let path = cluster.path("catalog/catalog.redb");
    let mut file = fs::read(&path).unwrap();
    for at in Vec::from_iter((0..file.len()).filter(|&at| file[at] == pattern[0] && file[at..].starts_with(pattern))) {
        file[at + offset] ^= bits;
    }
    fs::write(&path, file).unwrap();
    cluster.coordinators[0].start();
}

pub fn damage(cluster: &mut Cluster, prefix: &[u8]) {
    cluster.coordinators[0].kill();
    alter_record(&cluster.path("catalog"), prefix, |value| *value.last_mut().unwrap() ^= 2);
    cluster.coordinators[0].start();
}

#[tokio::test]
async fn a_flipped_bit_of_a_size_is_named_and_removed_and_holds_up_no_other_object() {
    let mut cluster = Cluster::on_redb(4).await;
    cluster.put("bad", 3_000_000, "2+1", MIB).await;
    let good = cluster.put("good", 5000, "2+1", 1000).await;
    cluster.put("gone", 5000, "2+1", 1000).await;
    cluster.run("catalog backup sound").text();
    // Field 3 of the object's record.
    rot(&mut cluster, &[0x18, 0xc0, 0x8d, 0xb7, 0x01], 3, 0x20);

    cluster.run("get bad out").fails(1, "the catalog record object/bad is damaged");
    let status = cluster.client.status().await.unwrap();
    assert_eq!((status.damaged_record_names, status.lost_keys), (vec!["object/bad".into()], vec!["bad".into()]));
    assert_eq!(cluster.run("scrub --fail-on-damage").finish().status.code(), Some(3));
    assert_eq!(cluster.run("ls").json()["objects"].as_array().unwrap().len(), 2);
    cluster.run("catalog backup sound").fails(1, "is damaged in this catalog");
    cluster.run("catalog backup backup").text();
    cluster.run("catalog verify backup").fails(1, "object/bad");
    cluster.run("rm gone").text();
    fs::remove_file(cluster.file_of(&cluster.stripes("good").await[0][0])).unwrap();
    assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 1);
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 0);

    cluster.run("catalog discard object/good").fails(1, "is not damaged");
    cluster.run("rm bad").text();
    cluster.run("status --fail-on-damage").text();
    cluster.audit_alone("good", &good).await;
}

#[tokio::test]
async fn a_damaged_group_fails_its_own_object_and_stops_gc_of_unknown_shards() {
    let mut cluster = Cluster::on_redb(4).await;
    let bytes = cluster.put("x", 8000, "2+1,2+1", 1000).await;
    damage(&mut cluster, b"group/");
    let (files, status) = (cluster.files(), cluster.client.status().await.unwrap());
    assert_eq!(status.lost_keys, ["x"]);
    cluster.run("get x out").fails(1, &status.damaged_record_names[0]);
    assert!(cluster.client.get_bytes("x", 2000..).await.unwrap() == bytes[2000..]);
    cluster.run("gc --unknown").fails(1, "cannot tell which shards are unknown");
    cluster.run(&format!("catalog discard {}", status.damaged_record_names[0])).fails(1, "is part of \"x\"");
    assert_eq!(cluster.files(), files);

    cluster.run("rm x").text();
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 3);
    assert!(cluster.files().is_empty());
}

#[tokio::test]
async fn a_content_whose_record_is_damaged_or_missing_keeps_its_bytes_and_is_mended() {
    let changes: [fn(&mut Vec<u8>); 2] = [|value| value[6..].fill(0), Vec::clear];
    for (is_packed, change) in [false, true].into_iter().flat_map(|is_packed| changes.map(|own| (is_packed, own))) {
        let mut cluster = Cluster::on_redb(5).await;
        let objects = match is_packed {
            true => small_objects("", 10, 3000),
            false => small_objects("", 1, 400_000),
        };
        cluster.put_together(&objects, "2+1,4+1").await;
        cluster.run("convert --prefix 0 --to 4+1").text();
        cluster.gc().await;
        let files = cluster.files();
        cluster.coordinators[0].kill();
        alter_record(&cluster.path("catalog"), b"content/", change);
        cluster.coordinators[0].start();
        cluster.settle().await;

        ["gc", "gc --purge", "gc --unknown"].iter().for_each(|words| _ = cluster.run(words).finish());
        assert_eq!(cluster.files(), files);
        cluster.assert_all_read(&objects).await;
        assert_eq!(cluster.run("status --fail-on-damage").finish().status.code(), Some(3));
        // Its shards are still watched and repaired.
        fs::remove_file(files.values().next().unwrap()).unwrap();
        assert_eq!(cluster.client.status().await.unwrap().degraded_stripes, 1);
        assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 1);
        assert_eq!(cluster.run("catalog recover").json()["mended_records"], 1);
        cluster.run("status --fail-on-damage").text();
        for (key, bytes) in &objects {
            assert_eq!(cluster.run(&format!("stat {key}")).json()["code"], "4+1");
            cluster.audit(key, bytes).await;
        }
    }
}

#[tokio::test]
async fn a_content_that_no_key_points_to_is_reported_and_kept_until_it_is_discarded() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("a", 4000, "2+1,2+1", 1000).await;
    let kept = cluster.put("b", 4000, "2+1,2+1", 1000).await;
    let [stray, used] = [cluster.client.find("a").await, cluster.client.find("b").await]
        .map(|object| format!("content/{}", object.unwrap().content));
    cluster.coordinators[0].kill();
    alter_record(&cluster.path("catalog"), b"object/a", Vec::clear);
    cluster.coordinators[0].start();
    cluster.settle().await;

    let warnings = cluster.client.status().await.unwrap().warnings;
    assert!(matches!(&warnings[..], [only] if only.contains(&stray) && !only.contains(&used)), "{warnings:?}");
    assert_eq!(cluster.run("gc --unknown").json()["deleted_shards"], 0);
    cluster.run(&format!("catalog discard {used}")).fails(1, "is not damaged");
    cluster.run(&format!("catalog discard {stray}")).text();
    cluster.audit_alone("b", &kept).await;
    assert!(cluster.client.status().await.unwrap().warnings.is_empty());
}

#[tokio::test]
async fn damage_to_other_records_is_put_right_or_can_be_discarded() {
    let mut cluster = Cluster::on_redb(4).await;
    let bytes = cluster.put("x", 8000, "2+1", 1000).await;
    cluster.run("lifecycle set cool --prefix a/ --after 30d --to 4+1").text();
    cluster.repair().await;
    for prefix in ["cluster", "code/", "node/", "history/", "rules/"] {
        damage(&mut cluster, prefix.as_bytes());
    }
    cluster.settle().await;
    cluster.audit_alone("x", &bytes).await;
    let names = cluster.client.status().await.unwrap().damaged_record_names;
    assert!(names.len() == 2 && names[0].starts_with("history/") && names[1] == "rules/a", "{names:?}");
    names.iter().for_each(|name| _ = cluster.run(&format!("catalog discard {name}")).text());
    cluster.run("status --fail-on-damage").text();
}

#[tokio::test]
async fn a_record_that_is_misnamed_or_missing_is_not_taken_for_deleted() {
    // The name stays in its place, leaves its place, or leaves its table.
    for flip in [Some((10, 0x01)), Some((7, 0x40)), Some((0, 0x10)), None] {
        let mut cluster = Cluster::on_redb(3).await;
        let mut objects = small_objects("", 10, 3000);
        cluster.put_together(&objects, "2+1").await;
        let large = cluster.put("large", 4000, "2+1", 1000).await;
        cluster.delete_unless(&mut objects, |index| index == 4 || index == 7).await;
        for name in ["object/0004", "object/large"] {
            match flip {
                Some((offset, bits)) => rot(&mut cluster, name.as_bytes(), offset, bits),
                None if name == "object/large" => {}
                None => {
                    cluster.coordinators[0].kill();
                    alter_record(&cluster.path("catalog"), name.as_bytes(), Vec::clear);
                    cluster.coordinators[0].start();
                }
            }
        }
        cluster.settle().await;
        ["gc", "gc --purge", "gc --unknown"].iter().for_each(|words| _ = cluster.run(words).finish());
        assert_eq!(cluster.run("status --fail-on-damage").finish().status.code(), Some(3), "{flip:?}");
        assert_ne!(cluster.run("catalog recover").json()["mended_records"], 0);
        cluster.run("status --fail-on-damage").text();
        cluster.assert_all_read(&objects).await;
        cluster.assert_reads("large", &large).await;
    }
}

#[tokio::test]
async fn a_record_is_mended_from_an_older_copy_if_the_newest_has_the_damage() {
    let mut cluster = Cluster::on_redb(4).await;
    let bytes = cluster.put("x", 3_000_000, "2+1", MIB).await;
    let holders = holders(&cluster, 2).await;
    holders.iter().for_each(|address| cluster.node(address).process.kill());
    rot(&mut cluster, &[0x18, 0xc0, 0x8d, 0xb7, 0x01], 3, 0x30);
    cluster.put("y", 100, "1+1,1+1", 1000).await;
    cluster.revive_nodes().await;
    assert_eq!(cluster.run("catalog recover").json()["mended_records"], 1);
    cluster.assert_reads("x", &bytes).await;
}

#[tokio::test]
async fn a_wrong_size_from_before_the_checksums_is_found_by_the_upgrade() {
    use prost::Message;
    let mut cluster = Cluster::of(0).await;
    cluster.use_engine(Engine::Redb);
    copy_folder("tests/fixtures/v1/coordinator".as_ref(), &cluster.path("old"));
    alter_record(&cluster.path("old"), b"object/kept/cauchy", |value| {
        let mut object = restripe_proto::v1::Object::decode(&value[1..]).unwrap();
        object.size_bytes -= 1;
        *value = [vec![1], object.encode_to_vec()].concat();
    });
    cluster.start_coordinators_on("old");
    assert_eq!(cluster.client.status().await.unwrap().damaged_record_names, ["object/kept/cauchy"]);
}

#[test]
fn a_catalog_file_that_is_cut_short_gets_a_message() {
    let whole = fs::read("tests/fixtures/v1/coordinator/catalog.redb").unwrap();
    for length in [0, 5, 100, 4096, whole.len() / 2, whole.len() - 1] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("catalog.redb"), &whole[..length]).unwrap();
        restripe("coordinator --dir . --listen 127.0.0.1:0").current_dir(&folder).fails(1, "cut short");
        assert!(fs::read(folder.path().join("catalog.redb")).unwrap() == whole[..length]);
    }
}

/// Flips a bit in the name of the first record under `prefix`.
pub fn misname(cluster: &mut Cluster, prefix: &[u8], at: usize) {
    cluster.coordinators[0].kill();
    let database = redb::Database::open(cluster.path("catalog/catalog.redb")).unwrap();
    let writing = database.begin_write().unwrap();
    let mut entries = writing.open_table(TableDefinition::<&[u8], (u64, &[u8])>::new("entries")).unwrap();
    let mut key = entries.range(prefix..).unwrap().next().unwrap().unwrap().0.value().to_vec();
    let (revision, value) =
        entries.remove(&key[..]).unwrap().map(|old| (old.value().0, old.value().1.to_vec())).unwrap();
    key[at] ^= 1;
    entries.insert(&key[..], (revision, &value[..])).unwrap();
    drop(entries);
    writing.commit().unwrap();
    drop(database);
    cluster.coordinators[0].start();
}
