//! The catalog in PostgreSQL, for any number of coordinators.
//!
//! A transaction locks the keys that it names, checks its expectations, and only then draws its revision from a
//! sequence. So two that share a key are numbered in the order in which they commit, and two that share none do not wait
//! for each other. Those may finish out of turn:
//!
//! ```text
//! commits:  .. 4  5  _  7      6 has been drawn, and is still being synced
//! ```
//!
//! The catalog is not yet "at 7", since a copy that was taken now would lack 6. So each transaction also inserts its
//! revision into `commits`, and whoever asks for the catalog's revision inserts the missing ones. The primary key makes
//! that wait for 6. If 6 fails, or has yet to be inserted, the number is used up and its writer draws another. Nothing is
//! acknowledged before the revision has been asked for.
//!
//! A server that restarts, or a standby that takes over, may lack the last commits. [`schema`] deals with that.

mod schema;
mod server;
mod settings;
mod statements;
mod url;

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Result, timeouts, timeouts::in_time};
use tokio::time::{Instant, sleep};

pub use self::url::PostgresUrl;
use self::{
    server::{Lease, Primary, STALLED, Use},
    statements::Connection,
};
use super::engine::{Condition, Engine, Entry, RawKey, Reply, Transaction, View};

const RETRY_PAUSE: Duration = Duration::from_millis(20);
const SETTINGS_INTERVAL: Duration = Duration::from_secs(2);
/// PostgreSQL does not tell how much room it has, so writes are tried again this long after one found none.
const FULL_FOR: Duration = Duration::from_secs(3);

pub struct Postgres {
    primary: Primary,
    /// When a write last found no room, and what it was told.
    full: Mutex<Option<(Instant, Error)>>,
    /// When the server's settings were last read, and how they can lose a commit.
    risk: Mutex<Option<(Instant, Option<String>)>>,
}

impl Postgres {
    /// The tables are in `schema`. It and they are made on first use.
    pub fn new(url: PostgresUrl, schema: &str) -> Result<Self> {
        Ok(Self {
            primary: Primary::new(url, schema::Name::parse(schema)?),
            full: Mutex::default(),
            risk: Mutex::default(),
        })
    }

