//! Remembers which encryption keys are the cluster's, by their ids.
//!
//! A process that was given the wrong file would store objects that no other can read. So a new key is taken only from
//! a file that also has a known one, as it does in a rotation.

use std::sync::Arc;

use derive_new::new;
use restripe_common::{Error, Reason, Result};
use restripe_model::encryption::{KeyId, Keyring};
use restripe_proto::v1;

use crate::catalog::{Catalog, Stored, Transaction, keys};

fn has_one_of(known: &[Stored<v1::KnownKey>], ids: &[KeyId]) -> bool {
    known.iter().any(|own| ids.iter().any(|id| own.key.ends_with(id.as_ref())))
}

#[derive(new)]
pub struct KnownKeys {
    catalog: Arc<Catalog>,
    /// The coordinator's own.
    keyring: Keyring,
}

impl KnownKeys {
    pub async fn has_any(&self) -> Result<bool> {
        self.catalog.holds_any(keys::KNOWN_KEYS.all()).await
    }

    /// For a client or a gateway. A file that has nothing in common with the coordinator's is stale, or another cluster's.
    pub async fn admit_caller(&self, ids: &[KeyId]) -> Result<()> {
        let own = self.keyring.ids();
        if !own.is_empty() && !own.iter().any(|id| ids.contains(id)) {
            let known = self.catalog.all(keys::KNOWN_KEYS).await?;
            // Unless it is the coordinator's own file that is wrong.
            if known.is_empty() || has_one_of(&known, &own) {
                let text = "RESTRIPE_ENCRYPTION_KEY_FILE lists none of the keys that the coordinator has in its own";
                return Err(Error::refused(text).because(Reason::WrongKey));
            }
        }
        self.admit(ids).await
    }

    /// Lets the first of a file's keys be used.
    pub async fn admit(&self, ids: &[KeyId]) -> Result<()> {
        let first = keys::KNOWN_KEYS.key(ids.first().ok_or_else(|| Error::invalid("the call names no key"))?);
        while self.catalog.entry(&first).await?.is_none() {
            let known = self.catalog.all(keys::KNOWN_KEYS).await?;
            if let Some(own) = known.first().filter(|_| !has_one_of(&known, ids)) {
                let text = format!(
                    "RESTRIPE_ENCRYPTION_KEY_FILE lists none of this cluster's keys. To change keys, put the new one above \
                     the old. If the old is lost for good, run `restripe catalog discard {}`",
                    keys::name(&own.key)
                );
                return Err(Error::refused(text).because(Reason::WrongKey));
            }
            _ = self.catalog.commit(Transaction::replacing(&first, None, &v1::KnownKey {})).await?;
        }
        Ok(())
    }
}
