//! One opening of the catalog's file by redb. Everything here blocks.

use std::{
    cell::Cell,
    io,
    ops::Range,
    panic::{self, AssertUnwindSafe},
    sync::{
        Arc, Once,
        atomic::{AtomicBool, Ordering},
    },
};

use redb::{ReadTransaction, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};
use restripe_common::Error;

use super::overlay::Overlay;
use crate::catalog::{
    engine::{Entry, Expect, Mark, RawKey, Reply, Transaction, Writes},
    key::successor,
    record,
};

pub const ENTRIES: TableDefinition<&[u8], (u64, &[u8])> = TableDefinition::new("entries");
const REINDEXED: TableDefinition<&[u8], (u64, &[u8])> = TableDefinition::new("reindexed");
pub const REVISION: TableDefinition<(), u64> = TableDefinition::new("revision");
/// What each transaction wrote, by revision.
pub const LOG: TableDefinition<u64, Vec<Write>> = TableDefinition::new("log");
pub const MARK: TableDefinition<(), (u64, u64, u64)> = TableDefinition::new("mark");
/// One more transaction of the largest size still fits a message with this.
const LOG_READ_BYTES: usize = 1 << 20;
/// After a crash redb reads the whole file, unless each commit also saved its free lists, which costs a second sync.
/// Up to this size the reading is quick.
pub const QUICK_TO_READ_BYTES: u64 = 256 << 20;
const CACHE_BYTES: usize = 32 << 20;

type Write<'a> = (&'a [u8], Option<&'a [u8]>);
/// The revision up to which the log can go, and the mark to save.
pub type Trim = (u64, Option<Mark>);

pub enum Failure {
    /// redb refuses everything from now on, until the file is opened again.
    Io(Error),
    Other(Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let (Failure::Io(error) | Failure::Other(error)) = failure;
        error
    }
}

fn damaged(cause: &str) -> Failure {
    Failure::Other(Error::damaged(format!(
        "the catalog's file is cut short or damaged ({cause}). Move it away, and run `restripe catalog recover`"
    )))
}

/// Runs `work`, and reports it as damage if redb panics, as it does on a file that is not what its header says.
pub fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, Failure> {
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    static QUIETEN: Once = Once::new();
    QUIETEN.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| _ = (!IS_GUARDED.get()).then(|| report(info))));
    });
    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    outcome.map_err(|_| damaged("its pages do not fit together"))?.map_err(|error| match error {
        redb::Error::Io(error) if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof) => {
            damaged("it is not what its header says")
        }
        redb::Error::Io(error) => Failure::Io(Error::from(error).within("the catalog's disk failed")),
        redb::Error::PreviousIo => Failure::Io(Error::other("the catalog's disk has just failed")),
        redb::Error::Corrupted(cause) => damaged(&cause),
        error => Failure::Other(Error::other(format!("the catalog failed: {error}"))),
    })
}

/// The file as one opening sees it. A snapshot that outlives its opening must not read what the next one writes.
#[derive(Debug)]
struct Borrowed {
    file: Arc<dyn StorageBackend>,
    is_closed: AtomicBool,
}

impl Borrowed {
    fn file(&self) -> io::Result<&dyn StorageBackend> {
        match self.is_closed.load(Ordering::Acquire) {
            true => Err(io::Error::other("it was opened again during a long read")),
            false => Ok(&*self.file),
        }
    }
}

impl StorageBackend for Borrowed {
    fn len(&self) -> io::Result<u64> {
        self.file()?.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.file()?.read(offset, out)
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.file()?.set_len(length)
    }

    fn sync_data(&self) -> io::Result<()> {
        self.file()?.sync_data()
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file()?.write(offset, bytes)
    }

    fn close(&self) -> io::Result<()> {
        self.is_closed.store(true, Ordering::Release);
        Ok(())
    }
}

pub struct Database(pub redb::Database, Arc<dyn StorageBackend>);

impl Database {
    pub fn open(file: Arc<dyn StorageBackend>) -> Result<Self, Failure> {
        let borrowed = Borrowed { file: file.clone(), is_closed: AtomicBool::new(false) };
        let builder = || Ok(redb::Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(borrowed)?);
        let database = Self(guarded(builder)?, file);
        // Makes the tables, and shows that a write works.
        database.apply(&[], None).map(|_| database)
    }

    /// Leaves the file as it is.
    pub fn open_for_reads(file: Arc<dyn StorageBackend>) -> Result<Self, Failure> {
        Self::open(Arc::new(guarded(|| Ok(Overlay::over(file)?))?))
    }

    pub fn begin_read(&self) -> Result<ReadTransaction, Failure> {
        guarded(|| Ok(self.0.begin_read()?))
    }

