//! Seals the S3 secrets that were stored before the coordinator had its key, and clears away their earlier records.

use std::{sync::Arc, time::Duration};

use restripe_common::Result;
use restripe_proto::v1;
use tokio::time::sleep;

use super::{Background, TICK, log_failure};
use crate::catalog::{Key, Transaction, keys};

const REST_AFTER_FAILURE: Duration = Duration::from_secs(30);

impl Background {
    /// It looks at the start, and after each restore or recovery. New secrets are sealed as they come.
    pub(super) async fn seal_secrets(self: Arc<Self>) {
        // In the catalog, so that a crash after the sealing cannot leave the purge undone.
        let (mark, mut sealed_origin) = (keys::SCHEDULES.key("purge"), None);
        while !self.config.keyring.is_empty() {
            let origin = self.catalog.origin();
            if self.is_serving() && sealed_origin != Some(origin) {
                let sealed = log_failure("seal the S3 secrets", self.access_keys.seal_all(&mark).await);
                let purged = log_failure("purge the catalog", self.purge_if_marked(&mark).await);
                match sealed.and(purged).is_some() {
                    true => sealed_origin = Some(origin),
                    false => sleep(REST_AFTER_FAILURE).await,
                }
            }
            sleep(TICK).await;
        }
        std::future::pending().await
    }

    async fn purge_if_marked(&self, mark: &Key<v1::Schedule>) -> Result<()> {
        let Some(revision) = self.catalog.revision_of(mark).await? else { return Ok(()) };
        self.copies.purge_catalog().await?;
        // If this is rejected, another coordinator has sealed more, and will purge again.
        self.catalog.commit(Transaction::default().if_as_read(mark, Some(revision)).delete(mark)).await.map(drop)
    }
}
