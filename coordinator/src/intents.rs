//! An intent records a write in progress. Whoever removes it decides the fate of the shards: a commit, or this module.

use std::sync::Arc;

use futures::TryStreamExt;
use restripe_common::{Error, Result};
use restripe_model::limits;
use restripe_proto::v1;

use crate::{
    catalog::{Record, Stored, keys},
    cluster::Cluster,
    engine::Transaction,
    garbage::Scope,
};

pub fn expired() -> Error {
    Error::refused("the upload was abandoned, or was silent for too long. Nothing was stored")
}

impl Cluster {
    /// Records the start of a write. A restore begins only on a catalog with none, and bars new ones.
    pub async fn begin(&self, key: &[u8], record: &impl Record) -> Result<()> {
        loop {
            let change = Transaction::replacing(key, None, record).if_unchanged(&self.open_record().await?);
            // The key holds a new id, so only a change to the cluster's record rejects this, or a copy of itself.
            if self.catalog.commit(change).await?.is_applied() || self.catalog.entry(key).await?.is_some() {
                return Ok(());
            }
        }
    }

    /// Rewrites an intent that has not been collected, which shows that its writer lives.
    pub async fn renew(&self, key: &[u8]) -> Result<()> {
        let intent = self.catalog.get::<v1::Intent>(key).await?.ok_or_else(expired)?.value;
        self.catalog.commit(Transaction::default().if_present(key).put(key, &intent)).await?.or_fail(expired)
    }

    /// Turns a write in progress into trash. Its writer can then no longer commit.
    async fn revoke(&self, intent: Stored<v1::Intent>, keep_shards: bool) -> Result<Option<Stored<v1::Trash>>> {
        let change = Transaction::default().if_unchanged(&intent).delete(&intent.key);
        let content = intent.value.upload.map(|object| object.content).unwrap_or_default();
        let shards = if keep_shards { Vec::new() } else { intent.value.shards };
        self.commit_with_trash(change, v1::Trash { shards, content, keep_shards, upload: Vec::new() }).await
    }

    /// Gives up a write, unless it has been committed. `scope` is where its shards would have gone.
    pub async fn abandon(self: &Arc<Self>, intent_key: &[u8], scope: &Scope) -> Result<()> {
        while let Some(intent) = self.catalog.get(intent_key).await? {
            if let Some(trash) = self.revoke(intent, false).await? {
                self.collect_now(trash, scope.clone()).await;
            }
        }
        Ok(())
    }

    /// Drops every write in progress, and leaves its shards where they are.
    pub async fn forget_intents(&self) -> Result<()> {
        for intent in self.catalog.all::<v1::Intent>(keys::INTENTS).await? {
            self.revoke(intent, true).await?;
        }
        let mut uploads = self.catalog.scan::<v1::Object>(keys::under(keys::UPLOADS));
        while let Some(upload) = uploads.try_next().await? {
            self.revoke_upload(&upload, true).await?;
        }
        Ok(())
    }

    /// Until some node has been heard from, this catalog may be an old copy.
    pub fn is_witnessed(&self) -> bool {
        !self.roster.nodes_up().is_empty()
    }

    /// Revokes the intents of writers that have gone. Returns how many there were.
    pub async fn expire_intents(&self) -> Result<usize> {
        let (intents, mut count) = (self.catalog.all::<v1::Intent>(keys::INTENTS).await?, 0);
        for (intent, idle) in self.intent_ages.observe(intents) {
            if self.is_witnessed() && (idle >= limits::INTENT_LIFETIME || self.is_predecessor(&intent.value.owner)) {
                count += usize::from(self.revoke(intent, false).await?.is_some());
                self.host.failpoint("gc.after_expiry").await;
            }
        }
        Ok(count)
    }
}
