//! Small objects whose bytes ride in the catalog.

use std::{fs, path::Path};

use restripe_client::ErrorKind;
use restripe_common::Reason;
use restripe_model::{Bucket, limits};
use restripe_proto::{checksum::crc, v1};

use crate::{
    records::{alter_record, damage},
    recovery::holders,
    support::*,
};

impl Cluster {
    async fn is_inline(&self, key: &str) -> bool {
        self.client.stat(key).await.unwrap().pack.is_some_and(|pack| pack.inline)
    }

    async fn send_inline(&self, request: &v1::PutInlineRequest) -> Result<v1::Outcome, restripe_client::Error> {
        let send = self.rpc.call(request.clone(), async |mut at, request| at.put_inline(request).await);
        Ok(send.await?.outcomes.remove(0))
    }
}

fn request(key: &str, bytes: &[u8]) -> v1::PutInlineRequest {
    let (size_bytes, checksum) = (bytes.len() as u64, crc(bytes));
    let members = vec![v1::commit_pack_request::Member { key: key.into(), size_bytes, checksum, ..Default::default() }];
    let pack = uuid::Builder::from_random_bytes(rand::random()).into_uuid().as_bytes().to_vec();
    v1::PutInlineRequest {
        begin: Some(v1::BeginPutRequest { code: "2+1".into(), ..Default::default() }),
        commit: Some(v1::CommitPackRequest { pack, size_bytes, members, seal: None }),
        data: bytes.to_vec().into(),
        bucket: String::new(),
    }
}

fn files_holding(folder: &Path, wanted: &[u8]) -> usize {
    let holds = |path: &Path| {
        fs::read(path).is_ok_and(|own| own.windows(wanted.len()).any(|at| at[0] == wanted[0] && at == wanted))
    };
    walkdir::WalkDir::new(folder).into_iter().flatten().filter(|file| holds(file.path())).count()
}

#[tokio::test]
async fn it_takes_no_shard_and_is_read_described_converted_and_flushed() {
    let mut cluster = Cluster::on_redb(6).await;
    let objects = small_objects("", 30, 3000);
    cluster.put_all_inline(&objects, "2+2").await;
    cluster.assert_all_read(&objects).await;
    assert!(cluster.client.get_bytes("0007", 100..200).await.unwrap() == objects["0007"][100..200]);
    let (layout, status) = (cluster.client.stat("0007").await.unwrap(), cluster.client.status().await.unwrap());
    assert_eq!((cluster.files().len(), layout.stripes.len(), status.inline_bytes), (0, 0, 90_000));
    assert_eq!([layout.object.safety.unwrap().survives.disks, status.survives.unwrap().disks], [2, 2]);
    assert!(cluster.run("stat 0007").text().contains("in the catalog and its copies"));

    assert_eq!(cluster.convert("0007", to("4+2")).await.upkeep.repacked_objects, 1);
    cluster.audit("0007", &objects["0007"]).await;
    assert_eq!(
        [cluster.client.head("0007").await.unwrap().code, cluster.client.head("0008").await.unwrap().code],
        ["4+2", "2+2"]
    );

    cluster.coordinators[0].command.args(["--compact-every", "1s"]);
    cluster.coordinators[0].kill();
    cluster.coordinators[0].start();
    eventually("it is flushed", async || cluster.client.status().await.unwrap().inline_bytes == 0).await;
    cluster.audit("0008", &objects["0008"]).await;
    cluster.assert_all_read(&objects).await;
}

#[tokio::test]
async fn the_first_object_of_a_cluster_survives_the_coordinators_disk_and_r_nodes() {
    let mut cluster = Cluster::on_redb(6).await;
    cluster.put_inline("x", b"precious", "2+2").await.unwrap();
    assert!(cluster.is_inline("x").await);
    let holders = cluster.client.status().await.unwrap().catalog_copies;
    cluster.coordinators[0].kill();
    holders[..2].iter().for_each(|address| cluster.node(address).process.kill());
    cluster.start_coordinators_on("another");
    cluster.run("catalog recover").text();
    cluster.assert_reads("x", b"precious").await;
}

