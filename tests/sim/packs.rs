//! Packs, at moments that only a simulated clock can hit.

use std::time::Duration;

use futures::future::{join, try_join_all};
use restripe_client::{ConvertOptions, PutOptions};
use tokio::time::{sleep, timeout};

use crate::{
    cluster::{COORDINATOR, Cluster},
    machine::{Fault, Trap},
    user::small_keys,
};

#[test]
fn a_put_that_was_given_up_in_mid_batch_is_not_stored() {
    Cluster::new(1).act(async |user| {
        let options = PutOptions::new("2+1".parse().unwrap());
        let leaver = timeout(Duration::from_millis(1), user.client.put_bytes("left", "old", &options));
        let (left, stayed) = join(leaver, user.client.put_bytes("stayed", "new", &options)).await;
        assert!(left.is_err() && stayed.is_ok());
        assert_eq!(user.client.stat("stayed").await.unwrap().pack.unwrap().objects, 1);
        assert!(user.client.head("left").await.is_err());
    });
}

#[test]
fn a_conversion_misses_no_object_that_is_compacted_while_the_clock_is_behind() {
    let mut cluster = Cluster::new(1);
    cluster.act(async |user| {
        user.put("a", 400_000, "2+2", 100_000).await.unwrap();
        user.put_together(&small_keys(0..4), "2+2").await.unwrap();
        user.delete("s00").await.unwrap();
    });
    cluster.world.clock_errors.lock().insert(COORDINATOR.to_owned(), -3_600_000);
    cluster.act(async |user| {
        let slowly = ConvertOptions::new("4+2".parse().unwrap()).limit_rate(Some(16 << 10));
        let compact = async {
            sleep(Duration::from_secs(1)).await;
            user.finish(user.client.gc_purge()).await.unwrap().upkeep.repacked_objects
        };
        let (converted, repacked) = join(user.finish(user.client.convert_prefix("", &slowly)), compact).await;
        assert_eq!((converted.unwrap().conversion.unwrap().objects, repacked), (4, 3));
        assert_eq!(user.client.head("s02").await.unwrap().code, "4+2");
    });
}

#[test]
fn a_conversion_passes_over_a_pack_that_is_deleted_under_it() {
    // The whole pack is converted in place, or one object is moved out of it. Either waits before it reads.
    for prefix in ["s", "s02"] {
        let (mut cluster, keys) = (Cluster::new(1), small_keys(0..4));
        *cluster.world.trap.lock() = Some(Trap { point: "rework.after_check", passes: 0, fault: Fault::Delay });
        let report = cluster.act(async move |user| {
            let options = PutOptions::new("2+1".parse().unwrap());
            try_join_all(keys.iter().map(|key| user.client.put_bytes(key, vec![7; 200_000], &options))).await.unwrap();
            let slowly = ConvertOptions::new("4+1".parse().unwrap()).limit_rate(Some(16 << 10));
            let job = user.client.convert_prefix(prefix, &slowly).await.unwrap();
            sleep(Duration::from_secs(1)).await;
            try_join_all(keys.iter().map(|key| user.client.delete(key))).await.unwrap();
            user.client.wait(&job.id, |_| ()).await.unwrap().check().unwrap()
        });
        assert_eq!(report.unwrap().traffic.written_bytes, 0, "{prefix}: the conversion came first");
    }
}

#[test]
fn a_purge_outlasts_a_flush_that_a_crash_cut_off() {
    let mut cluster = Cluster::new(1);
    cluster.act(async |user| user.put_inline(&small_keys(0..1), "2+1").await.unwrap());
    *cluster.world.trap.lock() = Some(Trap { point: "repack.before_move", passes: 0, fault: Fault::Blackout });
    cluster.run_for(Duration::from_secs(63));
    cluster.heal();
    let shards = |cluster: &Cluster| cluster.world.drives.values().flat_map(|drive| drive.shards()).count();
    assert!(cluster.world.trap.lock().is_none() && shards(&cluster) > 0);
    cluster.act(async |user| {
        user.wait_for_calm().await.unwrap();
        user.delete("s00").await.unwrap();
        user.finish(user.client.gc_purge()).await.unwrap();
    });
    assert_eq!(shards(&cluster), 0);
}
