//! A result that is damaged after its inputs' checksums have passed, and before its own is taken.

use restripe_client::{ErrorKind, Route};

use crate::{
    cluster::{COORDINATOR, Cluster},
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