    /// Applies each transaction whose expectations hold, all with one sync.
    pub fn apply(&self, batch: &[Transaction], trim: Option<Trim>) -> Result<Vec<Reply>, Failure> {
        guarded(|| {
            let mut writing = self.0.begin_write()?;
            writing.set_quick_repair(self.1.len()? > QUICK_TO_READ_BYTES);
            let mut replies = Vec::new();
            {
                let (mut entries, mut counter) = (writing.open_table(ENTRIES)?, writing.open_table(REVISION)?);
                let (mut log, mut marks) = (writing.open_table(LOG)?, writing.open_table(MARK)?);
                if let Some((revision, mark)) = trim {
                    // `retain_in` would copy a path of the tree for each entry, and hold all those pages until it ends.
                    while let Some(first) = { log.first()?.map(|(own, _)| own.value()) }
                        && first <= revision
                    {
                        log.remove(first)?;
                    }
                    match mark {
                        Some(Mark { origin, revision, parities }) => {
                            marks.insert((), (origin, revision, parities as u64))?
                        }
                        None => marks.remove(())?,
                    };
                }
                let mut revision = counter.get(())?.map_or(0, |stored| stored.value());
                for transaction in batch {
                    let mut holds = true;
                    for (key, expect) in &transaction.expectations {
                        let found = entries.get(key.as_slice())?.map(|stored| stored.value().0);
                        holds &= match *expect {
                            Expect::Absent => found.is_none(),
                            Expect::Present => found.is_some(),
                            Expect::At(revision) => found == Some(revision),
                        };
                    }
                    revision += u64::from(holds);
                    for (key, value) in transaction.writes.iter().filter(|_| holds) {
                        match value {
                            Some(value) => entries.insert(key.as_slice(), (revision, value.as_slice()))?,
                            None => entries.remove(key.as_slice())?,
                        };
                    }
                    if holds {
                        log.insert(
                            revision,
                            Vec::from_iter(transaction.writes.iter().map(|(key, value)| (&key[..], value.as_deref()))),
                        )?;
                    }
                    replies.push(if holds { Reply::Applied(revision) } else { Reply::Unmet });
                }
                counter.insert((), revision)?;
            }
            writing.commit()?;
            Ok(replies)
        })
    }

    pub fn read_log(&self, mut revision: u64) -> Result<(Writes, u64), Failure> {
        guarded(|| {
            let (mut writes, mut size_bytes) = (Writes::new(), 0);
            for found in self.0.begin_read()?.open_table(LOG)?.range(revision + 1..)? {
                let (own, written) = found?;
                if own.value() != revision + 1 || size_bytes >= LOG_READ_BYTES {
                    break;
                }
                for (key, value) in written.value() {
                    size_bytes += key.len() + value.map_or(0, <[u8]>::len) + 16;
                    writes.insert(key.to_vec(), value.map(<[u8]>::to_vec));
                }
                revision += 1;
            }
            Ok((writes, revision))
        })
    }

    pub fn mark(&self) -> Result<Option<Mark>, Failure> {
        let stored = guarded(|| Ok(self.0.begin_read()?.open_table(MARK)?.get(())?.map(|stored| stored.value())))?;
        Ok(stored.map(|(origin, revision, parities)| Mark { origin, revision, parities: parities as usize }))
    }

    /// Saves what a clean stop would. Without that, redb verifies the whole file after a crash, and refuses all of it
    /// for one flipped bit. It takes a second sync, so it waits for a quiet moment.
    pub fn checkpoint(&self, trim: Option<Trim>) -> Result<(), Failure> {
        if trim.is_some() {
            self.apply(&[], trim)?;
        }
        guarded(|| {
            let mut writing = self.0.begin_write()?;
            writing.set_quick_repair(true);
            Ok(writing.commit()?)
        })
    }

    /// Copies every entry into a new table. A key with a flipped bit is out of order, which hides it and its neighbours
    /// from lookups, and may equal another.
    pub fn reindex(&self) -> Result<(), Failure> {
        guarded(|| {
            let writing = self.0.begin_write()?;
            {
                let (old, mut new) = (writing.open_table(ENTRIES)?, writing.open_table(REINDEXED)?);
                for found in old.iter()? {
                    let (key, stored) = found?;
                    let (mut key, mut own) = (key.value().to_vec(), (stored.value().0, stored.value().1.to_vec()));
                    // A sound record keeps its name, and of two the later one does. A damaged one takes the next.
                    while let Some(mut other) = {
                        let other = new.insert(&key[..], (own.0, &own.1[..]))?;
                        other.map(|other| (other.value().0, other.value().1.to_vec()))
                    } {
                        let rank = |(revision, value): &(u64, Vec<u8>)| (record::body(&key, value).is_ok(), *revision);
                        if rank(&other) > rank(&own) {
                            new.insert(&key[..], (other.0, &other.1[..]))?;
                            other = own;
                        }
                        if rank(&other).0 {
                            break;
                        }
                        (key, own) = (successor(&key), other);
                    }
                }
            }
            writing.delete_table(ENTRIES)?;
            writing.rename_table(REINDEXED, ENTRIES)?;
            Ok(writing.commit()?)
        })
    }
}

pub fn revision(reading: &ReadTransaction) -> Result<u64, Failure> {
    guarded(|| Ok(reading.open_table(REVISION)?.get(())?.map_or(0, |stored| stored.value())))
}

pub fn range(reading: &ReadTransaction, keys: &Range<RawKey>, limit: usize) -> Result<Vec<Entry>, Failure> {
    guarded(|| {
        let mut entries = Vec::new();
        for found in reading.open_table(ENTRIES)?.range(keys.start.as_slice()..keys.end.as_slice())?.take(limit) {
            let (key, stored) = found?;
            let (revision, value) = stored.value();
            entries.push(Entry { key: key.value().to_vec(), value: value.to_vec(), revision });
        }
        Ok(entries)
    })
}

pub fn entries(reading: &ReadTransaction, keys: &[RawKey]) -> Result<Vec<Option<Entry>>, Failure> {
    guarded(|| {
        let table = reading.open_table(ENTRIES)?;
        let entry = |key: &RawKey| {
            let stored = table.get(key.as_slice())?;
            let found = stored.as_ref().map(|stored| stored.value());
            Ok(found.map(|(revision, value)| Entry { key: key.clone(), value: value.to_vec(), revision }))
        };
        keys.iter().map(entry).collect()
    })
}
