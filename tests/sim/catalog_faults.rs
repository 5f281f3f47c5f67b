//! A catalog that repeats itself, lies, goes back or cannot be written.

use std::time::Duration;

use prost::Message;
use restripe_client::{ErrorKind, Route};
use restripe_common::Safeguard;
use restripe_coordinator::{
    engine::{Transaction, only},
    record,
};
use restripe_model::{Bucket, Shard, Versioning};
use restripe_proto::v1;
use restripe_transfer::call;

use crate::{
    cluster::{COORDINATOR, Cluster, NODES, Remedy, Setup, node},
    disk::{Access, Skip},
    inspector::{paths_in, records},
    machine::{Fault, Trap},
    user::{User, eventually, small_keys},
    verification::Aftermath,
};

fn on_etcd(without: &'static [Safeguard]) -> Cluster {
    Cluster::with(1, Setup { has_etcd: true, without, ..Setup::default() })
}

fn assert_sound(mut cluster: Cluster) {
    cluster.heal();
    assert_eq!(cluster.act(async |user| user.verify(Aftermath::Clean).await), Some(Ok(())));
    assert_eq!(cluster.world.verdict(), Ok(()));
}

#[test]
fn either_line_of_defence_alone_outlasts_late_commits() {
    for without in [&[Safeguard::CommitOnce], &[Safeguard::SpareLive]] {
        let mut cluster = on_etcd(without);
        cluster.world.etcd.lock().flakiness = 0.4;
        let put_twelve = async |user: User| {
            let keys: Vec<String> = (0..12).map(|index| format!("k{index}")).collect();
            futures::future::join_all(keys.iter().map(|key| user.put(key, 100, "2+1", 100))).await
        };
        assert!(cluster.act(put_twelve).unwrap().iter().flatten().count() > 6);
        cluster.later(Duration::ZERO, Remedy::CureEtcd);
        cluster.run_for(Duration::from_secs(80));
        assert_sound(cluster);
    }
}

#[test]
fn trash_that_names_what_is_in_use_deletes_nothing() {
    let mut cluster = on_etcd(&[]);
    let shards = cluster.act(async |user| {
        user.put("x", 8000, "2+1", 1000).await.unwrap();
        user.shards("x").await
    });
    *cluster.world.trap.lock() = Some(Trap { point: "assemble.after_move", passes: 0, fault: Fault::Blackout });
    let bytes: Vec<u8> = (0..3000).map(|at| (at % 251) as u8).collect();
    let first_try = bytes.clone();
    cluster.act(async move |user| user.put_in_parts("y", first_try, true).await);
    cluster.heal();

    let world = cluster.world.clone();
    let contents = |prefix: &[u8]| records::<v1::Object>(&world, prefix).into_iter().map(|object| object.content);
    let by_content = contents(b"object/").chain(contents(b"multipart/upload/")).chain(contents(b"multipart/part/"));
    let mut lies: Vec<v1::Trash> = by_content.map(|content| v1::Trash { content, ..Default::default() }).collect();
    lies.extend(contents(b"multipart/upload/").map(|upload| v1::Trash { upload, ..Default::default() }));
    lies.push(v1::Trash { shards: shards.unwrap().iter().map(Shard::message).collect(), ..Default::default() });
    assert_eq!(lies.len(), 7);
    for (index, lie) in lies.iter().enumerate() {
        let key = [&b"trash/"[..], &[index as u8; 16]].concat();
        let change = Transaction::default().put_value(&key, record::wrap(&key, &lie.encode_to_vec()));
        _ = world.etcd.lock().store.apply(&change);
    }
    cluster.act(async move |user| {
        assert_eq!(user.finish(user.client.gc_unknown()).await.unwrap().upkeep.deleted_shards, 0);
        user.put_in_parts("y", bytes, true).await.unwrap();
    });
    assert!(records::<v1::Trash>(&world, b"trash/").is_empty());
    assert_sound(cluster);
}

