//! The catalog in one file, for one coordinator.
//!
//! After one failed write redb refuses even reads, until it is opened again, and opening it takes writes too. So when
//! the file cannot be written, it is opened behind an overlay in memory, and serves reads until it can.

mod database;
mod file;
mod overlay;
mod rewrite;

use std::{
    ops::Range,
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};

use async_trait::async_trait;
pub use file::Storage;
use futures::FutureExt;
use parking_lot::{Mutex, MutexGuard, RwLock};
use redb::ReadTransaction;
use restripe_common::{Error, Platform, Result, blocking};
use tokio::{
    sync::oneshot,
    task::{coop::consume_budget, yield_now},
    time::Instant,
};

use self::{
    database::{Database, Failure, QUICK_TO_READ_BYTES, Trim},
    file::CatalogFile,
};
use super::engine::{Condition, Engine, Entry, Log, Mark, RawKey, Reply, Transaction, View, Writes};

/// Opening the file again reads all of it, and takes at most this share of the time.
const REOPENING_DUTY: u32 = 10;
/// After more entries than this, a reader lets other tasks run, so that a walk over the catalog holds up no call.
const LONG_READ: usize = 32;

/// Transactions that arrive during one sync share the next.
#[derive(Default)]
struct Waiting {
    transactions: Vec<(Transaction, oneshot::Sender<Reply>)>,
    /// A thread is writing, and will come back for these.
    has_writer: bool,
}

pub struct Redb {
    platform: Arc<dyn Platform>,
    shared: Arc<Shared>,
}

struct Shared {
    storage: Mutex<Arc<dyn Storage>>,
    /// An error if it could not be opened again, even for reads.
    database: RwLock<Result<Database>>,
    condition: Mutex<Condition>,
    waiting: Mutex<Waiting>,
    trim: Mutex<Option<Trim>>,
    writer: Mutex<Writer>,
    /// Held while the entries are copied, to a new file or a new table. The log is not trimmed meanwhile.
    copying: Mutex<()>,
    /// Each snapshot has this. A rewrite leaves the old database in it, so that they can go on reading that.
    retired: Mutex<Arc<OnceLock<Database>>>,
}

/// What only the holder of the right to write may touch.
struct Writer {
    /// Why the file is not open for writes.
    failure: Option<Error>,
    next_reopening: Instant,
    /// When the latest transaction was written, unless a checkpoint has been since.
    written: Option<Instant>,
}

impl Redb {
    pub fn open(platform: Arc<dyn Platform>, folder: &Path) -> Result<Self> {
        let opened = CatalogFile::open(folder).and_then(|file| Self::with_storage(platform, Arc::new(file)));
        opened.map_err(|error| Error::refused(format!("cannot use the catalog in {}: {error}", folder.display())))
    }

    pub fn with_storage(platform: Arc<dyn Platform>, storage: Arc<dyn Storage>) -> Result<Self> {
        let shared = Arc::new(Shared {
            storage: Mutex::new(storage),
            copying: Mutex::default(),
            retired: Mutex::default(),
            database: RwLock::new(Err(Error::other("the catalog is not open"))),
            condition: Mutex::default(),
            waiting: Mutex::default(),
            trim: Mutex::default(),
            writer: Mutex::new(Writer { failure: None, next_reopening: Instant::now(), written: None }),
        });
        shared.reopen(&mut shared.writer.lock());
        let opened = shared.database.read().as_ref().map(drop).map_err(Error::clone);
        opened.map(|()| Self { platform, shared })
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(&Database) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T> {
        // Handing a read to another thread costs several times what a cached one does, and the file steps aside for any
        // that is not cached.
        if self.platform.has_threads() {
            consume_budget().await;
        }
        let at_once = self.shared.database.try_read().and_then(|open| open.as_ref().ok().map(&read));
        if let Some(Ok(found)) = at_once {
            return Ok(found);
        }
        let shared = self.shared.clone();
        blocking(&*self.platform, move || shared.read(read)).await
    }
}

impl Shared {
    fn storage(&self) -> Arc<dyn Storage> {
        self.storage.lock().clone()
    }

    fn take_trim(&self) -> Option<Trim> {
        self.trim.lock().take_if(|_| !self.copying.is_locked())
    }

