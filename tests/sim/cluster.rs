//! A simulated cluster, and the hand that crashes it.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    ops::Range,
    rc::Rc,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use async_trait::async_trait;
use parking_lot::Mutex;
use prost::Message;
use rand::{SeedableRng, rngs::StdRng};
use restripe_coordinator::{
    Redb,
    engine::{Engine, Entry, Key, Transaction, View},
};
use restripe_proto::{Host, Result, v1};
use restripe_transfer::Shard;

use crate::{
    disk::Drive,
    inspector::inspect,
    machine::{Fault, Machine, PAUSE, World},
    user::{User, Verdict, path_of},
};

pub const NODES: usize = 7;
pub const COORDINATOR: &str = "coordinator";
const TICK: Duration = Duration::from_millis(10);

pub fn node(index: usize) -> String {
    format!("node-{index}")
}

pub enum Remedy {
    Restart(String),
    Release(String, String),
    Reconnect(String, String),
}

pub struct Cluster {
    pub sim: turmoil::Sim<'static>,
    pub world: Arc<World>,
    pub names: Vec<String>,
    /// The first loss that the inspector saw.
    pub verdict: Verdict,
    remedies: Vec<(Duration, Remedy)>,
}

/// A broken build, which deletes the shards that a swap retires before it swaps.
struct HastyCatalog(Redb, Machine);

#[async_trait]
impl View for HastyCatalog {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<Entry>> {
        self.0.range(keys, limit).await
    }
}

#[async_trait]
impl Engine for HastyCatalog {
    async fn commit(&self, transaction: Transaction) -> Result<Option<u64>> {
        let written = |prefix: &[u8]| {
            transaction.writes.iter().filter(|(key, _)| key.starts_with(prefix)).find_map(|(_, value)| value.clone())
        };
        if let (Some(trash), Some(_)) = (written(b"trash/"), written(b"group/")) {
            for shard in Shard::parse_all(&v1::Trash::decode(&trash[1..]).unwrap().shards)? {
                self.1.world.drives.values().for_each(|drive| drive.lose(&path_of(&shard)));
            }
            // The nodes' answers take a while.
            tokio::time::sleep(4 * TICK).await;
        }
        self.0.commit(transaction).await
    }

    async fn revision(&self) -> Result<u64> {
        self.0.revision().await
    }

    async fn snapshot(&self) -> Result<Box<dyn View>> {
        self.0.snapshot().await
    }

    fn is_exclusive(&self) -> bool {
        true
    }
}

async fn coordinator(machine: Machine, config: restripe_coordinator::Config, is_hasty: bool) -> turmoil::Result {
    let file = machine.world.drives[COORDINATOR].mount().only_file();
    let redb = Redb::with_database(Arc::new(machine.clone()), redb::Database::builder().create_with_backend(file)?)?;
    let engine: Arc<dyn Engine> = if is_hasty { Arc::new(HastyCatalog(redb, machine.clone())) } else { Arc::new(redb) };
    *machine.world.catalog.lock() = Some(Arc::downgrade(&engine));
    let listener = machine.listen("0.0.0.0:1").await?;
    let _running = restripe_coordinator::start(machine.dialer(), engine, listener, config).await?;
    std::future::pending().await
}

async fn storage_node(machine: Machine) -> turmoil::Result {
    let (advertise, coordinators) = (Some(format!("{}:1", machine.name)), format!("{COORDINATOR}:1"));
    let config = restripe_node::Config { advertise, coordinators, ..Default::default() };
    let (disk, listener) = (Arc::new(machine.world.drives[&machine.name].mount()), machine.listen("0.0.0.0:1").await?);
    let _running = restripe_node::start(machine.dialer(), disk, listener, config).await?;
    std::future::pending().await
}

impl Cluster {
    pub fn new(seed: u64) -> Self {
        Self::with(seed, None, false)
    }

    pub fn with(seed: u64, repair_after: Option<Duration>, deletes_before_the_swap: bool) -> Self {
        let names: Vec<String> = (0..NODES).map(node).chain([COORDINATOR.to_owned()]).collect();
        let world = Arc::new(World {
            rng: Mutex::new(StdRng::seed_from_u64(seed)),
            drives: names.iter().map(|name| (name.clone(), Drive::default())).collect::<BTreeMap<_, _>>(),
            catalog: Mutex::default(),
            sabotaged: Mutex::default(),
            model: Mutex::default(),
            journal: Mutex::default(),
            trap: Mutex::default(),
            sprung: Mutex::default(),
            reached: Mutex::default(),
            tampering: Mutex::default(),
        });
        let mut sim = turmoil::Builder::new()
            .rng_seed(seed)
            .epoch(UNIX_EPOCH + Duration::from_secs(1_800_000_000))
            .tick_duration(TICK)
            .max_message_latency(4 * TICK)
            .tcp_capacity(1 << 16)
            .enable_random_order()
            .build();
        for name in &names {
            let machine = Machine { name: name.clone(), world: world.clone() };
            let config = restripe_coordinator::Config { repair_after, scrub_every: None, ..Default::default() };
            match name == COORDINATOR {
                true => sim.host(name.as_str(), move || coordinator(machine.clone(), config, deletes_before_the_swap)),
                false => sim.host(name.as_str(), move || storage_node(machine.clone())),
            }
        }
        let mut cluster = Self { sim, world, names, verdict: Ok(()), remedies: Vec::new() };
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

    pub fn step(&mut self) {
        self.sim.step().unwrap();
        let sprung = std::mem::take(&mut *self.world.sprung.lock());
        for (name, fault) in sprung {
            self.inflict(&name, fault, if fault == Fault::Pause { PAUSE } else { Duration::from_secs(2) });
        }
        let now = self.sim.elapsed();
        if self.verdict.is_ok() && now.as_millis().is_multiple_of(200) {
            self.verdict = inspect(&self.world);
        }
        for (_, remedy) in self.remedies.extract_if(.., |(due, _)| *due <= now) {
            match remedy {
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
        while !self.remedies.is_empty() {
            self.step();
        }
        self.run_for(Duration::from_secs(1));
    }
}
