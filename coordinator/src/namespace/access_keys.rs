//! Keeps the keys that gateways check S3 requests by. With the cluster's encryption key, their secrets are sealed.
//!
//! A key is filed under a hash of its name, which its id begins with. An imported key has an id that does not, and so
//! also has a record under that id, with its name.

use std::sync::Arc;

use derive_new::new;
use futures::{StreamExt, TryStreamExt, future::ready, stream::BoxStream};
use restripe_common::{Error, Platform, Result};
use restripe_model::{AccessKey, Secret, encryption::Keyring, limits};
use restripe_proto::v1;

use super::{KnownKeys, headcount::Headcount};
use crate::catalog::{Call, Catalog, Key, Stored, Transaction, keys};

fn no_such_key() -> Error {
    Error::not_found("there is no such key")
}

fn writing(before: Option<&Stored<AccessKey>>, key: &AccessKey) -> Transaction {
    let (slot, pointer) = (keys::ACCESS_KEYS.key(AccessKey::slot_of_name(&key.name)), keys::IMPORTED_KEYS.key(&key.id));
    let change = Transaction::replacing(&slot, before, key);
    match key.is_imported() {
        true => change.put(&pointer, &v1::AccessKey { name: key.name.clone(), ..Default::default() }),
        false => change.delete(&pointer),
    }
}

#[derive(new)]
pub struct AccessKeys {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    known_keys: Arc<KnownKeys>,
    keyring: Keyring,
    #[new(default)]
    headcount: Headcount,
}

impl AccessKeys {
    pub async fn create(&self, key: AccessKey) -> Result<()> {
        key.check()?;
        let slot = keys::ACCESS_KEYS.key(AccessKey::slot_of_name(&key.name));
        let key = AccessKey { created_ms: self.platform.now_ms(), ..self.as_stored(key).await? };
        loop {
            if let Some(stored) = self.catalog.get(&slot).await? {
                let comparable = |own: &AccessKey| AccessKey { created_ms: 0, ..self.opened(own.clone()) };
                let name = &stored.value.name;
                let taken = || {
                    Error::refused(format!("there is already a key {name:?}. See `restripe key ls` and `key update`"))
                };
                let is_same = comparable(&stored.value) == comparable(&key) && self.record(&key.id).await?.is_some();
                return is_same.then_some(()).ok_or_else(taken);
            }
            let pointer = keys::IMPORTED_KEYS.key(&key.id);
            let change = writing(None, &key).if_as_read(&pointer, self.catalog.revision_of(&pointer).await?);
            // A policy or a command may name a key in either way.
            let named = self.catalog.get(&keys::ACCESS_KEYS.key(AccessKey::slot_of_name(&key.id))).await?;
            let others = [self.record(&key.id).await?, self.record(&key.name).await?, named];
            if let Some(other) = others.into_iter().flatten().find(|other| other.value.name != key.name) {
                return Err(Error::refused(format!(
                    "the key {:?} already has that access key or name",
                    other.value.name
                )));
            }
            let table = keys::ACCESS_KEYS.all().raw;
            self.headcount.admit(&self.catalog, table, "the number of keys", limits::MAX_ACCESS_KEYS).await?;
            _ = self.catalog.commit(change).await?;
        }
    }

    pub async fn update(
        &self,
        v1::UpdateAccessKeyRequest { key, sets_grants, sets_expiry }: v1::UpdateAccessKeyRequest,
    ) -> Result<()> {
        let asked = AccessKey::parse(key.unwrap_or_default())?;
        loop {
            let before = self.search(&asked.id).await?.ok_or_else(no_such_key)?;
            let mut key = before.value.clone();
            if sets_grants {
                key.rights = asked.rights.clone();
            }
            if sets_expiry {
                key.expires_ms = asked.expires_ms;
            }
            key.check()?;
            if self.catalog.commit(writing(Some(&before), &key)).await?.is_applied() {
                return Ok(());
            }
        }
    }

    async fn as_stored(&self, key: AccessKey) -> Result<AccessKey> {
        // The caller has sealed it, or nothing here is encrypted.
        if self.keyring.is_empty() && (matches!(key.secret, Secret::Sealed(_)) || !self.known_keys.has_any().await?) {
            return Ok(key);
        }
        let seal = async {
            let sealed = key.sealed(&*self.platform, &self.keyring)?;
            Call::preparing(self.known_keys.admit(&self.keyring.ids())).await.map(|()| sealed)
        };
        seal.await.map_err(|error| error.within("the coordinator cannot seal the secret with its own key file"))
    }

    /// A secret that this coordinator cannot open stays sealed. The gateway may have its key.
    fn opened(&self, key: AccessKey) -> AccessKey {
        AccessKey { secret: key.plain_secret(&self.keyring).map_or(key.secret.clone(), Secret::Plain), ..key }
    }

    pub async fn get(&self, id: &str) -> Result<AccessKey> {
        let key = self.record(id).await?.ok_or_else(no_such_key)?;
        Ok(self.opened(key.value))
    }

    /// Seals the secrets that are plain, or were sealed with an earlier key. Each such change also writes `mark`.
    pub async fn seal_all(&self, mark: &Key<v1::Schedule>) -> Result<()> {
        let (mut all, mut outcome) = (self.catalog.scan(keys::ACCESS_KEYS.all()), Ok(()));
        while let Some(before) = all.try_next().await? {
            if matches!(&before.value.secret, Secret::Sealed(sealed) if self.keyring.is_current(sealed)) {
                continue;
            }
            match self.as_stored(before.value.clone()).await {
                // If this is rejected, it has been removed, or another coordinator has sealed it.
                Ok(key) => {
                    let change = Transaction::replacing(&before.key, Some(&before), &key);
                    _ = self.catalog.commit(change.put(mark, &v1::Schedule::default())).await?
                }
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }

    pub fn list(&self) -> BoxStream<'static, Result<AccessKey>> {
        self.catalog
            .scan(keys::ACCESS_KEYS.all())
            .map_ok(|key| AccessKey { secret: Secret::Plain(String::new()), ..key.value })
            .boxed()
    }

    /// By id, so that a delayed call cannot remove a newer key of the same name.
    pub async fn delete(&self, id: &str) -> Result<()> {
        while let Some(key) = self.search(id).await? {
            _ = self.catalog.commit(Transaction::default().remove(&key).delete(&keys::IMPORTED_KEYS.key(id))).await?;
        }
        Ok(())
    }

    /// Also finds an imported key that has lost its second record.
    async fn search(&self, id: &str) -> Result<Option<Stored<AccessKey>>> {
        match self.record(id).await {
            Ok(Some(key)) => Ok(Some(key)),
            other => {
                let found = self
                    .catalog
                    .scan(keys::ACCESS_KEYS.all())
                    .try_filter(|key| ready(key.value.id == id))
                    .try_next()
                    .await?;
                if found.is_some() { Ok(found) } else { other }
            }
        }
    }

    async fn record(&self, id: &str) -> Result<Option<Stored<AccessKey>>> {
        if !AccessKey::is_id(id) {
            return Ok(None);
        }
        let imported =
            self.catalog.get(&keys::IMPORTED_KEYS.key(id)).await?.map(|own| AccessKey::slot_of_name(&own.value.name));
        let Some(slot) = imported.as_deref().or(AccessKey::slot_of_id(id)) else { return Ok(None) };
        Ok(self.catalog.get(&keys::ACCESS_KEYS.key(slot)).await?.filter(|key| key.value.id == id))
    }
}
