//! The cluster's own record.

use restripe_common::{Error, Result};
use restripe_model::ClusterId;
use restripe_proto::v1;

use super::{Catalog, ClusterRecord, Phase, Stored, Transaction, keys};

impl Catalog {
    pub async fn create_cluster_if_empty(&self) -> Result<()> {
        if self.get(&keys::cluster()).await?.is_none() {
            let record = ClusterRecord { id: ClusterId::random(&*self.host), ..Default::default() };
            // If this is rejected, another coordinator has made the cluster.
            _ = self.commit(Transaction::replacing(&keys::cluster(), None, &record)).await?;
        }
        Ok(())
    }

    pub async fn cluster(&self) -> Result<Stored<ClusterRecord>> {
        let lost = || {
            Error::damaged("the catalog has been emptied. Restart the coordinator, and run `restripe catalog recover`")
        };
        self.get(&keys::cluster()).await?.ok_or_else(lost)
    }

    /// Fails in the middle of a restore.
    pub async fn open_cluster(&self) -> Result<Stored<ClusterRecord>> {
        let restoring = || {
            Error::refused(
                "a restore of the catalog has not finished. Run `restripe catalog restore` or `recover` again",
            )
        };
        Some(self.cluster().await?).filter(|record| record.value.phase == Phase::Open).ok_or_else(restoring)
    }

    pub async fn position(&self) -> Result<v1::CatalogPosition> {
        let epoch = self.cluster().await?.value.epoch;
        Ok(v1::CatalogPosition { epoch, revision: self.engine.revision().await? })
    }
}