#[tokio::test]
async fn a_backup_holds_it_whatever_has_become_of_it_since() {
    let mut cluster = Cluster::on_redb(3).await;
    let objects = small_objects("", 5, 50_000);
    cluster.put_all_inline(&objects, "2+1").await;
    cluster.run("catalog backup saved").text();
    cluster.gc().await;
    cluster.start_coordinators_on("another");
    cluster.run("catalog restore saved").text();
    cluster.settle().await;
    cluster.assert_all_read(&objects).await;
}

#[tokio::test]
async fn a_purge_leaves_its_bytes_in_no_file() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.coordinators[0].kill();
    fs::rename(cluster.path("catalog/catalog.redb"), cluster.path("elsewhere")).unwrap();
    std::os::unix::fs::symlink("../elsewhere", cluster.path("catalog/catalog.redb")).unwrap();
    cluster.coordinators[0].start();
    cluster.settle().await;
    let objects = small_objects("", 3, 2000);
    cluster.put_all_inline(&objects, "2+1").await;
    let (secret, everywhere) = (&objects["0001"][500..532], cluster.path(""));
    cluster.client.delete("0001").await.unwrap();
    assert!(files_holding(&everywhere, secret) >= 3);
    cluster.run("gc --purge").text();
    assert_eq!(files_holding(&everywhere, secret), 0);

    assert!(cluster.path("catalog/catalog.redb").is_symlink());

    // The new file is the one that is locked, written and opened again.
    cluster.run("coordinator --dir catalog --listen 127.0.0.1:0").fails(1, "another coordinator has it open");
    cluster.put_inline("later", b"later", "2+1").await.unwrap();
    cluster.coordinators[0].kill();
    cluster.coordinators[0].start();
    cluster.assert_reads("later", b"later").await;
    cluster.assert_reads("0002", &objects["0002"]).await;
}

#[tokio::test]
async fn writes_during_a_purge_are_kept() {
    let mut cluster = Cluster::on_redb(3).await;
    let objects = small_objects("", 150, 100);
    let puts = async {
        for (key, bytes) in &objects {
            cluster.put_inline(key, bytes, "2+1").await.unwrap();
        }
    };
    let purges = async {
        loop {
            cluster.finish(cluster.client.gc_purge()).await.unwrap();
        }
    };
    tokio::select! { () = puts => {}, () = purges => {} }
    cluster.coordinators[0].kill();
    cluster.coordinators[0].start();
    cluster.assert_all_read(&objects).await;
}

#[tokio::test]
async fn the_catalog_takes_only_so_much_while_it_cannot_be_flushed() {
    let mut cluster = Cluster::on_redb(5).await;
    let (bytes, mut wide) = (random_bytes(250 * KIB, 1), Vec::new());
    let mut wide_request = |index: usize| {
        wide.push(format!("wide{index}"));
        let begin = Some(v1::BeginPutRequest { code: "4+1".into(), ..Default::default() });
        v1::PutInlineRequest { begin, ..request(&wide[index], &bytes) }
    };
    cluster.send_inline(&wide_request(0)).await.unwrap();
    let idle = holders(&cluster, 2).await;
    let spare = cluster.nodes.iter().position(|node| !idle.contains(&node.address)).unwrap();
    cluster.nodes[spare].process.kill();
    cluster.settle().await;
    assert_eq!(cluster.send_inline(&wide_request(1)).await.unwrap_err().reason(), Some(Reason::NotInline));

    // The first flush fails on the wide object, and the next is a long way off.
    let mut count = 0;
    while cluster.send_inline(&request(&count.to_string(), &bytes)).await.is_ok() {
        count += 1;
        assert!(count < 200);
    }
    let held_bytes = cluster.client.status().await.unwrap().inline_bytes;
    assert!((limits::MAX_INLINE_BYTES / 2..=limits::MAX_INLINE_BYTES).contains(&held_bytes), "{held_bytes}");
    assert!(cluster.client.status().await.unwrap().warnings.concat().contains("have to stay in the catalog"));
    cluster.put_inline("more", &bytes, "2+1").await.unwrap();
    cluster.assert_reads("more", &bytes).await;
    cluster.assert_reads("wide0", &bytes).await;
}

