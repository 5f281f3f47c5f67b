//! The coordinator: catalog, placement, conversion, repair and clean-up.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod backup;
mod buckets;
mod catalog;
mod cluster;
mod damage;
mod garbage;
mod inspect;
mod intents;
mod jobs;
mod lifecycle;
mod membership;
mod objects;
mod parts;
mod placement;
mod rework;
mod service;
mod survey;
mod upkeep;
mod uploads;
mod whole;

use std::{sync::Arc, time::Duration};

pub use catalog::{Etcd, Redb, Storage, engine, record};
use restripe_common::{Listener, Result};
use restripe_proto::v1::coordinator_server::CoordinatorServer;
use restripe_rpc::{Dialer, Running, serve};
pub use upkeep::Monitor;

use crate::{cluster::Cluster, engine::Engine, service::Service};

#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// How long stripes stay degraded before a repair starts by itself. None for never.
    pub repair_after: Option<Duration>,
    /// How often a slow scrub starts by itself. None for never.
    pub scrub_every: Option<Duration>,
    /// The bytes a second that a lifecycle rule's conversion may read and write.
    pub lifecycle_rate: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            repair_after: Some(Duration::from_secs(600)),
            scrub_every: Some(Duration::from_secs(14 * 24 * 3600)),
            lifecycle_rate: 100 << 20,
        }
    }
}

pub struct Coordinator {
    pub running: Running,
    pub monitor: Monitor,
}

/// Serves the catalog in `engine`, making a new cluster if it is empty.
pub async fn start(dialer: Dialer, engine: Arc<dyn Engine>, listener: Listener, config: Config) -> Result<Coordinator> {
    let cluster = Cluster::open(dialer.clone(), engine, config).await?;
    let service = CoordinatorServer::new(Service(cluster.clone()));
    let running = serve(service, listener, dialer.security(), cluster.metrics.clone(), cluster.alive.clone()).await?;
    Ok(Coordinator { running, monitor: upkeep::start(&cluster) })
}
