//! Deals out the faults of a storm.

use std::time::Duration;

use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use restripe_coordinator::Level;

use crate::{
    cluster::{COORDINATOR, Cluster, NODES, Remedy, node},
    disk::Access,
    machine::{Fault, Trap},
    operator::EtcdCopy,
    user::{ensure, small_keys},
    verification::BAD_NODE,
};

const STORM: Duration = Duration::from_secs(40);
const DAY_MS: i64 = 24 * 3600 * 1000;

/// Each of these uses up what a stripe with one parity can bear, or calls for an operator, so a seed has only one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ordeal {
    /// One node loses files, flips bits, and may have its disk replaced.
    BadDisk,
    /// Up to three nodes run for a while with their disks not mounted.
    BareMounts,
    /// The catalog is lost and restored from a backup, or etcd is rolled back.
    OldCatalog,
    /// One node's copies rot, the catalog's disk is lost, and the nodes give the catalog back.
    LostCatalog,
    /// The same, with a coordinator that first starts up to three times from an old copy of its folder.
    RevertedFolder,
    /// A bit flips in the name of a record.
    RottenName,
    /// A backup is restored on a spare machine.
    Drill,
}

impl Ordeal {
    /// Whether some keys have to be left as they were first written, so that there is something to insist on.
    pub fn spares_keys(self) -> bool {
        matches!(self, Self::OldCatalog | Self::RottenName)
    }
}

pub struct Hand {
    pub cluster: Cluster,
    /// And the operators that it has called in.
    pub users: Vec<String>,
    rng: StdRng,
    ordeal: Ordeal,
    /// Earlier states of the catalog, to go back to.
    etcd_copy: Option<EtcdCopy>,
    image: Vec<u8>,
    /// The one node whose copies of the catalog rot.
    rotting: Option<String>,
}

impl Hand {
    pub fn new(cluster: Cluster, users: Vec<String>, rng: StdRng, ordeal: Ordeal) -> Self {
        let (etcd_copy, image) = (Some(cluster.copy_etcd()), cluster.world.drives[COORDINATOR].image());
        Self { cluster, users, rng, ordeal, etcd_copy, image, rotting: None }
    }

    pub fn rage(&mut self) {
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
                    Some(copy) => {
                        cluster.roll_etcd_back(copy);
                        self.users.push(cluster.keep_the_catalog());
                    }
                    None => self.users.push(cluster.restore_the_backup()),
                }
            }
            Ordeal::RevertedFolder => {
                for _ in 0..rng.random_range(1..=3) {
                    cluster.revert_the_folder(&self.image);
                    cluster.run_for(Duration::from_millis(rng.random_range(200..5000)));
                }
                self.users.push(cluster.recover_the_catalog());
            }
            Ordeal::RottenName => {
                // Its neighbours are deleted and moved, so its pack will soon look empty.
                let mut keys = [small_keys(0..5), vec!["k0".to_owned(), "k1".to_owned()]].concat();
                keys.retain(|key| cluster.world.model.lock().keys().contains(key));
                cluster.rot_a_name(keys.choose(rng).unwrap(), rng);
            }
            Ordeal::Drill => {
                let is_calm = rng.random_bool(0.4);
                if is_calm {
                    cluster.heal();
                    cluster.act(async |user| user.wait_for_calm().await.ok());
                }
                let has_worked = cluster.drill();
                cluster.world.judge(ensure(!(has_worked && is_calm), "the live catalog is lost to a drill".to_owned()));
                self.users.push(cluster.keep_the_catalog());
            }
        }
    }

    fn rot_a_copy(&mut self) {
        let drives = &self.cluster.world.drives;
        let holder = || (0..NODES).map(node).find(|name| !drives[name].copies().is_empty());
        self.rotting = self.rotting.take().or_else(holder);
        if let Some(name) = &self.rotting
            && let Some(path) = drives[name].copies().choose(&mut self.rng)
        {
            self.cluster.world.note(format!("{:?} {name}: a bit flips in {path}", self.cluster.sim.elapsed()));
            drives[name].flip_a_bit(path, &mut self.rng);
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
        match rng.random_range(0..41) {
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
            10..13 => {
                self.etcd_copy = self.etcd_copy.take().map(|_| cluster.copy_etcd());
                self.image = world.drives[COORDINATOR].image();
            }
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
            30..33 if self.ordeal != Ordeal::BareMounts => self.rot_a_copy(),
            33..36 if world.drives.contains_key(&victim) => {
                world.note(format!("{now:?} {victim}: syncs fail"));
                world.drives[&victim].fail_syncs(rng.random_range(1..=3));
            }
            36 => {
                let count = *[NODES, NODES, 3].choose(rng).unwrap();
                note(format!("other files fill the disks of {count} nodes"));
                for name in (0..count).map(node) {
                    world.drives[&name].fill();
                    cluster.later(outage, Remedy::MakeWritable(name));
                }
            }
            37 if world.setup.zones + world.setup.hosts > 0 => {
                let level = if world.setup.zones > 0 && rng.random() { Level::Zone } else { Level::Host };
                let together = world.setup.sharing(rng.random_range(0..NODES), level);
                together.into_iter().for_each(|index| cluster.inflict(&node(index), fault, outage));
            }
            38..41 if world.setup.has_etcd => world.etcd.lock().stalls_a_setting = true,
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
