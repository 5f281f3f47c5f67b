//! One run of one coordinator.

use std::sync::Arc;

use restripe_common::{Platform, Workers, metrics::Metrics};
use restripe_model::RecordId;

pub struct Instance {
    /// Drawn at each start. Jobs and intents name their owner by it.
    pub id: RecordId,
    pub platform: Arc<dyn Platform>,
    pub metrics: Arc<Metrics>,
    pub workers: Arc<Workers>,
    /// No other coordinator can be using the catalog.
    is_alone: bool,
}

impl Instance {
    pub fn new(platform: Arc<dyn Platform>, is_alone: bool) -> Self {
        let (id, metrics) = (RecordId::random(&*platform), Arc::<Metrics>::default());
        Self { id, workers: Workers::new(platform.clone(), &metrics), platform, metrics, is_alone }
    }

    /// Whether a record's owner is an earlier run, which is known to be gone whatever its lease says.
    pub fn has_replaced(&self, owner: &[u8]) -> bool {
        self.is_alone && owner != self.id.as_ref()
    }
}