#[test]
fn a_matrix_is_stored_again_after_a_rollback() {
    let mut cluster = on_etcd(&[]);
    let copy = cluster.copy_etcd();
    let put_and_convert = async |user: User| {
        user.put("x", 8000, "2+1,4+2", 1000).await.unwrap();
        user.convert("x", "4+2", Route::Direct).await.unwrap();
    };
    cluster.act(put_and_convert);
    cluster.roll_etcd_back(copy);
    cluster.keep_the_catalog();
    cluster.run_for(Duration::from_secs(5));
    cluster.act(put_and_convert);
    cluster.inflict(COORDINATOR, Fault::Blackout, Duration::from_secs(1));
    cluster.heal();
    assert_eq!(cluster.act(async |user| user.verify(Aftermath::Storm).await), Some(Ok(())));
}

#[test]
fn a_rollback_just_before_a_commit_fails_the_put() {
    for begun in [&b"intent/"[..], b"multipart/upload/"] {
        let mut cluster = on_etcd(&[]);
        let name = cluster.spawn(move |user| async move {
            let stored = match begun {
                // Two groups, since an only one is recorded along with the intent.
                b"intent/" => user.put("x", 6000, "2+1", 1000).await,
                _ => user.put_in_parts("x", vec![7; 3000], false).await,
            };
            assert!(stored.is_err(), "an object without its groups was acknowledged");
        });
        while records::<v1::Empty>(&cluster.world, begun).is_empty() {
            cluster.step();
        }
        let copy = cluster.world.etcd.lock().store.clone();
        cluster.world.etcd.lock().rollback = Some(copy);
        while cluster.sim.is_host_running(name.as_str()) {
            cluster.step();
        }
        assert!(cluster.world.etcd.lock().rollback.is_none());
        assert_eq!(records::<v1::Object>(&cluster.world, b"object/"), []);
    }
}

#[test]
fn a_restore_copies_moved_shards_and_never_names_a_file_that_may_be_garbage() {
    let mut cluster = Cluster::new(1);
    let moved = cluster.act(async |user| {
        user.put("x", 2000, "2+1,2+1", 1000).await.unwrap();
        user.back_up().await.unwrap();
        for shard in user.shards("x").await {
            user.drain_and_undo(&shard.node.to_string()).await;
        }
        user.shards("x").await
    });
    cluster.restore_the_backup();
    cluster.run_for(Duration::from_secs(30));
    let named = cluster.act(async |user| user.shards("x").await).unwrap();
    assert!(moved.unwrap().iter().all(|moved| named.iter().all(|named| named.id != moved.id)));
    assert_eq!(cluster.act(async |user| user.verify(Aftermath::Storm).await), Some(Ok(())));
}

#[test]
fn an_old_copy_does_not_resume_a_gc_of_unknown_shards() {
    let mut cluster = on_etcd(&[]);
    cluster.act(async |user| user.client.gc_unknown().await.unwrap());
    let mut copy = None;
    cluster.spawn(async |user| _ = user.client.gc_unknown().await);
    while copy.is_none() || !records::<v1::Job>(&cluster.world, b"job/").is_empty() {
        cluster.step();
        if !records::<v1::Job>(&cluster.world, b"job/").is_empty() {
            copy = Some(cluster.copy_etcd());
        }
    }
    cluster.act(async |user| user.put("x", 8000, "2+1", 1000).await.unwrap());
    cluster.run_for(Duration::from_secs(2));
    cluster.roll_etcd_back(copy.unwrap());
    cluster.keep_the_catalog();
    cluster.run_for(Duration::from_secs(40));
    let jobs = cluster.act(async |user| user.client.jobs().await.unwrap()).unwrap();
    assert!(jobs.iter().any(|job| job.error.as_ref().is_some_and(|error| error.contains("rolled back"))), "{jobs:?}");
    assert_eq!(cluster.world.drives.values().flat_map(|drive| drive.shards()).count(), 12);
}

