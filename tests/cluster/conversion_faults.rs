//! A conversion plans around missing, slow and damaged sources, and never makes things worse.

use std::{fs, path::Path, time::Duration};

use restripe_client::{ErrorKind, Role};
use rustix::process::Signal;

use crate::support::*;

pub fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    *bytes.last_mut().unwrap() ^= 4;
    fs::write(path, bytes).unwrap();
}

pub fn zero(path: &Path) {
    fs::write(path, vec![0; path.metadata().unwrap().len() as usize]).unwrap();
}

pub fn truncate(path: &Path) {
    fs::File::options().write(true).open(path).unwrap().set_len(5000).unwrap();
}

pub fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

#[tokio::test]
async fn damage_is_read_around_and_never_built_into_a_new_parity() {
    let cluster = Cluster::of(11).await;
    for route in ROUTES {
        for damage in [flip_a_bit, zero, truncate, remove] {
            for place in [1, 4] {
                let bytes = cluster.put("x", 8 * 40_000, "4+1,8+2", 40_000).await;
                damage(&cluster.file_of(&cluster.stripes("x").await[1][place]));
                let job = cluster.convert("x", to("8+2").route(route)).await;
                assert!(job.conversion.unwrap().extra_bytes > 0, "the report hides the detour");
                cluster.audit_alone("x", &bytes).await;

                damage(&cluster.file_of(&cluster.stripes("x").await[0][place]));
                cluster.assert_reads("x", &bytes).await;
            }
        }
    }
}

#[tokio::test]
async fn a_merge_of_degraded_stripes_repairs_them_first() {
    let mut cluster = Cluster::of(12).await;
    for route in ROUTES {
        // Merged as they are, these two readable stripes would have lost four shards of 8+2.
        let bytes = cluster.put("x", 8 * 10_000, "4+2", 10_000).await;
        let stripes = cluster.stripes("x").await;
        cluster.kill(&stripes[0][..2]);
        stripes[1][..2].iter().for_each(|shard| remove(&cluster.file_of(shard)));
        assert_eq!(cluster.convert("x", to("8+2").route(route)).await.upkeep.rebuilt_shards, 4);
        cluster.revive_nodes().await;
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_lost_stripe_does_not_drag_a_readable_one_down() {
    let cluster = Cluster::of(10).await;
    let bytes = cluster.put("x", 8 * 10_000, "4+2", 10_000).await;
    let stripes = cluster.stripes("x").await;
    stripes[1][..3].iter().chain(&stripes[0][..1]).for_each(|shard| remove(&cluster.file_of(shard)));
    let error = cluster.finish(cluster.client.convert("x", &to("8+2"))).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Damaged);
    assert_eq!(cluster.stripes("x").await, stripes);
    assert!(cluster.client.get_bytes("x", ..40_000).await.unwrap() == bytes[..40_000]);
}

#[tokio::test]
async fn rot_in_data_that_a_merge_does_not_read_is_found_by_verify_or_by_age() {
    let cluster = Cluster::of(10).await;
    for is_old in [false, true] {
        let bytes = cluster.put("x", 8 * 10_000, "4+2", 10_000).await;
        let path = cluster.file_of(&cluster.stripes("x").await[0][2]);
        flip_a_bit(&path);
        if is_old {
            let long_ago = std::time::SystemTime::now() - Duration::from_secs(31 * 24 * 3600);
            fs::File::open(&path).unwrap().set_modified(long_ago).unwrap();
        }
        assert_eq!(cluster.convert("x", to("8+2").verify(!is_old)).await.upkeep.rebuilt_shards, 1);
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_source_that_hangs_is_planned_around() {
    let mut cluster = Cluster::of(11).await;
    let bytes = cluster.put("x", 8 * 10_000, "4+1,8+2", 10_000).await;
    let parity = cluster.stripes("x").await[0][4].address.clone();
    cluster.node(&parity).process.signal(Signal::STOP);
    assert_eq!(cluster.convert("x", to("8+2")).await.conversion.unwrap().extra_bytes, 20_000);
    cluster.node(&parity).process.signal(Signal::CONT);
    cluster.audit_alone("x", &bytes).await;
}

#[tokio::test]
async fn any_process_may_be_killed_in_mid_conversion() {
    let mut cluster = Cluster::of(8).await;
    for (route, victim) in
        ROUTES.into_iter().flat_map(|route| [Some(Role::Data), Some(Role::Parity), None].map(|role| (route, role)))
    {
        let bytes = cluster.put("x", 8 * 4 * 32 * KIB, "2+1,4+2", 32 * KIB).await;
        let last = cluster.stripes("x").await.pop().unwrap();
        let started = cluster.client.convert("x", &to("4+2").route(route).limit_rate(Some(MIB as u64))).await.unwrap();
        eventually("a group has converted", async || cluster.client.head("x").await.unwrap().converting_to.is_some())
            .await;
        match victim {
            Some(role) => cluster.kill(last.iter().find(|shard| shard.role == role)),
            None => _ = cluster.coordinators[0].start(),
        }
        cluster.assert_reads("x", &bytes).await;
        cluster.client.wait(&started.id, |_| {}).await.unwrap().check().unwrap();
        cluster.revive_nodes().await;
        cluster.audit("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_full_target_is_passed_over_or_named_and_its_space_comes_back() {
    let mut cluster = Cluster::of(3).await;
    let bytes = cluster.put("x", 20 * 10_000, "2+1,2+2", 10_000).await;
    cluster.add_node("--capacity 45000").await;
    let error = cluster.finish(cluster.client.convert("x", &to("2+2"))).await.unwrap_err();
    assert!(error.to_string().contains("space"), "{error}");
    cluster.audit_alone("x", &bytes).await;

    cluster.add_node("").await;
    cluster.convert("x", to("2+2")).await;
    cluster.audit_alone("x", &bytes).await;
    cluster.client.delete("x").await.unwrap();
    assert!(cluster.client.status().await.unwrap().nodes.iter().all(|node| node.stored_bytes == 0));
}
