//! The direct route: this node runs part of a recipe, and only what is elsewhere crosses the network.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use parking_lot::Mutex;
use restripe_common::{Error, Result};
use restripe_model::{Fingerprints, JobId, NodeId, Shard, limits};
use restripe_proto::v1;
use restripe_transfer::{
    BoundRecipe, Options, Pacer, Peers, Read, Shards, Slices, Sums, add_up, check_blocks, directory_version,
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
        let (shards, slice_timeout) = self.prepare(&request, &recipe, purpose, job).await?;
        let options =
            Options { platform: self.store.platform(), slice_timeout, pacer: &Pacer::new(request.rate_limit) };
        let mut outcome = restripe_transfer::run(shards.clone(), &recipe, options).await;
        outcome.transfers.retain(|transfer| transfer.node != self.node.as_bytes());
        outcome.wire_bytes += shards.peers.dialer().meter().take();
        self.store.platform().failpoint("node.after_run").await;
        Ok(outcome.message())
    }

    /// Adds up this zone's part of a recipe that another node runs.
    pub async fn sum(
        &self,
        v1::SumRequest { recipe, slice_bytes }: v1::SumRequest,
        purpose: Purpose,
        job: Option<JobId>,
    ) -> Result<BoxStream<'static, v1::SumResponse>> {
        let (request, slice_bytes) = (recipe.unwrap_or_default(), slice_bytes as usize);
        let sum = BoundRecipe::parse_sum(&request)?;
        let (length, alpha) = (sum.longest_subsymbol_bytes(), sum.largest_alpha().max(sum.rows.len()));
        check_blocks(&(0..length), slice_bytes, length)?;
        let largest = restripe_transfer::slice_bytes(sum.subsymbol_count(), alpha, None);
        limits::at_most("the size of a sum's slices", slice_bytes, largest)?;
        let (shards, slice_timeout) = self.prepare(&request, &sum, purpose, job).await?;
        let answers =
            add_up(shards.clone(), self.peers.dialer().platform().clone(), &sum, (slice_bytes, slice_timeout));
        let complete = move |mut answer: v1::SumResponse| {
            let report = answer.report.get_or_insert_default();
            report.transfers.retain(|transfer| transfer.node != shards.node.as_bytes());
            report.transfers.iter_mut().for_each(|transfer| transfer.adder = shards.node.to_vec());
            report.wire_bytes = shards.peers.dialer().meter().take();
            answer
        };
        Ok(answers.map(complete).boxed())
    }

    /// The way to a recipe's shards, and how long each may take over a slice.
    async fn prepare(
        &self,
        &v1::RunRequest { directory_version, patience_ms, .. }: &v1::RunRequest,
        recipe: &BoundRecipe,
        purpose: Purpose,
        job: Option<JobId>,
    ) -> Result<(Arc<LocalOrRemote>, Duration)> {
        let others = Vec::from_iter(recipe.shards().map(|shard| shard.node).filter(|&node| node != self.node));
        if !others.is_empty() {
            self.refresh_directory(directory_version).await?;
        }
        if let Some(stranger) = others.iter().find(|&&node| self.peers.address(node).is_none()) {
            return Err(Error::refused(format!("node {stranger} is not in this cluster")));
        }
        let mut by_job = self.by_job.lock();
        let (peers, used) = by_job.entry(job).or_insert_with(|| (self.peers.apart(), Instant::now()));
        *used = Instant::now();
        let (node, store, peers) = (self.node, self.store.clone(), peers.labelled(purpose, job));
        let shards = LocalOrRemote { node, store, peers, purpose, directory_version };
        Ok((Arc::new(shards), Duration::from_millis(patience_ms).min(MAX_SLICE_TIMEOUT)))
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
    directory_version: u32,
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

    async fn sum(&self, node: NodeId, mut request: v1::SumRequest) -> Result<Sums> {
        request.recipe.get_or_insert_default().directory_version = self.directory_version;
        Ok(self.peers.node(node)?.sum(request).await?.into_inner().err_into().boxed())
    }

    async fn until_silent(&self, node: NodeId, limit: Duration) {
        if node == self.node { std::future::pending().await } else { self.peers.until_silent(node, limit).await }
    }
}
