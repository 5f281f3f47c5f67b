//! Lets a conversion go on without waiting for its old parities to be unlinked.
//!
//! They are in the trash by then, so `gc` deletes them at once, and so does a write that finds no room.

use std::{sync::Arc, time::Duration};

use restripe_common::{ErrorKind, Result};

use super::{COURTESY_WAIT, Collected, Collector, Scope};
use crate::catalog::{Stored, Trash};

/// Swaps whose trash may be waiting. Past that a conversion does wait, which bounds the extra space that it holds.
pub const MAX_DEFERRED: usize = 32;
const DELAY: Duration = Duration::from_secs(1);

impl Collector {
    /// Like [`Collector::collect_now`], but a moment later if the space is not needed.
    pub async fn collect_soon(self: &Arc<Self>, entries: Vec<Stored<Trash>>, scope: &Scope) {
        let shards = || entries.iter().flat_map(|trash| trash.value.shards());
        let ample_bytes = 2 * MAX_DEFERRED as u64 * shards().map(|shard| shard.size_bytes()).sum::<u64>();
        let has_room = shards()
            .all(|shard| self.membership.table().get(shard.node).is_some_and(|node| node.free_bytes >= ample_bytes));
        let Some(permit) = self.deferred.clone().try_acquire_owned().ok().filter(|_| has_room) else {
            self.collect_now(entries, scope).await;
            return;
        };
        let (collector, scope, hurry) = (self.clone(), scope.clone(), self.hurry.clone().notified_owned());
        self.instance.workers.spawn("garbage", async move {
            tokio::time::timeout(DELAY, hurry).await.ok();
            for trash in entries {
                // Someone else may have collected it, or the catalog have been replaced.
                if collector.catalog.revision_of(&trash.key).await == Ok(Some(trash.revision)) {
                    collector.collect_now(vec![trash], &scope).await;
                }
            }
            drop(permit);
        });
    }

    /// Has what was deferred collected now, and waits up to `limit` for that.
    pub async fn finish_deferred(&self, limit: Duration) {
        self.hurry.notify_waiters();
        drop(tokio::time::timeout(limit, self.deferred.acquire_many(MAX_DEFERRED as u32)).await);
    }

    /// Empties the trash, whichever coordinator made it, and has the nodes say how much room they have now.
    pub async fn make_room(self: &Arc<Self>) -> Result<()> {
        // A task of its own, so that a caller who is held up elsewhere does not keep the others waiting.
        let collector = self.clone();
        let collect = async move {
            match collector.making_room.try_lock() {
                Ok(_turn) => _ = collector.collect_all(&mut Collected::default()).await,
                Err(_) => drop(collector.making_room.lock().await),
            }
        };
        // What cannot be collected leaves the write to fail for its own reason.
        tokio::time::timeout(COURTESY_WAIT, self.instance.workers.spawn("garbage", collect)).await.ok();
        self.membership.probe_disks().await
    }

    /// Runs a check once more, after making room, if it fails for lack of that.
    pub async fn with_room<F: Future<Output = Result<()>>>(self: &Arc<Self>, check: impl Fn() -> F) -> Result<()> {
        match check().await {
            Err(error) if error.kind() == ErrorKind::Full => self.make_room().await?,
            outcome => return outcome,
        }
        check().await
    }
}
