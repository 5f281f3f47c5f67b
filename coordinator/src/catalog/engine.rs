//! The small transactional key-value interface that each engine has: redb in a file, etcd, and PostgreSQL.

use std::{collections::BTreeMap, ops::Range};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use restripe_common::{Error, Result};

pub type RawKey = Vec<u8>;

/// Records that are looked up at once, which hides the round trips to etcd.
const CONCURRENT_LOOKUPS: usize = 16;

/// The range that holds this key and no other.
pub fn only(key: RawKey) -> Range<RawKey> {
    let end = [&key[..], &[0]].concat();
    key..end
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: RawKey,
    pub value: Vec<u8>,
    /// The catalog's revision when this was last written.
    pub revision: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Absent,
    Present,
    /// Present, and last written at this revision.
    At(u64),
}

/// Writes that happen together, and only if every expectation holds.
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    pub expectations: Vec<(RawKey, Expect)>,
    pub writes: Writes,
}

/// None deletes.
pub type Writes = BTreeMap<RawKey, Option<Vec<u8>>>;

impl Transaction {
    /// etcd's defaults, less the room that a lane and the head take. They hold on every engine, so that a cluster
    /// can move from one to another.
    pub const MAX_OPERATIONS: usize = 126;
    pub const MAX_BYTES: usize = 1400 << 10;

    pub fn size_bytes(&self) -> usize {
        let written = self.writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len));
        written.chain(self.expectations.iter().map(|(key, _)| key.len())).sum()
    }
}

/// What an engine has heard of a transaction. Only `Applied` is final.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Reply {
    /// At this revision.
    Applied(u64),
    /// An expectation failed. If the transaction was sent twice, that may be because the first copy applied.
    Unmet,
    /// It may have applied, and on a shared engine it may yet.
    Unknown(Error),
}

/// How an engine is doing. Each text gives the cause and the way out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Sound,
    /// Its settings can lose a commit, or hold one up.
    AtRisk(String),
    /// It will soon be out of room.
    Low(String),
    /// It takes writes, with room that is kept for deletes and upkeep.
    OnReserve(String),
    /// It serves reads alone.
    Unwritable(String),
}

impl Condition {
    pub fn warning(&self) -> Option<&str> {
        match self {
            Self::Sound => None,
            Self::AtRisk(text) | Self::Low(text) | Self::OnReserve(text) | Self::Unwritable(text) => Some(text),
        }
    }

    pub fn is_short_of_space(&self) -> bool {
        !matches!(self, Self::Sound | Self::AtRisk(_))
    }

    pub fn is_unwritable(&self) -> bool {
        matches!(self, Self::Unwritable(_))
    }

    /// Fails if no more data should be stored.
    pub fn check_room(&self) -> Result<()> {
        match self {
            Self::Sound | Self::AtRisk(_) | Self::Low(_) => Ok(()),
            Self::OnReserve(text) | Self::Unwritable(text) => Err(Error::full(text)),
        }
    }
}

/// How far the nodes' copies of the catalog reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    /// That of the history whose revisions these are.
    pub origin: u64,
    pub revision: u64,
    /// The most parities of any stored stripe.
    pub parities: usize,
}

/// The transactions that have been applied, kept until they have been copied.
#[async_trait]
pub trait Log: Send + Sync {
    /// What some transactions after `revision` wrote, as much as fits one message, and the revision that they reach.
    async fn read(&self, revision: u64) -> Result<(Writes, u64)>;

    /// As it was last saved.
    async fn mark(&self) -> Result<Option<Mark>>;

    /// Drops the transactions up to `revision`, and saves `mark`. Both wait for the next write, and share its sync.
    fn trim(&self, revision: u64, mark: Option<Mark>);
}

#[async_trait]
pub trait View: Send + Sync {
    /// It shows every transaction up to this revision, and none at or below it can apply later. A snapshot may show
    /// later ones too, if nobody had been given so high a revision when it was taken.
    async fn revision(&self) -> Result<u64>;

    /// Whether other programs raise the revision too. Each transaction then rewrites the `head` record.
    fn shares_revisions(&self) -> bool {
        false
    }

    /// The first `limit` entries in `keys`, in order.
    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>>;

    /// The entry under each of `keys`. They need not be read at one moment.
    async fn entries(&self, keys: Vec<RawKey>) -> Result<Vec<Option<Entry>>> {
        let lookups = stream::iter(keys).map(|key| async move { Ok(self.range(only(key), 1).await?.pop()) });
        lookups.buffered(CONCURRENT_LOOKUPS).boxed().try_collect().await
    }
}

#[async_trait]
pub trait Engine: View + 'static {
    /// May send the transaction more than once. All but the catalog itself call `Catalog::commit`.
    async fn send(&self, transaction: Transaction) -> Reply;

    /// A view that later commits do not change.
    async fn snapshot(&self) -> Result<Box<dyn View>>;

    /// Whether the engine runs inside this process. It then has no other user, and no transaction lands late.
    fn is_exclusive(&self) -> bool;

    /// Counts the servers that it has used, and their restarts. Each ends the open epoch before it takes a write.
    fn term(&self) -> u64 {
        0
    }

    /// Returns once all that it shows would outlast its server. That is so already after a reply of `Applied`.
    async fn sync(&self) -> Result<()> {
        Ok(())
    }

    /// None for an engine that keeps copies of its own.
    fn log(&self) -> Option<&dyn Log> {
        None
    }

    /// Puts the entries back in the order of their keys, after one of those has been damaged where it lies.
    async fn reindex(&self) -> Result<()> {
        Ok(())
    }

    /// Writes the entries out anew, so that the engine's file has no trace of any that have gone, and no free space.
    async fn rewrite(&self) -> Result<()> {
        Ok(())
    }

    /// On its disk, where that is known.
    fn free_bytes(&self) -> u64 {
        u64::MAX
    }

    /// Whether a rewrite would take only a moment.
    fn is_small(&self) -> bool {
        false
    }

    /// As it was last seen.
    fn condition(&self) -> Condition;

    /// Upkeep of the engine's own, about once a second. Brings [`Engine::condition`] up to date.
    async fn tidy(&self) -> Result<()>;
}
