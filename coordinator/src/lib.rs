//! The coordinator keeps the catalog, decides where shards go, and runs conversions, repairs and clean-up.
//!
//! Its parts are listed here from the bottom up, and each uses only those above it in the list:
//!
//! | part | its one idea |
//! |---|---|
//! | [`catalog`] | typed records, changed by transactions that expect what they read, and the contents that own all bytes |
//! | [`intents`] | the record of a write in progress |
//! | [`placement`] | which node gets which shard, and what a stripe then survives |
//! | [`membership`] | which nodes there are, and how they are doing |
//! | [`copies`] | claiming the nodes, and keeping copies of the catalog on them |
//! | [`backup`], [`rescue`] | writing the catalog out, and getting it back from a backup or from the nodes |
//! | [`garbage`] | deleting shards that nothing needs |
//! | [`rework`] | replacing some of a group's shards: the heart of convert, repair and drain |
//! | [`namespace`] | keys and their versions, puts, uploads, buckets and rules |
//! | [`packs`] | moving small objects into new packs |
//! | [`legacy`] | serving the clients of earlier releases |
//! | [`health`] | which groups need repair, and what `status` says |
//! | [`jobs`] | long work that survives its coordinator |
//! | [`background`], [`service`] | what starts all of that: timers, and gRPC calls through one gate |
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
mod legacy;
mod locks;
mod membership;
mod namespace;
mod packs;
mod placement;
mod rescue;
mod rework;
#[cfg(test)]
mod samples;
mod service;
mod start;

pub use background::Monitor;
pub use backup::{Verified, verify_backup};
pub use catalog::{Etcd, Postgres, PostgresUrl, Redb, Storage, after_restart, engine, record};
pub use config::Config;
pub use placement::{Level, Survival};
pub use start::{Coordinator, start};
