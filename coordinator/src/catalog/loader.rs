//! Replaces the contents of the catalog, for a restore or a recovery.
//!
//! That takes many transactions, so the cluster's record says `Restoring` until the last. A loading that is cut off
//! therefore leaves a catalog that nothing acts on, and can be begun again.

use futures::TryStreamExt;
use restripe_common::{Error, Result};

use super::{Catalog, ClusterRecord, Phase, RawKey, Stored, Transaction, engine::Expect, key, keys};

pub struct Loader<'a> {
    catalog: &'a Catalog,
    /// The cluster record's revision. Each batch rewrites that record, so a second loading or a rollback stops this one.
    fence: u64,
    marked: ClusterRecord,
    batch: Transaction,
}

impl Catalog {
    pub async fn check_empty(&self) -> Result<()> {
        // In the order in which a put passes through them.
        for range in [keys::INTENTS.all().raw, keys::UPLOADS.all().raw, keys::OBJECTS.all().raw] {
            if !self.entries(range, 1).await?.is_empty() {
                return Err(Error::refused(
                    "this catalog holds objects, which would be lost. Use a coordinator with an empty one",
                ));
            }
        }
        Ok(())
    }
}

impl<'a> Loader<'a> {
    /// Stops all other use of the catalog, if its record is still as `before` was read.
    pub async fn begin(catalog: &'a Catalog, before: &Stored<ClusterRecord>) -> Result<Self> {
        let marked = ClusterRecord { phase: Phase::Restoring, ..before.value };
        let mut loader = Self { catalog, fence: before.revision, marked, batch: Transaction::default() };
        loader.flush().await.map(|()| loader)
    }

    /// Like [`Loader::begin`], and changes nothing if a put has begun since the catalog was seen to be empty.
    pub async fn begin_if_empty(catalog: &'a Catalog, before: &Stored<ClusterRecord>) -> Result<Self> {
        let loader = Self::begin(catalog, before).await?;
        match catalog.check_empty().await {
            Err(error) if before.value.phase == Phase::Open => loader.finish(before.value).await.and(Err(error)),
            _ => Ok(loader),
        }
    }

    pub async fn clear(&mut self, is_cleared: impl Fn(&[u8]) -> bool) -> Result<()> {
        let mut pages = self.catalog.pages(key::under(b""));
        while let Some(page) = pages.try_next().await? {
            for entry in page.into_iter().filter(|entry| entry.key != keys::CLUSTER.prefix && is_cleared(&entry.key)) {
                self.write(entry.key, None).await?;
            }
        }
        self.flush().await
    }

    pub async fn write(&mut self, key: RawKey, value: Option<Vec<u8>>) -> Result<()> {
        // One place is kept for the cluster's record.
        let is_full = self.batch.writes.len() + 1 == Transaction::MAX_OPERATIONS;
        if is_full || !self.batch.has_room_for(&[&key[..], &[0; 128]].concat(), value.as_deref().unwrap_or_default()) {
            self.flush().await?;
        }
        self.batch.writes.insert(key, value);
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch).expect(&keys::cluster(), Expect::At(self.fence));
        let overtaken = || Error::conflict("another restore has begun, or the catalog was rolled back");
        self.fence =
            self.catalog.commit(batch.put(&keys::cluster(), &self.marked)).await?.revision().ok_or_else(overtaken)?;
        Ok(())
    }

    pub async fn finish(mut self, record: ClusterRecord) -> Result<()> {
        self.marked = record;
        self.flush().await
    }
}
