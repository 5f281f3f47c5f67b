//! Which node gets which shard. Plain functions of values.
//!
//! A node is a disk, in a host, in a zone ([`fleet`]). No node holds two shards of a stripe, and one rule spreads them
//! over the hosts and zones ([`spread`]). The provisional nodes, which may all vanish together, never hold more than r.
//! With local parities, read g + 1 for r. A host may then hold more, if they are the right ones ([`locals`]).
//!
//! A put also looks ahead ([`lookahead`]). At 4+1, planned for 8+2, the two stripes of a group get eight different nodes
//! for their data, and one node for both parities. The merge then moves no data shard, and that node can add its
//! parities in place. Everything after the put goes through the [`Placer`].
//!
//! What a stripe survives is never taken from the rule. It is worked out from where its shards are ([`survival`]), and
//! compared with what the fleet allows ([`safety`]).

pub mod balance;
mod candidates;
mod fleet;
mod locals;
mod lookahead;
mod narrow;
mod placer;
mod safety;
mod search;
mod spread;
mod survival;
#[cfg(test)]
mod tests;

pub use candidates::{Candidate, Candidates};
pub use fleet::{Fleet, Location};
pub use lookahead::GroupNodes;
pub use placer::{Placer, ShardSlot, spreading_moves};
pub use safety::{Concern, Safety};
pub use survival::{Level, Site, Survival};
