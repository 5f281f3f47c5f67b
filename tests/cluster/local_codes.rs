//! Locally repairable codes on a cluster. Their traffic is counted in `traffic.rs`.

use std::{collections::BTreeMap, fs};

use crate::support::*;

#[tokio::test]
async fn which_shards_are_lost_decides_and_not_how_many() {
    let cluster = Cluster::of(16).await;
    // Shards 0 to 5 and 12 are one run with its local parity, and 14 and 15 are the global parities.
    for (lost, survives) in
        [([0, 1, 6, 7], true), ([0, 1, 2, 13], true), ([0, 1, 2, 3], false), ([0, 12, 14, 15], false)]
    {
        let bytes = cluster.put("x", 12 * 32 * KIB, "12+2+2,12+2+2", 32 * KIB).await;
        let shards = cluster.stripes("x").await.remove(0);
        lost.iter().for_each(|&place| fs::remove_file(cluster.file_of(&shards[place])).unwrap());
        let status = cluster.run("status --full").json();
        assert_eq!(
            [&status["degraded_stripes"], &status["lost_stripes"]],
            [survives, !survives].map(u8::from).each_ref()
        );
        assert_eq!(cluster.client.get_bytes("x", ..).await.ok().map(|read| read == bytes), survives.then_some(true));
        assert_eq!(cluster.finish(cluster.client.repair(None)).await.is_ok(), survives, "{lost:?}");
        if survives {
            cluster.audit("x", &bytes).await;
        }
    }
}

#[tokio::test]
async fn a_run_is_read_around_though_the_other_is_beyond_repair() {
    let cluster = Cluster::of(7).await;
    let bytes = cluster.put("x", 4 * 32 * KIB, "4+2+1,4+2+1", 32 * KIB).await;
    let shards = cluster.stripes("x").await.remove(0);
    [0, 2, 3, 5].iter().for_each(|&place| fs::remove_file(cluster.file_of(&shards[place])).unwrap());
    assert!(cluster.client.get_bytes("x", ..64 * KIB as u64).await.unwrap() == bytes[..64 * KIB]);
    cluster.run("get x out").fails(1, "a 4+2+1 stripe survives the loss of 2");
}

#[tokio::test]
async fn no_zone_holds_more_than_the_code_survives() {
    let mut cluster = Cluster::of(0).await;
    for index in 0..12 {
        cluster.add_node(&format!("--zone z{}", index % 4)).await;
    }
    let zones = cluster.client.status().await.unwrap().nodes.into_iter().map(|node| (node.address, node.zone));
    let zones = BTreeMap::from_iter(zones);
    for codes in ["4+2+1,4+2+1", "2+2,4+2+1", "3+3,3+3"] {
        let bytes = cluster.put("x", 500_000, codes, 10_000).await;
        cluster.convert("x", to("4+2+1")).await;
        for stripe in cluster.stripes("x").await {
            let in_zone = |zone| stripe.iter().filter(|shard| zones[&shard.address] == zone).count();
            assert!(zones.values().cloned().all(|zone| in_zone(zone) <= 2), "{codes}");
        }
        cluster.audit_alone("x", &bytes).await;
    }
}

#[tokio::test]
async fn a_rule_cools_packs_and_objects_into_one_and_a_scrub_mends_it() {
    let cluster = Cluster::of(8).await;
    let mut objects = small_objects("b/", 40, 4 * KIB);
    cluster.put_together(&objects, "2+2,4+2+1").await;
    objects.insert("b/large".into(), cluster.put("b/large", 700_001, "2+2,4+2+1", 64 * KIB).await);
    cluster.run("lifecycle set cool --prefix b/ --after 0s --to 4+2+1").text();
    let is_cool = async || cluster.run("ls").text().matches("4+2+1").count() >= objects.len();
    eventually("the rule has run", is_cool).await;
    assert!(cluster.run("stat b/large").text().contains("4+2+1"));

    for key in ["b/0007", "b/large"] {
        let local = cluster.file_of(&cluster.stripes(key).await[0][4]);
        let mut bytes = fs::read(&local).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(local, bytes).unwrap();
        assert_eq!(cluster.run("scrub").json()["damaged_shards"], 1);
        cluster.repair().await;
        cluster.audit(key, &objects[key]).await;
    }
    cluster.assert_all_read(&objects).await;
}

#[test]
fn an_impossible_code_is_refused_with_its_cause() {
    restripe("plan 6+3 12+5+2").fails(2, "must divide the data shards evenly");
    restripe("put Cargo.toml x --code 12+2+0").fails(2, "1 global one");
}
