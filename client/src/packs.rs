//! Reads an object out of its pack.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use restripe_model::{ContentId, Extent};
use restripe_transfer::GroupPage;
use tokio::time::Instant;

use crate::{Client, Result};

/// Shards never change, so an old layout cannot give wrong bytes. It only misses repairs and new addresses.
const LAYOUT_LIFETIME: Duration = Duration::from_secs(2);

impl Client {
    /// Neighbours are often read together, and then share one call to the coordinator.
    async fn pack_layout(&self, pack: ContentId) -> Result<Arc<GroupPage>> {
        let cached = self.shared.pack_layouts.lock().get(&pack).cloned();
        if let Some((page, _)) = cached.filter(|(_, since)| since.elapsed() < LAYOUT_LIFETIME) {
            return Ok(page);
        }
        let page = Arc::new(self.shared.store.layouts.groups_from(pack, 0).await?);
        self.remember_pack(pack, &page);
        Ok(page)
    }

    pub(crate) fn remember_pack(&self, pack: ContentId, page: &Arc<GroupPage>) {
        // The bytes of so many inline packs would take too much memory.
        if page.inline.is_none() {
            self.shared.pack_layouts.lock().put(pack, (page.clone(), Instant::now()));
        }
    }

    /// `range` is of the object. Part of one is guarded by the blocks' checksums, and all of one by its own as well.
    pub(crate) async fn read_packed(self, extent: Extent, size_bytes: u64, range: Range<u64>) -> Result<Vec<Bytes>> {
        let page = self.pack_layout(extent.pack).await?;
        let bytes = self
            .shared
            .store
            .read_by(extent.pack, &page, extent.offset + range.start..extent.offset + range.end)
            .await?;
        if range == (0..size_bytes) {
            extent.check(&bytes)?;
        }
        Ok(vec![bytes])
    }
}
