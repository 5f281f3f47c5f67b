//! Small objects share stripes: putting, reading, converting and compacting them.

use std::{collections::BTreeSet, fs};

use futures::future::join_all;
use restripe_client::{ErrorKind, PutOptions};
use restripe_model::{Commit, ObjectSpec, Precondition, plan_for};
use restripe_proto::v1;
use restripe_transfer::call;

use crate::support::*;

#[tokio::test]
async fn puts_that_arrive_together_share_shards_and_survive_any_r_losses() {
    let mut cluster = Cluster::of(6).await;
    let sizes = [1, 2, 4095, 4096, 16 * KIB + 1, 256 * KIB, 256 * KIB + 1, 0];
    let objects: Objects =
        (0..80).map(|index| (format!("b/{index}"), random_bytes(sizes[index % 8], index as u64))).collect();
    cluster.put_together(&objects, "4+2,4+3").await;
    assert!(
        cluster.files().len() < 20 * 6,
        "the ten that are too large take 60 files, and the rest have {}",
        cluster.files().len()
    );
    for (key, bytes) in &objects {
        cluster.audit(key, bytes).await;
        let layout = cluster.client.stat(key).await.unwrap();
        assert!(layout.pack.is_none() || (1..=256 * KIB).contains(&bytes.len()));
    }
    for first in [0, 2, 4] {
        cluster.nodes[first..first + 2].iter_mut().for_each(|node| node.process.kill());
        cluster.assert_all_read(&objects).await;
        let part = cluster.client.get_bytes("b/45", 70_000..200_001).await.unwrap();
        assert!(part == objects["b/45"][70_000..200_001]);
        cluster.revive_nodes().await;
    }
}

#[tokio::test]
async fn a_put_that_arrives_alone_is_in_no_pack_and_a_failed_condition_fails_no_other_put() {
    let cluster = Cluster::of(3).await;
    cluster.client.put_bytes("taken", "first", &PutOptions::new(code("2+1"))).await.unwrap();
    assert_eq!(cluster.client.stat("taken").await.unwrap().pack, None);

    let put_if_absent = async |key: &str| {
        let spec = ObjectSpec::new(key, plan_for(code("2+1"), &[], false).unwrap());
        let staged =
            cluster.client.stage_object(spec, key.as_bytes(), key.len() as u64, Default::default()).await.unwrap();
        staged
            .commit(Commit { precondition: Precondition::Nothing, ..Default::default() })
            .await
            .map_err(|error| error.kind())
    };
    let outcomes = join_all(["a", "b", "c", "taken", "d", "twice", "twice", "e"].map(put_if_absent)).await;
    let failed: Vec<ErrorKind> = outcomes.iter().filter_map(|outcome| outcome.clone().err()).collect();
    assert_eq!((failed, outcomes[3].is_err()), (vec![ErrorKind::Conflict; 2], true));
    assert!(outcomes.iter().flatten().any(|object| object.extent.is_some()));
    cluster.assert_reads("taken", b"first").await;
    for key in ["a", "b", "c", "d", "e", "twice"] {
        cluster.assert_reads(key, key.as_bytes()).await;
    }
}

#[tokio::test]
async fn a_read_touches_only_its_own_blocks_even_when_degraded() {
    let mut cluster = Setup { nodes: 10, relays: true, ..Setup::default() }.start().await;
    let objects = small_objects("x/", 500, 4 * KIB);
    cluster.put_together(&objects, "4+2").await;
    cluster.gc().await;
    let layout = cluster.client.stat("x/0300").await.unwrap();
    assert!(layout.pack.unwrap().objects == 500 && (6144..6400).contains(&layout.stored_bytes));

    let served = async |cluster: &mut Cluster| {
        cluster.take_wire();
        cluster.assert_reads("x/0300", &objects["x/0300"]).await;
        let served: Vec<(String, [u64; 2])> =
            cluster.take_wire().into_iter().filter(|(_, [sent, _])| *sent > 4096).collect();
        assert!(served.iter().all(|(_, [sent, _])| *sent < 36 * KIB as u64), "{served:?}");
        served
    };
    let [(holder, _)] = &served(&mut cluster).await[..] else { panic!("more than one node was read") };
    cluster.node(holder).process.kill();
    cluster.settle().await;
    assert_eq!(served(&mut cluster).await.len(), 4);
}

