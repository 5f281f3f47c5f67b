//! The second suite: a real etcd, and the compose cluster. A missing tool is a failure.

mod compose;
mod containers;
mod engines;
mod etcd;
#[path = "../support/mod.rs"]
mod support;
