//! What the store keeps in memory about its shards.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    num::NonZero,
};

use lru::LruCache;
use restripe_common::{Error, Result};
use restripe_model::ShardId;
use restripe_transfer::Read;

use super::Fault;

/// Enough to outlast any write that was on its way when its shard was deleted.
const MAX_TOMBSTONES: usize = 65_536;
/// With shards of 4 MiB, these stand for about as much as the system's cache can hold.
const RECENT_READS: NonZero<usize> = NonZero::new(2048).unwrap();

#[derive(Default)]
pub struct Ledger {
    pub stored_bytes: u64,
    /// Promised to writes in progress.
    pub reserved_bytes: u64,
    /// Shards that have failed a check, each with what a full verification found, if nothing has failed since.
    pub damaged: BTreeMap<ShardId, Option<Fault>>,
    writing: BTreeSet<ShardId>,
    /// Shards that were deleted before they were written.
    tombstones: BTreeSet<ShardId>,
    tombstone_order: VecDeque<ShardId>,
    recent_reads: RecentReads,
}

/// By shard, first subsymbol and start, since one reader may take a shard in several calls.
struct RecentReads(LruCache<(ShardId, usize, u64), ()>);

impl Default for RecentReads {
    fn default() -> Self {
        Self(LruCache::new(RECENT_READS))
    }
}

impl Ledger {
    pub fn begin_write(&mut self, id: ShardId, size_bytes: u64, capacity_bytes: Option<u64>) -> Result<()> {
        if let Some(capacity) =
            capacity_bytes.filter(|&limit| self.stored_bytes + self.reserved_bytes + size_bytes > limit)
        {
            return Err(Error::full(format!("no space left: the node's capacity is {capacity} bytes")));
        }
        self.check_wanted(id)?;
        if !self.writing.insert(id) {
            return Err(Error::conflict("this shard is already being written"));
        }
        self.reserved_bytes += size_bytes;
        Ok(())
    }

    pub fn end_write(&mut self, id: ShardId, size_bytes: u64) {
        self.writing.remove(&id);
        self.reserved_bytes -= size_bytes;
    }

    /// A write that lands after its shard was collected would never be collected again.
    pub fn check_wanted(&self, id: ShardId) -> Result<()> {
        match self.tombstones.contains(&id) {
            true => Err(Error::conflict("this shard was deleted before it was written")),
            false => Ok(()),
        }
    }

    /// Returns whether the same bytes were asked for not long ago.
    pub fn note_read(&mut self, read: &Read, start: u64) -> bool {
        self.recent_reads.0.put((read.shard.id, read.subsymbols[0], start), ()).is_some()
    }

    pub fn add_tombstone(&mut self, id: ShardId) {
        if self.tombstones.insert(id) {
            self.tombstone_order.push_back(id);
        }
        if self.tombstone_order.len() > MAX_TOMBSTONES
            && let Some(oldest) = self.tombstone_order.pop_front()
        {
            self.tombstones.remove(&oldest);
        }
    }
}