#[tokio::test]
async fn a_late_try_changes_nothing_whether_the_first_was_stored_or_declined() {
    let mut cluster = Cluster::on_redb(3).await;
    let stored = request("x", b"old");
    let first = cluster.send_inline(&stored).await.unwrap();
    assert_eq!(cluster.send_inline(&stored).await.unwrap().object.unwrap().content, first.object.unwrap().content);
    cluster.client.delete("x").await.unwrap();
    cluster.gc().await;
    assert_eq!(cluster.send_inline(&stored).await.unwrap().object, None);

    cluster.nodes[0].process.kill();
    cluster.settle().await;
    let declined = request("x", b"old");
    assert_eq!(cluster.send_inline(&declined).await.unwrap_err().reason(), Some(Reason::NotInline));
    cluster.revive_nodes().await;
    assert_eq!(cluster.send_inline(&declined).await.unwrap_err().reason(), Some(Reason::NotInline));
    assert_eq!(cluster.client.head("x").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_bad_request_stores_nothing() {
    let cluster = Cluster::on_redb(3).await;
    let sound = request("x", b"bytes");
    let commit = Some(v1::CommitPackRequest { pack: vec![0; 16], ..sound.commit.clone().unwrap() });
    for (bad, cause) in [
        (v1::PutInlineRequest { data: "bytez".into(), ..sound.clone() }, "checksum"),
        (v1::PutInlineRequest { data: "byte".into(), ..sound.clone() }, "size"),
        (v1::PutInlineRequest { commit, ..sound.clone() }, "random UUID"),
        (v1::PutInlineRequest { bucket: "absent".into(), ..sound.clone() }, "no bucket"),
        (request("x", &[1; 256 << 10]), "limit"),
    ] {
        let error = cluster.send_inline(&bad).await.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(cluster.client.status().await.unwrap().packs, 0);
}

/// On etcd too, where the bytes go into shards.
#[tokio::test]
async fn its_bucket_has_to_exist_on_either_way() {
    let cluster = Cluster::of(3).await;
    for bytes in [vec![1; 10], vec![2; 256 * KIB]] {
        assert_eq!(cluster.put_inline("box/x", &bytes, "2+1").await.unwrap_err().reason(), Some(Reason::NoSuchBucket));
        cluster.client.create_bucket(&Bucket::named("box")).await.unwrap();
        cluster.put_inline("box/x", &bytes, "2+1").await.unwrap();
        cluster.assert_reads("box/x", &bytes).await;
        cluster.client.delete("box/x").await.unwrap();
        cluster.client.delete_bucket("box").await.unwrap();
    }
}

#[tokio::test]
async fn damaged_or_missing_bytes_are_named_and_never_served() {
    let mut cluster = Cluster::on_redb(3).await;
    let bytes = random_bytes(9000, 1);
    cluster.put_inline("x", &bytes, "2+1").await.unwrap();
    damage(&mut cluster, b"inline/");
    cluster.run("get x out").fails(1, "catalog recover");
    assert_eq!(cluster.client.status().await.unwrap().lost_keys, ["x"]);
    cluster.run("catalog recover").text();
    cluster.assert_reads("x", &bytes).await;

    cluster.coordinators[0].kill();
    alter_record(&cluster.path("catalog"), b"inline/", Vec::clear);
    cluster.coordinators[0].start();
    assert!(cluster.client.get_bytes("x", ..).await.is_err());
    assert_eq!(cluster.client.status().await.unwrap().lost_keys, ["x"]);
}

#[tokio::test]
async fn a_drain_that_would_leave_it_nowhere_to_go_fails() {
    let cluster = Cluster::on_redb(3).await;
    cluster.put_inline("x", b"bytes", "2+1").await.unwrap();
    assert!(!cluster.run(&format!("drain {}", cluster.nodes[0].address)).finish().status.success());
    cluster.audit("x", b"bytes").await;
}

#[tokio::test]
async fn copies_that_cannot_be_renewed_take_no_more_bytes() {
    let mut cluster = Cluster::on_redb(3).await;
    cluster.put("rotten", 10, "2+1", 1000).await;
    damage(&mut cluster, b"object/");
    cluster.settle().await;
    let is_declined = async || {
        cluster
            .send_inline(&request("x", &[1; 200_000]))
            .await
            .is_err_and(|error| error.reason() == Some(Reason::NotInline))
    };
    eventually("it is declined", is_declined).await;
    assert!(cluster.copy_files().values().all(|&size| size < 2 * limits::MAX_INLINE_BYTES));
}
