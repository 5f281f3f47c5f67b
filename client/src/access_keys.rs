//! The keys that S3 clients sign with.

use futures::{TryStreamExt, future::join_all};
use restripe_model::AccessKey;
use restripe_proto::v1;
use restripe_transfer::call;

use crate::{Result, client::Session};

fn with_id(id: &str) -> v1::AccessKey {
    v1::AccessKey { id: id.to_owned(), ..Default::default() }
}

#[doc(hidden)]
impl Session {
    pub async fn create_access_key(&self, key: &AccessKey) -> Result<()> {
        // The coordinator seals the secret too, if it is the one that has the key.
        let key = if self.keyring().is_empty() {
            key.clone()
        } else {
            key.sealed(self.platform(), self.admitted_keys().await?)?
        };
        call!(self, create_access_key, key.message()).await.map(drop)
    }

    pub async fn access_key(&self, id: &str) -> Result<AccessKey> {
        let client = self.clone();
        let look_up = async move |ids: Vec<String>| {
            let calls = Vec::from_iter(ids.iter().map(|id| call!(client, get_access_key, with_id(id))));
            Ok(join_all(calls).await.into_iter().map(|key| AccessKey::parse(key?)).collect())
        };
        self.shared.access_key_lookups.ask(id, look_up).await
    }

    /// Without their secrets.
    pub async fn access_keys(&self) -> Result<Vec<AccessKey>> {
        let keys: Vec<v1::AccessKey> = call!(self, list_access_keys, v1::Empty {}).await?.try_collect().await?;
        keys.into_iter().map(AccessKey::parse).collect()
    }

    /// Gives the key with this one's id its grants, its expiry or both.
    pub async fn update_access_key(&self, key: &AccessKey, sets_grants: bool, sets_expiry: bool) -> Result<()> {
        let request = v1::UpdateAccessKeyRequest { key: Some(key.message()), sets_grants, sets_expiry };
        call!(self, update_access_key, request).await.map(drop)
    }

    pub async fn delete_access_key(&self, id: &str) -> Result<()> {
        call!(self, delete_access_key, with_id(id)).await.map(drop)
    }
}
