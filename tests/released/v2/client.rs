//! The documented items that the second release added to restripe-client, with their types.
#![allow(clippy::type_complexity, reason = "the types are the point")]

use std::fmt::Debug;

use restripe_client::*;

use crate::support::Cluster;

fn is_data<T: Clone + Debug + Eq + Send + Sync + serde::Serialize>() {}
fn is_options<T: Copy + Debug + Default + Send + Sync>() {}

const _: fn() = || {
    let _ = (is_data::<Recovered>, is_data::<PackInfo>, is_data::<Rebalance>, is_options::<RecoverOptions>);
    let _: fn(RecoverOptions) -> (bool, Option<u64>) = |it| (it.force, it.epoch);
    let _: fn(Recovered) -> (u64, bool, Option<u64>, Vec<String>) =
        |it| (it.objects, it.complete, it.taken_ms, it.silent_nodes);
    let _: fn(Layout) -> Option<PackInfo> = |it| it.pack;
    let _: fn(PackInfo) -> (String, [u64; 4]) =
        |it| (it.id, [it.offset_bytes, it.objects, it.stored_bytes, it.reclaimable_bytes]);
    let _: fn(&Status) -> ([u64; 4], [bool; 2], Option<u64>) = |it| {
        let counts = [it.damaged_records, it.packs, it.packed_objects, it.reclaimable_bytes];
        (counts, [it.partial, it.rebalance_would_help], it.check_age_ms)
    };
    let _: fn(Status) -> [Vec<String>; 3] = |it| [it.damaged_record_names, it.warnings, it.catalog_copies];
    let _: fn(NodeStatus) -> Option<String> = |it| it.problem;
    let _: fn(Job) -> Option<Rebalance> = |it| it.rebalance;
    let _: fn(Rebalance) -> (bool, [u64; 2]) = |it| (it.dry_run, [it.spread_before_percent, it.spread_after_percent]);
    let _: fn(Upkeep) -> ([u64; 3], Option<String>) =
        |it| ([it.held_objects, it.found_shards, it.damaged_records], it.compaction_problem);
    let _: fn(Upkeep) -> [u64; 3] = |it| [it.repacked_objects, it.written_packs, it.found_objects];
};

async fn maintain(client: Client) -> Result<(), Error> {
    client.put_bytes("small", vec![7; 4000], &PutOptions::new("2+1".parse().unwrap())).await?;
    for job in [client.rebalance(true, Some(1_u64 << 30)).await?, client.gc_purge().await?] {
        client.wait(&job.id, |_| {}).await?.check()?;
    }
    assert_eq!(client.full_status().await?.objects, 1);
    assert_eq!(client.discard_record("object/small").await.map_err(|error| error.kind()), Err(ErrorKind::Refused));
    Ok(())
}

async fn recover(client: Client) -> Result<Recovered, Error> {
    let mut options = RecoverOptions::default();
    (options.force, options.epoch) = (false, None);
    client.recover_catalog(options).await
}

#[tokio::test]
async fn a_program_maintains_a_cluster_and_recovers_its_catalog() {
    let mut cluster = Cluster::on_redb(3).await;
    let client = Client::builder(&cluster.address).build().unwrap();
    // Spawning also shows that every future is still Send.
    tokio::spawn(maintain(client.clone())).await.unwrap().unwrap();
    cluster.start_coordinators_on("empty");
    let recovered = tokio::spawn(recover(client.clone())).await.unwrap().unwrap();
    assert_eq!((recovered.objects, recovered.complete), (1, true));
    assert_eq!(client.get_bytes("small", ..).await.unwrap(), vec![7; 4000]);
}
