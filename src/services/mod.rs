//! Runs the services until they are told to stop.

mod audit;
mod gateway;

use std::sync::Arc;

use anyhow::Result;
pub use gateway::gateway;
use restripe_common::{Error, SystemPlatform};
use restripe_coordinator::{Etcd, Postgres, PostgresUrl, Redb, engine::Engine};
use restripe_node::Folder;
use restripe_transfer::rpc::Dialer;
use serde_json::json;

use self::audit::Audit;
use crate::{
    args::{Global, security::keyring, services},
    local::LocalCluster,
    show, signals,
    web::Http,
};

/// Starts a service, unless the signal to stop comes first.
async fn unless_stopped<T>(
    stop: &mut (impl Future<Output = ()> + Unpin),
    start: impl Future<Output = restripe_common::Result<T>>,
) -> Result<Option<T>> {
    tokio::select! {
        () = stop => Ok(None),
        started = start => Ok(Some(started?)),
    }
}

impl services::Coordinating {
    fn config(&self, audit: &Audit) -> Result<restripe_coordinator::Config> {
        Ok(restripe_coordinator::Config {
            repair_after: self.repair_after.0,
            scrub_every: self.scrub_every.0,
            compact_every: self.compact_every.0,
            lifecycle_rate: self.lifecycle_rate,
            survive: self.survive,
            keyring: keyring()?,
            audit_log: audit.0.clone(),
        })
    }
}

/// Says that a service is ready, to whoever has started it.
fn announce(global: &Global, line: &str, fields: serde_json::Value) -> Result<()> {
    // This does nothing unless that is systemd.
    sd_notify::notify(&[sd_notify::NotifyState::Ready])
        .unwrap_or_else(|error| tracing::warn!("cannot notify systemd: {error}"));
    if global.json { show::print(&fields.to_string()) } else { show::print(line) }
}

pub async fn cluster(global: &Global, args: services::Cluster) -> Result<()> {
    let (security, mut stop) = (args.serving.security(global)?, Box::pin(signals::stop()?));
    let listener = restripe_transfer::rpc::listen(&SystemPlatform, &args.coordinating.listen, &security).await?;
    let http = Http::bind(&args.serving, &security).await?;
    let count = args.nodes.map_or_else(|| LocalCluster::nodes_in(&args.dir).unwrap_or(16), usize::from);
    let hosts = args.hosts.map(usize::from);
    if let Some(hosts) = hosts.filter(|&hosts| hosts > count) {
        return Err(Error::invalid(format!("{count} nodes cannot be on {hosts} hosts")).into());
    }
    let audit = Audit::open(args.coordinating.audit_log.as_deref())?;
    let starting = LocalCluster::start(&args.dir, count, hosts, listener, &security, args.coordinating.config(&audit)?);
    let Some(cluster) = unless_stopped(&mut stop, starting).await? else { return Ok(()) };
    let http = http.map(|http| http.serve_coordinator(&cluster.coordinator));
    let address = cluster.address();
    let line = format!(
        "A coordinator at {address} and {count} nodes are up, in {}. Ctrl-C stops them.",
        show::text(&args.dir.to_string_lossy())
    );
    announce(global, &line, json!({"address": address, "http": http.as_ref().map(|http| http.0), "nodes": count}))?;
    stop.await;
    cluster.stop().await;
    Ok(())
}

fn catalog(args: &services::Coordinator) -> Result<Arc<dyn Engine>> {
    if let Some(folder) = &args.dir {
        return Ok(Arc::new(Redb::open(Arc::new(SystemPlatform), folder)?));
    }
    if let Some(url) = &args.postgres {
        let url = PostgresUrl::parse(url, std::env::var("PGPASSWORD").ok().as_deref())?;
        return Ok(Arc::new(Postgres::new(url, &args.postgres_schema)?));
    }
    let (dialer, members) = (Dialer::system(args.etcd_security()?), args.etcd.as_deref().unwrap_or_default());
    Ok(Arc::new(Etcd::new(&dialer, members, &args.etcd_prefix, args.etcd_history.0)?))
}

pub async fn coordinator(global: &Global, args: services::Coordinator) -> Result<()> {
    let (security, mut stop) = (args.serving.security(global)?, Box::pin(signals::stop()?));
    let listener = restripe_transfer::rpc::listen(&SystemPlatform, &args.coordinating.listen, &security).await?;
    let http = Http::bind(&args.serving, &security).await?;
    let audit = Audit::open(args.coordinating.audit_log.as_deref())?;
    let (config, catalog) = (args.coordinating.config(&audit)?, catalog(&args)?);
    let starting = restripe_coordinator::start(Dialer::system(security.clone()), catalog, listener, config);
    let Some(coordinator) = unless_stopped(&mut stop, starting).await? else { return Ok(()) };
    let http = http.map(|http| http.serve_coordinator(&coordinator));
    let address = coordinator.running.address();
    announce(
        global,
        &format!("The coordinator is up at {address}."),
        json!({"address": address, "http": http.as_ref().map(|http| http.0)}),
    )?;
    stop.await;
    coordinator.running.stop().await;
    Ok(())
}

pub async fn node(global: &Global, args: services::Node) -> Result<()> {
    let (security, mut stop) = (args.serving.security(global)?, Box::pin(signals::stop()?));
    let listener = restripe_transfer::rpc::listen(&SystemPlatform, &args.listen, &security).await?;
    let http = Http::bind(&args.serving, &security).await?;
    let config = restripe_node::Config {
        advertise: args.advertise,
        host: args.host.unwrap_or_default(),
        zone: args.zone.unwrap_or_default(),
        coordinators: global.coordinator.clone(),
        capacity_bytes: args.capacity,
    };
    // Checked before the folder is made, so that a wrong call leaves nothing behind.
    config.address(&listener)?;
    Dialer::system(security.clone()).parse_addresses(&config.coordinators, "--tls-ca")?;

    let node =
        restripe_node::start(Dialer::system(security.clone()), Arc::new(Folder::open(&args.dir)?), listener, config)
            .await?;
    let (joining, workers) = (node.joining.clone(), node.workers.clone());
    let http = http
        .map(|http| http.serve(node.running.metrics().clone(), move || joining.health().and(workers.health()), None));
    let address = node.running.address();
    announce(
        global,
        &format!("The node is up at {address}."),
        json!({"address": address, "http": http.as_ref().map(|http| http.0)}),
    )?;
    // Being turned away at the start is a mistake in the call. Later, the fault may lie with the coordinator.
    if unless_stopped(&mut stop, node.joining.outcome()).await?.is_some() {
        stop.await;
    }
    node.running.stop().await;
    Ok(())
}
