//! One run of one coordinator.

use std::sync::Arc;

use restripe_common::{Platform, metrics::Metrics};
use restripe_model::RecordId;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

#[derive(derive_new::new)]
pub struct Instance {
    /// Drawn at each start. Jobs and intents name their owner by it.
    pub id: RecordId,
    pub platform: Arc<dyn Platform>,
    #[new(default)]
    pub metrics: Arc<Metrics>,
    /// Cancelled when the coordinator stops.
    #[new(default)]
    pub alive: CancellationToken,
    /// No other coordinator can be using the catalog.
    is_alone: bool,
}

impl Instance {
    /// Runs `work` until it ends or the coordinator stops.
    pub fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<Option<T>> {
        tokio::spawn(self.alive.clone().run_until_cancelled_owned(work))
    }

    /// Whether a record's owner is an earlier run, which is known to be gone whatever its lease says.
    pub fn has_replaced(&self, owner: &[u8]) -> bool {
        self.is_alone && owner != self.id.as_ref()
    }
}