#[test]
fn a_catalog_that_cannot_be_written_serves_reads_restarts_and_comes_back() {
    for access in [Access::Full, Access::ReadOnly] {
        let mut cluster = Cluster::new(1);
        cluster.act(async |user| user.put("x", 8000, "2+1", 1000).await.unwrap());
        cluster.world.drives[COORDINATOR].set_access(access);
        for _ in 0..2 {
            cluster.act(async |user| {
                assert!(user.put("y", 10, "2+1", 1000).await.is_err());
                assert_eq!(user.put("y", 10, "2+1", 1000).await.unwrap_err().kind(), ErrorKind::Full);
                assert!(user.get("x").await.unwrap().unwrap().is_some());
                assert_eq!(call!(user.client, get_status, v1::Empty {}).await.unwrap().warnings.len(), 1);
            });
            cluster.inflict(COORDINATOR, Fault::Blackout, Duration::from_secs(1));
            cluster.heal();
        }
        cluster.world.drives[COORDINATOR].set_access(Access::Writable);
        cluster.act(async |user| user.put("y", 10, "2+1", 1000).await.unwrap());
        assert_sound(cluster);
    }
}

#[test]
fn an_overwrite_survives_the_catalogs_disk_only_because_it_waits_for_the_copies() {
    for without in [&[][..], &[Safeguard::WaitForCopies]] {
        let mut cluster = Cluster::with(1, Setup { without, ..Setup::default() });
        cluster.act(async |user| user.put("x", 3000, "2+1", 1000).await.unwrap());
        cluster.run_for(Duration::from_secs(5));
        cluster.act(async |user| user.put("x", 4000, "2+1", 1000).await.unwrap());
        cluster.inflict(COORDINATOR, Fault::LostCatalog, Duration::ZERO);
        cluster.run_for(Duration::from_secs(10));
        let verdict = cluster.act(async |user| user.verify(Aftermath::Storm).await).unwrap();
        assert_eq!(verdict.is_ok(), without.is_empty(), "{verdict:?}");
    }
}

#[test]
fn on_etcd_the_nodes_keep_a_snapshot_that_is_a_minute_old() {
    let mut cluster = on_etcd(&[]);
    cluster.act(async |user| user.put("x", 8000, "2+1,4+2", 1000).await.unwrap());
    cluster.run_for(Duration::from_secs(65));
    let snapshot_taken = cluster.world.model.lock().tick();
    cluster.world.outdated.lock().extend(records(&cluster.world, b"group/").iter().flat_map(paths_in));
    cluster.act(async |user| user.convert("x", "4+2", Route::Direct).await.unwrap());
    cluster.lose_the_catalog();
    cluster.run_for(Duration::from_secs(1));
    cluster.act(async move |user| {
        let recovered = user.client.recover_catalog(Default::default()).await.unwrap();
        assert!(recovered.objects == 1 && !recovered.complete && recovered.taken_ms.is_some());
        user.machine.world.model.lock().restore(snapshot_taken);
    });
    assert_eq!(cluster.act(async |user| user.verify(Aftermath::Storm).await), Some(Ok(())));
}

#[test]
fn a_recovery_that_was_cut_off_serves_nothing() {
    let mut cluster = Cluster::new(1);
    cluster.act(async |user| user.put("x", 3000, "2+1", 1000).await.unwrap());
    cluster.lose_the_catalog();
    cluster.run_for(Duration::from_secs(1));
    *cluster.world.trap.lock() = Some(Trap { point: "recover.before_finish", passes: 0, fault: Fault::Blackout });
    assert_eq!(cluster.act(async |user| user.recover().await), None);
    cluster.heal();
    cluster.act(async |user| {
        for key in ["x", "absent"] {
            assert!(user.client.head(key).await.unwrap_err().to_string().contains("has not finished"));
        }
        user.recover().await.unwrap();
    });
    assert_sound(cluster);
}

