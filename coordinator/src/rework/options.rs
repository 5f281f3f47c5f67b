//! What a rework is asked to do, and what it reports.

use std::{collections::BTreeMap, sync::Arc};

use restripe_codes::{Method, Plan, Scheme, bounds};
use restripe_common::{Error, Result};
use restripe_model::{NodeId, Object, Shard, ShardId};

use super::estimate::Estimate;
use crate::placement::{Safety, balance::Moves};

#[derive(Clone, Debug)]
pub enum Goal {
    /// All or nothing. `plan` is the one that the object was written with.
    Convert { to: Scheme, method: Method, plan: Plan },
    /// Rebuilds what is unsound, moves what is misplaced, and empties `evict`. Does as much of that as it can.
    Repair { evict: Vec<NodeId> },
    /// A repair that does nothing unless some stripe can be recovered only block by block.
    Salvage,
}

impl Goal {
    pub fn is_conversion(&self) -> bool {
        matches!(self, Self::Convert { .. })
    }

    pub fn evicts(&self, node: NodeId) -> bool {
        matches!(self, Self::Repair { evict } if evict.contains(&node))
    }
}

/// For shards that are missing, files with the same bytes that no record names.
pub type Substitutes = BTreeMap<ShardId, Shard>;

#[derive(Clone, Debug)]
pub struct Options {
    pub goal: Goal,
    /// Recipes run on the nodes, and not on the coordinator.
    pub is_direct: bool,
    /// Nodes read their shards through before anything is planned.
    pub verify: bool,
    pub is_dry_run: bool,
    /// See [`Options::resize`].
    pub keeps_code: bool,
    /// These are read in the place of the shards that they stand for, and never become part of a record.
    pub substitutes: Arc<Substitutes>,
    /// Sound shards that are to go to other nodes, if those can take them.
    pub moves: Moves,
}

impl Options {
    pub fn repair(evict: &[NodeId]) -> Self {
        Self {
            goal: Goal::Repair { evict: evict.to_vec() },
            is_direct: true,
            verify: false,
            is_dry_run: false,
            keeps_code: false,
            substitutes: Arc::default(),
            moves: Moves::new(),
        }
    }

    /// Narrows a group, or widens it again: its stripes become those of `to`, and its record names the code that it did.
    pub fn resize(to: Scheme) -> Self {
        let goal = Goal::Convert { to, method: Method::Optimal, plan: Plan::pairs(to) };
        Self { goal, keeps_code: true, ..Self::repair(&[]) }
    }
}

/// What a rework did, or would do.
#[derive(Debug, Default)]
pub struct Outcome {
    pub estimate: Estimate,
    pub stored_after_bytes: u64,
    /// New shards, which exist beside the old ones until the swap.
    pub new_bytes: u64,
    pub rebuilt_shards: u64,
    pub moved_shards: u64,
    pub found_shards: u64,
    pub lost_stripes: u64,
    /// Of the stripes as they are afterwards, and whether that is less than before.
    pub safety: Safety,
    /// Why some shards of a repair found no node.
    pub shortfall: Option<Error>,
}

impl Outcome {
    /// For objects that are read out of their packs and written anew. Also returns their share of what those store.
    pub fn of_repack<'a>(
        objects: impl Iterator<Item = &'a Object>,
        to: Scheme,
        read_bytes: u64,
        written_bytes: u64,
    ) -> (Self, u64) {
        let (mut estimate, mut stored_bytes) =
            (Estimate { planned_bytes: read_bytes + written_bytes, ..Estimate::default() }, 0);
        for Object { size_bytes, code, .. } in objects {
            let stored_at = |code: Scheme| size_bytes * code.n() as u64 / code.k() as u64;
            (stored_bytes, estimate.reencode_bytes) =
                (stored_bytes + stored_at(*code), estimate.reencode_bytes + stored_at(to));
            match bounds::least(*code, to) {
                Some(shards) => {
                    estimate.bound_bytes += (shards * *size_bytes / to.k().max(code.k()) as u64).to_integer()
                }
                None => estimate.bound_is_unknown = true,
            }
        }
        (
            Self { estimate, stored_after_bytes: written_bytes, new_bytes: written_bytes, ..Self::default() },
            stored_bytes,
        )
    }

    /// Fails if a repair has left its group less than whole.
    pub fn check_whole(self, scheme: Scheme) -> Result<()> {
        match self.lost_stripes {
            0 => self.shortfall.map_or(Ok(()), Err),
            lost => Err(Error::damaged(format!("{lost} of its stripes have lost more shards than {scheme} survives"))),
        }
    }
}
