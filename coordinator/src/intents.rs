//! An intent is the catalog's record of a write in progress. It is what lets garbage be told from unfinished work.
//!
//! No shard is written until an intent accounts for it. Whoever removes the intent decides the fate of those shards,
//! and a transaction can remove it only once:
//!
//! ```text
//! begin ── renew, every 5 s ─┬─ finish   the writer commits         the shards are in use
//!                            ├─ abandon  the writer gives up        they become trash
//!                            ├─ expire   30 s pass with no renewal  they become trash
//!                            └─ forget   the catalog is rescued     they are left on the nodes
//! ```
//!
//! So a client that is paused for a minute in mid-put cannot commit shards that have since been deleted: its commit
//! expects an intent that is gone. The record of a multipart upload works in the same way, except that it never expires.

use std::sync::Arc;

use derive_new::new;
use futures::{StreamExt, TryStreamExt};
use restripe_common::{Error, Result};
use restripe_model::{Owner, RecordId, Upload, limits};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    catalog::{Catalog, Disposal, Idleness, Intent, Key, Record, Stored, Transaction, Trash, keys, usage::Counts},
    instance::Instance,
};

pub fn expired() -> Error {
    Error::refused("the upload was abandoned, or was silent for too long. Nothing was stored")
}

/// Makes `change` the commit of a write: it applies only if the intent is still there, and removes it.
pub fn finish(change: Transaction, id: impl Into<RecordId>) -> Transaction {
    let key = keys::INTENTS.key(id.into());
    change.if_present(&key).delete(&key)
}

#[derive(new)]
pub struct Intents {
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    /// How long each intent has gone without renewal.
    #[new(default)]
    ages: Idleness,
}

impl Intents {
    /// Records an intent or an upload. A restore begins only on a catalog with none, and bars new ones.
    pub async fn begin<T: Record>(&self, key: &Key<T>, record: &T) -> Result<()> {
        self.begin_with(key, record, Transaction::default()).await
    }

    /// The same together with writes that expect nothing.
    pub async fn begin_with<T: Record>(&self, key: &Key<T>, record: &T, writes: Transaction) -> Result<()> {
        // The key holds a new id, so only a change to the cluster's record rejects this, or a copy of itself.
        while !self.try_begin(key, record, writes.clone()).await? && self.catalog.entry(key).await?.is_none() {}
        Ok(())
    }

    /// The same together with another change. False if they were rejected.
    pub async fn try_begin<T: Record>(&self, key: &Key<T>, record: &T, with: Transaction) -> Result<bool> {
        let change = Transaction::replacing(key, None, record).if_unchanged(&self.catalog.open_cluster().await?);
        Ok(self.catalog.commit(change.and(with)).await?.is_applied())
    }

    /// Rewrites an intent, which shows that its writer lives.
    pub async fn renew(&self, id: RecordId) -> Result<()> {
        let Stored { key, value, .. } = self.catalog.get(&keys::INTENTS.key(id)).await?.ok_or_else(expired)?;
        self.catalog.commit(Transaction::default().if_present(&key).put(&key, &value)).await?.or_fail(expired)
    }

    /// Renews an intent until the handle is dropped. If it expires all the same, its commit finds out.
    pub fn keep_renewing(self: &Arc<Self>, id: RecordId) -> AbortOnDropHandle<Option<()>> {
        let intents = self.clone();
        AbortOnDropHandle::new(self.instance.workers.spawn("lease", async move {
            loop {
                tokio::time::sleep(limits::LEASE_RENEWAL).await;
                intents.renew(id).await.ok();
            }
        }))
    }

    /// Gives up a write, unless it has been committed. Returns the trash that this leaves.
    pub async fn abandon(&self, id: RecordId) -> Result<Vec<Stored<Trash>>> {
        while let Some(intent) = self.catalog.get(&keys::INTENTS.key(id)).await? {
            if let Some(trash) = self.revoke(intent).await? {
                return Ok(trash);
            }
        }
        Ok(Vec::new())
    }

    /// Revokes the intents of writers that have gone. Returns how many there were.
    pub async fn expire(&self) -> Result<usize> {
        let mut count = 0;
        for (intent, idle) in self.ages.observe(self.catalog.all(keys::INTENTS).await?) {
            let is_orphan =
                matches!(&intent.value, Intent::Rework { owner, .. } if self.instance.has_replaced(owner.as_ref()));
            if idle >= limits::LEASE_LIFETIME || is_orphan {
                count += usize::from(self.revoke(intent).await?.is_some());
                self.instance.platform.failpoint("gc.after_expiry").await;
            }
        }
        Ok(count)
    }

    /// Drops every write in progress, and leaves its shards where they are. Only a rescue does this.
    pub async fn forget_all(&self) -> Result<()> {
        let intents = self.catalog.scan(keys::INTENTS.all()).map_ok(|own| revocation(own, Disposal::KeepShards));
        let uploads = self
            .catalog
            .scan(keys::UPLOADS.all())
            .map_ok(|own| upload_revocation(&self.catalog, &own, Disposal::KeepShards));
        let mut revocations = intents.chain(uploads);
        while let Some((change, trash)) = revocations.try_next().await? {
            _ = self.catalog.commit_ungated(self.catalog.with_trash(change, &trash).0).await?;
        }
        Ok(())
    }

    /// Turns an intent into trash. None if it was renewed or removed meanwhile.
    async fn revoke(&self, intent: Stored<Intent>) -> Result<Option<Vec<Stored<Trash>>>> {
        let (change, trash) = revocation(intent, Disposal::DeleteShards);
        Ok(self.catalog.commit_with_trash(change, trash).await?.map(|committed| committed.trash))
    }

    /// Turns an upload into trash. None if it has already ended.
    pub async fn revoke_upload(&self, upload: &Stored<Upload>) -> Result<Option<Vec<Stored<Trash>>>> {
        let (change, trash) = upload_revocation(&self.catalog, upload, Disposal::DeleteShards);
        Ok(self.catalog.commit_with_trash(change, trash).await?.map(|committed| committed.trash))
    }
}

fn revocation(intent: Stored<Intent>, disposal: Disposal) -> (Transaction, Vec<Trash>) {
    let change = Transaction::default().remove(&intent);
    let trash = match (intent.value, disposal) {
        (Intent::Pack { content, kind: Owner::GatheredPack, .. }, Disposal::DeleteShards) => {
            vec![Trash::Content(content, Disposal::KeepIfNeeded)]
        }
        (Intent::Put { content, .. } | Intent::Pack { content, .. }, _) => vec![Trash::Content(content, disposal)],
        (Intent::Rework { shards, .. }, Disposal::DeleteShards) => vec![Trash::Shards(shards)],
        (Intent::Rework { .. }, _) => Vec::new(),
    };
    (change, trash)
}

fn upload_revocation(catalog: &Catalog, upload: &Stored<Upload>, disposal: Disposal) -> (Transaction, Vec<Trash>) {
    let id = upload.value.id;
    let change = Transaction::default().if_present(&upload.key).delete(&upload.key).delete(&keys::ASSEMBLIES.key(id));
    let change = change.and(Counts::of_upload(&upload.value.spec.key, -1).writes(catalog));
    (change.delete_content(id), vec![Trash::Upload { id, content: Some(id), disposal }])
}