#[test]
fn a_failed_sync_loses_nothing_only_because_the_cache_is_dropped() {
    let stays_whole = |is_dropped: bool, count: usize| {
        let mut cluster = Cluster::new(1);
        let drive = cluster.world.drives[COORDINATOR].clone();
        if !is_dropped {
            drive.skip(Skip::Forgetting);
        }
        cluster.act(async move |user| {
            user.put_together(&small_keys(0..count), "2+1").await.unwrap();
            drive.fail_syncs(1);
            assert!(user.client.create_bucket(&Bucket::named("box")).await.is_err());
            eventually("puts work", async || user.put("y", 3000, "2+1", 1000).await.is_ok()).await.unwrap();
        });
        cluster.inflict(COORDINATOR, Fault::PowerCut, Duration::from_secs(1));
        cluster.heal();
        let objects = cluster.act(async |user| user.client.full_status().await.ok().map(|status| status.objects));
        objects == Some(Some(count as u64 + 1))
    };
    // Whether a page that is still needed goes missing depends on how the file is laid out.
    let counts = [5, 15, 25, 40, 55];
    assert_eq!(
        [true, false].map(|is_dropped| counts.iter().all(|&count| stays_whole(is_dropped, count))),
        [true, false]
    );
}

#[test]
fn deletes_free_space_on_disks_that_others_keep_full() {
    let mut cluster = Cluster::new(1);
    cluster.act(async |user| {
        user.put("x", 8000, "2+1", 1000).await.unwrap();
        user.put("y", 8000, "2+1", 1000).await.unwrap();
        user.put_together(&small_keys(0..4), "2+1").await.unwrap();
    });
    for key in [small_keys(0..4), vec!["x".to_owned(), "y".to_owned()]].concat() {
        (0..NODES).for_each(|index| cluster.world.drives[&node(index)].fill());
        cluster.act(async move |user| {
            user.delete(&key).await.unwrap();
            user.finish(user.client.gc()).await.unwrap();
        });
    }
    assert_eq!(cluster.world.drives.values().flat_map(|drive| drive.shards()).count(), 0);
}

#[test]
fn deletes_work_on_full_disks_after_nodes_have_started_late() {
    for late in [0..4, 3..NODES] {
        let mut cluster = Cluster::new(1);
        cluster.act(async |user| {
            for keys in small_keys(0..1200).chunks(120) {
                user.put_together(keys, "2+1").await.unwrap();
            }
        });
        (0..NODES).for_each(|index| cluster.world.drives[&node(index)].fill());
        late.for_each(|index| cluster.inflict(&node(index), Fault::PowerCut, Duration::from_secs(10)));
        cluster.inflict(COORDINATOR, Fault::PowerCut, Duration::from_secs(1));
        cluster.heal();
        let delete = async |user: User| eventually("a delete works", async || user.delete("s00").await.is_ok()).await;
        assert_eq!(cluster.act(delete), Some(Ok(())));
    }
}

#[test]
fn a_rollback_is_noticed_however_far_others_have_moved_etcd_on() {
    for is_stopped in [false, true] {
        let mut cluster = on_etcd(&[]);
        let mut copy = cluster.world.etcd.lock().store.clone();
        cluster.act(async |user| user.put("x", 3000, "2+1", 1000).await.unwrap());
        cluster.run_for(Duration::from_secs(3));
        if is_stopped {
            cluster.inflict(COORDINATOR, Fault::Blackout, Duration::from_secs(1));
        }
        copy.revision += 10_000;
        cluster.world.etcd.lock().store = copy;
        cluster.heal();
        let refusal = cluster.act(async |user| user.client.head("x").await.unwrap_err()).unwrap();
        assert!(refusal.to_string().contains("older than one that the nodes have seen"), "{refusal}");
    }
}

