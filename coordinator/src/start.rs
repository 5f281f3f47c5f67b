//! Builds each part from those below it, and starts serving.

use std::{sync::Arc, time::Duration};

use restripe_common::{Listener, Result};
use restripe_proto::v1::coordinator_server::CoordinatorServer;
use restripe_transfer::{
    Peers,
    rpc::{Dialer, Running, serve},
};

use crate::{
    Config,
    background::{Background, Lifecycle, Monitor},
    catalog::{Catalog, engine::Engine},
    copies::{Announcer, Claimer, Copier, CopyTracker},
    garbage::{Collector, Screener, Sweeper},
    health::{Advisor, CodeUses, Health},
    instance::Instance,
    intents::Intents,
    jobs::{Compactor, Converter, Gc, Kinds, Repairer, Rewinder, Scheduler},
    legacy::Windows,
    membership::{Membership, NodeTable},
    namespace::{
        AccessKeys, Amendments, Buckets, DamagedRecords, Deletes, Expiry, Holds, Inline, KnownKeys, Listings,
        NewGroups, Objects, Packs, Puts, Rules, Uploads, Versions, Wholeness,
    },
    packs::{Flusher, LocalLayouts, Mover, Repacker, Rescuer},
    rescue::Rescue,
    rework::{Reworker, Swapper},
    service::{Gate, Parts},
};

/// When a node counts as dead, if no `--repair-after` says so.
const DEAD_AFTER: Duration = Duration::from_secs(600);

pub struct Coordinator {
    pub running: Running,
    pub monitor: Monitor,
}

/// `part!(Health, catalog, membership)` is `Health::new(catalog.clone(), membership.clone())`.
macro_rules! part {
    ($part:ident, $($with:expr),*) => { $part::new($($with.clone()),*) };
}

