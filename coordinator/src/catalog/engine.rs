//! The small transactional key-value interface that both engines have.

use std::{collections::BTreeMap, ops::Range};

use async_trait::async_trait;
use restripe_proto::Result;

pub type Key = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Key,
    pub value: Vec<u8>,
    /// The catalog's revision when this was last written. Never 0.
    pub revision: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// 0 stands for a key that is absent.
    Revision(u64),
    Present,
}

/// Writes that happen together, and only if every expectation holds.
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    pub expectations: Vec<(Key, Expect)>,
    /// None deletes.
    pub writes: BTreeMap<Key, Option<Vec<u8>>>,
}

impl Transaction {
    /// etcd's defaults. Both engines enforce them, so that a cluster can move from one to the other.
    pub const MAX_OPERATIONS: usize = 128;
    pub const MAX_BYTES: usize = 1400 << 10;

    pub fn size_bytes(&self) -> usize {
        let written = self.writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len));
        written.chain(self.expectations.iter().map(|(key, _)| key.len())).sum()
    }
}

#[async_trait]
pub trait View: Send + Sync {
    /// The first `limit` entries in `keys`, in order.
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<Entry>>;
}

#[async_trait]
pub trait Engine: View + 'static {
    /// The new revision, or None if an expectation failed.
    ///
    /// An error leaves the outcome unknown, and None may follow a first try that did apply. So callers read again.
    async fn commit(&self, transaction: Transaction) -> Result<Option<u64>>;

    async fn revision(&self) -> Result<u64>;

    /// A view that later commits do not change.
    async fn snapshot(&self) -> Result<Box<dyn View>>;

    /// Whether no other coordinator can be using this catalog.
    fn is_exclusive(&self) -> bool;

    /// Periodic upkeep of the engine's own.
    async fn tidy(&self) -> Result<()> {
        Ok(())
    }
}
