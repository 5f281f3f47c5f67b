//! A whole cluster in one process, for `restripe cluster`, the demo and the classroom.

mod cluster;
mod throwaway;

pub use cluster::{LocalCluster, reachable};
pub use throwaway::Throwaway;
