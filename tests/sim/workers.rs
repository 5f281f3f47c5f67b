//! Background work outlasts its own panics.

use restripe_client::Route;

use crate::{
    cluster::Cluster,
    machine::{Fault, PLANTED, Trap},
    user::{User, path_of},
    verification::Aftermath,
};

/// Plants a panic at `point`, and has `work` run into it.
fn survives_a_panic(mut cluster: Cluster, point: &'static str, work: impl AsyncFnOnce(&User) + 'static) {
    *cluster.world.trap.lock() = Some(Trap { point, passes: 0, fault: Fault::Panic });
    let check = async |user: User| {
        work(&user).await;
        let warnings = user.client.status().await.unwrap().warnings;
        assert!(warnings.iter().any(|warning| warning.contains(PLANTED)), "{warnings:?}");
        user.verify(Aftermath::Clean).await
    };
    assert_eq!(cluster.act(check), Some(Ok(())), "{point}");
    assert_eq!(cluster.world.verdict(), Ok(()));
}

fn with_an_object() -> Cluster {
    let mut cluster = Cluster::new(1);
    cluster.act(async |user| user.put("x", 16_000, "2+1,4+2", 2000).await.unwrap());
    cluster
}

#[test]
fn a_job_that_panics_is_run_again() {
    for point in ["rework.after_check", "rework.after_write", "rework.after_swap"] {
        survives_a_panic(with_an_object(), point, async |user| {
            user.convert("x", "4+2", Route::Coordinator).await.unwrap();
            assert_eq!(user.client.head("x").await.unwrap().code, "4+2");
        });
        let mut cluster = with_an_object();
        let shard = cluster.act(async |user| user.shards("x").await[1]).unwrap();
        cluster.world.lose(&path_of(&shard));
        survives_a_panic(cluster, point, async |user| _ = user.finish(user.client.repair(None)).await.unwrap());
    }
}

#[test]
fn a_loop_that_panics_is_started_again() {
    survives_a_panic(with_an_object(), "rules.before_expiry", async |user| user.expire("x").await.unwrap());
}
