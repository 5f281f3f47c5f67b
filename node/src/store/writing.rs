//! A write: into `incoming/`, sync, rename into `shards/`, sync that folder, and only then answer.

use std::sync::Arc;

use futures::{Stream, StreamExt};
use restripe_common::{Error, ErrorKind, Result, blocking_steps};
use restripe_model::{Fingerprints, Shard};
use restripe_proto::{checksum::BLOCK_BYTES, v1::Slice};
use restripe_transfer::rpc::Purpose;

use super::{
    Store, draft_path,
    file::{BATCH_BYTES, Draft},
    path,
};

/// Gives back the space of a write, however it ends.
struct Reservation {
    store: Arc<Store>,
    shard: Shard,
    purpose: Purpose,
    is_renamed: bool,
}

impl Reservation {
    fn create_draft(&self) -> Result<Draft> {
        let store = &self.store;
        store.identity.check_folder()?;
        let space = store.disk.space()?;
        let reserve_bytes = if self.purpose.may_free_space() { space.reserve_bytes } else { 0 };
        if space.free_bytes + reserve_bytes < self.shard.size_bytes() {
            let cause = if space.is_out_of_inodes { "out of inodes" } else { "full" };
            return Err(Error::full(format!("no space left: the node's disk is {cause}")));
        }
        Ok(Draft::new(store.disk.create(&draft_path(self.shard.id))?, self.shard))
    }

    fn publish(&mut self) -> Result<()> {
        let (store, Shard { id, .. }, size_bytes) = (&self.store, self.shard, self.shard.size_bytes());
        let _naming = store.naming.lock();
        store.ledger.lock().check_wanted(id)?;
        if store.disk.length(&path(id, size_bytes)).is_ok() {
            return Err(Error::conflict("this shard exists, and shards never change"));
        }
        store.disk.rename(&draft_path(id), &path(id, size_bytes))?;
        store.ledger.lock().stored_bytes += size_bytes;
        self.is_renamed = true;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if !self.is_renamed {
            // If this fails, the next start clears the folder.
            self.store.disk.remove(&draft_path(self.shard.id)).ok();
        }
        self.store.ledger.lock().end_write(self.shard.id, self.shard.size_bytes());
    }
}

/// A write in progress. Its methods block.
struct Writing {
    /// Made when the first bytes come.
    draft: Option<Draft>,
    reservation: Reservation,
}

impl Writing {
    fn draft(&mut self) -> Result<&mut Draft> {
        let draft = self.draft.take().map_or_else(|| self.reservation.create_draft(), Ok)?;
        Ok(self.draft.insert(draft))
    }

    async fn finish(mut self, last: Vec<Slice>) -> Result<Fingerprints> {
        let store = self.reservation.store.clone();
        self.draft()?.append(&last)?;
        store.platform.failpoint("node.before_sync").await;
        let fingerprints = self.draft()?.complete()?;
        // New parities are seldom read, and would only push what is out of the cache.
        if !matches!(self.reservation.purpose, Purpose::Put | Purpose::Compact) {
            self.draft()?.forget_cached();
        }
        store.platform.failpoint("node.before_rename").await;
        self.reservation.publish()?;
        store.sync_names().map(|()| fingerprints)
    }
}

impl Store {
    /// Stores the shard if `slices` holds all of it and ends without an error.
    pub async fn write(
        self: &Arc<Self>,
        shard: Shard,
        purpose: Purpose,
        slices: impl Stream<Item = Result<Slice>>,
    ) -> Result<Fingerprints> {
        let written = self.write_steps(shard, purpose, slices).await;
        if let Err(error) = &written
            && matches!(error.kind(), ErrorKind::Full | ErrorKind::NotFound | ErrorKind::Other)
        {
            self.write_tests.note_failure(error, shard.size_bytes());
        }
        written
    }

    async fn write_steps(
        self: &Arc<Self>,
        shard: Shard,
        purpose: Purpose,
        slices: impl Stream<Item = Result<Slice>>,
    ) -> Result<Fingerprints> {
        self.ledger.lock().begin_write(shard.id, shard.size_bytes(), self.limit(purpose))?;
        // The reservation travels with the blocking work, which goes on even if this call is dropped.
        let reservation = Reservation { store: self.clone(), shard, purpose, is_renamed: false };
        let (mut writing, mut slices) = (Writing { draft: None, reservation }, std::pin::pin!(slices));
        let (mut batch, mut written_bytes, mut received_bytes) = (Vec::new(), 0, 0);
        while let Some(slice) = slices.next().await.transpose()? {
            if received_bytes >= shard.size_bytes() {
                return Err(Error::invalid("the write goes on past the shard's declared length"));
            }
            received_bytes += slice.payload_bytes();
            batch.push(slice);
            // Slices that are too short to be right must not pile up.
            let is_full =
                received_bytes - written_bytes >= BATCH_BYTES as u64 || batch.len() > BATCH_BYTES / BLOCK_BYTES;
            // The last batch goes to the disk's thread with the sync, so a small shard takes one change of thread.
            if is_full && received_bytes != shard.size_bytes() {
                let batch = std::mem::take(&mut batch);
                writing = self.blocking(move |_| writing.draft()?.append(&batch).map(|()| writing)).await?;
                written_bytes = received_bytes;
            }
        }
        let fingerprints = blocking_steps(&*self.platform, writing.finish(batch)).await?;
        self.platform.failpoint("node.before_answer").await;
        Ok(fingerprints)
    }
}
