//! The catalog in one file, for one coordinator.

use std::{fs, ops::Range, os::unix::fs::DirBuilderExt, path::Path, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use redb::{Database, DatabaseError, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition};
use restripe_proto::{Error, Host, Result, blocking};
use tokio::sync::oneshot;

use super::engine::{Engine, Entry, Expect, Key, Transaction, View};

const ENTRIES: TableDefinition<&[u8], (u64, &[u8])> = TableDefinition::new("entries");
const REVISION: TableDefinition<(), u64> = TableDefinition::new("revision");
const CACHE_BYTES: usize = 32 << 20;

type Waiting = (Transaction, oneshot::Sender<Result<Option<u64>>>);

pub struct Redb {
    host: Arc<dyn Host>,
    shared: Arc<Shared>,
}

struct Shared {
    database: Database,
    /// Transactions that arrive during one sync share the next.
    waiting: Mutex<Vec<Waiting>>,
    writer: Mutex<()>,
}

fn failed(error: impl Into<redb::Error>) -> Error {
    Error::other(format!("the catalog failed: {}", error.into()))
}

impl Redb {
    pub fn open(host: Arc<dyn Host>, folder: &Path) -> Result<Self> {
        let unusable = |error: &dyn std::fmt::Display| {
            Error::refused(format!("cannot use the catalog in {}: {error}", folder.display()))
        };
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| unusable(&error))?;
        let database =
            Database::builder().set_cache_size(CACHE_BYTES).create(folder.join("catalog.redb")).map_err(|error| {
                match error {
                    DatabaseError::DatabaseAlreadyOpen => unusable(&"another coordinator has it open"),
                    error => unusable(&error),
                }
            })?;
        fs::File::open(folder)?.sync_all()?;
        if let Ok(parent) = fs::File::open(folder.join("..")) {
            parent.sync_all().ok();
        }
        Self::with_database(host, database)
    }

    pub fn with_database(host: Arc<dyn Host>, database: Database) -> Result<Self> {
        let shared = Arc::new(Shared { database, waiting: Mutex::default(), writer: Mutex::default() });
        // Makes the tables.
        shared.apply(&[]).map_err(failed)?;
        Ok(Self { host, shared })
    }

    fn begin(&self) -> Result<Snapshot> {
        Ok(Snapshot { host: self.host.clone(), reading: Arc::new(self.shared.database.begin_read().map_err(failed)?) })
    }
}

impl Shared {
    fn apply(&self, batch: &[Waiting]) -> Result<Vec<Option<u64>>, redb::Error> {
        let writing = self.database.begin_write()?;
        let mut outcomes = Vec::new();
        {
            let (mut entries, mut counter) = (writing.open_table(ENTRIES)?, writing.open_table(REVISION)?);
            let mut revision = counter.get(())?.map_or(0, |stored| stored.value());
            for (transaction, _) in batch {
                let mut holds = true;
                for (key, expect) in &transaction.expectations {
                    let found = entries.get(key.as_slice())?.map_or(0, |stored| stored.value().0);
                    holds &= *expect == Expect::Revision(found) || (*expect == Expect::Present && found > 0);
                }
                revision += u64::from(holds);
                for (key, value) in transaction.writes.iter().filter(|_| holds) {
                    match value {
                        Some(value) => entries.insert(key.as_slice(), (revision, value.as_slice()))?,
                        None => entries.remove(key.as_slice())?,
                    };
                }
                outcomes.push(holds.then_some(revision));
            }
            counter.insert((), revision)?;
        }
        writing.commit()?;
        Ok(outcomes)
    }

    fn flush(&self) {
        let _writer = self.writer.lock();
        let batch = std::mem::take(&mut *self.waiting.lock());
        if batch.is_empty() {
            return;
        }
        let outcomes = self.apply(&batch).map_err(failed);
        for (index, (_, caller)) in batch.into_iter().enumerate() {
            caller.send(outcomes.as_ref().map(|outcomes| outcomes[index]).map_err(Error::clone)).ok();
        }
    }
}

struct Snapshot {
    host: Arc<dyn Host>,
    reading: Arc<ReadTransaction>,
}

#[async_trait]
impl View for Snapshot {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<Entry>> {
        let reading = self.reading.clone();
        let read = move || -> Result<Vec<Entry>, redb::Error> {
            let mut entries = Vec::new();
            for found in reading.open_table(ENTRIES)?.range(keys.start.as_slice()..keys.end.as_slice())?.take(limit) {
                let (key, stored) = found?;
                let (revision, value) = stored.value();
                entries.push(Entry { key: key.value().to_vec(), value: value.to_vec(), revision });
            }
            Ok(entries)
        };
        blocking(&*self.host, read).await.map_err(failed)
    }
}

#[async_trait]
impl View for Redb {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<Entry>> {
        self.begin()?.range(keys, limit).await
    }
}

#[async_trait]
impl Engine for Redb {
    async fn commit(&self, transaction: Transaction) -> Result<Option<u64>> {
        let (shared, (caller, outcome)) = (self.shared.clone(), oneshot::channel());
        shared.waiting.lock().push((transaction, caller));
        blocking(&*self.host, move || shared.flush()).await;
        outcome.await.map_err(Error::other)?
    }

    async fn revision(&self) -> Result<u64> {
        let counter = self.begin()?.reading.open_table(REVISION).map_err(failed)?;
        Ok(counter.get(()).map_err(failed)?.map_or(0, |stored| stored.value()))
    }

    async fn snapshot(&self) -> Result<Box<dyn View>> {
        Ok(Box::new(self.begin()?))
    }

    fn is_exclusive(&self) -> bool {
        true
    }
}
