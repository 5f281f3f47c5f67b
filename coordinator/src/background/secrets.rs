//! Seals the S3 secrets that were stored before the coordinator had its key, and clears away their earlier records.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use super::{Background, TICK, log_failure};

const REST_AFTER_FAILURE: Duration = Duration::from_secs(30);

impl Background {
    /// It looks at the start, and after each restore or recovery. New secrets are sealed as they come.
    pub(super) async fn seal_secrets(self: Arc<Self>) {
        let (mut sealed_origin, mut has_traces) = (None, false);
        while !self.config.keyring.is_empty() {
            let origin = self.catalog.origin();
            if self.is_serving() && sealed_origin != Some(origin) {
                let sealed = log_failure("seal the S3 secrets", self.access_keys.seal_all(|| has_traces = true).await);
                has_traces =
                    has_traces && log_failure("purge the catalog", self.copies.purge_catalog().await).is_none();
                match sealed.is_some() && !has_traces {
                    true => sealed_origin = Some(origin),
                    false => sleep(REST_AFTER_FAILURE).await,
                }
            }
            sleep(TICK).await;
        }
        std::future::pending().await
    }
}