    fn rewrite(&self) -> Result<()> {
        let _copying = self.copying.lock();
        let before = self.write(&mut self.writer.lock(), |old| {
            let trim = self.trim.lock().take();
            old.apply(&[], trim).and_then(|_| old.begin_read())
        })?;
        let (draft, revision) = (self.storage().draft()?, database::revision(&before)?);
        let new = Database::open(draft.clone())?;
        rewrite::copy(&before, &new)?;
        drop(before);

        let mut writer = self.writer.lock();
        let now = self.write(&mut writer, Database::begin_read)?;
        rewrite::catch_up(&now, &new, revision)?;
        drop(now);
        draft.publish()?;
        let mut database = self.database.write();
        let (old, retired) = (std::mem::replace(&mut *database, Ok(new)), std::mem::take(&mut *self.retired.lock()));
        *self.storage.lock() = draft;
        drop((database, writer));
        old.map(|old| _ = retired.set(old))
    }

    fn with_database<T>(&self, work: impl FnOnce(&Database) -> Result<T, Failure>) -> Result<T, Failure> {
        work(self.database.read().as_ref().map_err(|error| Failure::Other(error.clone()))?)
    }

    fn read<T>(&self, read: impl Fn(&Database) -> Result<T, Failure>) -> Result<T> {
        match self.with_database(&read) {
            Err(Failure::Io(_)) => {}
            outcome => return Ok(outcome?),
        }
        // A writer that failed has opened the file again by the time that it lets go.
        let mut writer = self.writer.lock();
        match self.with_database(&read) {
            Err(Failure::Io(_)) if Instant::now() >= writer.next_reopening => self.reopen(&mut writer),
            outcome => return Ok(outcome?),
        }
        Ok(self.with_database(&read)?)
    }

    fn reopen(&self, writer: &mut Writer) {
        let (mut database, began) = (self.database.write(), Instant::now());
        // The old one has to be gone before the new one writes.
        *database = Err(Error::other("the catalog is not open"));
        let room = self.storage().examine();
        self.storage().forget_cached();
        *database = Database::open(self.storage()).map_err(Error::from);
        writer.failure = database.as_ref().err().cloned();
        if writer.failure.is_some() {
            self.storage().forget_cached();
            *database = Database::open_for_reads(self.storage()).map_err(Error::from);
        }
        writer.next_reopening = Instant::now() + began.elapsed() * REOPENING_DUTY;
        self.note(writer, room);
    }

    fn note(&self, writer: &Writer, room: Condition) {
        *self.condition.lock() = match (&writer.failure, room) {
            (Some(_), Condition::Unwritable(text)) => Condition::Unwritable(text),
            (Some(failure), _) => Condition::Unwritable(format!("{failure}. It takes no writes until that is cured")),
            (None, room) => room,
        };
    }

    fn write<T>(&self, writer: &mut Writer, write: impl FnOnce(&Database) -> Result<T, Failure>) -> Result<T> {
        self.reopen_if_there_is_hope(writer);
        if writer.failure.is_some() {
            self.condition.lock().check_room()?;
        }
        let outcome = self.with_database(write);
        if let Err(Failure::Io(_)) = outcome {
            self.reopen(writer);
        }
        Ok(outcome?)
    }

    fn reopen_if_there_is_hope(&self, writer: &mut Writer) {
        if writer.failure.is_some()
            && Instant::now() >= writer.next_reopening
            && !matches!(self.storage().examine(), Condition::Unwritable(_))
        {
            self.reopen(writer);
        }
    }

    /// Writes until no transaction is waiting.
    fn flush(&self) {
        loop {
            let (mut writer, mut waiting) = (self.writer.lock(), self.waiting.lock());
            let (transactions, callers): (Vec<Transaction>, Vec<_>) = waiting.transactions.drain(..).unzip();
            if transactions.is_empty() {
                waiting.has_writer = false;
                return;
            }
            drop(waiting);
            let trim = self.take_trim();
            let replies = self.write(&mut writer, |database| database.apply(&transactions, trim));
            writer.written = Some(Instant::now());
            let replies = replies.unwrap_or_else(|error| vec![Reply::Unknown(error); callers.len()]);
            callers.into_iter().zip(replies).for_each(|(caller, reply)| _ = caller.send(reply));
            MutexGuard::unlock_fair(writer);
        }
    }

