//! Locks against a clock that jumps, and bytes that versions share.

use std::time::Duration;

use restripe_common::Safeguard;

use crate::{
    archivist::KEPT,
    cluster::{COORDINATOR, Cluster, Setup},
    history::Protected,
    machine::{Fault, Verdict},
    user::User,
    verification::Aftermath,
};

const YEAR_MS: i64 = 365 * 24 * 3600 * 1000;

/// With two versions of [`KEPT`], of which the older is protected like this.
fn archive(without: &'static [Safeguard], protected: Protected) -> Cluster {
    let mut cluster = Cluster::with(1, Setup { without, ..Setup::default() });
    cluster.act(async move |user| {
        user.open_the_archive().await;
        user.put_version(KEPT, 5000, protected, Default::default()).await;
        user.put_version(KEPT, 5000, Protected::No, Default::default()).await;
    });
    cluster
}

/// Tries to remove the oldest version, and then checks everything.
fn remove_the_oldest(cluster: &mut Cluster) -> Verdict {
    let verdict = cluster.act(async |user| {
        user.remove_version(KEPT, &user.history(KEPT, |history| history.versions[0].clone()), true).await?;
        user.finish(user.client.gc()).await.unwrap();
        user.verify(Aftermath::Clean).await
    });
    cluster.world.verdict().and(verdict.unwrap())
}

#[test]
fn a_clock_that_jumps_ahead_ends_no_lock() {
    for (without, restarts) in [(&[][..], false), (&[], true), (&[Safeguard::SteadyClock], false)] {
        let mut cluster = archive(without, Protected::ByCompliance);
        cluster.world.clock_errors.lock().insert(COORDINATOR.to_owned(), 10 * YEAR_MS);
        if restarts {
            cluster.inflict(COORDINATOR, Fault::PowerCut, Duration::from_secs(1));
        }
        cluster.run_for(Duration::from_secs(70));
        let verdict = remove_the_oldest(&mut cluster);
        assert_eq!(verdict.as_ref().is_err_and(|complaint| complaint.contains("is lost")), !without.is_empty());
        assert!(verdict.is_ok() || !without.is_empty(), "{verdict:?}");
    }
}

#[test]
fn a_rewound_key_keeps_its_bytes_when_the_version_that_had_them_first_is_removed() {
    for without in [&[][..], &[Safeguard::CountShares]] {
        let mut cluster = archive(without, Protected::No);
        let rewind = async |user: User| {
            user.rewind(KEPT, &user.history(KEPT, |history| history.versions[0].clone())).await.unwrap();
            user.history(KEPT, |history| history.versions.len())
        };
        assert_eq!(cluster.act(rewind), Some(3));
        let verdict = remove_the_oldest(&mut cluster);
        assert_eq!(verdict.as_ref().is_err_and(|complaint| complaint.contains("is lost")), !without.is_empty());
        assert!(verdict.is_ok() || !without.is_empty(), "{verdict:?}");
    }
}
