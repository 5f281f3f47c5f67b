//! The real services on a simulated network and simulated disks, in simulated time. A seed decides everything.

mod archivist;
#[path = "../support/audit.rs"]
mod audit;
mod catalog_faults;
mod cluster;
mod crash_points;
mod disk;
mod etcd;
mod expiry;
mod fingerprints;
mod hand;
mod history;
mod inspector;
mod locks;
mod machine;
mod model;
mod operator;
mod packs;
mod places;
mod readers;
mod rot;
mod seeds;
mod settings;
mod silence;
mod storm;
mod upkeep;
mod usage;
mod user;
mod verification;
mod workers;
