//! The real services on a simulated network and simulated disks, in simulated time. A seed decides everything.

#[path = "../support/audit.rs"]
mod audit;
mod cluster;
mod crash_points;
mod disk;
mod fingerprints;
mod inspector;
mod machine;
mod model;
mod seeds;
mod user;