/// Serves the catalog in `engine`, making a new cluster if it is empty.
pub async fn start(dialer: Dialer, engine: Arc<dyn Engine>, listener: Listener, config: Config) -> Result<Coordinator> {
    let (platform, is_alone) = (dialer.platform().clone(), engine.is_exclusive());
    let instance = Arc::new(part!(Instance, platform, is_alone));
    let catalog = Arc::new(part!(Catalog, platform, engine, instance.id));
    catalog.create_cluster_if_empty().await?;
    if let Err(error) = catalog.close_epoch().await {
        tracing::warn!("the catalog cannot be written yet: {error}");
    }
    let intents = Arc::new(part!(Intents, instance, catalog));
    let peers = part!(Peers, dialer);
    let membership =
        Arc::new(Membership::new(catalog.clone(), part!(NodeTable, peers.health(), config.survive), peers));
    membership.probe_nodes().await?;
    let copies = Arc::new(part!(CopyTracker, catalog, membership));
    copies.recall().await?;

    let (screener, dead_after) =
        (part!(Screener, platform, catalog, membership), config.repair_after.unwrap_or(DEAD_AFTER));
    let sweeper = Arc::new(part!(Sweeper, catalog, membership, copies, screener));
    let collector = Arc::new(part!(Collector, instance, catalog, membership, screener, sweeper, dead_after));
    let swapper = part!(Swapper, instance, catalog, intents, collector);
    let reworker = Arc::new(part!(Reworker, instance, catalog, membership, collector, swapper));

    let wholeness = Arc::new(part!(Wholeness, platform, catalog, membership, reworker));
    let versions = Arc::new(part!(Versions, catalog, collector));
    let (objects, rules) = (Arc::new(part!(Objects, catalog)), Arc::new(part!(Rules, catalog, membership)));
    let (deletes, known_keys) =
        (Arc::new(part!(Deletes, catalog, versions)), Arc::new(part!(KnownKeys, catalog, config.keyring)));
    let access_keys = Arc::new(part!(AccessKeys, platform, catalog, known_keys, config.keyring));
    let holds = Arc::new(part!(Holds, catalog, collector, objects));
    let uploads = Arc::new(part!(Uploads, platform, catalog, membership, intents, collector, wholeness, versions));
    let groups = Arc::new(part!(NewGroups, catalog, membership, collector, wholeness, versions));
    let puts = Arc::new(part!(Puts, catalog, membership, intents, collector, groups, uploads, versions));
    let packs = Arc::new(part!(Packs, platform, catalog, membership, collector, groups, versions));
    let buckets = Arc::new(part!(Buckets, platform, catalog, uploads));
    let inline = Arc::new(part!(Inline, catalog, membership, copies, buckets, packs));
    let layouts = Arc::new(part!(LocalLayouts, catalog, membership, objects, groups));
    let mover = Arc::new(part!(Mover, platform, catalog, versions, packs));
    let repacker = Arc::new(part!(Repacker, catalog, membership, intents, collector, puts, layouts, mover));
    let flusher = Arc::new(part!(Flusher, catalog, collector, inline, rules, repacker));
    let copier = Arc::new(part!(Copier, platform, catalog, membership, copies));
    let announcer = Arc::new(part!(Announcer, catalog, membership, copies));
    let uses = Arc::new(part!(CodeUses, membership, rules));
    let advisor = part!(Advisor, instance, catalog, membership, copies, uses, config.scrub_every);
    let health = Arc::new(Health::new(catalog.clone(), membership.clone(), copies.clone(), advisor));

    let converter = part!(Converter, platform, catalog, membership, health, objects, rules, repacker);
    let rescuer = Arc::new(part!(Rescuer, catalog, membership, collector, repacker));
    let repairer = part!(Repairer, platform, catalog, membership, collector, health, copies, rescuer);
    let compactor = Arc::new(part!(Compactor, catalog, membership, collector, sweeper, rules, repacker, flusher));
    let gc = part!(Gc, catalog, membership, intents, collector, sweeper, compactor, copies);
    let kinds = Kinds {
        catalog: catalog.clone(),
        membership: membership.clone(),
        health: health.clone(),
        rewinder: part!(Rewinder, catalog, versions),
        converter,
        repairer,
        gc,
        compactor,
    };
    let scheduler = Arc::new(Scheduler::new(instance.clone(), catalog.clone(), reworker.clone(), kinds));

    let expiry = Arc::new(part!(Expiry, platform, catalog, versions, deletes));
    let lifecycle =
        Arc::new(part!(Lifecycle, instance, catalog, rules, uploads, expiry, scheduler, config.lifecycle_rate));
    let audit_log = config.audit_log.clone().inspect(|log| log.report_to(&instance.metrics));
    let background = Arc::new(Background {
        instance: instance.clone(),
        catalog: catalog.clone(),
        membership: membership.clone(),
        intents: intents.clone(),
        collector: collector.clone(),
        scheduler: scheduler.clone(),
        health: health.clone(),
        holds: holds.clone(),
        copies: copies.clone(),
        inline: inline.clone(),
        access_keys: access_keys.clone(),
        flusher,
        reworker,
        lifecycle,
        config,
    });
    let windows = part!(Windows, platform, catalog, membership);
    let claimer = Arc::new(part!(Claimer, platform, catalog, membership, copies));
    let damaged = part!(DamagedRecords, catalog, collector, objects, deletes);
    let parts = Parts {
        listings: part!(Listings, catalog),
        amendments: part!(Amendments, catalog, versions, objects),
        rescue: part!(Rescue, platform, catalog, membership, intents, copies),
        platform: platform.clone(),
        catalog: catalog.clone(),
        membership: membership.clone(),
        collector,
        objects,
        holds,
        puts,
        groups,
        packs,
        inline,
        windows,
        uploads,
        buckets,
        rules,
        access_keys,
        known_keys,
        deletes,
        damaged,
        health,
        uses,
        scheduler,
        audit_log,
    };
    let (service, metrics) =
        (CoordinatorServer::new(Gate::new(platform, catalog, membership, parts)), instance.metrics.clone());
    let running = serve(service, listener, dialer.security(), metrics, instance.workers.alive.clone()).await?;
    instance.workers.keep_running("claimer", move || claimer.clone().run());
    instance.workers.keep_running("copier", move || copier.clone().run());
    instance.workers.keep_running("announcer", move || announcer.clone().run());
    Ok(Coordinator { running, monitor: background.start() })
}
