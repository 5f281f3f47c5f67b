//! Buckets: names for the first segment of keys.

use std::sync::Arc;

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Platform, Reason, Result};
use restripe_model::{limits, tags, tags::Tags};
use restripe_proto::v1;

use super::{Uploads, headcount::Headcount};
use crate::catalog::{Call, Catalog, Transaction, keys};

#[derive(new)]
pub struct Buckets {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    uploads: Arc<Uploads>,
    #[new(default)]
    headcount: Headcount,
}

impl Buckets {
    /// A bucket that only the keys of objects imply is recorded when it is first asked for.
    pub async fn get(&self, name: &str) -> Result<v1::Bucket> {
        limits::check_bucket(name)?;
        match self.catalog.get(&keys::BUCKETS.key(name)).await? {
            Some(bucket) => Ok(bucket.value),
            None => self.record(name, None).await,
        }
    }

    /// Without their tags, which would not fit in one answer.
    pub async fn list(&self) -> Result<Vec<v1::Bucket>> {
        let all = self.catalog.scan(keys::BUCKETS.all());
        all.map_ok(|bucket| v1::Bucket { tags: Tags::new(), ..bucket.value }).try_collect().await
    }

    pub async fn create(&self, v1::Bucket { name, tags, .. }: v1::Bucket) -> Result<v1::Bucket> {
        limits::check_bucket(&name)?;
        self.record(&name, Some(tags::parse_for_bucket(tags)?)).await
    }

    pub async fn set_tags(&self, v1::Bucket { name, tags, .. }: v1::Bucket) -> Result<()> {
        limits::check_bucket(&name)?;
        let tags = tags::parse_for_bucket(tags)?;
        loop {
            let Some(before) = self.catalog.get(&keys::BUCKETS.key(&name)).await? else {
                Call::preparing(self.record(&name, None)).await?;
                continue;
            };
            let bucket = v1::Bucket { tags: tags.clone(), ..before.value.clone() };
            if self.catalog.commit(Transaction::replacing(&before.key, Some(&before), &bucket)).await?.is_applied() {
                return Ok(());
            }
        }
    }

    /// With `created`, which has its tags, the bucket is made. Without, some object has to imply it.
    async fn record(&self, name: &str, created: Option<Tags>) -> Result<v1::Bucket> {
        loop {
            if let Some(bucket) = self.catalog.get(&keys::BUCKETS.key(name)).await? {
                return Ok(bucket.value);
            }
            let mut change = Transaction::default();
            if created.is_none() {
                // Expected, so that this cannot bring the bucket back after it has been emptied and deleted.
                let first = self.catalog.entries(keys::OBJECTS.under(format!("{name}/")).raw, 1).await?.pop();
                let absent = || Error::not_found(format!("there is no bucket {name:?}")).because(Reason::NoSuchBucket);
                change = change.if_present(&first.ok_or_else(absent)?.key);
            }
            let admitting = self.headcount.admit(
                &self.catalog,
                keys::BUCKETS.all().raw,
                "the number of buckets",
                limits::MAX_BUCKETS,
            );
            admitting.await.map_err(|error| match error.kind() {
                ErrorKind::Invalid => error.because(Reason::TooManyBuckets),
                _ => error,
            })?;
            let tags = created.clone().unwrap_or_default();
            let bucket = v1::Bucket { name: name.to_owned(), created_ms: self.platform.now_ms(), tags };
            _ = self
                .catalog
                .commit(change.and(Transaction::replacing(&keys::BUCKETS.key(name), None, &bucket)))
                .await?;
        }
    }

    /// A put that races with this is not lost: its key implies the bucket again.
    pub async fn delete(&self, name: &str) -> Result<()> {
        limits::check_bucket(name)?;
        let prefix = format!("{name}/");
        if self.catalog.holds_any(keys::OBJECTS.under(&prefix)).await? {
            return Err(Error::refused("the bucket still holds objects").because(Reason::BucketNotEmpty));
        }
        Call::preparing(self.uploads.abort_all(&prefix, |_| true)).await?;
        loop {
            let mut change = Transaction::default();
            for key in [keys::BUCKETS.key(name).to_vec(), keys::RULES.key(name).to_vec()] {
                change = change.if_as_read(&key, self.catalog.revision_of(&key).await?).delete(&key);
            }
            if self.catalog.commit(change).await?.is_applied() {
                return Ok(());
            }
        }
    }
}
