//! The product as its users meet it: real service processes, real sockets and real files.

mod advise;
mod bad_input;
mod catalog;
mod commands;
mod conversion_faults;
mod copies;
mod damage;
mod disks;
mod figures;
mod fixture;
mod folders;
mod histories;
mod jobs;
mod keys;
mod large;
mod lifecycle;
mod liveness;
mod local_codes;
mod objects;
mod operations;
mod pack_faults;
mod packs;
mod places;
mod rebalance;
mod records;
mod recovery;
mod rescues;
mod security;
mod shapes;
mod staleness;
#[path = "../support/mod.rs"]
mod support;
mod traffic;
mod upkeep;
mod wholeness;
