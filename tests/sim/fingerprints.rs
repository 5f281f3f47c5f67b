//! A result that is damaged after its inputs' checksums have passed, and before its own is taken.

use restripe_client::{ErrorKind, Route};

use crate::{
    cluster::{COORDINATOR, Cluster},
    user::path_of,
    verification::Aftermath,
};

#[test]
fn a_wrong_parity_is_never_swapped_in() {
    for (route, culprit) in [(Route::Coordinator, COORDINATOR), (Route::Direct, "node")] {
        let verdict = Cluster::new(2).act(async move |user| {
            user.put("x", 8000, "2+1,4+2", 2000).await.unwrap();
            let before = user.shards("x").await;
            *user.machine.world.tampering.lock() = (culprit, usize::MAX);
            let error = user.convert("x", "4+2", route).await.unwrap_err();
            assert!(error.to_string().contains("fingerprints do not match"), "{error}");
            assert_eq!(user.shards("x").await, before);

            *user.machine.world.tampering.lock() = (culprit, 1);
            assert!(user.convert("x", "4+2", route).await.unwrap().conversion.unwrap().extra_bytes > 0);
            user.verify(Aftermath::Clean).await
        });
        assert_eq!(verdict, Some(Ok(())));
    }
}

#[test]
fn a_wrong_parity_is_never_stored_by_a_put() {
    let verdict = Cluster::new(3).act(async |user| {
        *user.machine.world.tampering.lock() = ("user", usize::MAX);
        assert_eq!(user.put("x", 8000, "2+2", 2000).await.unwrap_err().kind(), ErrorKind::Damaged);
        *user.machine.world.tampering.lock() = ("user", 1);
        user.put("x", 8000, "2+2", 2000).await.unwrap();
        user.verify(Aftermath::Clean).await
    });
    assert_eq!(verdict, Some(Ok(())));
}

#[test]
fn an_object_that_was_decoded_wrongly_is_never_packed() {
    let mut cluster = Cluster::new(1);
    let shards = cluster.act(async |user| {
        for key in ["a", "b", "c", "d", "e"] {
            user.put(key, 5000, "2+1,2+1", 100_000).await.unwrap();
        }
        user.shards("a").await
    });
    let (path, world) = (path_of(&shards.unwrap()[0]), cluster.world.clone());
    world.drives.values().filter(|drive| drive.has(&path)).for_each(|drive| drive.lose(&path));
    *world.tampering.lock() = (COORDINATOR, 1);
    cluster.act(async |user| {
        assert_eq!(user.finish(user.client.gc()).await.unwrap().upkeep.repacked_objects, 4);
        assert!(user.client.stat("a").await.unwrap().pack.is_none());
        user.finish(user.client.repair(None)).await.unwrap();
    });
    assert_eq!(world.tampering.lock().1, 0);
    assert_eq!(cluster.act(async |user| user.verify(Aftermath::Storm).await), Some(Ok(())));
}
