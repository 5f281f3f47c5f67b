//! What the suites share: real service processes, a counting relay, and an audit of stored shards.
#![allow(dead_code, unused_imports, reason = "each suite uses its own part")]

pub mod audit;
mod cluster;
mod command;
mod etcd;
mod postgres;
mod process;
mod relay;
mod small;
mod tls;

use std::time::{Duration, Instant};

pub use cluster::{Cluster, Engine, S3_SECRET, Setup};
pub use command::{Run, http_get, restripe};
pub use etcd::Etcd;
pub use postgres::Postgres;
pub use process::{Process, free_address};
use rand::{RngCore, SeedableRng, rngs::SmallRng};
use restripe_client::{ConvertOptions, PutOptions, Route, Scheme};
pub use small::{Objects, small_objects};
pub use tls::write_certificates;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const ROUTES: [Route; 2] = [Route::Coordinator, Route::Direct];

pub fn random_bytes(length: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn code(text: &str) -> Scheme {
    text.parse().unwrap()
}

/// `codes` is the code to write, then its plan.
pub fn written_at(codes: &str, shard_bytes: usize) -> PutOptions {
    let codes = Scheme::parse_list(codes).unwrap();
    PutOptions::new(codes[0]).plan(&codes[1..]).shard_size(shard_bytes as u64)
}

pub fn to(target: &str) -> ConvertOptions {
    ConvertOptions::new(code(target))
}

/// Polls until `holds`. The deadline only keeps a broken build from hanging.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