#[tokio::test]
async fn an_object_that_fails_its_own_checksum_is_never_returned_or_copied() {
    let cluster = Cluster::of(2).await;
    let begin = v1::BeginPutRequest { code: "1+1".into(), is_pack: true, ..Default::default() };
    let pack = call!(cluster.client, begin_put, begin).await.unwrap().upload;
    cluster.write_pack(&pack, b"onetwo").await;
    let member = |key: &str, offset, bytes: &[u8]| v1::commit_pack_request::Member {
        key: key.into(),
        offset,
        size_bytes: bytes.len() as u64,
        checksum: restripe_proto::checksum::crc(bytes),
        ..Default::default()
    };
    let commit = async |members: &[_]| {
        call!(
            cluster.client,
            commit_pack,
            v1::CommitPackRequest { pack: pack.clone(), size_bytes: 6, members: members.into(), seal: None }
        )
        .await
    };
    for (members, cause) in [
        (vec![], "one or more"),
        (vec![member("a", 0, b"one"), member("a", 3, b"two")], "another key"),
        (vec![member("a", 0, b"one"), member("b", 2, b"etw")], "one after another"),
        (vec![member("a", 4, b"two")], "inside it"),
        (vec![member("a", u64::MAX, b"two")], "inside it"),
        (vec![member("", 0, b"one")], "cannot be empty"),
    ] {
        assert!(commit(&members).await.unwrap_err().to_string().contains(cause), "{cause}");
    }
    let members = [member("good", 0, b"one"), member("bad", 3, b"TWO")];
    let first = commit(&members).await.unwrap();
    assert_eq!(commit(&members).await.unwrap(), first);
    cluster.run("get bad out").fails(1, "fail their checksum");

    cluster.run("rm good").text();
    assert!(!commit(&members).await.unwrap().outcomes[0].error.is_empty());
    cluster.run("stat good").fails(1, "no object");
    assert!(cluster.gc().await.upkeep.compaction_problem.unwrap().contains("fail their checksum"));
    cluster.run("gc --purge").finish().status.code().filter(|&code| code == 1).unwrap();
}

#[tokio::test]
async fn deleted_space_comes_back_and_status_says_how_much() {
    let cluster = Cluster::of(6).await;
    let mut objects = small_objects("x/", 600, 4 * KIB);
    cluster.put_together(&objects, "4+2").await;
    cluster.delete_unless(&mut objects, |index| index % 10 == 0).await;
    let (status, before) = (cluster.client.status().await.unwrap(), cluster.stored_bytes());
    assert_eq!((status.objects, status.codes[0].objects, status.codes[0].size_bytes), (60, 60, 60 * 4096));
    assert!(cluster.client.stat("x/0300").await.unwrap().pack.unwrap().reclaimable_bytes > 0);

    let job = cluster.gc().await;
    let (after, needed) = (cluster.stored_bytes(), 60 * 4096 * 3 / 2);
    assert!(
        after < needed * 11 / 10 && (before - after).abs_diff(status.reclaimable_bytes) < before / 20,
        "{before} {after} {status:?}"
    );
    assert_eq!((job.upkeep.repacked_objects, job.upkeep.written_packs, job.traffic.written_bytes), (60, 1, after));
    assert_eq!(cluster.client.status().await.unwrap().reclaimable_bytes, 0);
    cluster.assert_all_read(&objects).await;
    assert_eq!(cluster.gc().await.upkeep.repacked_objects, 0);

    let secret = objects.remove("x/0300").unwrap();
    cluster.run("rm x/0300").text();
    let is_on_a_disk =
        || cluster.files().values().any(|path| fs::read(path).unwrap().windows(64).any(|bytes| bytes == &secret[..64]));
    assert!(cluster.gc().await.upkeep.repacked_objects == 0 && is_on_a_disk());
    cluster.run("gc --purge").text();
    assert!(!is_on_a_disk());

    cluster.run("rm --prefix x/").text();
    eventually("the empty pack goes unasked", async || cluster.files().is_empty()).await;
}

