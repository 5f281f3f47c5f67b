//! A shared catalog that does what etcd may: a commit that times out lands later, twice or never.
//!
//! It also stands for PostgreSQL, which has no head record, and ends the epoch whenever its server restarts.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use rand::Rng;
use restripe_common::{Error, Result};
use restripe_coordinator::{
    after_restart,
    engine::{Condition, Engine, Entry, Expect, RawKey, Reply, Transaction, View, only},
};
use tokio::time::sleep;

use crate::machine::{Fault, Machine, PAUSE};

const FULL: &str = "etcd is at its quota";

/// The data at one revision. A copy is cheap.
#[derive(Clone, Default)]
pub struct Store {
    entries: Arc<BTreeMap<RawKey, (u64, Vec<u8>)>>,
    pub revision: u64,
    pub is_postgres: bool,
}

impl Store {
    pub fn entries(&self, keys: Range<RawKey>, limit: usize) -> Vec<Entry> {
        let entry = |(key, (revision, value)): (&RawKey, &(u64, Vec<u8>))| Entry {
            key: key.clone(),
            value: value.clone(),
            revision: *revision,
        };
        self.entries.range(keys).take(limit).map(entry).collect()
    }

    /// As rot does, with no new revision.
    pub fn rename(&mut self, from: &[u8], to: RawKey) {
        let entries = Arc::make_mut(&mut self.entries);
        let entry = entries.remove(from).unwrap();
        entries.insert(to, entry);
    }

    /// What the first coordinator to find a restarted server, or a promoted standby, does to it.
    fn restart(&mut self) {
        let cluster = self.entries(only(b"cluster".to_vec()), 1).pop();
        let value = cluster.and_then(|entry| after_restart(&entry, self.revision));
        self.revision += 1 << 32;
        Arc::make_mut(&mut self.entries).extend(value.map(|value| (b"cluster".to_vec(), (self.revision, value))));
    }

    pub fn apply(&mut self, transaction: &Transaction) -> Reply {
        let holds = |(key, expect): &(RawKey, Expect)| {
            let found = self.entries.get(key).map(|(revision, _)| *revision);
            *expect == found.map_or(Expect::Absent, Expect::At) || (*expect == Expect::Present && found.is_some())
        };
        if !transaction.expectations.iter().all(holds) {
            return Reply::Unmet;
        }
        self.revision += 1;
        for (key, value) in transaction.writes.clone() {
            match value {
                Some(value) => Arc::make_mut(&mut self.entries).insert(key, (self.revision, value)),
                None => Arc::make_mut(&mut self.entries).remove(&key),
            };
        }
        Reply::Applied(self.revision)
    }
}

#[async_trait]
impl View for Store {
    async fn revision(&self) -> Result<u64> {
        Ok(self.revision)
    }

    fn shares_revisions(&self) -> bool {
        !self.is_postgres
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.entries(keys, limit))
    }
}

#[derive(Default)]
pub struct Etcd {
    pub store: Store,
    /// The chance that a commit meets a member that hangs.
    pub flakiness: f64,
    pub is_full: bool,
    /// Copies of transactions that such members hold, and when each lands.
    pub late: Vec<(Duration, Transaction)>,
    /// An earlier copy, to which it goes back just before an object's record is next written.
    pub rollback: Option<Store>,
    /// The coordinator that next writes a bucket, a key or a rule is paused, with that write on its way.
    pub stalls_a_setting: bool,
    /// A standby that lacks only the next write of an object's record takes over, just after that has been answered.
    pub loses_a_commit: bool,
    restarts: u64,
}

impl Etcd {
    pub fn new(is_postgres: bool) -> Self {
        Self { store: Store { is_postgres, ..Store::default() }, ..Self::default() }
    }

    /// The server restarts with `store`, or another takes over with it.
    pub fn restart_with(&mut self, store: Store) {
        self.store = store;
        if self.store.is_postgres {
            self.store.restart();
            self.restarts += 1;
        }
    }

    pub fn land_what_is_due(&mut self, now: Duration) {
        self.late.extract_if(.., |(due, _)| *due <= now).for_each(|(_, copy)| _ = self.store.apply(&copy));
    }
}

/// One coordinator's connection.
pub struct Connection(pub Machine);

impl Connection {
    fn draw(&self, range: Range<u64>) -> u64 {
        self.0.world.rng.lock().random_range(range)
    }

    /// Mostly none, which keeps the simulation quick, and now and then long enough for the other coordinator to act.
    async fn delay(&self) {
        if self.draw(0..8) == 0 {
            sleep(Duration::from_millis(self.draw(0..30))).await;
        }
    }

    fn store(&self) -> Store {
        self.0.world.etcd.lock().store.clone()
    }
}

#[async_trait]
impl View for Connection {
    async fn revision(&self) -> Result<u64> {
        Ok(self.store().revision)
    }

    fn shares_revisions(&self) -> bool {
        !self.store().is_postgres
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        let entries = self.store().entries(keys, limit);
        self.delay().await;
        Ok(entries)
    }
}

#[async_trait]
impl Engine for Connection {
    async fn send(&self, transaction: Transaction) -> Reply {
        self.delay().await;
        let (etcd, timed_out) = (&self.0.world.etcd, Reply::Unknown(Error::unreachable("etcd timed out")));
        if etcd.lock().is_full && transaction.writes.values().any(Option::is_some) {
            return Reply::Unknown(Error::full(FULL));
        }
        if transaction.writes.keys().any(|key| key.starts_with(b"object/")) {
            let etcd = &mut *etcd.lock();
            etcd.store = etcd.rollback.take().unwrap_or(etcd.store.clone());
            if std::mem::take(&mut etcd.loses_a_commit) {
                let (standby, reply) = (etcd.store.clone(), etcd.store.apply(&transaction));
                etcd.restart_with(standby);
                return reply;
            }
        }
        let is_setting = |key: &RawKey| key.starts_with(b"s3/") || key.starts_with(b"rules/");
        if transaction.writes.iter().any(|(key, value)| is_setting(key) && value.is_some())
            && std::mem::take(&mut etcd.lock().stalls_a_setting)
        {
            self.0.world.sprung.lock().push((self.0.name.clone(), Fault::Pause));
            etcd.lock().late.push((turmoil::sim_elapsed().unwrap() + PAUSE / 2, transaction));
            sleep(PAUSE).await;
            return timed_out;
        }
        let flakiness = etcd.lock().flakiness;
        if self.0.world.rng.lock().random_bool(flakiness) {
            match self.draw(0..4) {
                0 => {}
                1 => _ = etcd.lock().store.apply(&transaction),
                _ => {
                    let due = turmoil::sim_elapsed().unwrap() + Duration::from_millis(self.draw(0..15_000));
                    etcd.lock().late.push((due, transaction.clone()));
                }
            }
            sleep(Duration::from_millis(self.draw(0..1000))).await;
            // Otherwise it is sent again, to another member.
            if self.draw(0..3) == 0 {
                return timed_out;
            }
        }
        let reply = etcd.lock().store.apply(&transaction);
        self.delay().await;
        reply
    }

    async fn snapshot(&self) -> Result<Box<dyn View>> {
        Ok(Box::new(self.store()))
    }

    fn is_exclusive(&self) -> bool {
        false
    }

    fn term(&self) -> u64 {
        1 + self.0.world.etcd.lock().restarts
    }

    fn condition(&self) -> Condition {
        if self.0.world.etcd.lock().is_full { Condition::Unwritable(FULL.to_owned()) } else { Condition::Sound }
    }

    async fn tidy(&self) -> Result<()> {
        Ok(())
    }
}
