//! One contract for every catalog engine, and moves between them.

use std::sync::Arc;

use restripe_common::SystemPlatform;
use restripe_coordinator::{
    PostgresUrl, Redb,
    engine::{self, Engine as _, Expect, Reply, Transaction, View},
};
use restripe_transfer::rpc::{Dialer, Security};

use crate::support::*;

fn change(expect: Expect, value: Option<&str>) -> Transaction {
    let writes = [b"a", b"b"].map(|key| (key.to_vec(), value.map(Vec::from)));
    Transaction { expectations: vec![(b"a".to_vec(), expect)], writes: writes.into() }
}

async fn keeps_the_contract(engine: impl engine::Engine) {
    let all = || b"a".to_vec()..b"z".to_vec();
    assert_eq!(engine.send(change(Expect::Present, Some("0"))).await, Reply::Unmet);
    let Reply::Applied(first) = engine.send(change(Expect::Absent, Some("1"))).await else { panic!("not applied") };
    assert_eq!(engine.send(change(Expect::Absent, Some("2"))).await, Reply::Unmet);
    assert_eq!(engine.revision().await, Ok(first));

    let snapshot = engine.snapshot().await.unwrap();
    let race = (0..20).map(|_| engine.send(change(Expect::At(first), Some("3"))));
    let winners = futures::future::join_all(race).await.into_iter().filter(|reply| *reply != Reply::Unmet).count();
    assert_eq!(winners, 1);
    let (then, now) = (snapshot.range(all(), 9).await.unwrap(), engine.range(all(), 1).await.unwrap());
    assert_eq!(snapshot.revision().await, Ok(first));
    assert!(then.len() == 2 && then.iter().all(|entry| entry.value == b"1" && entry.revision == first));
    assert!(now.len() == 1 && now[0].key == b"a" && now[0].value == b"3" && now[0].revision > first);

    assert!(matches!(engine.send(change(Expect::Present, None)).await, Reply::Applied(_)));
    assert_eq!(engine.range(all(), 9).await, Ok(vec![]));

    // Each expects the other's key to be absent, and neither key has a row that could be locked.
    for round in 0..20 {
        let claim = |[own, other]: [u8; 2]| {
            Transaction::default().expect(&[0, round, other], Expect::Absent).put_value(&[0, round, own], vec![])
        };
        let replies = futures::join!(engine.send(claim([0, 1])), engine.send(claim([1, 0])));
        assert!(
            matches!(replies, (Reply::Applied(_), Reply::Unmet) | (Reply::Unmet, Reply::Applied(_))),
            "{replies:?}"
        );
    }

    // Keys are any bytes, and may be twice as long as an object's.
    let keys = [vec![254], [vec![254, 0], random_bytes(2200, 1)].concat(), vec![254, 1], vec![254, 255]];
    let odd = keys.iter().fold(Transaction::default(), |change, key| change.put_value(key, key.clone()));
    assert!(matches!(engine.send(odd).await, Reply::Applied(_)));
    let found = engine.range(vec![254]..vec![255], 9).await.unwrap();
    assert!(found.iter().map(|entry| &entry.value).eq(&keys));
    let looked_up = engine.entries(vec![keys[2].clone(), b"absent".to_vec(), keys[1].clone(), keys[2].clone()]).await;
    assert_eq!(
        looked_up.unwrap(),
        [Some(2), None, Some(1), Some(2)].map(|place| place.map(|place| found[place].clone()))
    );

    // Two operations more, for the lane and the head.
    let value = vec![7; Transaction::MAX_BYTES / Transaction::MAX_OPERATIONS - 4];
    let keys = (0..Transaction::MAX_OPERATIONS as u8 + 2).map(|index| vec![b'k', index]);
    let largest = Transaction {
        expectations: keys.clone().map(|key| (key, Expect::Absent)).collect(),
        writes: keys.map(|key| (key, Some(value.clone()))).collect(),
    };
    assert!(matches!(engine.send(largest).await, Reply::Applied(_)));
    assert_eq!(engine.range(all(), 1000).await.unwrap().len(), Transaction::MAX_OPERATIONS + 2);
    revisions_follow_the_order_of_commits(&engine).await;
}