#[tokio::test]
async fn objects_that_were_put_one_by_one_are_gathered_unasked_and_stay_as_they_were() {
    let setup = Setup { nodes: 5, coordinator_flags: "--compact-every 1s --repair-after 2s", ..Setup::default() };
    let (cluster, mut objects) = (setup.start().await, Objects::new());
    for index in 0..4 {
        objects.insert(index.to_string(), cluster.put(&index.to_string(), 5000, "2+1,4+1", 1000).await);
    }
    let before = cluster.client.find("2").await.unwrap();
    eventually("they are gathered", async || cluster.files().len() == 6).await;
    assert_eq!(
        restripe_model::Object { extent: None, ..cluster.client.find("2").await.unwrap() },
        restripe_model::Object { extent: None, ..before }
    );
    cluster.assert_all_read(&objects).await;
    let jobs = cluster.client.jobs().await.unwrap();
    assert!(jobs.iter().any(|job| job.kind == "compact" && job.automatic));
}

#[tokio::test]
async fn a_read_that_began_before_a_compaction_ends_after_it() {
    let cluster = Cluster::of(3).await;
    let mut objects = small_objects("", 12, 4 * KIB);
    cluster.put_together(&objects, "2+1").await;
    cluster.delete_unless(&mut objects, |index| index % 2 == 0).await;
    let (files, mut downloads) = (cluster.files(), Vec::new());
    for key in objects.keys() {
        downloads.push(cluster.client.get(key, ..).await.unwrap());
    }
    cluster.gc().await;
    assert!(cluster.files().keys().all(|file| !files.contains_key(file)));
    for (mut download, bytes) in downloads.into_iter().zip(objects.values()) {
        assert!(download.next().await.unwrap().unwrap() == *bytes);
    }
}

#[tokio::test]
async fn a_prefix_converts_whole_packs_near_the_bound_and_leaves_its_neighbours() {
    let cluster = Setup { nodes: 15, relays: true, ..Setup::default() }.start().await;
    let (cold, hot) = (small_objects("b/cold/", 600, 4 * KIB), small_objects("b/hot/", 120, 4 * KIB));
    tokio::join!(cluster.put_together(&cold, "6+3"), cluster.put_together(&hot, "6+3"));
    let dry = cluster.finish(cluster.client.convert_prefix("b/cold/", &to("12+3").dry_run(true))).await.unwrap();
    cluster.take_wire();
    let job = cluster.finish(cluster.client.convert_prefix("b/cold/", &to("12+3"))).await.unwrap();
    let (wire, bound): (u64, u64) = (cluster.take_wire().values().flatten().sum(), 600 * 4096 * 9 / 12);
    assert!(wire < bound * 5 / 4, "{wire} bytes for a bound of {bound}");
    assert_eq!((job.conversion.unwrap().objects, job.upkeep.repacked_objects), (600, 0));
    assert_eq!(
        (dry.traffic.read_bytes, dry.traffic.written_bytes),
        (job.traffic.read_bytes, job.traffic.written_bytes)
    );

    let codes = async |prefix: &str| {
        let listed = cluster.run(&format!("ls {prefix}")).json();
        BTreeSet::from_iter(listed["objects"].as_array().unwrap().iter().map(|object| object["code"].to_string()))
    };
    assert_eq!(
        [codes("b/cold/").await, codes("b/hot/").await],
        ["\"12+3\"", "\"6+3\""].map(|code| [code.to_owned()].into())
    );
    cluster.audit("b/cold/0300", &cold["b/cold/0300"]).await;
    cluster.assert_all_read(&cold).await;
    let again = cluster.finish(cluster.client.convert_prefix("b/cold/", &to("12+3"))).await.unwrap();
    assert_eq!((again.conversion.unwrap().unchanged_objects, again.traffic.read_bytes), (600, 0));
}

