//! The nodes of a cluster, called by id.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use parking_lot::RwLock;
use restripe_common::{Error, Result, timeouts, timeouts::Stopwatch};
use restripe_model::{ClusterId, Fingerprints, JobId, NodeId, Shard, limits};
use restripe_proto::{
    checksum::RunningCrc,
    v1::{self, node_client::NodeClient, write_request::Step},
};
use tokio::time::{sleep, timeout};

use crate::{
    PeerHealth, Read, Shards, Slices,
    rpc::{Dialer, Link, Purpose, bulk, header},
};

/// Changes whenever a node's address does.
pub fn directory_version(directory: &v1::Directory) -> u32 {
    let mut crc = RunningCrc::default();
    for node in &directory.nodes {
        crc.add(&node.id);
        crc.add(node.address.as_bytes());
    }
    crc.value()
}

#[derive(Default)]
struct Addresses {
    cluster: ClusterId,
    nodes: BTreeMap<NodeId, String>,
}

#[derive(Clone)]
pub struct Peers {
    dialer: Dialer,
    addresses: Arc<RwLock<Addresses>>,
    health: Arc<PeerHealth>,
    purpose: Purpose,
    conversion: Option<JobId>,
}

impl Peers {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, addresses: Arc::default(), health: Arc::default(), purpose: Purpose::Other, conversion: None }
    }

    /// The same connections, with calls that tell nodes what they are for.
    pub fn labelled(&self, purpose: Purpose, conversion: Option<JobId>) -> Self {
        Self { purpose, conversion, ..self.clone() }
    }

    /// The same nodes, over connections that are metered apart.
    pub fn apart(&self) -> Self {
        Self { dialer: self.dialer.apart(), ..self.clone() }
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    pub fn health(&self) -> &Arc<PeerHealth> {
        &self.health
    }

    pub fn learn(&self, directory: &v1::Directory) -> Result<()> {
        let mut addresses = self.addresses.write();
        addresses.cluster = ClusterId::parse(&directory.cluster)?;
        for node in &directory.nodes {
            let before = addresses.nodes.insert(NodeId::parse(&node.id)?, node.address.clone());
            before.filter(|before| *before != node.address).inspect(|before| self.dialer.forget(before));
        }
        Ok(())
    }

    pub fn address(&self, node: NodeId) -> Option<String> {
        self.addresses.read().nodes.get(&node).cloned()
    }

    /// A node as a person would look for it.
    pub fn describe(&self, node: NodeId) -> String {
        format!("node {}", self.address(node).unwrap_or_else(|| node.to_string()))
    }

    pub fn node(&self, node: NodeId) -> Result<NodeClient<Link>> {
        self.link(node).map(NodeClient::new)
    }

    fn link(&self, node: NodeId) -> Result<Link> {
        let address =
            self.address(node).ok_or_else(|| Error::refused(format!("node {node} is not in this cluster")))?;
        let mut headers = vec![
            (header::CLUSTER, self.addresses.read().cluster.to_string()),
            (header::NODE, node.to_string()),
            (header::PURPOSE, self.purpose.name().to_owned()),
        ];
        headers.extend(self.conversion.map(|id| (header::CONVERSION, id.to_string())));
        self.dialer.link(&address, &headers)
    }
}

#[async_trait]
impl Shards for Peers {
    async fn read(&self, read: &Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        let request = v1::ReadRequest {
            shard: Some(read.shard.message()),
            subsymbols: read.numbers(),
            start: range.start,
            end: range.end,
            slice_bytes: slice_bytes as u32,
        };
        let slices = bulk::call(self.link(read.shard.node)?, bulk::READ, stream::iter([request])).await?;
        let verify = |slice: Result<v1::Slice>| match slice {
            Ok(slice) if !slice.is_intact() => Err(Error::damaged("bytes were damaged on their way from the node")),
            slice => slice,
        };
        Ok(slices.map(verify).boxed())
    }

    async fn write(&self, shard: Shard, slices: BoxStream<'static, v1::Slice>) -> Result<Fingerprints> {
        let answers = bulk::call(self.link(shard.node)?, bulk::WRITE, write_requests(shard, slices)).await?;
        let answers: Vec<v1::Fingerprints> = answers.try_collect().await?;
        Fingerprints::from_bytes(answers.first().map_or(&[], |answer| &answer.values), shard.alpha)
    }

    async fn until_silent(&self, node: NodeId, limit: Duration) {
        loop {
            sleep(timeouts::PING_INTERVAL).await;
            if let Some(address) = self.address(node)
                && Stopwatch::default().wait(limit, self.dialer.ping(&address)).await.is_none()
            {
                return;
            }
        }
    }
}

fn write_requests(
    shard: Shard,
    slices: BoxStream<'static, v1::Slice>,
) -> impl Stream<Item = v1::WriteRequest> + Send + 'static {
    let (mut crc, mut total_bytes) = (RunningCrc::default(), 0);
    let steps = slices.flat_map(move |slice| {
        crc.add_checksums(&slice);
        total_bytes += slice.payload_bytes();
        let finish = Step::Finish(v1::write_request::Finish { total_bytes, checksum: crc.value() });
        stream::iter([Step::Slice(slice)].into_iter().chain((total_bytes == shard.size_bytes()).then_some(finish)))
    });
    stream::iter([Step::Start(shard.message())])
        .chain(with_waits(steps))
        .map(|step| v1::WriteRequest { step: Some(step) })
}

/// Under a low rate limit, one slice of a wide recipe takes longer than a node waits for a silent writer.
fn with_waits(steps: impl Stream<Item = Step> + Unpin) -> impl Stream<Item = Step> {
    stream::unfold(steps, |mut steps| async move {
        let step = timeout(limits::IDLE_WRITER / 3, steps.next()).await;
        Some((step.unwrap_or(Some(Step::Wait(v1::Empty {})))?, steps))
    })
}
