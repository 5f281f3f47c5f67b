//! Replaces the contents of the catalog, for a restore or a recovery.
//!
//! That takes many transactions, so the cluster's record says `Restoring` until the last. A loading that is cut off
//! therefore leaves a catalog that nothing acts on, and can be begun again.

use futures::TryStreamExt;
use restripe_common::{Error, Result};
use restripe_replication::History;

use super::{Catalog, ClusterRecord, Phase, RawKey, Stored, Transaction, engine::Expect, key, keys, migration};

pub struct Loader<'a> {
    catalog: &'a Catalog,
    /// The cluster record's revision. Each batch rewrites that record, so a second loading or a rollback stops this one.
    revision: u64,
    marked: ClusterRecord,
    /// The record that the catalog would have if this loading were given up now.
    replaced: ClusterRecord,
    batch: Transaction,
}

pub async fn holds_objects(catalog: &Catalog) -> Result<bool> {
    // In the order in which a put passes through them.
    holds_any_of(catalog, &[keys::INTENTS.prefix, keys::UPLOADS.prefix, keys::OBJECTS.prefix, keys::VERSIONS.prefix])
        .await
}

/// Whether the catalog that `record` heads holds anything that a user put there.
pub async fn holds_anything(catalog: &Catalog, record: &ClusterRecord) -> Result<bool> {
    if record.phase == Phase::Restoring && record.history == History::default() {
        return Ok(false);
    }
    let settings = [keys::BUCKETS.prefix, keys::BUCKET_TWINS.prefix, keys::RULES.prefix, keys::ACCESS_KEYS.prefix];
    Ok(holds_objects(catalog).await? || holds_any_of(catalog, &settings).await?)
}

async fn holds_any_of(catalog: &Catalog, tables: &[&[u8]]) -> Result<bool> {
    for prefix in tables {
        if !catalog.entries(key::under(prefix), 1).await?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

impl<'a> Loader<'a> {
    /// Stops all other use of the catalog, if its record is still as `before` was read. The records stay as they are.
    pub async fn begin(catalog: &'a Catalog, before: &Stored<ClusterRecord>) -> Result<Self> {
        let is_closing = before.value.history.is_open;
        let marked = ClusterRecord { phase: Phase::Restoring, is_closing, run: catalog.run, ..before.value.clone() };
        let (revision, replaced) = (before.revision, before.value.clone());
        let mut loader = Self { catalog, revision, marked, replaced, batch: Transaction::default() };
        loader.flush().await?;
        catalog.change_trust(|trust| trust.has_begun = true);
        // With the end of its epoch filled in.
        loader.marked = catalog.refresh().await?.value;
        loader.replaced = ClusterRecord { phase: before.value.phase, ..loader.marked.clone() };
        Ok(loader)
    }

    /// The record of the catalog that is being replaced.
    pub fn replaced(&self) -> &ClusterRecord {
        &self.replaced
    }

    pub async fn clear(&mut self) -> Result<()> {
        if holds_anything(self.catalog, &self.marked).await? {
            // A record with a damaged name could not be deleted where it lies.
            self.catalog.engine.reindex().await?;
        }
        // From here on there is nothing left to protect.
        self.marked.history = History::default();
        let mut pages = self.catalog.pages(key::under(b""));
        while let Some(page) = pages.try_next().await? {
            for entry in
                page.into_iter().filter(|entry| entry.key != keys::CLUSTER.prefix && keys::is_copied(&entry.key))
            {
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
        let batch = std::mem::take(&mut self.batch).expect(&keys::cluster(), Expect::At(self.revision));
        let overtaken = || Error::conflict("another restore has begun, or the catalog changed meanwhile. Try again");
        let outcome = self.catalog.commit_ungated(batch.put(&keys::cluster(), &self.marked)).await?;
        self.revision = outcome.revision().ok_or_else(overtaken)?;
        Ok(())
    }

    /// Opens the catalog, once its records have this release's format.
    pub async fn finish(mut self, mut record: ClusterRecord) -> Result<()> {
        while !migration::is_done(&record) {
            // This also fails if the loading has been overtaken.
            self.flush().await?;
            if migration::rewrite_records(self.catalog, self.revision).await? {
                record.format = super::record::FORMAT.into();
            }
        }
        self.marked = ClusterRecord { is_closing: false, run: self.catalog.run, ..record };
        self.flush().await?;
        self.catalog.refresh().await.map(drop)
    }

    /// Puts the old record back. Only for a catalog that has not been cleared, or is as empty as it was.
    pub async fn abandon(self) -> Result<()> {
        let replaced = self.replaced.clone();
        self.finish(replaced).await
    }
}
