//! Every named step of every operation, with the power cut there, its process paused there, and the catalog lost there.

use std::{fs, path::Path, time::Duration};

use futures::TryStreamExt;
use restripe_client::{Error, ErrorKind, Route};

use crate::{
    archivist::KEPT,
    cluster::Cluster,
    history::Protected,
    machine::{Fault, Trap},
    user::{User, eventually, path_of, small_keys},
    verification::Aftermath,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operation {
    Overwrite,
    Assemble,
    Convert(Route),
    /// A conversion to cheap repair, which replaces the data shards too.
    Recut,
    Repair,
    Delete,
    /// The collector finds an upload whose client has died.
    Expire,
    /// A lifecycle rule deletes an object.
    DeleteByRule,
    Recover,
    PutTogether,
    /// And then a purge, which flushes them and rewrites the catalog.
    PutInline,
    /// Of more objects than one transaction can move, from thin packs and from groups of their own.
    Compact,
    /// Of one object, which has to leave its pack.
    ConvertPacked,
    /// Of three keys: one that was overwritten, one that was deleted and one that is new.
    Rewind,
}

impl Operation {
    fn prepare(self) -> Cluster {
        let mut cluster = Cluster::new(1);
        cluster.act(async |user| user.put("x", 16_000, "2+1,4+2", 2000).await.unwrap());
        if self == Self::Repair {
            let shard = cluster.act(async |user| user.shards("x").await[1]).unwrap();
            cluster.world.lose(&path_of(&shard));
        } else if self == Self::Expire {
            *cluster.world.trap.lock() = Some(Trap { point: "client.before_commit", passes: 0, fault: Fault::Kill });
            assert_eq!(cluster.act(async |user| Self::Overwrite.perform(&user).await), None);
        } else if self == Self::Rewind {
            cluster.act(async |user| {
                user.open_the_archive().await;
                for (key, length) in [("a", 5000), ("b", 700), ("mark", 700), ("a", 700), ("c", 700)] {
                    user.put_version(&format!("{KEPT}{key}"), length, Protected::No, Default::default()).await;
                }
                user.add_marker(&format!("{KEPT}b")).await;
            });
        } else if self == Self::Recover {
            cluster.lose_the_catalog();
            cluster.run_for(Duration::from_secs(1));
        } else if matches!(self, Self::PutTogether | Self::PutInline | Self::Compact | Self::ConvertPacked) {
            cluster.act(async move |user| {
                let keys = small_keys(0..if self == Self::Compact { 63 } else { 4 });
                user.put_together(&keys, "2+1,4+2").await.unwrap();
                user.delete("s01").await.unwrap();
            });
            cluster.run_for(Duration::from_secs(2));
        }
        cluster.world.reached.lock().clear();
        cluster
    }

    async fn perform(self, user: &User) -> Result<(), Error> {
        match self {
            Self::Overwrite => user.put("x", 16_000, "2+1,4+2", 2000).await,
            Self::Assemble => user.put_in_parts("x", (0..3000).map(|at| (at % 251) as u8).collect(), true).await,
            Self::Convert(route) => user.convert("x", "4+2", route).await.map(drop),
            Self::Recut => user.convert("x", "2+2 cheap", Route::Direct).await.map(drop),
            Self::Repair => user.finish(user.client.repair(None)).await.map(drop),
            Self::Delete if user.client.head("x").await.is_ok() => user.delete("x").await,
            Self::Delete => Ok(()),
            Self::DeleteByRule => user.expire("x").await,
            Self::Recover => user.recover().await,
            Self::PutTogether => {
                user.put_together(&small_keys(0..4), "2+1,4+2").await?;
                user.finish(user.client.gc()).await.map(drop)
            }
            Self::PutInline => {
                user.put_inline(&small_keys(0..4), "2+2,4+2").await?;
                user.finish(user.client.gc_purge()).await.map(drop)
            }
            Self::Compact => user.finish(user.client.gc_purge()).await.map(drop),
            Self::ConvertPacked => {
                user.convert("s02", "4+2", Route::Direct).await?;
                user.finish(user.client.gc()).await.map(drop)
            }
            Self::Rewind => {
                let first = |key: &str| user.history(&format!("{KEPT}{key}"), |history| history.versions[0].clone());
                let before = user.machine.world.model.lock().histories.clone();
                // Versions are added that this user is not told of.
                before.keys().for_each(|key| user.history(key, |history| history.doubts += 1));
                user.finish(user.client.rewind(KEPT, first("mark").modified_ms, false)).await?;
                for (key, value) in [("a", first("a").value), ("b", first("b").value), ("c", None)] {
                    let key = format!("{KEPT}{key}");
                    match user.client.get_bytes(&key, ..).await {
                        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                        found => assert_eq!(found.ok().map(Into::into), value, "{key}"),
                    }
                    let versions: Vec<_> = user.client.list_versions(&key).try_collect().await?;
                    assert_eq!(
                        versions.len(),
                        before[&key].versions.len() + 1,
                        "{key} gets one version, however many tries it takes"
                    );
                }
                Ok(())
            }
            Self::Expire => {
                tokio::time::sleep(Duration::from_secs(40)).await;
                user.finish(user.client.gc()).await.map(drop)
            }
        }
    }

    /// The points that it passes, and how often.
    fn points(self) -> Vec<(&'static str, usize)> {
        let mut cluster = self.prepare();
        cluster.act(async move |user| self.perform(&user).await.unwrap());
        cluster.world.reached.lock().clone().into_iter().collect()
    }

    fn survive_every_point(self) {
        // Those on packs leave the steps of writing and deleting a shard to the others.
        let is_on_packs = matches!(self, Self::PutTogether | Self::PutInline | Self::Compact | Self::ConvertPacked);
        let is_own = |point: &str| match self {
            Self::Recut => point.starts_with("rework.") || point == "node.after_run",
            Self::Rewind => point.starts_with("rewind."),
            _ => !is_on_packs || point.contains("pack.") || point == "put.after_write",
        };
        for (point, count) in self.points().into_iter().filter(|(point, _)| is_own(point)) {
            let faults = [Fault::PowerCut, Fault::Blackout, Fault::Pause, Fault::LostCatalog];
            for (fault, passes) in faults.into_iter().zip([0, count - 1, count / 2, count / 2]) {
                println!("{self:?}: {fault:?} at {point}, after {passes}");
                let mut cluster = self.prepare();
                *cluster.world.trap.lock() = Some(Trap { point, passes, fault });
                cluster.act(async move |user| self.perform(&user).await);
                assert!(cluster.world.trap.lock().is_none(), "the point was not reached");
                cluster.heal();
                let check = async move |user: User| {
                    if self == Self::Recover {
                        eventually("it is recovered", async || user.recover().await.is_ok()).await?;
                    }
                    user.wait_for_calm().await.unwrap();
                    user.get("x").await.unwrap().unwrap();
                    if self != Self::Expire {
                        self.perform(&user).await.unwrap();
                    }
                    if let Self::Convert(_) = self {
                        assert!(user.client.stat("x").await.unwrap().stripes.iter().all(|stripe| stripe.code == "4+2"));
                    }
                    // A write that was never acknowledged may be lost with the catalog, and leave unknown shards.
                    user.verify(if fault == Fault::LostCatalog { Aftermath::Storm } else { Aftermath::Clean }).await
                };
                assert_eq!(cluster.act(check), Some(Ok(())), "{}", cluster.world.journal.lock().join("\n"));
                assert_eq!(cluster.world.verdict(), Ok(()));
            }
        }
    }
}

macro_rules! operations {
    ($($name:ident => $operation:expr),*) => {
        const ALL: &[Operation] = &[$($operation),*];
        $(#[test] fn $name() { $operation.survive_every_point() })*
    };
}

operations!(
    put => Operation::Overwrite,
    put_in_parts => Operation::Assemble,
    convert_through_the_coordinator => Operation::Convert(Route::Coordinator),
    convert_directly => Operation::Convert(Route::Direct),
    convert_to_cheap_repair => Operation::Recut,
    repair => Operation::Repair,
    delete => Operation::Delete,
    gc => Operation::Expire,
    delete_by_rule => Operation::DeleteByRule,
    recover => Operation::Recover,
    put_together => Operation::PutTogether,
    put_inline => Operation::PutInline,
    compact => Operation::Compact,
    convert_packed => Operation::ConvertPacked,
    rewind => Operation::Rewind
);

fn points_named_in(path: &Path) -> Vec<String> {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().flat_map(|entry| points_named_in(&entry.unwrap().path())).collect();
    }
    let source = fs::read_to_string(path).unwrap();
    source.split(".failpoint(\"").skip(1).map(|rest| rest[..rest.find('"').unwrap()].to_owned()).collect()
}

#[test]
fn every_point_in_the_source_is_hit() {
    let crates = ["client/src", "coordinator/src", "node/src", "internal/transfer/src"];
    let named = crates.iter().flat_map(|source| points_named_in(Path::new(source)));
    let hit = ALL.iter().flat_map(|operation| operation.points()).map(|(point, _)| point.to_owned());
    assert_eq!(std::collections::BTreeSet::from_iter(named), hit.collect());
}

#[test]
fn an_upload_is_repaired_in_mid_assembly() {
    let mut cluster = Cluster::new(1);
    *cluster.world.trap.lock() = Some(Trap { point: "assemble.after_move", passes: 0, fault: Fault::Blackout });
    assert_eq!(cluster.act(async |user| Operation::Assemble.perform(&user).await), None);
    cluster.heal();
    // The first part has been moved, and is the only one with shards of 250 bytes.
    let mut lost = Vec::from_iter(cluster.world.drives.values().flat_map(|drive| drive.shards()));
    lost.retain(|path| path.ends_with(".250.shard"));
    assert_eq!(lost.len(), 6);
    cluster.world.lose(&lost[0]);
    let repair = async |user: User| {
        user.wait_for_calm().await.unwrap();
        user.finish(user.client.repair(None)).await.unwrap().upkeep.rebuilt_shards
    };
    assert_eq!(cluster.act(repair), Some(1));
}