    fn tidy(&self) -> Result<()> {
        const QUIET: Duration = Duration::from_millis(500);
        let mut writer = self.writer.lock();
        self.reopen_if_there_is_hope(&mut writer);
        self.note(&writer, self.storage().examine());
        let has_room = self.condition.lock().check_room().is_ok();
        match writer.written.take_if(|written| has_room && written.elapsed() >= QUIET) {
            Some(_) => self.write(&mut writer, |database| database.checkpoint(self.take_trim())),
            None => Ok(()),
        }
    }
}

struct Snapshot {
    platform: Arc<dyn Platform>,
    reading: Arc<ReadTransaction>,
    _retired: Arc<OnceLock<Database>>,
}

#[async_trait]
impl View for Snapshot {
    async fn revision(&self) -> Result<u64> {
        let reading = self.reading.clone();
        Ok(blocking(&*self.platform, move || database::revision(&reading)).await?)
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        let reading = self.reading.clone();
        Ok(blocking(&*self.platform, move || database::range(&reading, &keys, limit)).await?)
    }

    async fn entries(&self, keys: Vec<RawKey>) -> Result<Vec<Option<Entry>>> {
        let reading = self.reading.clone();
        Ok(blocking(&*self.platform, move || database::entries(&reading, &keys)).await?)
    }
}

#[async_trait]
impl View for Redb {
    async fn revision(&self) -> Result<u64> {
        self.read(|open| database::revision(&open.begin_read()?)).await
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        let entries = self.read(move |open| database::range(&open.begin_read()?, &keys, limit)).await?;
        if entries.len() > LONG_READ && self.platform.has_threads() {
            yield_now().await;
        }
        Ok(entries)
    }

    async fn entries(&self, keys: Vec<RawKey>) -> Result<Vec<Option<Entry>>> {
        self.read(move |open| database::entries(&open.begin_read()?, &keys)).await
    }
}

#[async_trait]
impl Engine for Redb {
    async fn send(&self, transaction: Transaction) -> Reply {
        let (shared, (caller, reply)) = (self.shared.clone(), oneshot::channel());
        let has_writer = {
            let mut waiting = shared.waiting.lock();
            waiting.transactions.push((transaction, caller));
            std::mem::replace(&mut waiting.has_writer, true)
        };
        if !has_writer {
            // Started and not waited for, since it may go on with the transactions of others.
            blocking(&*self.platform, move || shared.flush()).now_or_never();
        }
        reply.await.unwrap_or_else(|error| Reply::Unknown(Error::other(error)))
    }

    async fn snapshot(&self) -> Result<Box<dyn View>> {
        let shared = self.shared.clone();
        let begin = move |open: &Database| Ok((Arc::new(open.begin_read()?), shared.retired.lock().clone()));
        let (reading, _retired) = self.read(begin).await?;
        Ok(Box::new(Snapshot { platform: self.platform.clone(), reading, _retired }))
    }

    fn is_exclusive(&self) -> bool {
        true
    }

    fn log(&self) -> Option<&dyn Log> {
        Some(self)
    }

    async fn reindex(&self) -> Result<()> {
        let shared = self.shared.clone();
        let reindex = move || {
            let _copying = shared.copying.lock();
            shared.write(&mut shared.writer.lock(), Database::reindex)
        };
        blocking(&*self.platform, reindex).await
    }

    async fn rewrite(&self) -> Result<()> {
        let shared = self.shared.clone();
        let rewritten = blocking(&*self.platform, move || shared.rewrite()).await;
        rewritten.map_err(|error| error.within("cannot rewrite the catalog's file"))
    }

    fn free_bytes(&self) -> u64 {
        self.shared.storage().free_bytes()
    }

    fn is_small(&self) -> bool {
        self.shared.storage().len().is_ok_and(|length| length <= QUICK_TO_READ_BYTES)
    }

    fn condition(&self) -> Condition {
        self.shared.condition.lock().clone()
    }

    async fn tidy(&self) -> Result<()> {
        let shared = self.shared.clone();
        blocking(&*self.platform, move || shared.tidy()).await
    }
}

#[async_trait]
impl Log for Redb {
    async fn read(&self, revision: u64) -> Result<(Writes, u64)> {
        self.read(move |database| database.read_log(revision)).await
    }

    async fn mark(&self) -> Result<Option<Mark>> {
        self.read(Database::mark).await
    }

    fn trim(&self, revision: u64, mark: Option<Mark>) {
        *self.shared.trim.lock() = Some((revision, mark));
    }
}
