//! A storage node: immutable shard files behind a gRPC service.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod copies;
#[cfg(target_os = "linux")]
mod direct;
mod disk;
mod identity;
mod legacy;
mod registration;
mod reserve;
mod routes;
mod runner;
mod service;
mod store;

use std::sync::Arc;

pub use disk::{Disk, DiskFile, Folder, Space};
use restripe_common::{Error, Listener, Result, Workers, metrics::Metrics};
use restripe_model::limits;
use restripe_transfer::rpc::{Coordinators, Dialer, Running, normalise_address, serve};
pub use store::check_file;
use tokio::sync::watch;

use crate::{
    copies::Copies,
    identity::Identity,
    legacy::Windows,
    registration::{Enquirer, Registration},
    routes::Routes,
    runner::Runner,
    service::Service,
    store::Store,
};

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The address that others use, if it is not the one listened on.
    pub advertise: Option<String>,
    /// Empty for the host in that address.
    pub host: String,
    pub zone: String,
    /// Addresses separated by commas.
    pub coordinators: String,
    /// The most payload to store, if less than the disk allows.
    pub capacity_bytes: Option<u64>,
}

pub struct Node {
    pub running: Running,
    pub workers: Arc<Workers>,
    pub joining: Joining,
}

/// Tells when the node has registered, or has been turned away for good.
#[derive(Clone)]
pub struct Joining(watch::Receiver<Option<Result<()>>>);

impl Joining {
    pub async fn outcome(mut self) -> Result<()> {
        let outcome = self.0.wait_for(Option::is_some).await.map_err(|_| Error::other("the node stopped"))?;
        outcome.clone().unwrap_or(Ok(()))
    }

    /// Fails unless the node is registered.
    pub fn health(&self) -> Result<()> {
        self.0.borrow().clone().unwrap_or_else(|| Err(Error::unreachable("it has not registered yet")))
    }
}

impl Config {
    /// The address to register, for a node that listens on `listener`.
    pub fn address(&self, listener: &Listener) -> Result<String> {
        limits::check_location(&self.host, &self.zone)?;
        match &self.advertise {
            Some(address) => normalise_address(address),
            None if listener.address.ip().is_unspecified() => Err(Error::invalid(format!(
                "others cannot reach a node at {}. Pass --advertise HOST:PORT",
                listener.address
            ))),
            None => Ok(listener.address.to_string()),
        }
    }
}

/// Serves the shards on `disk`, and keeps trying to register in the background.
pub async fn start(dialer: Dialer, disk: Arc<dyn Disk>, listener: Listener, config: Config) -> Result<Node> {
    let address = config.address(&listener)?;
    let coordinators = Coordinators::new(&dialer, &config.coordinators)?;
    let metrics = Arc::new(Metrics::default());
    let workers = Workers::new(dialer.platform().clone(), &metrics);
    let identity = Arc::new(Identity::open(dialer.platform().clone(), disk.clone())?);
    let copies = Arc::new(Copies::open(dialer.platform().clone(), disk.clone(), identity.clone()));
    let store =
        Arc::new(Store::open(dialer.platform().clone(), disk, identity.clone(), config.capacity_bytes, &metrics)?);
    let runner = Runner::new(&dialer, identity.node(), store.clone(), coordinators.clone());
    let windows = Windows::new(&dialer, coordinators.clone());
    let enquirer = Enquirer::new(dialer.clone(), dialer.parse_addresses(&config.coordinators, "--tls-ca")?);
    let service = Service::new(identity.clone(), store, copies, enquirer, runner, windows, metrics.clone());
    let running = serve(Routes(Arc::new(service)), listener, dialer.security(), metrics, workers.alive.clone()).await?;

    let (outcome, joining) = watch::channel(None);
    let Config { coordinators: addresses, host, zone, .. } = config;
    let registration = Arc::new(Registration { identity, coordinators, addresses, address, host, zone, outcome });
    workers.keep_running("registration", move || registration.clone().keep_registered());
    Ok(Node { running, workers, joining: Joining(joining) })
}
