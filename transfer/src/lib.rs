//! Runs a recipe across nodes: pull, multiply, push.
//!
//! Every input is read in step, one bounded slice at a time, so memory does not grow with the size of a shard.
//! Internal: this crate's Rust items are not a stable interface.

mod cache;
mod executor;
mod file;
mod layout;
mod multiplier;
mod pacer;
mod peers;
mod reader;
mod salvage;
mod shards;
mod work;
mod writer;

pub use cache::Cache;
pub use executor::{Failure, Options, Outcome, run, slice_bytes};
pub use file::read_exact_at;
pub use layout::{Group, Shard, Stripe, check_plan, code_error, parse_scheme};
pub use multiplier::Multiplier;
pub use pacer::Pacer;
pub use peers::{Peers, directory_version};
pub use reader::Reader;
pub use salvage::Salvager;
pub use shards::{Prints, Read, Shards, Slices};
pub use work::Work;
pub use writer::Writer;
