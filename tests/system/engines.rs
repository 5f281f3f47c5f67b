//! One contract for both catalog engines.

use std::sync::Arc;

use restripe_common::SystemPlatform;
use restripe_coordinator::{
    Redb,
    engine::{Engine, Expect, Reply, Transaction},
};
use restripe_transfer::rpc::{Dialer, Security};

use crate::support::*;

fn change(expect: Expect, value: Option<&str>) -> Transaction {
    let writes = [b"a", b"b"].map(|key| (key.to_vec(), value.map(Vec::from)));
    Transaction { expectations: vec![(b"a".to_vec(), expect)], writes: writes.into() }
}

async fn keeps_the_contract(engine: impl Engine) {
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

    // Two operations more, for the lane and the head.
    let value = vec![7; Transaction::MAX_BYTES / Transaction::MAX_OPERATIONS - 4];
    let keys = (0..Transaction::MAX_OPERATIONS as u8 + 2).map(|index| vec![b'k', index]);
    let largest = Transaction {
        expectations: keys.clone().map(|key| (key, Expect::Absent)).collect(),
        writes: keys.map(|key| (key, Some(value.clone()))).collect(),
    };
    assert!(matches!(engine.send(largest).await, Reply::Applied(_)));
    assert_eq!(engine.range(all(), 1000).await.unwrap().len(), Transaction::MAX_OPERATIONS + 2);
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
