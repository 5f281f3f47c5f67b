//! What every part of a coordinator shares.

use std::sync::Arc;

use restripe_common::{Error, Host, Result, metrics::Metrics};
use restripe_model::{ClusterId, RecordId};
use restripe_proto::v1;
use restripe_rpc::Dialer;
use restripe_transfer::Peers;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::{
    Config,
    catalog::{Catalog, Idleness, Stored, keys},
    engine::{Engine, Transaction},
    jobs::Jobs,
    membership::Roster,
    rework::Workshop,
};

pub struct Cluster {
    /// This run of this coordinator.
    pub id: RecordId,
    pub config: Config,
    pub host: Arc<dyn Host>,
    pub catalog: Catalog,
    /// How long each intent has gone without renewal.
    pub intent_ages: Idleness,
    pub peers: Peers,
    pub roster: Roster,
    pub jobs: Jobs,
    pub workshop: Workshop,
    pub metrics: Arc<Metrics>,
    pub alive: CancellationToken,
}

impl Cluster {
    pub async fn open(dialer: Dialer, engine: Arc<dyn Engine>, config: Config) -> Result<Arc<Self>> {
        let host = dialer.host().clone();
        let catalog = Catalog::new(host.clone(), engine);
        if catalog.get::<v1::ClusterRecord>(keys::CLUSTER).await?.is_none() {
            let record = v1::ClusterRecord { id: ClusterId::random(&*host).to_vec(), ..Default::default() };
            // If this is rejected, another coordinator has made the cluster.
            _ = catalog.commit(Transaction::replacing(keys::CLUSTER, None, &record)).await?;
        }
        if let Err(error) = catalog.migrate().await {
            tracing::warn!("the catalog keeps its old format until the next start: {error}");
        }
        let cluster = Arc::new(Self {
            id: RecordId::random(&*host),
            config,
            host,
            catalog,
            intent_ages: Idleness::default(),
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

    pub async fn cluster_record(&self) -> Result<Stored<v1::ClusterRecord>> {
        let lost = || Error::damaged("the catalog has been emptied. Restart the coordinator, and restore a backup");
        self.catalog.get(keys::CLUSTER).await?.ok_or_else(lost)
    }

    /// The cluster's record, unless the catalog is in mid-restore and so says nothing that can be acted on.
    pub async fn open_record(&self) -> Result<Stored<v1::ClusterRecord>> {
        let record = self.cluster_record().await?;
        match record.value.restoring {
            true => {
                Err(Error::refused("a restore of the catalog has not finished. Run `restripe catalog restore` again"))
            }
            false => Ok(record),
        }
    }

    pub async fn position(&self) -> Result<v1::CatalogPosition> {
        let epoch = self.cluster_record().await?.value.epoch;
        Ok(v1::CatalogPosition { epoch, revision: self.catalog.engine().revision().await? })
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
