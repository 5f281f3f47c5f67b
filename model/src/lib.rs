//! The data model: ids, objects, and the groups, stripes and shards that hold their bytes.
//!
//! Messages from the network and records from the catalog are parsed into these types at the edge, so that the rest
//! of the code never meets an empty field or a malformed id.
//!
//! Internal: this crate's Rust items are not a stable interface.

pub mod backup;
mod fingerprints;
mod ids;
mod layout;
pub mod limits;
mod plans;

pub use fingerprints::Fingerprints;
pub use ids::{ClusterId, CodeId, ContentId, JobId, Lineage, NodeId, RecordId, ShardId};
pub use layout::{Group, Shard, Stripe};
pub use plans::{check_plan, code_error, parse_scheme};