#[tokio::test]
async fn converting_part_of_a_pack_changes_the_code_of_that_part_only() {
    let cluster = Cluster::of(6).await;
    let objects = small_objects("", 30, 3000);
    cluster.put_together(&objects, "2+1").await;
    let dry = cluster.convert("0010", to("4+2").dry_run(true)).await;
    let one = cluster.convert("0010", to("4+2")).await;
    assert_eq!(
        (dry.traffic.read_bytes, dry.traffic.written_bytes),
        (one.traffic.read_bytes, one.traffic.written_bytes)
    );
    assert_eq!((one.upkeep.repacked_objects, one.conversion.unwrap().extra_bytes), (1, 0));
    let some = cluster.finish(cluster.client.convert_prefix("002", &to("4+2"))).await.unwrap();
    assert_eq!((some.upkeep.repacked_objects, some.upkeep.written_packs), (10, 1));
    for (key, bytes) in &objects {
        let (layout, code) = (
            cluster.client.stat(key).await.unwrap(),
            if key == "0010" || key.starts_with("002") { "4+2" } else { "2+1" },
        );
        assert!(layout.object.code == code && layout.stripes.iter().all(|stripe| stripe.code == code), "{key}");
        cluster.audit(key, bytes).await;
    }
}

#[tokio::test]
async fn a_rule_converts_its_packs_in_place_and_compaction_keeps_them_apart() {
    let cluster = Cluster::of(5).await;
    let mut objects = small_objects("log-", 20, 1000);
    objects.extend(small_objects("own-", 20, 1000));
    cluster.run("lifecycle set cool --prefix log- --after 1000d --to 4+1").text();
    for (key, bytes) in &objects {
        cluster.client.put_bytes(key, bytes.clone(), &PutOptions::new(code("2+1"))).await.unwrap();
    }
    assert_eq!(cluster.gc().await.upkeep.written_packs, 2);
    let pack = async |key: &str| cluster.client.stat(key).await.unwrap().pack.unwrap().id;
    let before = pack("log-0007").await;
    cluster.run("lifecycle set cool --prefix log- --after 0s --to 4+1").text();
    eventually("they have cooled", async || cluster.client.head("log-0007").await.unwrap().code == "4+1").await;
    assert_eq!((pack("log-0019").await, cluster.client.head("own-0007").await.unwrap().code), (before, "2+1".into()));
    cluster.assert_all_read(&objects).await;
}

#[tokio::test]
async fn keys_that_are_looked_up_together_get_the_answers_that_they_get_alone() {
    let cluster = Cluster::of(6).await;
    let objects: Objects = (0..150).map(|index| (format!("b/{index}"), random_bytes(100, index))).collect();
    cluster.put_together(&objects, "2+2,4+2").await;
    cluster.finish(cluster.client.convert_prefix("b/", &to("4+2"))).await.unwrap();
    cluster.put("large", MIB, "2+1", MIB).await;
    cluster.put("empty", 0, "2+1", MIB).await;
    let keys = Vec::from_iter(["large", "missing", "b/7", "empty"].into_iter().chain(objects.keys().map(|key| &**key)));
    let together = join_all(keys.iter().map(|key| cluster.client.head(key))).await;
    for (key, answer) in keys.iter().zip(&together) {
        assert_eq!(*answer, cluster.client.head(key).await, "{key}");
    }
    assert_eq!(together[1].as_ref().unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(together[2].as_ref().unwrap().code, "4+2");

    let too_many = v1::StatManyRequest { keys: objects.into_keys().collect(), is_for_reading: false };
    assert!(call!(cluster.client, stat_many, too_many).await.unwrap_err().to_string().contains("the limit is 128"));
}
