//! Moves the objects of all inline packs into packs with shards, which takes their bytes out of the catalog.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::ContentId;

use super::{Repacked, Repacker, bins, by_cohort};
use crate::{
    catalog::{Catalog, keys, members},
    garbage::{Collected, Collector},
    namespace::{Inline, Rules},
    rework::Executor,
};

/// Packs that are emptied together, which bounds the memory that their members' records take.
const ROUND_PACKS: usize = 512;

#[derive(new)]
pub struct Flusher {
    catalog: Arc<Catalog>,
    collector: Arc<Collector>,
    inline: Arc<Inline>,
    rules: Arc<Rules>,
    repacker: Arc<Repacker>,
    /// A purge has to wait for a flush that has read bytes before they were deleted.
    #[new(default)]
    turn: tokio::sync::Mutex<()>,
    #[new(default)]
    has_flushed: AtomicBool,
}

impl Flusher {
    /// Does all that it can, and returns the first reason why some of it could not be done.
    pub async fn flush(&self, executor: &Arc<Executor>, on_repack: impl Fn(&Repacked)) -> Result<Collected> {
        let (_turn, mut collected, mut problem) = (self.turn.lock().await, Collected::default(), None);
        for round in self.packs_up_to(u64::MAX).await?.chunks(ROUND_PACKS) {
            self.has_flushed.store(true, Ordering::Relaxed);
            let rules = self.rules.active(self.catalog.platform.now_ms()).await?;
            let mut objects = Vec::new();
            for &pack in round {
                objects.extend(members::locate_remaining(&self.catalog, pack).await?);
            }
            objects.retain(|object| object.content.is_some());
            for (plan, objects) in Vec::from_iter(by_cohort(objects, &rules)) {
                for bin in bins::partition(objects) {
                    let repacked = self.repacker.repack(executor, bin, &plan).await;
                    on_repack(&repacked);
                    problem = problem.or(repacked.problems().find(|error| error.kind() != ErrorKind::Conflict));
                }
            }
            collected += self.collector.retire_empty(round.to_vec()).await?;
        }
        self.inline.count().await?;
        problem.map_or(Ok(collected), Err)
    }

    /// Whether any bytes have passed through the catalog since this was last asked.
    pub fn take_has_flushed(&self) -> bool {
        self.has_flushed.swap(false, Ordering::Relaxed)
    }

    /// Fails if a pack that was inline at this revision still is.
    pub async fn check_flushed(&self, revision: u64) -> Result<()> {
        match self.packs_up_to(revision).await?.first() {
            Some(pack) => Err(Error::conflict(format!(
                "the catalog still holds the bytes of pack {pack}. It may be being read. See whether `restripe status` \
                 names a damaged record, and try again"
            ))),
            None => Ok(()),
        }
    }

    async fn packs_up_to(&self, revision: u64) -> Result<Vec<ContentId>> {
        let (mut pages, mut packs) = (self.catalog.pages(keys::INLINE.all().raw), Vec::new());
        while let Some(page) = pages.try_next().await? {
            packs.extend(page.iter().filter(|own| own.revision <= revision).filter_map(|own| keys::pack_of(&own.key)));
        }
        Ok(packs)
    }
}
