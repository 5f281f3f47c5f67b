//! A read that has begun gets its whole version, and a reader that has gone holds space for a bounded time.

use std::time::Duration;

use restripe_client::{Download, Route};
use tokio::time::sleep;

use crate::{
    cluster::{COORDINATOR, Cluster, Setup},
    machine::Fault,
    user::User,
    verification::Aftermath,
};

/// More stripes than a reader fetches ahead, so it needs a hold.
async fn put_long(user: &User, key: &str) -> Vec<u8> {
    user.put(key, 24_000, "2+1,4+2", 1000).await.unwrap();
    user.client.get_bytes(key, ..).await.unwrap()
}

async fn read_on(mut download: Download) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(piece) = download.next().await.unwrap() {
        bytes.extend(piece);
    }
    bytes
}

fn files(cluster: &Cluster) -> usize {
    cluster.world.drives.values().map(|drive| drive.shards().len()).sum()
}

#[test]
fn a_slow_reader_outlasts_a_conversion_an_overwrite_a_delete_and_a_restart() {
    for has_etcd in [false, true] {
        let mut cluster = Cluster::with(1, Setup { has_etcd, ..Default::default() });
        let read = async |user: User| {
            let (first, early) = (put_long(&user, "x").await, user.client.get("x", ..).await.unwrap());
            user.convert("x", "4+2", Route::Direct).await.unwrap();
            let (second, late) = (put_long(&user, "x").await, user.client.get("x", 1..).await.unwrap());
            user.delete("x").await.unwrap();
            user.machine.world.sprung.lock().push((COORDINATOR.to_owned(), Fault::PowerCut));
            sleep(Duration::from_secs(70)).await;
            assert_eq!(user.finish(user.client.gc_unknown()).await.unwrap().upkeep.held_objects, 2);
            assert!(read_on(early).await == first && read_on(late).await == second[1..]);
            sleep(Duration::from_secs(3)).await;
        };
        cluster.act(read).unwrap();
        assert_eq!(files(&cluster), 0);
    }
}

#[test]
fn readers_of_a_key_that_keeps_changing_never_fail() {
    let mut cluster = Cluster::new(2);
    let race = async |user: User| {
        let put = async |round: usize| user.put("x", [500, 3000, 24_000][round % 3], "2+1", 1000).await.unwrap();
        put(0).await;
        let write = async {
            for round in 1..24 {
                put(round).await;
            }
        };
        let read = async || loop {
            user.get("x").await.unwrap().unwrap().unwrap();
        };
        tokio::select! {
            biased;
            () = write => {}
            _ = futures::future::join_all([read(), read(), read()]) => {}
        }
        sleep(Duration::from_secs(3)).await;
        user.verify(Aftermath::Clean).await
    };
    assert_eq!(cluster.act(race), Some(Ok(())));
}

#[test]
fn the_hold_of_a_reader_that_has_died_lapses() {
    let mut cluster = Cluster::new(1);
    let die = async |user: User| {
        put_long(&user, "x").await;
        std::mem::forget(user.client.get("x", ..).await.unwrap());
        user.delete("x").await.unwrap();
    };
    cluster.act(die).unwrap();
    cluster.run_for(Duration::from_secs(20));
    assert_eq!(files(&cluster), 36);
    cluster.run_for(Duration::from_secs(20));
    assert_eq!(files(&cluster), 0);
}
