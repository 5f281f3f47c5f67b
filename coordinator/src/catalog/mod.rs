//! Typed, checksummed records on top of an engine.
//!
//! A read of one record fails if that is damaged. A scan passes over damaged records, so that one of them holds up no
//! other object, and the health scan reports them.

mod codes;
pub mod engine;
mod etcd;
mod idleness;
pub mod keys;
mod lanes;
mod migration;
pub mod record;
mod redb;

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_codes::Code;
use restripe_common::{Error, Host, Result, Safeguard};
use restripe_model::{CodeId, ContentId, limits};
use restripe_proto::v1;
use restripe_transfer::Cache;

pub use self::{
    codes::code_id,
    etcd::Etcd,
    idleness::Idleness,
    record::{Record, Stored},
    redb::{Redb, Storage},
};
use self::{
    engine::{Engine, Entry, Expect, Key, Reply, Transaction, View},
    lanes::Lanes,
};

const PAGE_ENTRIES: usize = 128;

/// What became of a transaction, for good: no copy of it can land later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    /// Once, at this revision.
    Applied(u64),
    /// An expectation failed, and nothing has changed.
    Rejected,
}

impl Outcome {
    pub fn revision(self) -> Option<u64> {
        match self {
            Self::Applied(revision) => Some(revision),
            Self::Rejected => None,
        }
    }

    pub fn is_applied(self) -> bool {
        self != Self::Rejected
    }

    /// For a caller to whom a rejection is an error.
    pub fn or_fail(self, error: impl FnOnce() -> Error) -> Result<()> {
        self.revision().map(drop).ok_or_else(error)
    }
}

impl Transaction {
    pub fn if_unchanged<T>(self, stored: &Stored<T>) -> Self {
        self.if_at(&stored.key, stored.revision)
    }

    /// `revision` is 0 for a key that must be absent.
    pub fn if_at(mut self, key: &[u8], revision: u64) -> Self {
        self.expectations.push((key.to_vec(), Expect::Revision(revision)));
        self
    }

    pub fn if_present(mut self, key: &[u8]) -> Self {
        self.expectations.push((key.to_vec(), Expect::Present));
        self
    }

    pub fn put(self, key: &[u8], record: &impl Record) -> Self {
        self.put_value(key, record::wrap(key, &record.to_bytes()))
    }

    /// `value` already has its version and its checksum.
    pub fn put_value(mut self, key: &[u8], value: Vec<u8>) -> Self {
        self.writes.insert(key.to_vec(), Some(value));
        self
    }

    pub fn delete(mut self, key: &[u8]) -> Self {
        self.writes.insert(key.to_vec(), None);
        self
    }

    /// Writes `record` over what was read under `key`, or over its absence.
    pub fn replacing<T: Record>(key: &[u8], before: Option<&Stored<T>>, record: &T) -> Self {
        Self::default().if_at(key, before.map_or(0, |stored| stored.revision)).put(key, record)
    }

    /// Whether one more write fits, with an expectation for it.
    pub fn has_room_for(&self, key: &[u8], value: &[u8]) -> bool {
        self.writes.len() < Self::MAX_OPERATIONS
            && self.size_bytes() + 2 * key.len() + value.len() + 64 <= Self::MAX_BYTES
    }
}

pub async fn entry(view: &dyn View, key: &[u8]) -> Result<Option<Entry>> {
    Ok(view.range(key.to_vec()..keys::successor(key), 1).await?.pop())
}

/// Where the page after this one starts. A damaged key may be out of order, and would make a scan skip or loop.
pub fn after_page(page: &[Entry], range: &Range<Key>) -> Key {
    let mut in_range = page.iter().rev().filter(|entry| range.contains(&entry.key));
    let last = in_range.clone().find(|entry| record::body(&entry.key, &entry.value).is_ok()).or(in_range.next());
    last.map_or(range.end.clone(), |last| keys::successor(&last.key))
}

/// Every entry in `range`, sound or not, a page at a time.
pub fn pages(view: Arc<dyn View>, range: Range<Key>) -> BoxStream<'static, Result<Vec<Entry>>> {
    let next = |(view, range): (Arc<dyn View>, Range<Key>)| async move {
        let page = if range.is_empty() { Vec::new() } else { view.range(range.clone(), PAGE_ENTRIES).await? };
        let start = if page.len() < PAGE_ENTRIES { range.end.clone() } else { after_page(&page, &range) };
        Ok((!page.is_empty()).then_some((page, (view, start..range.end))))
    };
    stream::try_unfold((view, range), next).boxed()
}

/// Those of `entries` that are not damaged.
pub fn sound<T: Record>(entries: &[Entry]) -> Vec<Stored<T>> {
    entries.iter().filter_map(|entry| Stored::parse(entry).ok()).collect()
}

/// The sound records in `range`.
pub fn records<T: Record>(view: Arc<dyn View>, range: Range<Key>) -> BoxStream<'static, Result<Stored<T>>> {
    pages(view, range).map_ok(|page| stream::iter(sound(&page).into_iter().map(Ok))).try_flatten().boxed()
}

