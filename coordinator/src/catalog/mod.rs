//! The catalog: every record of the cluster, typed and checksummed, in a transactional key-value store.
//!
//! Nothing here takes a lock. A change reads some records, and commits a transaction that expects them to be as they
//! were read. Deleting `films/one`, say, is one transaction:
//!
//! ```text
//! expect  object/films/one is at revision 41
//! delete  object/films/one
//! delete  content/c7, which it pointed to
//! put     trash/<new id> = c7
//! ```
//!
//! If a put overwrote the key meanwhile, the transaction is rejected whole, and the caller reads again. That is why any
//! number of coordinators can share one catalog, and why one that is killed leaves nothing half done.
//!
//! A read of one record fails if that is damaged. A scan passes over damaged records, so that one of them holds up no
//! other object, and the audit reports them.
//!
//! [`Catalog`] reads and commits, and knows whether it may ([`standing`], [`cluster`], [`calls`]). What the records mean
//! to each other is in plain functions, in [`versions`], [`contents`], [`members`], [`usage`] and [`codes`].

mod calls;
pub mod census;
pub mod clock;
mod cluster;
pub mod codes;
pub mod contents;
mod copied;
pub mod engine;
mod etcd;
mod idleness;
pub mod key;
pub mod keys;
mod lanes;
pub mod loader;
pub mod members;
pub mod migration;
mod postgres;
pub mod record;
mod redb;
pub mod referrers;
pub mod scan;
mod schema;
mod standing;
mod transaction;
pub mod usage;
pub mod versions;

use std::{
    collections::BTreeSet,
    num::NonZero,
    ops::Range,
    sync::{Arc, OnceLock, atomic::AtomicU64},
};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::Code;
use restripe_common::{Error, Platform, Result, Safeguard};
use restripe_model::{CodeId, RecordId, limits};
use restripe_replication::{Access, Trust};
use tokio::sync::watch;

pub use self::{
    calls::{Call, CallName, RECEIPT_LIFETIME},
    census::{Census, PackUsage, weight},
    cluster::{after_restart, cluster_in, last_change_in},
    codes::code_id,
    contents::{Coverage, Located},
    engine::{Entry, RawKey, Transaction},
    etcd::Etcd,
    idleness::Idleness,
    key::{Key, KeyRange},
    loader::Loader,
    members::{Members, RollCall},
    postgres::{Postgres, PostgresUrl},
    record::Stored,
    redb::{Redb, Storage},
    schema::{ClusterRecord, Disposal, Intent, NodeRecord, Phase, Record, Trash},
    standing::{LOST, Source, spelled},
};
use self::{
    copied::Copied,
    engine::{Condition, Engine, Reply, View, Writes},
    lanes::Lanes,
    transaction::Outcome,
};

/// A first try can only be spoilt by a lane from before a rollback.
const MAX_TRIES: usize = 3;
const CACHED_CODES: NonZero<usize> = NonZero::new(256).unwrap();

/// Is told what each transaction has written to groups and contents.
type Observer = Box<dyn Fn(&Writes) + Send + Sync>;

/// A change that has been applied.
pub struct Committed {
    pub revision: u64,
    pub trash: Vec<Stored<Trash>>,
}

pub struct Catalog {
    pub platform: Arc<dyn Platform>,
    engine: Arc<dyn Engine>,
    /// None where no transaction can land late.
    lanes: Option<Lanes>,
    /// A code is named by its hash, so these cannot go stale. But a rollback may have taken them out of the catalog.
    codes: Mutex<LruCache<CodeId, Code>>,
    copied: Copied,
    /// That of this coordinator.
    run: RecordId,
    trust: watch::Sender<Trust>,
    seen: Mutex<Seen>,
    /// The latest of the engine's terms in which the catalog has been served.
    vetted: AtomicU64,
    closing: tokio::sync::Mutex<()>,
    observer: OnceLock<Observer>,
    /// The buckets whose [`usage`] this coordinator is to fold.
    unfolded: Mutex<BTreeSet<String>>,
}

#[derive(Default)]
struct Seen {
    /// The highest revision that the engine has given. A lower one shows that it has gone back.
    highest: u64,
    /// The revisions of the cluster's record and of the catalog, at the latest reading of that record.
    observed: (u64, u64),
    /// The engine's term that these two are of.
    term: u64,
}

