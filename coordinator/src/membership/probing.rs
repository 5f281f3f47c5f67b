//! Asks the nodes how they are. Their answers also show whether the catalog is an old copy.

use futures::{
    Stream, StreamExt,
    future::{join_all, ready},
    stream::FuturesUnordered,
};
use restripe_common::{Error, Result, timeouts, timeouts::Stopwatch};
use restripe_model::{NodeId, copies::Wire};
use restripe_proto::v1;
use restripe_replication::{File, Position, Standing};
use tokio::time::{Instant, timeout};

use super::{CopyOrders, Membership};

impl Membership {
    /// The routine probe. The others pass over nodes that are known to be silent, which this one is always asking.
    pub async fn probe_routinely(&self) -> Result<()> {
        self.probe_where(|_, _| true, false).await
    }

    /// Leaves it to each node when to test its disk.
    pub async fn probe_nodes(&self) -> Result<()> {
        self.probe_where(|_, is_silent| !is_silent, false).await
    }

    /// Has every node try a write as well.
    pub async fn probe_disks(&self) -> Result<()> {
        self.probe_where(|_, is_silent| !is_silent, true).await
    }

    /// Gives nodes that seem down or unwritable another chance, before something is refused or rebuilt for their sake.
    pub async fn probe_absent_nodes(&self) -> Result<()> {
        self.probe_where(|node, is_silent| !is_silent && (!node.up || !node.problem.is_empty()), true).await
    }

    /// Like [`Self::probe_disks`], for a caller who should not be held up by nodes that are known to be down.
    pub async fn probe_quickly(&self) -> Result<()> {
        let absent = timeout(timeouts::QUICK_PROBE, self.probe_where(|node, _| !node.up, true));
        futures::join!(self.probe_where(|node, _| node.up, true), absent).0
    }

    /// Tells `nodes` how far the catalog has come. Yields each that has answered, and knows of that much.
    pub fn tell(&self, nodes: Vec<NodeId>, position: Position) -> impl Stream<Item = NodeId> {
        let tell = |node: NodeId| async move {
            let request = v1::ProbeRequest { position: Some(position.message()), ..Default::default() };
            let furthest = self.probe_with(node, &request).await.ok()?.furthest?;
            (Position::parse(&furthest) >= position).then_some(node)
        };
        FuturesUnordered::from_iter(nodes.into_iter().map(tell)).filter_map(ready)
    }

    pub fn order_copies(&self, orders: CopyOrders) {
        *self.copy_orders.lock() = orders;
    }

    async fn probe_where(&self, is_wanted: fn(&v1::NodeInfo, bool) -> bool, test_disk: bool) -> Result<()> {
        self.load().await?;
        let request = self.probe_request(test_disk).await?;
        // The nodes in a catalog that is only half there may not even be of its cluster.
        if self.catalog.standing() == Standing::Loading {
            return Ok(());
        }
        let mut ids = Vec::new();
        for node in self.table.directory().nodes {
            let id = NodeId::parse(&node.id)?;
            ids.extend(is_wanted(&node, self.peers.health().liveness(id).is_silent).then_some(id));
        }
        join_all(ids.into_iter().map(|node| self.probe_with(node, &request))).await;
        self.review_loss().await
    }

    /// A coordinator that is not serving only asks, and leaves no mark on the nodes.
    async fn probe_request(&self, test_disk: bool) -> Result<v1::ProbeRequest> {
        let history = self.catalog.refresh().await?.value.history;
        if self.catalog.standing() != Standing::Serving || !history.is_open {
            return Ok(v1::ProbeRequest { test_disk, ..Default::default() });
        }
        let told =
            if self.catalog.engine().log().is_some() { self.catalog.copied().position() } else { history.head() };
        let position = (told.epoch == history.epoch()).then(|| told.message());
        Ok(v1::ProbeRequest { position, test_disk, fence: history.epoch(), ..Default::default() })
    }

    fn request_for(&self, node: NodeId, request: &v1::ProbeRequest) -> v1::ProbeRequest {
        // What a node has seen is compared with the catalog before it is told anything.
        if !self.table.is_up(node) {
            return v1::ProbeRequest { test_disk: request.test_disk, ..Default::default() };
        }
        let orders = self.copy_orders.lock();
        let orders = Some(&*orders).filter(|orders| orders.epoch == request.fence);
        let needless = orders.and_then(|orders| orders.needless.get(&node)).into_iter().flatten().map(File::message);
        v1::ProbeRequest {
            base: orders.and_then(|orders| orders.base.clone()),
            needless: needless.collect(),
            ..request.clone()
        }
    }

    pub(super) async fn probe(&self, node: NodeId) -> Result<v1::ProbeResponse> {
        self.probe_with(node, &self.probe_request(false).await?).await
    }

    async fn probe_with(&self, node: NodeId, request: &v1::ProbeRequest) -> Result<v1::ProbeResponse> {
        loop {
            let (began, mut stopwatch) = (Instant::now(), Stopwatch::default());
            let call = async { Ok(self.peers.node(node)?.probe(self.request_for(node, request)).await?.into_inner()) };
            let answer: Result<v1::ProbeResponse> =
                stopwatch.wait(timeouts::PROBE, call).await.unwrap_or_else(|| Err(Error::slow("no answer")));
            match &answer {
                Ok(answer) => self.catalog.witness(answer.fence, answer.furthest, &answer.copies).await?,
                // The address may have a new owner, or the name a new address.
                Err(_) => self.peers.address(node).iter().for_each(|address| self.peers.dialer().forget(address)),
            }
            // A pause of this process may have broken the connection, and that says nothing of the node.
            if answer.is_ok() || !stopwatch.was_paused {
                self.table.observe(node, began, stopwatch.elapsed, &answer);
                return answer;
            }
        }
    }
}
