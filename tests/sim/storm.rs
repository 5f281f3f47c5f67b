//! One seed: three users at random work, under random faults.

use std::{cell::Cell, rc::Rc, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use restripe_client::Route;

use crate::{
    cluster::{COORDINATOR, Cluster, NODES, Remedy, Setup, node},
    disk::{Access, Skip},
    machine::{Fault, Trap, Verdict},
    operator::EtcdCopy,
    user::{User, small_keys},
    verification::{Aftermath, BAD_NODE},
};

const STORM: Duration = Duration::from_secs(40);
const DAY_MS: i64 = 24 * 3600 * 1000;

/// Each of these uses up what a stripe with one parity can bear, so a seed has only one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ordeal {
    /// One node loses files, flips bits, and may have its disk replaced.
    BadDisk,
    /// Up to three nodes run for a while with their disks not mounted.
    BareMounts,
    /// The catalog is lost and restored from a backup, or etcd is rolled back.
    OldCatalog,
    /// The catalog's disk is lost, and the nodes give the catalog back.
    LostCatalog,
}

#[derive(Clone, Copy, Debug)]
pub struct Storm {
    pub setup: Setup,
    pub ordeal: Ordeal,
    /// This many small objects are put together at the start, and half of the work is on those.
    pub small_objects: usize,
    /// A sync that a broken build of the nodes leaves out.
    pub skipped: Option<Skip>,
}

