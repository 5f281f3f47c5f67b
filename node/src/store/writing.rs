//! A write: into `incoming/`, sync, rename into `shards/`, sync that folder, and only then answer.

use std::sync::Arc;

use futures::{Stream, StreamExt};
use restripe_proto::{Error, Result, v1::Slice};
use restripe_transfer::{Prints, Shard};

use super::{Store, file::Draft, path};
use crate::disk::{INCOMING, SHARDS};

/// Gives back the space of a write, however it ends.
struct Reservation {
    store: Arc<Store>,
    shard: Shard,
    is_renamed: bool,
}

impl Reservation {
    fn draft_path(&self) -> String {
        format!("{INCOMING}/{}", self.shard.id)
    }

    fn publish(&mut self) -> Result<()> {
        let (store, Shard { id, .. }, size_bytes) = (&self.store, self.shard, self.shard.size_bytes());
        let _naming = store.naming.lock();
        store.ledger.lock().check_wanted(id)?;
        if store.disk.length(&path(id, size_bytes)).is_ok() {
            return Err(Error::conflict("this shard exists, and shards never change"));
        }
        store.disk.rename(&self.draft_path(), &path(id, size_bytes))?;
        store.ledger.lock().stored_bytes += size_bytes;
        self.is_renamed = true;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if !self.is_renamed {
            // If this fails, the next start clears the folder.
            self.store.disk.remove(&self.draft_path()).ok();
        }
        self.store.ledger.lock().end_write(self.shard.id, self.shard.size_bytes());
    }
}

impl Store {
    /// Stores the shard if `slices` holds all of it and ends without an error.
    pub async fn write(self: &Arc<Self>, shard: Shard, slices: impl Stream<Item = Result<Slice>>) -> Result<Prints> {
        self.ledger.lock().begin_write(shard.id, shard.size_bytes(), self.capacity_bytes)?;
        // The reservation travels with the blocking work, which goes on even if this call is dropped.
        let reservation = Reservation { store: self.clone(), shard, is_renamed: false };
        let create = move |store: &Self| {
            store.disk.create(&reservation.draft_path()).map(|file| (Draft::new(file, shard), reservation))
        };
        let mut writing = self.blocking(create).await?;

        let mut slices = std::pin::pin!(slices);
        while let Some(slice) = slices.next().await.transpose()? {
            writing = self.blocking(move |_| writing.0.append(&slice).map(|()| writing)).await?;
        }
        self.host.reach("node.before_sync").await;
        let (prints, mut reservation) = self
            .blocking(move |_| {
                let (mut draft, reservation) = writing;
                draft.complete().map(|prints| (prints, reservation))
            })
            .await?;
        self.host.reach("node.before_rename").await;
        self.blocking(move |store| reservation.publish().and_then(|()| Ok(store.disk.sync_folder(SHARDS)?))).await?;
        self.host.reach("node.before_answer").await;
        Ok(prints)
    }
}
