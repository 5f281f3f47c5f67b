//! The direct route: this node runs part of a recipe, and only what is elsewhere crosses the network.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{StreamExt, stream::BoxStream};
use parking_lot::Mutex;
use restripe_common::{Error, Result};
use restripe_model::{Fingerprints, JobId, NodeId, Shard};
use restripe_proto::v1;
use restripe_transfer::{
    BoundRecipe, Options, Pacer, Peers, Read, Shards, Slices, directory_version,
    rpc::{Coordinators, Dialer, Purpose},
};
use tokio::time::Instant;

use crate::store::Store;

/// How long a job's connections are kept after its last part here.
const IDLE_CONNECTIONS: Duration = Duration::from_secs(30);
const MAX_SLICE_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Runner {
    node: NodeId,
    store: Arc<Store>,
    coordinators: Coordinators,
    /// Addresses come from the coordinator alone, so no request can point this node at a stranger.
    peers: Peers,
    known_version: tokio::sync::Mutex<Option<u32>>,
    /// Each job has connections of its own, so that its bytes can be counted at the socket.
    by_job: Mutex<BTreeMap<Option<JobId>, (Peers, Instant)>>,
}

impl Runner {
    pub fn new(dialer: &Dialer, node: NodeId, store: Arc<Store>, coordinators: Coordinators) -> Self {
        let peers = Peers::new(dialer.clone());
        Self { node, store, coordinators, peers, known_version: Default::default(), by_job: Mutex::default() }
    }

    pub async fn run(&self, request: v1::RunRequest, purpose: Purpose, job: Option<JobId>) -> Result<v1::RunResponse> {
        let recipe = BoundRecipe::parse(&request)?;
        if recipe.sizes().any(|(node, _)| node != self.node) {
            self.refresh_directory(request.directory_version).await?;
        }
        if let Some((stranger, _)) =
            recipe.sizes().find(|&(node, _)| node != self.node && self.peers.address(node).is_none())
        {
            return Err(Error::refused(format!("node {stranger} is not in this cluster")));
        }
        let peers = {
            let mut by_job = self.by_job.lock();
            let (peers, used) = by_job.entry(job).or_insert_with(|| (self.peers.apart(), Instant::now()));
            *used = Instant::now();
            peers.labelled(purpose, job)
        };
        let shards =
            Arc::new(LocalOrRemote { node: self.node, store: self.store.clone(), peers: peers.clone(), purpose });
        let slice_timeout = Duration::from_millis(request.patience_ms).min(MAX_SLICE_TIMEOUT);
        let options =
            Options { platform: self.store.platform(), slice_timeout, pacer: &Pacer::new(request.rate_limit) };
        let mut outcome = restripe_transfer::run(shards, &recipe, options).await;
        outcome.transfers.retain(|transfer| transfer.node != self.node.as_bytes());
        outcome.wire_bytes = peers.dialer().meter().take();
        self.store.platform().failpoint("node.after_run").await;
        Ok(outcome.message())
    }

    pub fn close_idle_connections(&self) {
        self.by_job.lock().retain(|_, (_, used)| used.elapsed() < IDLE_CONNECTIONS);
    }

    async fn refresh_directory(&self, wanted: u32) -> Result<()> {
        let mut known = self.known_version.lock().await;
        if *known != Some(wanted) {
            let directory = self
                .coordinators
                .call(v1::Empty {}, |mut coordinator, empty| async move { coordinator.list_nodes(empty).await })
                .await?;
            self.peers.learn(&directory)?;
            *known = Some(directory_version(&directory));
        }
        Ok(())
    }
}

struct LocalOrRemote {
    node: NodeId,
    store: Arc<Store>,
    peers: Peers,
    purpose: Purpose,
}

#[async_trait]
impl Shards for LocalOrRemote {
    async fn read(&self, read: &Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        match read.shard.node == self.node {
            true => self.store.read(read.clone(), range, slice_bytes).await,
            false => self.peers.read(read, range, slice_bytes).await,
        }
    }

    async fn write(&self, shard: Shard, slices: BoxStream<'static, v1::Slice>) -> Result<Fingerprints> {
        match shard.node == self.node {
            true => self.store.write(shard, self.purpose, slices.map(Ok)).await,
            false => self.peers.write(shard, slices).await,
        }
    }

    async fn until_silent(&self, node: NodeId, limit: Duration) {
        if node == self.node { std::future::pending().await } else { self.peers.until_silent(node, limit).await }
    }
}