impl Catalog {
    pub fn new(platform: Arc<dyn Platform>, engine: Arc<dyn Engine>, run: RecordId) -> Self {
        let needs_lanes = !engine.is_exclusive() && platform.has_safeguard(Safeguard::CommitOnce);
        let lanes = needs_lanes.then(|| Lanes::new(platform.clone(), engine.clone()));
        Self {
            platform,
            engine,
            lanes,
            codes: Mutex::new(LruCache::new(CACHED_CODES)),
            copied: Copied::default(),
            run,
            trust: Default::default(),
            seen: Mutex::default(),
            // The first is vetted as the coordinator starts.
            vetted: AtomicU64::new(1),
            closing: Default::default(),
            observer: OnceLock::new(),
            unfolded: Default::default(),
        }
    }

    /// It hears only of this coordinator's transactions, and only of those that are known to have applied.
    pub fn observe_groups(&self, observer: Observer) {
        self.observer.get_or_init(|| observer);
    }

    pub fn engine(&self) -> &Arc<dyn Engine> {
        &self.engine
    }

    pub fn condition(&self) -> Condition {
        self.engine.condition()
    }

    pub fn copied(&self) -> &Copied {
        &self.copied
    }

    /// An entry, sound or not.
    pub async fn entry(&self, key: &[u8]) -> Result<Option<Entry>> {
        scan::entry(&*self.engine, key).await
    }

    pub async fn get<T: Record>(&self, key: &Key<T>) -> Result<Option<Stored<T>>> {
        scan::get(&*self.engine, key).await
    }

    /// What is under each of `keys`. A damaged record is an error in its own place only.
    pub async fn get_each<T: Record>(
        &self,
        keys: impl IntoIterator<Item = Key<T>>,
    ) -> Result<Vec<Result<Option<Stored<T>>>>> {
        scan::get_each(&*self.engine, keys).await
    }

    /// For reads that have to agree with each other. It should not be kept for long.
    pub async fn snapshot(&self) -> Result<Arc<dyn View>> {
        self.engine.snapshot().await.map(Arc::from)
    }

    pub async fn revision_of(&self, key: &[u8]) -> Result<Option<u64>> {
        Ok(self.entry(key).await?.map(|entry| entry.revision))
    }

    /// For a record that can be made anew: its revision if it is there, and its value if it is also sound.
    pub async fn get_replaceable<T: Record>(&self, key: &Key<T>) -> Result<(Option<u64>, Option<T>)> {
        let Some(entry) = self.entry(key).await? else { return Ok((None, None)) };
        Ok((Some(entry.revision), Stored::parse(&entry).ok().map(|stored| stored.value)))
    }

    /// The first entries in `range`, sound or not.
    pub async fn entries(&self, range: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        if range.is_empty() { Ok(Vec::new()) } else { self.engine.range(range, limit).await }
    }

