//! The second suite: real databases, mounts, systemd, Kubernetes and Prometheus, and the compose cluster. A missing tool is a failure.

mod alerts;
mod compose;
mod containers;
mod dashboard;
mod engines;
mod etcd;
mod etcd_faults;
mod helm;
mod mounts;
mod postgres;
mod rolling;
#[path = "../support/mod.rs"]
mod support;
mod systemd;
mod zones;
