//! A simulated cluster, and the hand that crashes it.

use std::{
    cell::RefCell,
    ops::Range,
    rc::Rc,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use async_trait::async_trait;
use prost::Message;
use restripe_common::{Platform, Result, Safeguard};
use restripe_coordinator::{
    Level, Redb,
    engine::{Condition, Engine, Entry, Log, RawKey, Reply, Transaction, View},
    record,
};
use restripe_model::{Shard, encryption::Keyring};
use restripe_proto::v1;

use crate::{
    disk::Access,
    etcd::Connection,
    inspector::inspect,
    machine::{Fault, Machine, PAUSE, World},
    places, usage,
    user::{User, path_of},
};

pub const NODES: usize = 7;
pub const COORDINATOR: &str = "coordinator";
/// A machine on which an operator tries a restore.
pub const SPARE: &str = "spare";
const TICK: Duration = Duration::from_millis(10);

pub fn node(index: usize) -> String {
    format!("node-{index}")
}

pub fn keyring() -> Keyring {
    Keyring::parse(&"5a".repeat(32)).unwrap()
}

/// How often PostgreSQL restarts, with nothing lost.
const RESTART_INTERVAL: Duration = Duration::from_secs(23);

#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    /// Two coordinators on etcd, in place of one on redb.
    pub has_etcd: bool,
    /// That etcd behaves as PostgreSQL does.
    pub is_postgres: bool,
    /// etcd's commits time out from the start.
    pub is_flaky: bool,
    /// The nodes are dealt out over this many hosts, or else each has its own.
    pub hosts: usize,
    /// The hosts are dealt out over this many, if any.
    pub zones: usize,
    pub survive: Level,
    pub repair_after: Option<Duration>,
    pub scrub_every: Option<Duration>,
    pub compact_every: Option<Duration>,
    /// The coordinators seal the secrets of S3 keys.
    pub has_key_file: bool,
    /// For a broken build.
    pub without: &'static [Safeguard],
    pub deletes_before_the_swap: bool,
}

impl Setup {
    pub fn coordinators(&self) -> &'static [&'static str] {
        &[COORDINATOR, "coordinator-2"][..1 + usize::from(self.has_etcd)]
    }

    /// A number for a node's disk, host or zone. With no zones, all are in one.
    pub fn domain_of(&self, node: usize, level: Level) -> usize {
        let host = node.checked_rem(self.hosts).unwrap_or(node);
        [node, host, host.checked_rem(self.zones).unwrap_or(0)][level as usize]
    }

    /// The nodes that share that with it.
    pub fn sharing(self, node: usize, level: Level) -> Vec<usize> {
        (0..NODES).filter(|&other| self.domain_of(other, level) == self.domain_of(node, level)).collect()
    }

    pub fn addresses(&self) -> String {
        self.coordinators().iter().map(|name| format!("{name}:1,")).collect()
    }
}

pub enum Remedy {
    Restart(String),
    Release(String, String),
    Reconnect(String, String),
    MakeWritable(String),
    /// Mounts these nodes' disks over the folders that they run on, and a little later restarts them.
    Mount(Vec<String>),
    Reboot(String),
    CureEtcd,
}

pub struct Cluster {
    pub sim: turmoil::Sim<'static>,
    pub world: Arc<World>,
    pub names: Vec<String>,
    remedies: Vec<(Duration, Remedy)>,
    /// Inspections in a row at which the coordinator has claimed to survive too much.
    doubts: usize,
}

/// A broken build, which deletes the shards that a swap retires before it swaps.
struct HastyCatalog(Redb, Machine);

#[async_trait]
impl View for HastyCatalog {
    async fn revision(&self) -> Result<u64> {
        self.0.revision().await
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        self.0.range(keys, limit).await
    }
}

#[async_trait]
impl Engine for HastyCatalog {
    async fn send(&self, transaction: Transaction) -> Reply {
        let written = |prefix: &[u8]| {
            let mut writes = transaction.writes.iter().filter(|(key, _)| key.starts_with(prefix));
            writes.find_map(|(key, value)| Some(record::body(key, value.as_ref()?).unwrap().to_vec()))
        };
        if let (Some(trash), Some(_)) = (written(b"trash/"), written(b"group/")) {
            for shard in Shard::parse_all(&v1::Trash::decode(&trash[..]).unwrap().shards).unwrap() {
                self.1.world.drives.values().for_each(|drive| drive.lose(&path_of(&shard)));
            }
            // The nodes' answers take a while.
            tokio::time::sleep(4 * TICK).await;
        }
        self.0.send(transaction).await
    }

    async fn snapshot(&self) -> Result<Box<dyn View>> {
        self.0.snapshot().await
    }

    fn is_exclusive(&self) -> bool {
        true
    }

    fn log(&self) -> Option<&dyn Log> {
        self.0.log()
    }

    fn condition(&self) -> Condition {
        self.0.condition()
    }