    /// Repeats `work` on whichever server takes writes, for as long as a failover should take.
    async fn call<T: Send + 'static, F>(&self, purpose: Use, work: impl Fn(Lease) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let give_up = Instant::now() + timeouts::CATALOG_OUTAGE;
        loop {
            let (server, began) = (self.primary.get(), Instant::now());
            let outcome = match &server {
                // In a task of its own, which keeps the connection until the server has answered. If it were dropped
                // and replaced, a server that is only slow would soon have no connections left.
                Some(server) => {
                    let attempt =
                        async { tokio::spawn(work(server.lease(purpose).await?)).await.map_err(Error::other)? };
                    in_time(timeouts::CATALOG_SERVER, attempt).await
                }
                None => Err(Error::unreachable("it has not been called yet")),
            };
            let error = match outcome {
                Err(error) if error.kind() == ErrorKind::Conflict => error,
                Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Slow) => {
                    match Box::pin(self.primary.look_again(began)).await {
                        Ok(()) if server.is_none() => continue,
                        Ok(()) => error,
                        // A wrong password, say, which waiting will not cure.
                        Err(cause) if cause.kind() != ErrorKind::Unreachable => return Err(cause),
                        Err(cause) => cause,
                    }
                }
                Err(error) if error.kind() == ErrorKind::Full => {
                    *self.full.lock() = Some((Instant::now(), error.clone()));
                    return Err(error);
                }
                outcome => return outcome.map_err(|error| error.within("PostgreSQL")),
            };
            if Instant::now() >= give_up {
                let is_stalled = purpose == Use::Write && error.kind() == ErrorKind::Slow;
                let hint = if is_stalled { STALLED } else { "" };
                return Err(Error::unreachable(format!("cannot use PostgreSQL: {error}{hint}")));
            }
            if error.kind() != ErrorKind::Conflict {
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

#[async_trait]
impl View for Postgres {
    async fn revision(&self) -> Result<u64> {
        self.call(Use::Read, async |lease| lease.settle().await).await
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        let keys = Arc::new(keys);
        let read = |lease: Lease| {
            let keys = keys.clone();
            async move { lease.range(&keys, limit).await }
        };
        self.call(Use::Read, read).await
    }

    async fn entries(&self, keys: Vec<RawKey>) -> Result<Vec<Option<Entry>>> {
        let keys = Arc::new(keys);
        let read = |lease: Lease| {
            let keys = keys.clone();
            async move { lease.entries(&keys).await }
        };
        self.call(Use::Read, read).await
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn send(&self, transaction: Transaction) -> Reply {
        let transaction = Arc::new(transaction);
        let commit = |lease: Lease| {
            let transaction = transaction.clone();
            async move { lease.commit(&transaction).await }
        };
        match self.call(Use::Write, commit).await {
            Ok(revision) => revision.map_or(Reply::Unmet, Reply::Applied),
            Err(error) => Reply::Unknown(error),
        }
    }

    async fn snapshot(&self) -> Result<Box<dyn View>> {
        // So that it reaches every revision that has been given out.
        self.revision().await?;
        let begin = async |lease: Lease| {
            let mut snapshot = Snapshot { lease: Some(lease), revision: 0 };
            snapshot.revision = snapshot.connection().begin_snapshot().await?;
            Ok(snapshot)
        };
        Ok(Box::new(self.call(Use::Snapshot, begin).await?))
    }

    fn is_exclusive(&self) -> bool {
        false
    }

    fn term(&self) -> u64 {
        self.primary.term()
    }

    /// A commit is visible without its standby's word if its wait was cancelled, or its process was killed. A later one
    /// waits for both.
    async fn sync(&self) -> Result<()> {
        match self.send(Transaction::default()).await {
            Reply::Unknown(cause) => Err(cause),
            _ => Ok(()),
        }
    }

    fn condition(&self) -> Condition {
        if let Some((_, error)) = self.full.lock().as_ref().filter(|(when, _)| when.elapsed() < FULL_FOR) {
            return Condition::Unwritable(error.to_string());
        }
        self.risk.lock().clone().and_then(|(_, risk)| risk).map_or(Condition::Sound, Condition::AtRisk)
    }

    async fn tidy(&self) -> Result<()> {
        if self.risk.lock().as_ref().is_none_or(|(when, _)| when.elapsed() >= SETTINGS_INTERVAL) {
            let hosts = self.primary.host_count();
            let risk = self.call(Use::Read, |lease| async move { settings::risk(&lease.client, hosts).await }).await?;
            *self.risk.lock() = Some((Instant::now(), risk));
        }
        let Some(server) = self.primary.get() else { return Ok(()) };
        server.close_unused();
        in_time(timeouts::CATALOG_SERVER, server.prune()).await
    }
}

/// A transaction that only reads, on a connection of its own.
struct Snapshot {
    /// None once it has been dropped.
    lease: Option<Lease>,
    revision: u64,
}

impl Snapshot {
    fn connection(&self) -> &Connection {
        self.lease.as_ref().expect("it is taken only by drop")
    }

    async fn read<T>(read: impl Future<Output = Result<T>>) -> Result<T> {
        let broken = |error| Error::unreachable(format!("a long read from PostgreSQL was cut off: {error}"));
        in_time(timeouts::CATALOG_OUTAGE, read).await.map_err(broken)
    }
}

#[async_trait]
impl View for Snapshot {
    async fn revision(&self) -> Result<u64> {
        Ok(self.revision)
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        Self::read(self.connection().range(&keys, limit)).await
    }

    async fn entries(&self, keys: Vec<RawKey>) -> Result<Vec<Option<Entry>>> {
        Self::read(self.connection().entries(&keys)).await
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if let (Some(lease), Ok(runtime)) = (self.lease.take(), tokio::runtime::Handle::try_current()) {
            // This fails only with the connection, which the pool then drops.
            runtime.spawn(async move { lease.client.batch_execute("ROLLBACK").await.ok() });
        }
    }
}