pub struct Catalog {
    engine: Arc<dyn Engine>,
    /// None where no transaction can land late.
    lanes: Option<Lanes>,
    /// Codes are named by their contents, so these are right. It does not follow that the catalog still holds them.
    codes: Cache<CodeId, Code>,
}

impl Catalog {
    pub fn new(host: Arc<dyn Host>, engine: Arc<dyn Engine>) -> Self {
        let needs_lanes = !engine.is_exclusive() && host.has_safeguard(Safeguard::CommitOnce);
        Self { lanes: needs_lanes.then(|| Lanes::new(host, engine.clone())), engine, codes: Cache::new(256) }
    }

    pub fn engine(&self) -> &Arc<dyn Engine> {
        &self.engine
    }

    /// An entry, sound or not.
    pub async fn entry(&self, key: &[u8]) -> Result<Option<Entry>> {
        entry(&*self.engine, key).await
    }

    pub async fn get<T: Record>(&self, key: &[u8]) -> Result<Option<Stored<T>>> {
        self.entry(key).await?.as_ref().map(Stored::parse).transpose()
    }

    /// 0 for a key that is absent.
    pub async fn revision_of(&self, key: &[u8]) -> Result<u64> {
        Ok(self.entry(key).await?.map_or(0, |entry| entry.revision))
    }

    /// For a record that can be made anew: its revision, which is 0 if it is absent, and its value if it is sound.
    pub async fn get_replaceable<T: Record>(&self, key: &[u8]) -> Result<(u64, Option<T>)> {
        let Some(entry) = self.entry(key).await? else { return Ok((0, None)) };
        Ok((entry.revision, Stored::parse(&entry).ok().map(|stored| stored.value)))
    }

    /// The first entries in `range`, sound or not.
    pub async fn entries(&self, range: Range<Key>, limit: usize) -> Result<Vec<Entry>> {
        if range.is_empty() { Ok(Vec::new()) } else { self.engine.range(range, limit).await }
    }

    /// The first records in `range`. Fails if one is damaged.
    pub async fn page<T: Record>(&self, range: Range<Key>, limit: usize) -> Result<Vec<Stored<T>>> {
        self.entries(range, limit).await?.iter().map(Stored::parse).collect()
    }

    pub async fn holds_any(&self, prefix: &[u8]) -> Result<bool> {
        Ok(!self.entries(keys::under(prefix), 1).await?.is_empty())
    }

    /// The sound records in `range`. Not a snapshot: each page is as new as its reading.
    pub fn scan<T: Record>(&self, range: Range<Key>) -> BoxStream<'static, Result<Stored<T>>> {
        records(self.engine.clone(), range)
    }

    /// The sound records under a prefix that only ever has few.
    pub async fn all<T: Record>(&self, prefix: &[u8]) -> Result<Vec<Stored<T>>> {
        self.scan(keys::under(prefix)).try_collect().await
    }

    /// Fails if an object's groups do not end where it does, or if it has been deleted since it was read.
    pub async fn check_size(&self, object: &Stored<v1::Object>) -> Result<()> {
        let content = ContentId::parse(&object.value.content).map_err(|error| record::damaged(&object.key, error))?;
        let (size_bytes, last) = (object.value.size_bytes, keys::group(content, object.value.size_bytes));
        let from_last = self.entries(last.clone()..keys::under(&keys::groups(content)).end, 2).await?;
        match from_last.iter().map(|entry| &entry.key).eq((size_bytes > 0).then_some(&last)) {
            true => Ok(()),
            false => Err(record::damaged(&object.key, format!("its groups do not add up to its {size_bytes} bytes"))),
        }
    }

    /// Applies a transaction at most once.
    ///
    /// After an error it may have applied, or may still, as if this coordinator had been paused. So an error is never
    /// a reason to undo anything, and each transaction must expect all that makes it right.
    pub async fn commit(&self, transaction: Transaction) -> Result<Outcome> {
        assert!(!transaction.expectations.is_empty(), "a transaction that expects nothing could undo a later one");
        let operations = transaction.writes.len().max(transaction.expectations.len());
        limits::at_most("the number of records in a catalog transaction", operations, Transaction::MAX_OPERATIONS)?;
        limits::at_most("the size of a catalog transaction", transaction.size_bytes(), Transaction::MAX_BYTES)?;
        match &self.lanes {
            Some(lanes) => lanes.commit(transaction).await,
            None => match self.engine.send(transaction).await {
                Reply::Applied(revision) => Ok(Outcome::Applied(revision)),
                Reply::Unmet => Ok(Outcome::Rejected),
                Reply::Unknown(cause) => Err(cause),
            },
        }
    }

    /// Fails if no more data should be stored.
    pub async fn check_room(&self) -> Result<()> {
        if self.engine.condition().check_room().is_err() {
            // Room may have been made a moment ago.
            self.engine.tidy().await?;
        }
        self.engine.condition().check_room()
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
