//! Typed, versioned records on top of an engine.

pub mod engine;
mod etcd;
pub mod keys;
mod redb;

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use prost::Message;
use restripe_codes::Code;
use restripe_proto::{CodeId, Error, Result, limits, v1};
use restripe_transfer::{Cache, Group, code_error};
use sha2::{Digest, Sha256};

use self::engine::{Engine, Entry, Expect, Key, Transaction, View};
pub use self::{etcd::Etcd, redb::Redb};

/// The first byte of every value.
const VERSION: u8 = 1;
const PAGE_ENTRIES: usize = 128;

pub trait Record: Sized + Send + 'static {
    fn to_bytes(&self) -> Vec<u8>;
    fn from_bytes(bytes: &[u8]) -> Result<Self>;
}

macro_rules! protobuf_records {
    ($($name:ident),*) => {$(
        impl Record for v1::$name {
            fn to_bytes(&self) -> Vec<u8> {
                self.encode_to_vec()
            }

            fn from_bytes(bytes: &[u8]) -> Result<Self> {
                Self::decode(bytes).map_err(Error::damaged)
            }
        }
    )*};
}

protobuf_records!(AssembleRequest, Bucket, ClusterRecord, Intent, Job, NodeInfo, Object, RuleSet, Schedule, Trash);

impl Record for Group {
    fn to_bytes(&self) -> Vec<u8> {
        self.message().encode_to_vec()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::parse(&v1::Group::decode(bytes).map_err(Error::damaged)?)
    }
}

impl Record for Code {
    fn to_bytes(&self) -> Vec<u8> {
        self.to_bytes()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::from_bytes(bytes).map_err(code_error)
    }
}

/// A record as it was read.
#[derive(Clone, Debug)]
pub struct Stored<T> {
    pub key: Key,
    pub revision: u64,
    pub value: T,
}

/// A stored value without its version.
pub fn unversioned(value: &[u8]) -> Result<&[u8]> {
    match value.split_first() {
        Some((&VERSION, body)) => Ok(body),
        Some((&version, _)) => Err(Error::newer_format("a catalog record", version.into(), VERSION.into())),
        None => Err(Error::damaged("a catalog record is empty")),
    }
}

impl<T: Record> Stored<T> {
    pub fn parse(Entry { key, value, revision }: Entry) -> Result<Self> {
        let value = T::from_bytes(unversioned(&value)?)
            .map_err(|error| error.within(format!("catalog record {}", key.escape_ascii())))?;
        Ok(Self { key, revision, value })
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

    pub fn put(mut self, key: &[u8], record: &impl Record) -> Self {
        self.writes.insert(key.to_vec(), Some([vec![VERSION], record.to_bytes()].concat()));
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
}

/// Every entry in `range`, a page at a time.
pub fn pages(view: Arc<dyn View>, range: Range<Key>) -> BoxStream<'static, Result<Vec<Entry>>> {
    let next = |(view, range): (Arc<dyn View>, Range<Key>)| async move {
        let page = if range.is_empty() { Vec::new() } else { view.range(range.clone(), PAGE_ENTRIES).await? };
        let start = page
            .last()
            .map(|last| if page.len() < PAGE_ENTRIES { range.end.clone() } else { keys::successor(&last.key) });
        Ok(start.map(|start| (page, (view, start..range.end))))
    };
    stream::try_unfold((view, range), next).boxed()
}

pub fn records<T: Record>(view: Arc<dyn View>, range: Range<Key>) -> BoxStream<'static, Result<Stored<T>>> {
    pages(view, range).map_ok(|page| stream::iter(page.into_iter().map(Stored::parse))).try_flatten().boxed()
}

pub struct Catalog {
    engine: Arc<dyn Engine>,
    /// Codes are named by their contents and never deleted, so this is never stale.
    codes: Cache<CodeId, Code>,
}

impl Catalog {
    pub fn new(engine: Arc<dyn Engine>) -> Self {
        Self { engine, codes: Cache::new(256) }
    }

    pub fn engine(&self) -> &Arc<dyn Engine> {
        &self.engine
    }

    pub async fn get<T: Record>(&self, key: &[u8]) -> Result<Option<Stored<T>>> {
        Ok(self.page(key.to_vec()..keys::successor(key), 1).await?.pop())
    }

    pub async fn page<T: Record>(&self, range: Range<Key>, limit: usize) -> Result<Vec<Stored<T>>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.engine.range(range, limit).await?.into_iter().map(Stored::parse).collect()
    }

    /// Not a snapshot: each page is as new as its reading.
    pub fn scan<T: Record>(&self, range: Range<Key>) -> BoxStream<'static, Result<Stored<T>>> {
        records(self.engine.clone(), range)
    }

    /// All records under a prefix that only ever has few.
    pub async fn all<T: Record>(&self, prefix: &[u8]) -> Result<Vec<Stored<T>>> {
        self.scan(keys::under(prefix)).try_collect().await
    }

    pub async fn commit(&self, transaction: Transaction) -> Result<Option<u64>> {
        let operations = transaction.writes.len().max(transaction.expectations.len());
        limits::at_most("the number of records in a catalog transaction", operations, Transaction::MAX_OPERATIONS)?;
        limits::at_most("the size of a catalog transaction", transaction.size_bytes(), Transaction::MAX_BYTES)?;
        self.engine.commit(transaction).await
    }

    pub async fn code(&self, id: CodeId) -> Result<Code> {
        if let Some(code) = self.codes.get(&id) {
            return Ok(code);
        }
        let stored = self.get::<Code>(&keys::code(id)).await?.filter(|stored| code_id(&stored.value) == id);
        Ok(self
            .codes
            .insert(id, stored.ok_or_else(|| Error::damaged(format!("code {id} is missing from the catalog")))?.value))
    }

    /// Makes sure that `code` is stored.
    pub async fn keep_code(&self, code: &Code) -> Result<CodeId> {
        let id = code_id(code);
        if self.codes.get(&id).is_none() {
            self.commit(Transaction::replacing(&keys::code(id), None, code)).await?;
            self.codes.insert(id, code.clone());
        }
        Ok(id)
    }
}

fn code_id(code: &Code) -> CodeId {
    CodeId::parse(&Sha256::digest(code.to_bytes())[..16]).expect("16 bytes")
}
