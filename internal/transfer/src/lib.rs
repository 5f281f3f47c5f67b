//! Moves bytes between machines. [`rpc`] makes the connections, and the rest runs recipes over them: pull, multiply, push.
//!
//! Every input is read in step, one bounded slice at a time, so memory does not grow with the size of a shard.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod bound_recipe;
mod content;
mod derived;
mod executor;
mod health;
mod multiplier;
mod outcome;
mod pacer;
mod peers;
mod reader;
mod retry;
pub mod rpc;
mod salvage;
mod shards;
mod writer;

pub use bound_recipe::{BoundRecipe, Derived};
pub use content::{
    CHUNK_BYTES, ContentStore, Fetch, GroupData, GroupPage, GroupWriter, Input, Layouts, RemoteLayouts, Unit, replaced,
};
pub use derived::add_up;
pub use executor::{Options, run, slice_bytes};
pub use health::{Activity, Liveness, PeerHealth};
pub use multiplier::Multiplier;
pub use outcome::Outcome;
pub use pacer::Pacer;
pub use peers::{Peers, directory_version};
pub use reader::Reader;
pub use retry::Retries;
pub use salvage::Salvager;
pub use shards::{Failure, Read, Shards, Slices, Sums, check_blocks, unless_silent};
pub use writer::Writer;
