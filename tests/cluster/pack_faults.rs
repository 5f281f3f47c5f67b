//! Packs under lost shards, damaged records and restored backups.

use std::fs;

use crate::{records::damage, support::*};

#[tokio::test]
async fn a_pack_is_scrubbed_repaired_and_drained_like_any_object() {
    let cluster = Cluster::of(5).await;
    let objects = small_objects("", 40, 3000);
    cluster.put_together(&objects, "2+2").await;
    cluster.gc().await;
    let stripe = cluster.stripes("0020").await.remove(0);
    let (path, mut bytes) = (cluster.file_of(&stripe[0]), fs::read(cluster.file_of(&stripe[0])).unwrap());
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(path, bytes).unwrap();
    assert_eq!(cluster.run("scrub").json()["damaged_shards"], 1);
    assert_eq!(cluster.repair().await.upkeep.rebuilt_shards, 1);
    cluster.run(&format!("drain {}", stripe[1].address)).text();
    assert!(cluster.stripes("0020").await.concat().iter().all(|shard| shard.address != stripe[1].address));
    cluster.audit_alone("0020", &objects["0020"]).await;
    cluster.assert_all_read(&objects).await;
}

#[tokio::test]
async fn a_repair_saves_what_is_left_of_a_lost_pack_and_status_names_the_rest() {
    let cluster = Cluster::of(3).await;
    let mut objects = small_objects("", 30, 3000);
    cluster.put_together(&objects, "2+1").await;
    let stripe = cluster.stripes("0020").await.remove(0);
    [&stripe[1], &stripe[2]].iter().for_each(|shard| fs::remove_file(cluster.file_of(shard)).unwrap());
    assert!(cluster.finish(cluster.client.repair(None)).await.unwrap_err().to_string().contains("than 2+1 survives"));

    let lost = cluster.client.status().await.unwrap().lost_keys;
    assert!((7..=9).contains(&lost.len()), "a quarter of the pack is gone: {lost:?}");
    for key in &lost {
        cluster.run(&format!("get {key} out")).fails(1, &format!("cannot read {key:?}"));
        cluster.run(&format!("rm {key}")).text();
        objects.remove(key);
    }
    cluster.repair().await;
    for (key, bytes) in &objects {
        cluster.audit(key, bytes).await;
    }
}

#[tokio::test]
async fn a_backup_brings_back_objects_that_have_been_repacked_since() {
    let mut cluster = Cluster::of(6).await;
    let mut objects = small_objects("", 150, 3000);
    cluster.put_together(&objects, "2+1,4+2").await;
    cluster.run("catalog backup backup").text();
    let all = objects.clone();
    cluster.delete_unless(&mut objects, |index| index % 2 == 0).await;
    cluster.gc().await;
    cluster.convert("0100", to("3+2")).await;
    cluster.run("gc --purge").text();
    cluster.run("convert --prefix 0 --to 4+2").text();
    let drained = cluster.stripes("0000").await[0][0].address.clone();
    cluster.add_node("").await;
    cluster.run(&format!("drain {drained}")).text();

    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    cluster.settle().await;
    cluster.give_up().await;
    cluster.run("gc --unknown").text();
    let repair = cluster.client.wait(&cluster.client.repair(None).await.unwrap().id, |_| {}).await.unwrap();
    assert_eq!(repair.upkeep.found_objects, 75);
    cluster.assert_all_read(&objects).await;

    for key in all.keys().filter(|key| !objects.contains_key(*key)) {
        cluster.client.delete(key).await.unwrap();
    }
    cluster.repair().await;
    cluster.run("gc --unknown").text();
    let in_use = cluster.audit("0100", &objects["0100"]).await + cluster.audit("0000", &objects["0000"]).await;
    assert_eq!(cluster.files().len(), in_use);
    cluster.assert_all_read(&objects).await;
}

#[tokio::test]
async fn no_damaged_record_gets_a_pack_deleted_that_is_in_use() {
    for table in ["content/", "members/", "object/"] {
        let mut cluster = Cluster::on_redb(3).await;
        let mut objects = small_objects("", 10, 3000);
        cluster.put_together(&objects, "2+1").await;
        cluster.gc().await;
        cluster.delete_unless(&mut objects, |index| index == 0).await;
        damage(&mut cluster, table.as_bytes());
        cluster.settle().await;
        let name = cluster.client.status().await.unwrap().damaged_record_names.remove(0);
        assert!(name.starts_with(table));
        cluster.gc().await;
        assert!(cluster.finish(cluster.client.gc_purge()).await.is_err(), "{table}");
        if table != "object/" {
            cluster.assert_all_read(&objects).await;
            cluster.run(&format!("catalog discard {name}")).fails(1, "is part of \"0000\"");
        }
        assert_eq!(cluster.files().len(), 6, "{table}");
        cluster.run("rm 0000").text();
        if table != "object/" {
            cluster.run(&format!("catalog discard {name}")).text();
        }
        cluster.gc().await;
        assert_eq!((cluster.files().len(), cluster.client.status().await.unwrap().damaged_records), (0, 0), "{table}");
    }
}

#[tokio::test]
async fn with_too_few_nodes_gc_says_why_it_did_not_compact_and_the_objects_stay() {
    let mut cluster = Cluster::of(4).await;
    let mut objects = small_objects("", 20, 3000);
    cluster.put_together(&objects, "3+1").await;
    cluster.delete_unless(&mut objects, |index| index % 4 == 0).await;
    cluster.nodes[0].process.kill();
    cluster.settle().await;
    assert!(cluster.run("gc").text().contains("Not compacted: 3+1 needs 4 nodes"));
    cluster.assert_all_read(&objects).await;
}
