//! Upkeep does no harm and is never starved, in cases that take minutes of simulated time.

use std::time::Duration;

use restripe_client::{ConvertOptions, JobState, Route};
use restripe_proto::v1;
use tokio::time::sleep;

use crate::{
    cluster::{COORDINATOR, Cluster, NODES, Setup, node},
    inspector::records,
    machine::{Fault, Trap},
    user::{eventually, path_of},
    verification::Aftermath,
};

const SECOND: Duration = Duration::from_secs(1);

fn slowly_to(code: &str) -> ConvertOptions {
    ConvertOptions::new(code.parse().unwrap()).limit_rate(Some(16 << 10))
}

#[test]
fn a_large_conversion_holds_no_more_space_than_its_dry_run_said_and_gives_it_back_soon() {
    let mut cluster = Cluster::new(1);
    let options = || ConvertOptions::new("4+2".parse().unwrap()).route(Route::Direct);
    let dry_run = cluster.act(async move |user| {
        user.put("x", 100 * 4000, "2+2", 1000).await.unwrap();
        user.finish(user.client.convert("x", &options().dry_run(true))).await.unwrap()
    });
    let stored =
        |cluster: &Cluster| 1000 * cluster.world.drives.values().map(|drive| drive.shards().len() as u64).sum::<u64>();
    let (foretold, before) = (dry_run.unwrap().conversion.unwrap(), stored(&cluster));
    assert!(foretold.peak_extra_bytes < 100 * 2000, "the limit is never reached");

    let user = cluster.spawn(move |user| async move {
        user.finish(user.client.convert("x", &options())).await.unwrap();
    });
    while cluster.sim.is_host_running(user.as_str()) {
        cluster.step();
        assert!(stored(&cluster) <= before + foretold.peak_extra_bytes);
    }
    assert!(stored(&cluster) > foretold.stored_after_bytes, "it waited for its old parities");
    cluster.run_for(2 * SECOND);
    assert_eq!(stored(&cluster), foretold.stored_after_bytes);
}

#[test]
fn a_scrub_beside_a_put_finds_no_damage() {
    let mut cluster = Cluster::new(1);
    *cluster.world.trap.lock() = Some(Trap { point: "put.after_write", passes: 0, fault: Fault::Pause });
    cluster.spawn(async |user| _ = user.put("x", 8000, "2+1", 2000).await);
    cluster.run_for(2 * SECOND);
    let scrub = cluster.act(async |user| user.finish(user.client.scrub(None)).await.unwrap()).unwrap();
    assert_eq!(scrub.upkeep.damaged_shards, 0);
    let marks =
        |name: String| restripe_node::Disk::list(&cluster.world.drives[&name].mount(), "damaged").unwrap().count();
    assert_eq!((0..NODES).map(node).map(marks).sum::<usize>(), 0);
}

#[test]
fn a_resumed_conversion_leaves_a_newer_object_alone() {
    for is_prefix in [false, true] {
        let mut cluster = Cluster::new(1);
        let job = cluster.act(async move |user| {
            user.put("x", 400_000, "2+2", 100_000).await.unwrap();
            let options = slowly_to("4+2");
            if is_prefix {
                user.client.convert_prefix("", &options).await
            } else {
                user.client.convert("x", &options).await
            }
        });
        cluster.act(async |user| user.put("x", 8000, "2+1", 1000).await.unwrap());
        cluster.inflict(COORDINATOR, Fault::Kill, SECOND);
        cluster.heal();
        cluster.act(async move |user| {
            user.wait_for_calm().await.unwrap();
            assert_eq!(user.client.head("x").await.unwrap().code, "2+1");
            assert_eq!(user.client.jobs().await.unwrap()[0].resumes, 1, "{job:?}");
        });
    }
}

#[test]
fn no_number_of_slow_conversions_blocks_a_repair() {
    Cluster::new(1).act(async |user| {
        user.put("x", 2_000_000, "2+2", 500_000).await.unwrap();
        user.put("y", 4000, "2+1", 1000).await.unwrap();
        let options = slowly_to("4+2");
        futures::future::try_join_all((0..256).map(|_| user.client.convert("x", &options))).await.unwrap();
        assert!(user.client.convert("x", &options).await.unwrap_err().to_string().contains("the limit"));
        user.machine.world.lose(&path_of(&user.shards("y").await[0]));
        assert_eq!(user.finish(user.client.repair(None)).await.unwrap().upkeep.rebuilt_shards, 1);
    });
}

