//! Keeps the keys that gateways check S3 requests by.

use std::sync::Arc;

use derive_new::new;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use restripe_common::{Error, Platform, Result};
use restripe_model::{AccessKey, limits};

use super::headcount::Headcount;
use crate::catalog::{Catalog, Stored, Transaction, keys};

#[derive(new)]
pub struct AccessKeys {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    #[new(default)]
    headcount: Headcount,
}

impl AccessKeys {
    pub async fn create(&self, key: AccessKey) -> Result<()> {
        key.check()?;
        let slot = keys::ACCESS_KEYS.key(AccessKey::slot_of_name(&key.name));
        let key = AccessKey { created_ms: self.platform.now_ms(), ..key };
        loop {
            match self.catalog.get(&slot).await?.map(|stored| stored.value) {
                Some(stored) if stored.id == key.id && stored.secret == key.secret => return Ok(()),
                Some(AccessKey { name, .. }) => {
                    return Err(Error::refused(format!("there is already a key {name:?}. See `restripe key ls`")));
                }
                None => {}
            }
            let table = keys::ACCESS_KEYS.all().raw;
            self.headcount.admit(&self.catalog, table, "the number of keys", limits::MAX_ACCESS_KEYS).await?;
            _ = self.catalog.commit(Transaction::replacing(&slot, None, &key)).await?;
        }
    }

    pub async fn get(&self, id: &str) -> Result<AccessKey> {
        self.record(id).await?.map(|key| key.value).ok_or_else(|| Error::not_found("there is no such key"))
    }

    pub fn list(&self) -> BoxStream<'static, Result<AccessKey>> {
        self.catalog
            .scan(keys::ACCESS_KEYS.all())
            .map_ok(|key| AccessKey { secret: String::new(), ..key.value })
            .boxed()
    }

    /// By id, so that a delayed call cannot remove a newer key of the same name.
    pub async fn delete(&self, id: &str) -> Result<()> {
        while let Some(key) = self.record(id).await? {
            _ = self.catalog.commit(Transaction::default().remove(&key)).await?;
        }
        Ok(())
    }

    async fn record(&self, id: &str) -> Result<Option<Stored<AccessKey>>> {
        let Some(slot) = AccessKey::slot_of_id(id) else { return Ok(None) };
        Ok(self.catalog.get(&keys::ACCESS_KEYS.key(slot)).await?.filter(|key| key.value.id == id))
    }
}
