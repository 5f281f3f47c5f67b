//! What the coordinator's own process may ask of it, for its health check and its status page.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use derive_new::new;
use restripe_common::{Error, Result, Workers};
use restripe_proto::v1;
use restripe_replication::{Access, Standing};
use tokio::{sync::Mutex, time::Instant};

use crate::{catalog::Catalog, health::Health, jobs::records, membership::Membership};

/// A node that goes down shows on the page within this time.
const STALE_AFTER: Duration = Duration::from_secs(1);
/// Audits of a large cluster take at most this share of the time.
pub const AUDIT_DUTY: u32 = 20;

#[derive(Clone, new)]
pub struct Monitor {
    workers: Arc<Workers>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    health: Arc<Health>,
    #[new(default)]
    pub(super) has_lost_catalog: Arc<AtomicBool>,
    /// The latest scan made for [`Monitor::overview`], and when it goes stale.
    #[new(default)]
    scanned: Arc<Mutex<Option<(v1::ClusterStatus, Instant)>>>,
}

impl Monitor {
    /// Fails if the catalog cannot be read, or has no room for more, or if some background work has just panicked.
    pub fn health(&self) -> Result<()> {
        if self.has_lost_catalog.load(Ordering::Relaxed) {
            return Err(Error::unreachable("the catalog cannot be read"));
        }
        // One that waits to be recovered has to stay up for that.
        if matches!(self.catalog.standing(), Standing::Behind | Standing::Rivalled) {
            self.catalog.check(Access::Read)?;
        }
        self.catalog.condition().check_room().and(self.workers.health())
    }

    /// Whether nodes have been told to wait for `restripe catalog recover`.
    pub fn is_awaiting_recovery(&self) -> bool {
        self.catalog.check(Access::Record).is_err() || self.catalog.standing() == Standing::Lost
    }

    /// What the metrics claim that the stripes survive. None until an audit has ended.
    pub fn survives(&self) -> Option<v1::Survival> {
        self.health.rolling()?.survives
    }

    /// The bytes that nodes served in each of the last sixty minutes, by purpose.
    pub fn traffic(&self) -> BTreeMap<&'static str, Vec<u64>> {
        self.membership.table().traffic()
    }

    /// The status and the jobs. Any number of watchers share one scan.
    pub async fn overview(&self) -> Result<(v1::ClusterStatus, Vec<v1::Job>)> {
        let (mut scanned, began) = (self.scanned.lock().await, Instant::now());
        let (status, stale_at) = match scanned.take().filter(|(_, stale_at)| began < *stale_at) {
            Some(fresh) => fresh,
            None => (self.health.status().await?, began + (began.elapsed() * AUDIT_DUTY).min(STALE_AFTER)),
        };
        let status = scanned.insert((status, stale_at)).0.clone();
        Ok((status, records::list(&self.catalog).await?))
    }
}
