//! A whole cluster in one process, for `restripe cluster`, the demo and the classroom.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod cluster;
mod throwaway;

pub use cluster::{LocalCluster, reachable};
pub use throwaway::Throwaway;