#[test]
fn a_clock_that_was_a_day_ahead_holds_nothing_up() {
    let setup =
        Setup { has_etcd: true, repair_after: Some(4 * SECOND), scrub_every: Some(600 * SECOND), ..Setup::default() };
    let mut cluster = Cluster::with(1, setup);
    let lose_a_shard_and_wait = async |user: crate::user::User| {
        let lost = user.shards("x").await[0];
        user.machine.world.lose(&path_of(&lost));
        eventually("it is rebuilt", async || !user.shards("x").await.contains(&lost)).await.unwrap();
    };
    let count_scrubs = |cluster: &mut Cluster| {
        let jobs = cluster.act(async |user| user.client.jobs().await.unwrap()).unwrap();
        jobs.iter().filter(|job| job.kind == "scrub").count()
    };
    // The first audit starts the clock for scrubs.
    cluster.run_for(5 * SECOND);
    let day_ahead = setup.coordinators().iter().map(|name| (name.to_string(), 24 * 3600 * 1000));
    cluster.world.clock_errors.lock().extend(day_ahead);
    cluster.act(async |user| user.put("x", 80_000, "2+2", 10_000).await.unwrap());
    cluster.act(lose_a_shard_and_wait);
    assert_eq!(count_scrubs(&mut cluster), 1);
    // This leaves a lease and an intent from that day, with nobody to renew them.
    let job = cluster.act(async |user| user.client.convert("x", &slowly_to("4+2")).await.unwrap()).unwrap();
    cluster.run_for(SECOND);
    cluster.world.clock_errors.lock().clear();
    cluster.inflict(COORDINATOR, Fault::Kill, SECOND);
    cluster.heal();
    cluster.act(async move |user| user.client.wait(&job.id, |_| {}).await.unwrap().check().unwrap());
    cluster.act(lose_a_shard_and_wait);
    assert_eq!(count_scrubs(&mut cluster), 2);
    assert_eq!(cluster.act(async |user| user.verify(Aftermath::Clean).await), Some(Ok(())));
}

#[test]
fn a_slice_may_take_longer_than_a_node_waits_for_a_silent_writer() {
    let mut cluster = Cluster::new(1);
    // 61 subsymbols of one block in each of 6 shards: one slice is 366 seconds at this rate.
    cluster.act(async |user| user.put("x", 4 * 61 * (16 << 10), "4+1,4+61", 61 << 14).await.unwrap());
    let job = cluster.act(async |user| {
        let options = slowly_to("4+2").method(restripe_client::Method::Reencode).route(Route::Direct);
        user.finish(user.client.convert("x", &options)).await.unwrap()
    });
    assert_eq!(job.unwrap().conversion.unwrap().extra_bytes, 0);
}

#[test]
fn a_merge_notices_shards_that_were_lost_while_it_ran() {
    Cluster::new(1).act(async |user| {
        user.put("x", 80_000, "2+1", 20_000).await.unwrap();
        let (shards, job) = (user.shards("x").await, user.client.convert("x", &slowly_to("4+1")).await.unwrap());
        sleep(SECOND).await;
        // One from each old stripe, which together are more than 4+1 can bear.
        [shards[0], shards[2]].iter().for_each(|shard| user.machine.world.lose(&path_of(shard)));
        let job = user.client.wait(&job.id, |_| {}).await.unwrap();
        assert_eq!((job.state, job.upkeep.rebuilt_shards), (JobState::Done, 2));
        user.verify(Aftermath::Clean).await.unwrap();
    });
}

#[test]
fn garbage_on_a_dead_or_drained_node_leaves_the_catalog_and_goes_when_the_node_returns() {
    for is_drained in [false, true] {
        let repair_after = (!is_drained).then_some(20 * SECOND);
        let mut cluster = Cluster::with(1, Setup { repair_after, ..Setup::default() });
        cluster.act(async |user| {
            for key in ["kept", "gone"] {
                user.put(key, 40_000, "4+2", 1000).await.unwrap();
            }
        });
        assert!(!cluster.world.drives[&node(1)].shards().is_empty());
        cluster.inflict(&node(1), Fault::Kill, 150 * SECOND);
        cluster.act(async move |user| {
            user.delete("gone").await.unwrap();
            if is_drained {
                user.finish(user.client.drain("node-1:1", None)).await.unwrap();
            }
            sleep(100 * SECOND).await;
        });
        assert_eq!(records::<v1::Trash>(&cluster.world, b"trash/"), []);
        cluster.heal();
        assert_eq!(cluster.act(async |user| user.verify(Aftermath::Clean).await), Some(Ok(())));
        cluster.run_for(SECOND);
        assert_eq!(records::<v1::Sweep>(&cluster.world, b"sweep/"), []);
    }
}
