//! What a simulated process takes from its machine, and the faults that lie in wait for it.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::{Arc, Weak},
    time::Duration,
};

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use restripe_common::{Listener, Platform, Safeguard, Socket};
use restripe_coordinator::engine::Engine;
use restripe_transfer::rpc::{Dialer, Security};
use turmoil::net::{TcpListener, TcpStream};

use crate::{
    cluster::{SPARE, Setup},
    disk::Drive,
    etcd::Etcd,
    model::Model,
    operator::Backup,
};

/// Longer than every lease.
pub const PAUSE: Duration = Duration::from_secs(45);
pub const PLANTED: &str = "a planted panic";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    PowerCut,
    /// Every machine at once.
    Blackout,
    Pause,
    /// Only the task that has reached the point waits.
    Delay,
    /// It panics, as with a bug.
    Panic,
    /// The coordinator's disk dies, and an operator recovers the catalog from the nodes.
    LostCatalog,
    /// An operator starts the coordinator on another empty folder.
    EmptyCatalog,
}

/// Springs on whichever process is the next to reach `point`, after `passes` have got by.
pub struct Trap {
    pub point: &'static str,
    pub passes: usize,
    pub fault: Fault,
}

/// An error is a broken promise.
pub type Verdict = Result<(), String>;

/// What all machines share.
pub struct World {
    pub setup: Setup,
    pub rng: Mutex<StdRng>,
    pub drives: BTreeMap<String, Drive>,
    /// The catalog is in one of these two.
    pub redb: Mutex<Option<Weak<dyn Engine>>>,
    pub etcd: Mutex<Etcd>,
    pub monitor: Mutex<Weak<restripe_coordinator::Monitor>>,
    pub backup: Mutex<Option<Backup>>,
    /// Shard files that the simulation has deleted.
    pub sabotaged: Mutex<BTreeSet<String>>,
    /// Shard files that a restored catalog names, and that may rightly have been replaced since its backup.
    pub outdated: Mutex<BTreeSet<String>>,
    /// Addresses at which new connections hang.
    pub silent: Mutex<BTreeSet<String>>,
    /// The first broken promise.
    pub complaint: Mutex<Option<String>>,
    /// How far each machine's clock is off, in milliseconds.
    pub clock_errors: Mutex<BTreeMap<String, i64>>,
    pub model: Mutex<Model>,
    pub journal: Mutex<Vec<String>>,
    pub trap: Mutex<Option<Trap>>,
    /// Traps that have sprung in this tick.
    pub sprung: Mutex<Vec<(String, Fault)>>,
    pub reached: Mutex<BTreeMap<&'static str, usize>>,
    /// How many more results to damage, on machines whose names start with this.
    pub tampering: Mutex<(&'static str, usize)>,
}

impl World {
    pub fn new(seed: u64, setup: Setup, names: &[String]) -> Self {
        Self {
            setup,
            rng: Mutex::new(StdRng::seed_from_u64(seed)),
            drives: names.iter().cloned().chain([SPARE.to_owned()]).map(|name| (name, Drive::default())).collect(),
            redb: Mutex::default(),
            etcd: Mutex::new(Etcd::new(setup.is_postgres)),
            monitor: Mutex::default(),
            backup: Mutex::default(),
            sabotaged: Mutex::default(),
            outdated: Mutex::default(),
            silent: Mutex::default(),
            complaint: Mutex::default(),
            clock_errors: Mutex::default(),
            model: Mutex::default(),
            journal: Mutex::default(),
            trap: Mutex::default(),
            sprung: Mutex::default(),
            reached: Mutex::default(),
            tampering: Mutex::default(),
        }
    }

    pub fn judge(&self, verdict: Verdict) {
        if let Err(complaint) = verdict {
            self.complaint.lock().get_or_insert_with(|| {
                self.note(format!("broken: {complaint}"));
                complaint
            });
        }
    }

    pub fn verdict(&self) -> Verdict {
        self.complaint.lock().clone().map_or(Ok(()), Err)
    }

    pub fn lose(&self, path: &str) {
        self.sabotaged.lock().insert(path.to_owned());
        self.drives.values().for_each(|drive| drive.lose(path));
    }

    pub fn note(&self, line: String) {
        self.journal.lock().push(line);
    }
}

#[derive(Clone)]
pub struct Machine {
    pub name: String,
    pub world: Arc<World>,
}

impl Machine {
    pub fn dialer(&self) -> Dialer {
        Dialer::new(Arc::new(self.clone()), Security::default())
    }

    pub fn note(&self, what: String) {
        self.world.note(format!("{:?} {}: {what}", turmoil::sim_elapsed().unwrap(), self.name));
    }
}

#[async_trait]
impl Platform for Machine {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        if self.world.silent.lock().contains(address) {
            return std::future::pending().await;
        }
        Ok(Box::new(TcpStream::connect(address).await?))
    }

    async fn listen(&self, address: &str) -> io::Result<Listener> {
        let listener = TcpListener::bind(address.parse::<std::net::SocketAddr>().unwrap()).await?;
        let address = listener.local_addr()?;
        let sockets = futures::stream::unfold(listener, async |listener| {
            let (socket, peer) = listener.accept().await.unwrap();
            Some(((Box::new(socket) as Box<dyn Socket>, peer), listener))
        });
        Ok(Listener { address, sockets: sockets.boxed() })
    }

    fn now_ms(&self) -> u64 {
        let error_ms = self.world.clock_errors.lock().get(&self.name).copied().unwrap_or(0);
        turmoil::since_epoch().map_or(0, |since| (since.as_millis() as u64).saturating_add_signed(error_ms))
    }

    fn random(&self) -> u128 {
        self.world.rng.lock().random()
    }

    fn has_threads(&self) -> bool {
        false
    }

    async fn failpoint(&self, point: &'static str) {
        *self.world.reached.lock().entry(point).or_default() += 1;
        let is_due = |trap: &mut Trap| {
            self.name != SPARE
                && trap.point == point
                && trap.passes.checked_sub(1).map(|fewer| trap.passes = fewer).is_none()
        };
        let Some(Trap { fault, .. }) = self.world.trap.lock().take_if(is_due) else { return };
        self.note(format!("{fault:?} at {point}"));
        assert!(fault != Fault::Panic, "{PLANTED}");
        self.world.sprung.lock().extend((fault != Fault::Delay).then(|| (self.name.clone(), fault)));
        tokio::time::sleep(PAUSE).await;
    }

    fn note_panic(&self, message: &str) {
        self.world.judge(if message == PLANTED {
            Ok(())
        } else {
            Err(format!("{} has panicked: {message}", self.name))
        });
    }

    fn has_safeguard(&self, safeguard: Safeguard) -> bool {
        !self.world.setup.without.contains(&safeguard)
    }

    fn tamper(&self, result: &mut [u8]) {
        let (prefix, count) = &mut *self.world.tampering.lock();
        if *count > 0 && self.name.starts_with(*prefix) {
            *count -= 1;
            result[result.len() / 2] ^= 1;
        }
    }
}
