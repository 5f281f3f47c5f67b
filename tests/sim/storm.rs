//! One seed: three users, an administrator and perhaps an archivist at random work, under random faults.

use std::{cell::Cell, rc::Rc, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use restripe_client::{Route, internal::Protection};

use crate::{
    cluster::{Cluster, NODES, Remedy, Setup, node},
    disk::Skip,
    hand::{Hand, Ordeal},
    history::Protected,
    machine::Verdict,
    user::{CHEAP, User, eventually, small_keys},
    verification::{Aftermath, BAD_NODE},
};

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Writer,
    Admin,
    Archivist,
}

#[derive(Clone, Copy, Debug)]
pub struct Storm {
    pub setup: Setup,
    pub ordeal: Ordeal,
    /// This many small objects are put together at the start, and half of the work is on those.
    pub small_objects: usize,
    /// One more user works on versions, locks and rewinds.
    pub has_versions: bool,
    /// A sync that a broken build leaves out.
    pub skipped: Option<Skip>,
}

impl Storm {
    pub fn of(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed ^ 0x5eed);
        let repair_after = rng.random_bool(0.3).then_some(Duration::from_secs(4));
        // Over 60 take more than one transaction to move.
        let small_objects = [0, 10, 0, 10, 0, 10, 66][(seed / 2 % 7) as usize];
        let compact_every = (small_objects > 0 && rng.random()).then_some(Duration::from_secs(2));
        let (has_etcd, zones) = (seed % 2 == 1, *[0, 3, 4].choose(&mut rng).unwrap());
        let hosts = *[0, 4, 5].choose(&mut rng).unwrap();
        let (has_versions, has_key_file) = (rng.random(), rng.random());
        let is_postgres = has_etcd && seed / 12 % 2 == 1;
        let setup = Setup {
            has_etcd,
            is_postgres,
            hosts,
            zones,
            repair_after,
            compact_every,
            has_key_file,
            ..Setup::default()
        };
        use Ordeal::*;
        let ordeals = [BadDisk, OldCatalog, RottenName, BareMounts, Drill, OldCatalog, LostCatalog, RevertedFolder];
        // The last two are for a catalog in a folder.
        let ordeal = ordeals[seed as usize / 2 % if has_etcd { 6 } else { 8 }];
        Self { setup, ordeal, small_objects, has_versions, skipped: None }
    }

    /// The verdict, and all that happened.
    pub fn run(self, seed: u64) -> (Verdict, Vec<String>) {
        let mut cluster = Cluster::with(seed, self.setup);
        cluster.world.note(format!("{self:?}"));
        if let Some(sync) = self.skipped {
            let is_spoilt = |name: &str| name.starts_with("node") || sync == Skip::Forgetting;
            cluster.world.drives.iter().filter(|(name, _)| is_spoilt(name)).for_each(|(_, drive)| drive.skip(sync));
        }
        cluster.act(async move |user| {
            user.put_together(&small_keys(0..self.small_objects), "2+1,4+2").await.unwrap();
            for (key, codes) in [("k0", "2+1,4+2"), ("k1", "2+2,4+2+1"), ("k2", "4+1,2+2"), ("k3", "4+2,2+1")] {
                user.put(key, 20_000, codes, 3000).await.unwrap();
            }
            if self.has_versions {
                user.open_the_archive().await;
                // No later change is made to this key, so there is something to insist on after a restore too.
                for (length, protected) in [(700, Protected::No), (5000, Protected::ByCompliance), (900, Protected::No)]
                {
                    user.put_version("vault/settled", length, protected, Protection::ClusterKey).await;
                }
            }
            user.back_up().await.unwrap();
        });
        if self.setup.is_flaky {
            cluster.world.etcd.lock().flakiness = 0.3;
            cluster.later(Duration::from_secs(20), Remedy::CureEtcd);
        }
        let is_over = Rc::new(Cell::new(false));
        let roles = [Role::Writer, Role::Writer, Role::Writer, Role::Admin, Role::Archivist];
        let roles = &roles[..4 + usize::from(self.has_versions)];
        let users = roles.iter().map(|&role| self.spawn_user(&mut cluster, role, is_over.clone())).collect();
        let mut hand = Hand::new(cluster, users, StdRng::seed_from_u64(!seed), self.ordeal);
        hand.rage();

        is_over.set(true);
        let Hand { mut cluster, users, .. } = hand;
        let deadline = cluster.sim.elapsed() + Duration::from_secs(600);
        cluster.heal();
        while users.iter().any(|user| cluster.sim.is_host_running(user.as_str())) {
            assert!(cluster.sim.elapsed() < deadline, "a user hangs:\n{}", cluster.world.journal.lock().join("\n"));
            cluster.step();
        }
        users.iter().for_each(|user| cluster.sim.crash(user.as_str()));
        if cluster.world.verdict().is_ok() {
            self.clear_up(&mut cluster);
            let verdict = cluster.act(async |user| user.verify(Aftermath::Storm).await).unwrap();
            cluster.world.judge(verdict);
        }
        (cluster.world.verdict(), cluster.world.journal.lock().clone())
    }

    /// What the ordeal still calls for, now that all the nodes can be heard.
    fn clear_up(self, cluster: &mut Cluster) {
        let clear_up = async move |user: User| match self.ordeal {
            Ordeal::OldCatalog | Ordeal::Drill => {
                eventually("it is kept", async || user.keep_the_catalog().await.is_ok()).await
            }
            Ordeal::RottenName => user.mend().await,
            _ => Ok(()),
        };
        let verdict = cluster.act(clear_up).unwrap();
        cluster.world.judge(verdict);
    }

    fn spawn_user(self, cluster: &mut Cluster, role: Role, is_over: Rc<Cell<bool>>) -> String {
        cluster.spawn(move |user| {
            let is_over = is_over.clone();
            async move {
                let mut rng = StdRng::from_rng(&mut *user.machine.world.rng.lock());
                while !is_over.get() {
                    user.machine.world.judge(match self.small_objects > 0 && rng.random() {
                        _ if role == Role::Admin => user.change_a_setting(&mut rng).await,
                        _ if role == Role::Archivist => {
                            user.work_on_versions(self.ordeal != Ordeal::OldCatalog, &mut rng).await
                        }
                        true => one_small_operation(&user, self, &mut rng).await,
                        false => one_operation(&user, self.ordeal, &mut rng).await,
                    });
                    tokio::time::sleep(Duration::from_millis(rng.random_range(0..500))).await;
                }
            }
        })
    }
}