#[test]
fn a_rollback_to_an_earlier_epoch_is_noticed_even_if_a_write_comes_first() {
    let mut cluster = on_etcd(&[]);
    let mut copy = cluster.world.etcd.lock().store.clone();
    cluster.inflict(COORDINATOR, Fault::Blackout, Duration::from_secs(1));
    cluster.heal();
    cluster.act(async |user| {
        user.wait_for_calm().await.unwrap();
        user.put("x", 3000, "2+1", 1000).await.unwrap()
    });
    cluster.run_for(Duration::from_secs(3));
    copy.revision += 10_000;
    let head = copy.entries(only(b"head".to_vec()), 1).pop().unwrap();
    _ = copy.apply(&Transaction::default().put_value(&head.key, head.value));
    cluster.world.etcd.lock().store = copy;
    cluster.run_for(Duration::from_secs(3));
    let refusal = cluster.act(async |user| user.client.head("x").await.unwrap_err()).unwrap();
    assert!(refusal.to_string().contains("older than one that the nodes have seen"), "{refusal}");
}

#[test]
fn a_commit_that_its_server_takes_with_it_before_the_nodes_hear_of_it_is_not_acknowledged() {
    let mut cluster = Cluster::with(1, Setup { has_etcd: true, is_postgres: true, ..Setup::default() });
    cluster.act(async |user| {
        user.put("old", 6000, "2+1,2+1", 1000).await.unwrap();
        // Each call is repeated on the new server.
        user.machine.world.etcd.lock().loses_a_commit = true;
        user.put("new", 6000, "2+1,2+1", 1000).await.unwrap();
        user.machine.world.etcd.lock().loses_a_commit = true;
        user.client.delete("old").await.unwrap();
        assert_eq!((user.client.head("old").await.is_ok(), user.client.head("new").await.is_ok()), (false, true));
    });
    assert!(!cluster.world.etcd.lock().loses_a_commit);
}

#[test]
fn a_job_makes_a_change_again_that_its_server_has_taken_with_it() {
    let mut cluster = Cluster::with(1, Setup { has_etcd: true, is_postgres: true, ..Setup::default() });
    cluster.act(async |user| {
        user.client.create_bucket(&Bucket { versioning: Versioning::Enabled, ..Bucket::named("box") }).await.unwrap();
        user.put("box/x", 6000, "2+1,2+1", 1000).await.unwrap();
        user.machine.world.etcd.lock().loses_a_commit = true;
        user.finish(user.client.rewind("box", 1, false)).await.unwrap();
        assert!(user.client.head("box/x").await.is_err());
    });
    assert!(!cluster.world.etcd.lock().loses_a_commit);
}

#[test]
fn a_standby_that_lacks_only_the_commit_of_a_put_deletes_none_of_its_shards() {
    for (without, shards_left) in [(&[][..], 9), (&[Safeguard::KnowHistory], 0), (&[Safeguard::WaitForCopies], 0)] {
        let mut cluster = Cluster::with(1, Setup { has_etcd: true, is_postgres: true, without, ..Setup::default() });
        let name = cluster.spawn(async |user| user.put("x", 6000, "2+1,2+1", 1000).await.unwrap());
        let mut standby = None;
        while cluster.sim.is_host_running(name.as_str()) {
            if records::<v1::Object>(&cluster.world, b"object/").is_empty() {
                standby = Some(cluster.copy_etcd());
            }
            cluster.step();
        }
        // At once, before any routine probe, and with the coordinators that have seen the commit.
        for coordinator in cluster.world.setup.coordinators() {
            cluster.inflict(coordinator, Fault::Kill, Duration::from_secs(1));
        }
        cluster.roll_etcd_back(standby.unwrap());
        cluster.run_for(Duration::from_secs(120));
        assert_eq!(cluster.world.drives.values().flat_map(|drive| drive.shards()).count(), shards_left);
    }
}