impl Storm {
    pub fn of(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed ^ 0x5eed);
        let repair_after = rng.random_bool(0.3).then_some(Duration::from_secs(4));
        let ordeals = [Ordeal::BadDisk, Ordeal::OldCatalog, Ordeal::BadDisk, Ordeal::OldCatalog, Ordeal::BareMounts];
        // Over 60 take more than one transaction to move.
        let small_objects = [0, 10, 0, 10, 0, 10, 66][(seed / 2 % 7) as usize];
        let compact_every = (small_objects > 0 && rng.random()).then_some(Duration::from_secs(2));
        let setup = Setup { has_etcd: seed % 2 == 1, repair_after, compact_every, ..Setup::default() };
        // Even seeds are on redb.
        let ordeal = if seed % 6 == 2 { Ordeal::LostCatalog } else { ordeals[(seed % 5) as usize] };
        Self { setup, ordeal, small_objects, skipped: None }
    }

    /// The verdict, and all that happened.
    pub fn run(self, seed: u64) -> (Verdict, Vec<String>) {
        let mut cluster = Cluster::with(seed, self.setup);
        cluster.world.note(format!("{self:?}"));
        if let Some(sync) = self.skipped {
            (0..NODES).for_each(|index| cluster.world.drives[&node(index)].skip(sync));
        }
        cluster.act(async move |user| {
            user.put_together(&small_keys(0..self.small_objects), "2+1,4+2").await.unwrap();
            for (key, codes) in [("k0", "2+1,4+2"), ("k1", "2+2,4+2+1"), ("k2", "4+1,2+2"), ("k3", "4+2,2+1")] {
                user.put(key, 20_000, codes, 3000).await.unwrap();
            }
            user.back_up().await.unwrap();
        });
        let is_over = Rc::new(Cell::new(false));
        let users = (0..3).map(|_| self.spawn_user(&mut cluster, is_over.clone())).collect();
        let (rng, etcd_copy) = (StdRng::seed_from_u64(!seed), Some(cluster.copy_etcd()));
        let mut hand = Hand { cluster, rng, ordeal: self.ordeal, etcd_copy, users };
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
            let verdict = cluster.act(async |user| user.verify(Aftermath::Storm).await).unwrap();
            cluster.world.judge(verdict);
        }
        (cluster.world.verdict(), cluster.world.journal.lock().clone())
    }

    fn spawn_user(self, cluster: &mut Cluster, is_over: Rc<Cell<bool>>) -> String {
        cluster.spawn(move |user| {
            let is_over = is_over.clone();
            async move {
                let mut rng = StdRng::from_rng(&mut *user.machine.world.rng.lock());
                while !is_over.get() {
                    user.machine.world.judge(match self.small_objects > 0 && rng.random() {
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
    // A restore has to bring back only what was not overwritten, so half the keys are spared that.
    let written = if ordeal == Ordeal::OldCatalog { format!("k{}", rng.random_range(2..4)) } else { key.clone() };
    let [code, planned, target] = [(); 3].map(|()| match rng.random_range(0..10) {
        0 => "2+2+1".to_owned(),
        1 => "4+2+1".to_owned(),
        _ => format!("{}+{}", rng.random_range(1..=4), rng.random_range(1..=2)),
    });
    let route = if rng.random() { Route::Direct } else { Route::Coordinator };
    match rng.random_range(0..26) {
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
    // As above, some keys are never written again.
    let written = &keys[keys.len() - if storm.ordeal == Ordeal::OldCatalog { 5 } else { 10 }..];
    let (key, target) = (keys.choose(rng).unwrap(), *["2+1", "4+2", "4+2", "3+1", "2+2+1"].choose(rng).unwrap());
    match rng.random_range(0..14) {
        0..3 => _ = user.put_together(&Vec::from_iter(written.choose_multiple(rng, 4).cloned()), "2+1,4+2").await,
        3..6 => _ = user.get(key).await?,
        6..8 => _ = user.delete(written.choose(rng).unwrap()).await,
        8 => _ = user.convert(key, target, Route::Direct).await,
        9..11 => _ = user.convert_prefix(&key[..rng.random_range(1..3)], target).await,
        11 => _ = user.finish(user.client.gc()).await,
        _ => _ = user.finish(user.client.gc_purge()).await,
    }
    Ok(())
}

/// What deals out the faults.
struct Hand {
    cluster: Cluster,
    rng: StdRng,
    ordeal: Ordeal,
    etcd_copy: Option<EtcdCopy>,
    users: Vec<String>,
}

impl Hand {
    fn rage(&mut self) {
        let (began, longest_calm_ms) = (self.cluster.sim.elapsed(), self.rng.random_range(1000..6000));
        let mut climax = Some(began + STORM.mul_f64(self.rng.random_range(0.1..0.9)));
        while self.cluster.sim.elapsed() < began + STORM {
            self.cluster.run_for(Duration::from_millis(self.rng.random_range(0..longest_calm_ms)));
            match climax.take_if(|due| *due <= self.cluster.sim.elapsed()) {
                Some(_) => self.climax(),
                None => self.one_fault(),
            }
        }
    }

    /// The part of the ordeal that comes once.
    fn climax(&mut self) {
        let Self { cluster, rng, .. } = self;
        match self.ordeal {
            Ordeal::BadDisk if rng.random() => cluster.put_disk_in(BAD_NODE.to_owned()),
            Ordeal::BadDisk => {}
            Ordeal::BareMounts => {
                let names: Vec<String> = (0..rng.random_range(1..=3)).map(node).collect();
                for name in &names {
                    cluster.inflict(name, Fault::PowerCut, Duration::from_millis(rng.random_range(10..2000)));
                    cluster.world.drives[name].take_out();
                }
                cluster.later(Duration::from_secs(rng.random_range(3..20)), Remedy::Mount(names));
            }
            Ordeal::LostCatalog => {
                cluster.lose_the_catalog();
                self.users.push(cluster.recover_the_catalog());
            }
            Ordeal::OldCatalog => {
                match self.etcd_copy.take().filter(|_| cluster.world.setup.has_etcd && rng.random()) {
                    Some(copy) => cluster.roll_etcd_back(copy),
                    None => self.users.push(cluster.restore_the_backup()),
                }
            }
        }
    }

    fn one_fault(&mut self) {
        let Self { cluster, rng, .. } = self;
        let world = cluster.world.clone();
        let coordinator = *world.setup.coordinators().choose(rng).unwrap();
        let mut anyone =
            || if rng.random_bool(0.2) { coordinator } else { cluster.names.choose(rng).unwrap() }.to_owned();
        let (victim, other) = (anyone(), anyone());
        let outage = Duration::from_millis(rng.random_range(10..6000));
        let fault = *[Fault::Kill, Fault::PowerCut, Fault::PowerCut, Fault::Pause].choose(rng).unwrap();
        let now = cluster.sim.elapsed();
        let note = |what: String| world.note(format!("{now:?} {what} for {outage:?}"));
        match rng.random_range(0..30) {
            0..5 => cluster.inflict(&victim, fault, outage),
            5 => cluster.inflict(&victim, Fault::Blackout, outage),
            6..10 if victim != other => {
                note(format!("{victim}: cut off from {other}"));
                match rng.random() {
                    true => cluster.sim.partition(victim.as_str(), other.as_str()),
                    false => cluster.sim.hold(victim.as_str(), other.as_str()),
                }
                cluster.later(outage, Remedy::Reconnect(victim, other));
            }
            10..13 if self.ordeal == Ordeal::BadDisk => {
                match (world.drives[BAD_NODE].shards().choose(rng), rng.random()) {
                    (Some(path), true) => world.lose(path),
                    (Some(path), false) => world.drives[BAD_NODE].flip_a_bit(path, rng),
                    (None, _) => {}
                }
            }
            10..13 => _ = self.etcd_copy.as_mut().map(|copy| *copy = cluster.copy_etcd()),
            13 => *world.tampering.lock() = (if rng.random() { COORDINATOR } else { "node" }, 1),
            14..17 if world.drives.contains_key(&victim) => {
                let access = if rng.random() { Access::Full } else { Access::ReadOnly };
                note(format!("{victim}: {access:?}"));
                world.drives[&victim].set_access(access);
                cluster.later(outage, Remedy::MakeWritable(victim));
            }
            17 => {
                let error_ms = rng.random_range(-1..=1) * DAY_MS;
                world.note(format!("{now:?} {coordinator}: its clock is off by {error_ms} ms"));
                world.clock_errors.lock().insert(coordinator.to_owned(), error_ms);
            }
            18..24 if world.setup.has_etcd => {
                let etcd = &mut *world.etcd.lock();
                (etcd.is_full, etcd.flakiness) = (rng.random_bool(0.15), rng.random_range(0.05..0.5));
                note(format!("etcd: flakiness {:.2}, full: {}", etcd.flakiness, etcd.is_full));
                cluster.later(2 * outage, Remedy::CureEtcd);
            }
            _ => {
                let points: Vec<&str> = world.reached.lock().keys().copied().collect();
                // A pause at a point outlasts the storm, so it is kept rare.
                let fault = if fault == Fault::Pause && rng.random_bool(0.7) { Fault::Kill } else { fault };
                *world.trap.lock() =
                    points.choose(rng).map(|&point| Trap { point, passes: rng.random_range(0..3), fault });
            }
        }
    }
}