    /// All the entries in `range`, sound or not.
    pub fn pages(&self, range: Range<RawKey>) -> BoxStream<'static, Result<Vec<Entry>>> {
        scan::pages(self.engine.clone(), range)
    }

    /// The first records in `range`. Fails if one is damaged.
    pub async fn page<T: Record>(&self, range: KeyRange<T>, limit: usize) -> Result<Vec<Stored<T>>> {
        self.entries(range.raw, limit).await?.iter().map(Stored::parse).collect()
    }

    pub async fn holds_any<T>(&self, range: KeyRange<T>) -> Result<bool> {
        Ok(!self.entries(range.raw, 1).await?.is_empty())
    }

    /// The sound records in `range`. Not a snapshot: each page is as new as its reading.
    pub fn scan<T: Record>(&self, range: KeyRange<T>) -> BoxStream<'static, Result<Stored<T>>> {
        scan::records(self.engine.clone(), range)
    }

    /// The entries that fail their check. This walks the whole catalog.
    pub fn damaged_entries(&self) -> BoxStream<'static, Result<Entry>> {
        let damaged =
            |page: Vec<Entry>| stream::iter(page.into_iter().filter(|entry| record::check(entry).is_err()).map(Ok));
        self.pages(key::under(b"")).map_ok(damaged).try_flatten().boxed()
    }

    /// The sound records of a table that only ever has few.
    pub async fn all<T: Record>(&self, table: key::Table<T>) -> Result<Vec<Stored<T>>> {
        self.scan(table.all()).try_collect().await
    }

    /// Adds `trash` to a change. Also returns the keys that it gets.
    pub fn with_trash(&self, change: Transaction, trash: &[Trash]) -> (Transaction, Vec<Key<Trash>>) {
        let keys: Vec<Key<Trash>> = trash.iter().map(|_| keys::TRASH.key(RecordId::random(&*self.platform))).collect();
        (keys.iter().zip(trash).fold(change, |change, (key, value)| change.put(key, value)), keys)
    }

    /// Commits `change` together with the trash that it leaves. None if the change was rejected.
    pub async fn commit_with_trash(&self, change: Transaction, trash: Vec<Trash>) -> Result<Option<Committed>> {
        let (change, keys) = self.with_trash(change, &trash);
        let Some(revision) = self.commit(change).await?.revision() else { return Ok(None) };
        let trash = keys.into_iter().zip(trash).map(|(key, value)| Stored { key, revision, value }).collect();
        Ok(Some(Committed { revision, trash }))
    }

    /// Applies a transaction at most once, if the catalog's standing allows it.
    ///
    /// After an error it may have applied, or may still, as if this coordinator had been paused. So an error is never
    /// a reason to undo anything, and each transaction must expect all that makes it right.
    pub async fn commit(&self, transaction: Transaction) -> Result<Outcome> {
        if !self.trust.borrow().has_begun {
            self.close_epoch().await?;
        }
        self.check(Access::Record)?;
        self.commit_for_call(transaction).await
    }

    /// The same in any standing, for the work that changes the standing.
    pub async fn commit_ungated(&self, transaction: Transaction) -> Result<Outcome> {
        assert!(!transaction.expectations.is_empty(), "a transaction that expects nothing could undo a later one");
        let operations = transaction.writes.len().max(transaction.expectations.len());
        limits::at_most("the number of records in a catalog transaction", operations, Transaction::MAX_OPERATIONS)?;
        limits::at_most("the size of a catalog transaction", transaction.size_bytes(), Transaction::MAX_BYTES)?;
        let before = self.before_request();
        let observed =
            transaction.writes.iter().filter(|(key, _)| keys::GROUPS.holds(key) || keys::CONTENTS.holds(key));
        let observed = Writes::from_iter(observed.map(|(key, value)| (key.clone(), value.clone())));
        let outcome = match &self.lanes {
            Some(lanes) => self.commit_through(lanes, transaction).await?,
            None => match self.engine.send(transaction).await {
                Reply::Applied(revision) => Outcome::Applied(revision),
                Reply::Unmet => Outcome::Rejected,
                Reply::Unknown(cause) => return Err(cause),
            },
        };
        outcome.revision().inspect(|&revision| self.note_revision(before, revision));
        if let Some(observer) = self.observer.get().filter(|_| outcome.is_applied()) {
            observer(&observed);
        }
        Ok(outcome)
    }

    async fn commit_through(&self, lanes: &Lanes, transaction: Transaction) -> Result<Outcome> {
        for _ in 0..MAX_TRIES {
            if let Some(outcome) = lanes.commit(transaction.clone()).await? {
                return Ok(outcome);
            }
            // A rollback has to be noticed before the next write, which would hide it.
            self.refresh().await.ok();
        }
        Err(Error::unreachable("the catalog keeps losing writes"))
    }

    /// Fails if no more data should be stored.
    pub async fn check_room(&self) -> Result<()> {
        if self.condition().check_room().is_err() {
            // Room may have been made a moment ago.
            self.engine.tidy().await?;
        }
        self.condition().check_room()
    }

    /// To be called about once a second.
    pub async fn tidy(&self) -> Result<()> {
        if let Some(lanes) = &self.lanes {
            lanes.tidy().await?;
        }
        self.engine.tidy().await
    }

    pub async fn close_abandoned_lanes(&self) -> Result<()> {
        let Some(lanes) = &self.lanes else { return Ok(()) };
        lanes.close_abandoned(self.all(keys::LANES).await?).await
    }
}