    async fn tidy(&self) -> Result<()> {
        self.0.tidy().await
    }
}

fn open_catalog(machine: &Machine) -> Result<Arc<dyn Engine>> {
    let world = &machine.world;
    if world.setup.has_etcd && machine.name != SPARE {
        return Ok(Arc::new(Connection(machine.clone())));
    }
    let redb =
        Redb::with_storage(Arc::new(machine.clone()), Arc::new(world.drives[&machine.name].mount().catalog_file()))?;
    if machine.name == SPARE {
        return Ok(Arc::new(redb));
    }
    let engine: Arc<dyn Engine> = if world.setup.deletes_before_the_swap {
        Arc::new(HastyCatalog(redb, machine.clone()))
    } else {
        Arc::new(redb)
    };
    *world.redb.lock() = Some(Arc::downgrade(&engine));
    Ok(engine)
}

/// Started again when it fails to start, as a service manager would.
pub async fn coordinator(machine: Machine) -> turmoil::Result {
    while let Err(error) = run_coordinator(&machine).await {
        machine.note(format!("cannot start: {error}"));
        // A sync has failed while a new file was being made.
        let is_new = machine.name == SPARE || machine.world.model.lock().is_catalog_lost();
        if is_new && error.to_string().contains("Move it away") {
            machine.world.drives[&machine.name].erase();
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}

async fn run_coordinator(machine: &Machine) -> turmoil::Result {
    let Setup { repair_after, scrub_every, compact_every, survive, has_key_file, .. } = machine.world.setup;
    let keyring = if has_key_file { keyring() } else { Keyring::default() };
    let config = restripe_coordinator::Config {
        repair_after,
        scrub_every,
        compact_every,
        survive,
        keyring,
        ..Default::default()
    };
    let engine = open_catalog(machine)?;
    let listener = machine.listen("0.0.0.0:1").await?;
    let running = restripe_coordinator::start(machine.dialer(), engine, listener, config).await?;
    let monitor = Arc::new(running.monitor.clone());
    // On etcd, each coordinator hears of the other's groups only through its audits.
    if machine.name == COORDINATOR && !machine.world.setup.has_etcd {
        *machine.world.monitor.lock() = Arc::downgrade(&monitor);
    }
    std::future::pending().await
}

async fn storage_node(machine: Machine, index: usize) -> turmoil::Result {
    let setup = machine.world.setup;
    let name = |level: Level, count: usize| match count {
        0 => String::new(),
        _ => format!("{}-{}", level.name(), setup.domain_of(index, level)),
    };
    let (host, zone) = (name(Level::Host, setup.hosts), name(Level::Zone, setup.zones));
    let (advertise, coordinators) = (Some(format!("{}:1", machine.name)), machine.world.setup.addresses());
    let config = restripe_node::Config { advertise, coordinators, host, zone, ..Default::default() };
    let (disk, listener) = (Arc::new(machine.world.drives[&machine.name].mount()), machine.listen("0.0.0.0:1").await?);
    let _running = restripe_node::start(machine.dialer(), disk, listener, config).await?;
    std::future::pending().await
}

impl Cluster {
    pub fn new(seed: u64) -> Self {
        Self::with(seed, Setup::default())
    }

    pub fn with(seed: u64, setup: Setup) -> Self {
        let names: Vec<String> =
            (0..NODES).map(node).chain(setup.coordinators().iter().map(ToString::to_string)).collect();
        let world = Arc::new(World::new(seed, setup, &names));
        let mut sim = turmoil::Builder::new()
            .rng_seed(seed)
            .epoch(UNIX_EPOCH + Duration::from_secs(1_800_000_000))
            .tick_duration(TICK)
            .max_message_latency(4 * TICK)
            .tcp_capacity(1 << 16)
            .enable_random_order()
            .build();
        for (index, name) in names.iter().enumerate() {
            let machine = Machine { name: name.clone(), world: world.clone() };
            match name.starts_with(COORDINATOR) {
                true => sim.host(name.as_str(), move || coordinator(machine.clone())),
                false => sim.host(name.as_str(), move || storage_node(machine.clone(), index)),
            }
        }
        let mut cluster = Self { sim, world, names, remedies: Vec::new(), doubts: 0 };
        cluster.act(async |user| user.wait_for_calm().await.unwrap());
        cluster
    }

    /// Starts a user's process, which runs `program` again after each crash.
    pub fn spawn<F: Future<Output = ()> + 'static>(&mut self, program: impl Fn(User) -> F + 'static) -> String {
        let machine = Machine { name: format!("user-{}", self.names.len()), world: self.world.clone() };
        let (name, program) = (machine.name.clone(), Rc::new(program));
        self.names.push(name.clone());
        self.sim.host(name.as_str(), move || {
            let (machine, program) = (machine.clone(), program.clone());
            async move {
                program(User::new(machine)).await;
                Ok(())
            }
        });
        name
    }

    /// Runs `work` once, in a new process. None if that crashed.
    pub fn act<T: 'static>(&mut self, work: impl AsyncFnOnce(User) -> T + 'static) -> Option<T> {
        let shared = Rc::new((RefCell::new(Some(work)), RefCell::new(None)));
        let inner = shared.clone();
        let name = self.spawn(move |user| {
            let (work, inner) = (inner.0.take(), inner.clone());
            async move {
                if let Some(work) = work {
                    inner.1.replace(Some(work(user).await));
                }
            }
        });
        let deadline = self.sim.elapsed() + Duration::from_secs(900);
        while self.sim.is_host_running(name.as_str()) {
            assert!(self.sim.elapsed() < deadline, "{name} hangs");
            self.step();
        }
        self.sim.crash(name.as_str());
        shared.1.take()
    }

    pub fn later(&mut self, delay: Duration, remedy: Remedy) {
        self.remedies.push((self.sim.elapsed() + delay, remedy));
    }

    pub fn inflict(&mut self, name: &str, fault: Fault, outage: Duration) {
        self.world.note(format!("{:?} {name}: {fault:?} for {outage:?}", self.sim.elapsed()));
        if fault == Fault::EmptyCatalog {
            return self.lose_the_catalog();
        }
        if fault == Fault::LostCatalog {
            self.lose_the_catalog();
            return drop(self.recover_the_catalog());
        }
        for other in self.names.clone() {
            if fault == Fault::Pause && other != name {
                self.sim.hold(name, other.as_str());
                self.later(outage, Remedy::Release(name.to_owned(), other));
            } else if fault == Fault::Blackout || (fault != Fault::Pause && other == name) {
                match self.world.drives.get(&other) {
                    Some(drive) if fault == Fault::Kill => drive.unmount(),
                    Some(drive) => drive.cut_power(&mut self.world.rng.lock()),
                    None => {}
                }
                self.sim.crash(other.as_str());
                self.later(outage, Remedy::Restart(other));
            }
        }
    }

    /// Mounts a disk under a running node, which is restarted only later.
    pub fn put_disk_in(&mut self, name: String) {
        self.world.note(format!("{:?} {name}: a disk is mounted", self.sim.elapsed()));
        self.world.sabotaged.lock().extend(self.world.drives[&name].put_in());
        self.later(Duration::from_secs(2), Remedy::Reboot(name));
    }

    pub fn step(&mut self) {
        self.sim.step().unwrap();
        let sprung = std::mem::take(&mut *self.world.sprung.lock());
        for (name, fault) in sprung {
            self.inflict(&name, fault, if fault == Fault::Pause { PAUSE } else { Duration::from_secs(2) });
        }
        let now = self.sim.elapsed();
        self.world.etcd.lock().land_what_is_due(now);
        if self.world.setup.is_postgres && now.as_millis().is_multiple_of(RESTART_INTERVAL.as_millis()) {
            let store = self.world.etcd.lock().store.clone();
            self.world.etcd.lock().restart_with(store);
        }
        if now.as_millis().is_multiple_of(200) {
            self.world.judge(inspect(&self.world).and_then(|()| usage::check(&self.world)));
            // The coordinator learns that its own commit has landed a moment after it has.
            let claim = places::check_claim(&self.world);
            self.doubts = if claim.is_ok() { 0 } else { self.doubts + 1 };
            self.world.judge(if self.doubts < 3 { Ok(()) } else { claim });
        }
        for (_, remedy) in self.remedies.extract_if(.., |(due, _)| *due <= now).collect::<Vec<_>>() {
            match remedy {
                Remedy::MakeWritable(name) => self.world.drives[&name].set_access(Access::Writable),
                Remedy::Mount(names) => names.into_iter().for_each(|name| self.put_disk_in(name)),
                Remedy::Reboot(name) => self.inflict(&name, Fault::Kill, TICK),
                Remedy::CureEtcd => {
                    let etcd = &mut *self.world.etcd.lock();
                    (etcd.flakiness, etcd.is_full) = (0.0, false);
                }
                Remedy::Restart(name) if self.sim.is_host_running(name.as_str()) => {}
                Remedy::Restart(name) => self.sim.bounce(name),
                Remedy::Release(a, b) => self.sim.release(a, b),
                // A link may have been held as well as cut.
                Remedy::Reconnect(a, b) => {
                    self.sim.repair(a.as_str(), b.as_str());
                    self.sim.release(a, b);
                }
            }
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        (0..duration.div_duration_f64(TICK) as u64).for_each(|_| self.step());
    }

    /// Lets every fault run its course.
    pub fn heal(&mut self) {
        *self.world.trap.lock() = None;
        self.world.tampering.lock().1 = 0;
        self.world.etcd.lock().stalls_a_setting = false;
        self.world.drives.values().for_each(|drive| drive.fail_syncs(0));
        while !self.remedies.is_empty() || !self.world.etcd.lock().late.is_empty() {
            self.step();
        }
        self.run_for(Duration::from_secs(1));
    }
}
