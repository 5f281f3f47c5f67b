//! The coordinator keeps the catalog, decides where shards go, and runs conversions, repairs and clean-up.
//!
//! Its parts are listed here from the bottom up, and each uses only those above it in the list:
//!
//! | part | its one idea |
//! |---|---|
//! | [`catalog`] | typed records, changed by transactions that expect what they read |
//! | [`intents`] | the record of a write in progress |
//! | [`placement`] | which node gets which shard |
//! | [`membership`] | which nodes there are, and how they are doing |
//! | [`copies`] | copies of the catalog on the nodes, and recovery from them |
//! | [`garbage`] | deleting shards that nothing needs |
//! | [`rework`] | replacing some of a group's shards: the heart of convert, repair and drain |
//! | [`namespace`] | objects, puts, uploads, buckets and rules |
//! | [`packs`] | moving small objects into new packs |
//! | [`health`], [`backup`] | reading the whole catalog |
//! | [`jobs`] | long work that survives its coordinator |
//! | [`background`], [`service`] | what starts all of that: timers, and gRPC calls |
//!
//! Internal: this crate's Rust items are not a stable interface.

mod background;
mod backup;
mod catalog;
mod config;
mod copies;
mod garbage;
mod health;
mod instance;
mod intents;
mod jobs;
mod membership;
mod namespace;
mod packs;
mod placement;
mod rework;
mod service;
mod start;

pub use background::Monitor;
pub use catalog::{Etcd, Redb, Storage, engine, record};
pub use config::Config;
pub use copies::format as copy_format;
pub use start::{Coordinator, start};
