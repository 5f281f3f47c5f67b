//! What the store keeps in memory about its shards.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use restripe_proto::{Error, Result, ShardId};

use super::Fault;

/// Enough to outlast any write that was on its way when its shard was deleted.
const REMEMBERED_DELETIONS: usize = 65_536;

#[derive(Default)]
pub struct Ledger {
    pub stored_bytes: u64,
    /// Promised to writes in progress.
    pub reserved_bytes: u64,
    /// Shards that have failed a check, each with what a full verification found, if nothing has failed since.
    pub damaged: BTreeMap<ShardId, Option<Fault>>,
    writing: BTreeSet<ShardId>,
    deleted: BTreeSet<ShardId>,
    deleted_order: VecDeque<ShardId>,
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
        match self.deleted.contains(&id) {
            true => Err(Error::conflict("this shard was deleted before it was written")),
            false => Ok(()),
        }
    }

    pub fn forbid(&mut self, id: ShardId) {
        if self.deleted.insert(id) {
            self.deleted_order.push_back(id);
        }
        if self.deleted_order.len() > REMEMBERED_DELETIONS
            && let Some(oldest) = self.deleted_order.pop_front()
        {
            self.deleted.remove(&oldest);
        }
    }
}
