//! Lets a read end, though its object is overwritten or deleted on the way.
//!
//! 1. The reader takes a hold on the content, in a transaction that expects the key to point there still.
//! 2. An overwrite puts that content in the trash as usual. The collector sees the hold, and leaves it there.
//! 3. The reader releases its hold, and the content is collected. If the reader has gone, the hold lapses.
//!
//! Step 1 cannot succeed once the trash record exists, so the collector never misses a hold.

use std::sync::Arc;

use derive_new::new;
use restripe_common::{ErrorKind, Result};
use restripe_model::{ContentId, Object, Precondition, RecordId, Which, limits};
use restripe_proto::v1;

use super::Objects;
use crate::{
    catalog::{Catalog, Idleness, Stored, Transaction, keys, versions},
    garbage::Collector,
};

#[derive(new)]
pub struct Holds {
    catalog: Arc<Catalog>,
    collector: Arc<Collector>,
    objects: Arc<Objects>,
    /// How long each hold has gone without renewal.
    #[new(default)]
    ages: Idleness,
}

impl Holds {
    /// Holds whatever the version points to now.
    pub async fn take(&self, key: &str, which: Which, id: RecordId) -> Result<Object> {
        loop {
            let object = self.objects.get_version(key, which).await?;
            if self.record(&object, id).await? {
                return Ok(object.value);
            }
        }
    }

    /// Renews a hold, or takes it if the version still points to `content`.
    pub async fn keep(&self, key: &str, which: Which, content: ContentId, id: RecordId) -> Result<()> {
        let hold = keys::hold(content, id);
        let renewal = Transaction::default().if_present(&hold).put(&hold, &v1::Hold {});
        if self.catalog.entry(&hold).await?.is_some() && self.catalog.commit(renewal).await?.is_applied() {
            return Ok(());
        }
        while let Some(object) = self.pointing_to(key, which, content).await? {
            if self.record(&object, id).await? {
                return Ok(());
            }
        }
        Err(Precondition::unmet())
    }

    pub async fn release(&self, key: &str, which: Which, content: ContentId, id: RecordId) -> Result<()> {
        let hold = keys::hold(content, id);
        _ = self.catalog.commit(Transaction::default().if_present(&hold).delete(&hold)).await?;
        // Only now: an overwrite that comes later finds no hold, and frees the space itself.
        match self.pointing_to(key, which, content).await {
            Ok(None) => self.collector.collect_released(content).await,
            Err(error) if error.kind() != ErrorKind::Damaged => Err(error),
            _ => Ok(()),
        }
    }

    /// Removes the holds of readers that have gone. Returns how many there were.
    pub async fn expire(&self) -> Result<usize> {
        let mut count = 0;
        for (hold, idle) in self.ages.observe(self.catalog.all(keys::HOLDS).await?) {
            if idle >= limits::LEASE_LIFETIME {
                count += usize::from(self.catalog.commit(Transaction::default().remove(&hold)).await?.is_applied());
            }
        }
        Ok(count)
    }

    async fn pointing_to(&self, key: &str, which: Which, content: ContentId) -> Result<Option<Stored<Object>>> {
        limits::check_key(key)?;
        Ok(versions::find(&self.catalog, key, which).await?.filter(|object| object.value.stored_in() == content))
    }

    /// False if the object's record has changed since it was read.
    async fn record(&self, object: &Stored<Object>, id: RecordId) -> Result<bool> {
        let hold = keys::hold(object.value.stored_in(), id);
        Ok(self
            .catalog
            .commit(Transaction::default().if_unchanged(object).put(&hold, &v1::Hold {}))
            .await?
            .is_applied())
    }
}
