//! The second suite: a real etcd, real mounts, and the compose cluster. A missing tool is a failure.

mod alerts;
mod compose;
mod containers;
mod engines;
mod etcd;
mod etcd_faults;
mod mounts;
#[path = "../support/mod.rs"]
mod support;
mod zones;