async fn one_operation(user: &User, ordeal: Ordeal, rng: &mut StdRng) -> Verdict {
    let (world, key) = (&user.machine.world, format!("k{}", rng.random_range(0..4)));
    let written = if ordeal.spares_keys() { format!("k{}", rng.random_range(2..4)) } else { key.clone() };
    let [code, planned, target] = [(); 3].map(|()| match rng.random_range(0..10) {
        0 => "2+2+1".to_owned(),
        1 => "4+2+1".to_owned(),
        _ => format!("{}+{}", rng.random_range(1..=4), rng.random_range(1..=2)),
    });
    let route = if rng.random() { Route::Direct } else { Route::Coordinator };
    let family = |code: &str| if code.ends_with("+2") && code < "4" { CHEAP } else { "" };
    let (planned, target) = (format!("{planned}{}", family(&planned)), format!("{target}{}", family(&target)));
    let planned = if code.len() > 3 { planned.trim_end_matches(CHEAP) } else { &planned };
    match rng.random_range(0..26) {
        // Only what is in a bucket is counted.
        0 if rng.random() => _ = user.put_in_parts("shelf/k", rng.random_iter().take(3000).collect(), false).await,
        0 => _ = user.put_in_parts(&written, rng.random_iter().take(3000).collect(), false).await,
        1..4 => {
            let (length, shard_bytes) = (rng.random_range(0..30_000), rng.random_range(2000..9000));
            _ = user.put(&written, length, &format!("{code},{planned}"), shard_bytes).await
        }
        4 => {
            let (before, pause) = (world.drives[BAD_NODE].shards(), Duration::from_millis(rng.random_range(0..3000)));
            let meanwhile = async {
                let mut fresh = world.drives[BAD_NODE].shards().into_iter().filter(|path| !before.contains(path));
                fresh.next().filter(|_| ordeal == Ordeal::BadDisk).inspect(|path| world.lose(path));
                tokio::time::sleep(pause).await;
            };
            _ = user.put_slowly(&written, rng.random_iter().take(5000).collect(), &code, meanwhile).await
        }
        5..10 => _ = user.get(&key).await?,
        10 => _ = user.delete(&written).await,
        11..18 => _ = user.convert(&key, &target, route).await,
        18 => _ = user.finish(user.client.repair(None)).await,
        19 => _ = user.finish(user.client.scrub(None)).await,
        20 => _ = user.finish(user.client.gc()).await,
        21 => _ = user.finish(user.client.gc_unknown()).await,
        22 if rng.random_bool(0.3) => _ = user.back_up().await,
        23 => _ = user.finish(user.client.rebalance(false, None)).await,
        // Draining a node whose disk is only unmounted tells the cluster that the disk is gone.
        _ if ordeal != Ordeal::BareMounts => {
            user.drain_and_undo(&format!("{}:1", node(rng.random_range(0..NODES)))).await
        }
        _ => {}
    }
    Ok(())
}

async fn one_small_operation(user: &User, storm: Storm, rng: &mut StdRng) -> Verdict {
    let keys = small_keys(0..storm.small_objects);
    let written = &keys[keys.len() - if storm.ordeal.spares_keys() { 5 } else { 10 }..];
    let (key, target) = (keys.choose(rng).unwrap(), *["2+1", "4+2", "4+2 cheap", "3+1", "2+2+1"].choose(rng).unwrap());
    match rng.random_range(0..14) {
        0 | 1 => {
            _ = user
                .put_inline(&Vec::from_iter(written.choose_multiple(rng, 3).cloned()), target.trim_end_matches(CHEAP))
                .await
        }
        2 => _ = user.put_together(&Vec::from_iter(written.choose_multiple(rng, 4).cloned()), "2+1,4+2").await,
        3..6 => _ = user.get(key).await?,
        6..8 => _ = user.delete(written.choose(rng).unwrap()).await,
        8 => _ = user.convert(key, target, Route::Direct).await,
        9..11 => _ = user.convert_prefix(&key[..rng.random_range(1..3)], target).await,
        11 => _ = user.finish(user.client.gc()).await,
        _ => _ = user.finish(user.client.gc_purge()).await,
    }
    Ok(())
}