/// Whatever revision a reader is given, it then finds every transaction up to there.
async fn revisions_follow_the_order_of_commits(engine: &impl engine::Engine) {
    let all = || b"y".to_vec()..b"z".to_vec();
    let write = async |writer: u8| {
        for serial in 0..40 {
            let change = Transaction::default().put_value(&[b'y', writer, serial], vec![0; usize::from(writer) << 10]);
            let Reply::Applied(revision) = engine.send(change).await else { panic!("not applied") };
            assert!(engine.revision().await.unwrap() >= revision);
        }
    };
    let read = async {
        let mut readings = Vec::new();
        for _ in 0..40 {
            let snapshot = engine.snapshot().await.unwrap();
            for view in [&*snapshot, engine] {
                readings.push((view.revision().await.unwrap(), view.range(all(), 1000).await.unwrap()));
            }
        }
        readings
    };
    let (_, readings) = futures::join!(futures::future::join_all((0..12).map(write)), read);
    let last = engine.range(all(), 1000).await.unwrap();
    for (revision, found) in readings {
        assert!(
            last.iter().filter(|own| own.revision <= revision).eq(found.iter().filter(|own| own.revision <= revision))
        );
    }
}

#[tokio::test]
async fn redb_keeps_the_contract() {
    let folder = tempfile::tempdir().unwrap();
    keeps_the_contract(Redb::open(Arc::new(SystemPlatform), folder.path()).unwrap()).await;
}

#[tokio::test]
async fn etcd_keeps_the_contract_and_compacts_its_history() {
    let (etcd, dialer) = (Etcd::start(1, &[]), Dialer::system(Security::default()));
    let engine = restripe_coordinator::Etcd::new(&dialer, &etcd.addresses, "x", Some(Default::default())).unwrap();
    let old = engine.snapshot().await.unwrap();
    keeps_the_contract(engine.clone()).await;
    for _ in 0..3 {
        engine.tidy().await.unwrap();
    }
    let error = old.range(vec![0]..vec![255], 1).await.unwrap_err();
    assert!(error.kind() == restripe_common::ErrorKind::Conflict && error.to_string().contains("compacted"));
}

fn postgres_engine(server: &Postgres) -> restripe_coordinator::Postgres {
    restripe_coordinator::Postgres::new(PostgresUrl::parse(&server.url(), None).unwrap(), "x").unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres_keeps_the_contract() {
    let server = Postgres::start("default_transaction_isolation=serializable");
    keeps_the_contract(postgres_engine(&server)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres_a_slow_commit_holds_up_no_other_key_and_no_revision_passes_it() {
    let server = Postgres::start("");
    let engine = postgres_engine(&server);
    engine.revision().await.unwrap();
    let slow = server.connect().await.unwrap();
    for ending in ["COMMIT", "ROLLBACK"] {
        slow.batch_execute("BEGIN; INSERT INTO x.commits VALUES (nextval('x.revisions'))").await.unwrap();
        let reply = engine.send(Transaction::default().put_value(b"a", vec![])).await;
        let mut revision = engine.revision();
        let is_waiting = async || server.sql(&["SELECT count(*) FROM pg_locks WHERE NOT granted"]) != "0";
        tokio::select! {
            early = &mut revision => panic!("{early:?} was given too early"),
            () = eventually("it waits", async || { tokio::task::yield_now().await; is_waiting().await }) => {}
        }
        slow.batch_execute(ending).await.unwrap();
        assert_eq!(Reply::Applied(revision.await.unwrap()), reply);
    }
}

#[tokio::test]
async fn a_backup_and_a_restore_move_a_catalog_between_any_two_engines() {
    let (etcd, postgres, mut cluster) = (Etcd::start(1, &[]), Postgres::start(""), Cluster::on_redb(6).await);
    // More records than one transaction or one page holds.
    let bytes = cluster.put("x", 150 * 400, "2+2", 100).await;
    let engines = [Engine::Redb, Engine::Etcd(etcd.addresses.clone()), Engine::Postgres(postgres.url())];
    for (step, next) in [1, 2, 0, 2, 1, 0].into_iter().enumerate() {
        cluster.put(&format!("step-{step}"), 100, "2+2", 100).await;
        cluster.run("catalog backup backup").text();
        cluster.use_engine(engines[next].clone());
        cluster.start_coordinators_on(&format!("catalog-{step}"));
        cluster.run("catalog restore backup").text();
        cluster.settle().await;
        assert_eq!(cluster.client.status().await.unwrap().objects, step as u64 + 2);
    }
    cluster.convert("x", to("4+2")).await;
    cluster.audit("x", &bytes).await;
}
