use std::{sync::Arc, time::Duration};

use restripe_common::audit::AuditLog;
use restripe_model::encryption::Keyring;

use crate::placement::Level;

#[derive(Clone, Debug)]
pub struct Config {
    /// How long stripes stay degraded before a repair starts by itself. None for never.
    pub repair_after: Option<Duration>,
    /// How often a slow scrub starts by itself. None for never.
    pub scrub_every: Option<Duration>,
    /// How often packs are compacted unasked, if they need it. None for never.
    pub compact_every: Option<Duration>,
    /// The bytes a second that such a compaction, or a lifecycle rule's conversion, may read and write.
    pub lifecycle_rate: u64,
    /// Whatever would leave a stripe unable to survive the loss of one of these is refused.
    pub survive: Level,
    /// Unless this is empty, it seals S3 secrets.
    pub keyring: Keyring,
    pub audit_log: Option<Arc<AuditLog>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            repair_after: Some(Duration::from_secs(600)),
            scrub_every: Some(Duration::from_secs(14 * 24 * 3600)),
            compact_every: Some(Duration::from_secs(600)),
            lifecycle_rate: 100 << 20,
            survive: Level::Disk,
            keyring: Keyring::default(),
            audit_log: None,
        }
    }
}
