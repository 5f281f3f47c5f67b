//! Packs, at moments that only a simulated clock can hit.

use std::time::Duration;

use futures::future::join;
use restripe_client::{ConvertOptions, PutOptions};
use tokio::time::{sleep, timeout};

use crate::{
    cluster::{COORDINATOR, Cluster},
    machine::{Fault, Trap},
    user::small_keys,
    verification::Aftermath,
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
    // The whole pack is converted in place, and one object is moved out of it.
    for (prefix, point) in [("s", "rework.after_check"), ("s02", "put.after_intent")] {
        let (mut cluster, keys) = (Cluster::new(1), || small_keys(0..4));
        cluster.act(async move |user| user.put_together(&keys(), "2+1,4+2").await.unwrap());
        *cluster.world.trap.lock() = Some(Trap { point, passes: 0, fault: Fault::Delay });
        let outcome = cluster.act(async move |user| {
            let delete = async {
                sleep(Duration::from_secs(1)).await;
                assert!(user.machine.world.trap.lock().is_none(), "the point was not reached");
                for key in keys() {
                    user.delete(&key).await.unwrap();
                }
            };
            join(user.convert_prefix(prefix, "4+2"), delete).await.0.map(drop)
        });
        assert_eq!(outcome, Some(Ok(())), "{point}");
        assert_eq!(cluster.act(async |user| user.verify(Aftermath::Clean).await), Some(Ok(())));
    }
}
