//! Keeps the buckets' counts short and right, and tells Prometheus of them.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{AUDIT_DUTY, Background, Gauges, TICK, log_failure};
use crate::catalog::usage;

/// A write to a bucket with a quota reads all the changes that it has had in about this time.
const FOLD_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_DELAY: Duration = Duration::from_secs(10);

impl Background {
    pub(super) async fn tend_usage(self: Arc<Self>) {
        let catalog = &self.catalog;
        loop {
            sleep(FOLD_INTERVAL).await;
            if !self.is_serving() || catalog.condition().is_unwritable() {
                continue;
            }
            log_failure("fold the buckets' counts", usage::fold_due(catalog).await);
            if usage::needs_recount(catalog).await == Ok(true)
                && log_failure("count the buckets", usage::recount(catalog).await).is_none()
            {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    pub(super) async fn publish_usage(self: Arc<Self>, gauges: Arc<Gauges>) {
        loop {
            let began = Instant::now();
            if self.is_serving() {
                usage::discard_damaged(&self.catalog).await.ok();
            }
            usage::list(&self.catalog).await.inspect(|buckets| gauges.set_buckets(buckets)).ok();
            sleep((began.elapsed() * AUDIT_DUTY).clamp(TICK, 60 * TICK)).await;
        }
    }
}
