//! Which groups have a shard on each node.
//!
//! It is kept in memory, at about 100 bytes for each group, and is only a hint: whatever it names is read from the
//! catalog before it is acted on. In the catalog it would take a write for each shard of each put, and a wide stripe
//! has more shards than a transaction has writes.

use std::{collections::BTreeMap, ops::RangeBounds};

use restripe_model::{ContentId, Group, NodeId};
use roaring::RoaringBitmap;
use slab::Slab;

use crate::catalog::{Key, keys};

/// A group's content and the offset at which it ends. These sort as the groups' keys do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupId(pub ContentId, pub u64);

impl GroupId {
    /// None for the key of any other record.
    pub fn of(key: &[u8]) -> Option<Self> {
        let (content, end) = key.strip_prefix(keys::GROUPS.prefix)?.split_last_chunk()?;
        Some(Self(ContentId::parse(content).ok()?, u64::from_be_bytes(*end)))
    }

    pub fn key(self) -> Key<Group> {
        keys::group(self.0, self.1)
    }
}

/// Each group has a number, so that a set of groups is a small bitmap.
#[derive(Default)]
pub struct GroupIndex {
    numbers: BTreeMap<GroupId, u32>,
    ids: Slab<GroupId>,
    by_node: BTreeMap<NodeId, RoaringBitmap>,
}

impl GroupIndex {
    pub fn number(&self, id: GroupId) -> Option<u32> {
        self.numbers.get(&id).copied()
    }

    pub fn id(&self, number: u32) -> GroupId {
        self.ids[number as usize]
    }

    pub fn within(&self, ids: impl RangeBounds<GroupId>) -> Vec<GroupId> {
        self.numbers.range(ids).map(|(&id, _)| id).collect()
    }

    pub fn on(&self, node: NodeId) -> Option<&RoaringBitmap> {
        self.by_node.get(&node)
    }

    /// Returns its number, which it keeps until it is removed.
    pub fn insert(&mut self, id: GroupId, group: &Group) -> u32 {
        let number = match self.number(id) {
            Some(number) => {
                self.take_off_nodes(number);
                number
            }
            None => *self.numbers.entry(id).or_insert(self.ids.insert(id) as u32),
        };
        for shard in group.shards() {
            self.by_node.entry(shard.node).or_default().insert(number);
        }
        number
    }

    /// Returns the number that it had, which a later group will get.
    pub fn remove(&mut self, id: GroupId) -> Option<u32> {
        let number = self.numbers.remove(&id)?;
        self.ids.remove(number as usize);
        self.take_off_nodes(number);
        Some(number)
    }

    fn take_off_nodes(&mut self, number: u32) {
        self.by_node.values_mut().for_each(|groups| _ = groups.remove(number));
    }
}
