//! What every part of a coordinator shares.

use std::sync::Arc;

use restripe_proto::{ClusterId, Dialer, Host, RecordId, Result, metrics::Metrics, v1};
use restripe_transfer::Peers;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::{
    catalog::{Catalog, keys},
    engine::{Engine, Transaction},
    jobs::Jobs,
    rework::Workshop,
    roster::Roster,
};

pub struct Cluster {
    /// This run of this coordinator.
    pub id: RecordId,
    pub host: Arc<dyn Host>,
    pub catalog: Catalog,
    pub peers: Peers,
    pub roster: Roster,
    pub jobs: Jobs,
    pub workshop: Workshop,
    pub metrics: Arc<Metrics>,
    pub alive: CancellationToken,
}

impl Cluster {
    pub async fn open(dialer: Dialer, engine: Arc<dyn Engine>) -> Result<Arc<Self>> {
        let (host, catalog) = (dialer.host().clone(), Catalog::new(engine));
        if catalog.get::<v1::ClusterRecord>(keys::CLUSTER).await?.is_none() {
            let record = v1::ClusterRecord { id: ClusterId::random(&*host).to_vec(), ..Default::default() };
            catalog.commit(Transaction::replacing(keys::CLUSTER, None, &record)).await?;
        }
        let cluster = Arc::new(Self {
            id: RecordId::random(&*host),
            host,
            catalog,
            peers: Peers::new(dialer),
            roster: Roster::default(),
            jobs: Jobs::default(),
            workshop: Workshop::default(),
            metrics: Arc::default(),
            alive: CancellationToken::new(),
        });
        cluster.probe_nodes().await?;
        Ok(cluster)
    }

    /// Runs `work` until it ends or the coordinator stops.
    pub fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<Option<T>> {
        tokio::spawn(self.alive.clone().run_until_cancelled_owned(work))
    }

    /// Whether a record's owner is known to be gone, whatever its lease says.
    pub fn is_predecessor(&self, owner: &[u8]) -> bool {
        self.catalog.engine().is_exclusive() && !owner.is_empty() && owner != self.id.as_bytes()
    }
}
