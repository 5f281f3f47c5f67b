//! Buckets: names for the first segment of keys, and their settings.
//!
//! A bucket needs no record, so one whose record has been lost would look like one with no settings, and its next
//! overwrite would destroy a version. So a bucket with settings has a *twin* of its record, which stands in for it.

use std::sync::Arc;

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Platform, Reason, Result};
use restripe_model::{Bucket, BucketSetting, Versioning, limits, tags, tags::Tags};
use restripe_proto::v1;

use super::{Uploads, headcount::Headcount};
use crate::catalog::{Call, Catalog, Entry, Stored, Transaction, clock, keys};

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
    pub async fn get(&self, name: &str) -> Result<Bucket> {
        limits::check_bucket(name)?;
        match self.catalog.get(&keys::BUCKETS.key(name)).await? {
            Some(bucket) => Ok(bucket.value),
            None => self.record(name, None).await,
        }
    }

    /// Every request through S3 needs these, so this works on a full disk, and while one of the two records is damaged.
    pub async fn settings(&self, name: &str) -> Result<Bucket> {
        limits::check_bucket(name)?;
        match self.catalog.get_replaceable(&keys::BUCKETS.key(name)).await?.1 {
            Some(bucket) => Ok(bucket),
            None => {
                Ok(self.catalog.get(&keys::BUCKET_TWINS.key(name)).await?.map(|twin| twin.value).unwrap_or_default())
            }
        }
    }

    /// Without their tags and policies, which would not fit in one answer.
    pub async fn list(&self) -> Result<Vec<Bucket>> {
        let all = self.catalog.scan(keys::BUCKETS.all());
        all.map_ok(|bucket| Bucket { tags: Tags::new(), access: Arc::default(), ..bucket.value }).try_collect().await
    }

    pub async fn create(&self, asked: v1::Bucket) -> Result<Bucket> {
        let mut bucket = Bucket::parse(v1::Bucket { quota_bytes: None, access: None, ..asked })?;
        limits::check_bucket(&bucket.name)?;
        bucket.tags = tags::parse_for_bucket(bucket.tags)?;
        if bucket.object_lock.is_some() {
            bucket.versioning = Versioning::Enabled;
        }
        self.record(&bucket.name.clone(), Some(bucket)).await
    }

    pub async fn set_tags(&self, v1::Bucket { name, tags, .. }: v1::Bucket) -> Result<()> {
        let tags = tags::parse_for_bucket(tags)?;
        self.update(&name, |bucket| Ok(Bucket { tags: tags.clone(), ..bucket })).await
    }

    pub async fn configure(
        &self,
        v1::ConfigureBucketRequest { name, setting }: v1::ConfigureBucketRequest,
    ) -> Result<()> {
        let setting = BucketSetting::parse(setting)?;
        self.update(&name, |bucket| bucket.with(setting.clone())).await
    }

    async fn update(&self, name: &str, change: impl Fn(Bucket) -> Result<Bucket>) -> Result<()> {
        limits::check_bucket(name)?;
        loop {
            let Some(before) = self.catalog.get(&keys::BUCKETS.key(name)).await? else {
                Call::preparing(self.record(name, None)).await?;
                continue;
            };
            let change = self.writing(Some(&before), &change(before.value.clone())?).await?;
            if self.catalog.commit(change).await?.is_applied() {
                return Ok(());
            }
        }
    }

    async fn writing(&self, before: Option<&Stored<Bucket>>, bucket: &Bucket) -> Result<Transaction> {
        let (change, twin) = (
            Transaction::replacing(&keys::BUCKETS.key(&bucket.name), before, bucket),
            keys::BUCKET_TWINS.key(&bucket.name),
        );
        let change = if bucket.has_settings() { change.put(&twin, bucket) } else { change.delete(&twin) };
        Ok(if bucket.object_lock.is_some() { change.and(clock::start(&self.catalog).await?) } else { change })
    }

    /// The record of some version in the bucket, if it has any.
    async fn first_version(&self, name: &str) -> Result<Option<Entry>> {
        // At one moment, since a version moves between the two tables.
        let (view, prefix) = (self.catalog.snapshot().await?, format!("{name}/"));
        match view.range(keys::OBJECTS.under(&prefix).raw, 1).await?.pop() {
            None => Ok(view.range(keys::versions_under(&prefix).raw, 1).await?.pop()),
            first => Ok(first),
        }
    }

    /// With `created`, the bucket is made. Without, some object has to imply it.
    async fn record(&self, name: &str, created: Option<Bucket>) -> Result<Bucket> {
        loop {
            if let Some(bucket) = self.catalog.get(&keys::BUCKETS.key(name)).await? {
                return Ok(bucket.value);
            }
            let mut change = Transaction::default();
            if let Some(twin) = self.catalog.get(&keys::BUCKET_TWINS.key(name)).await? {
                let change = change.if_unchanged(&twin).and(self.writing(None, &twin.value).await?);
                _ = Call::preparing(self.catalog.commit(change)).await?;
                continue;
            } else if created.is_none() {
                // Expected, so that this cannot bring the bucket back after it has been emptied and deleted.
                let first = self.first_version(name).await?;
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
            let bucket =
                Bucket { created_ms: self.platform.now_ms(), ..created.clone().unwrap_or(Bucket::named(name)) };
            _ = self.catalog.commit(change.and(self.writing(None, &bucket).await?)).await?;
        }
    }

    /// A put that races with this is not lost: its key implies the bucket again.
    pub async fn delete(&self, name: &str) -> Result<()> {
        limits::check_bucket(name)?;
        if let Some(first) = self.first_version(name).await? {
            let held = if keys::OBJECTS.holds(&first.key) { "objects" } else { "old versions or delete markers" };
            return Err(Error::refused(format!("the bucket still holds {held}")).because(Reason::BucketNotEmpty));
        }
        Call::preparing(self.uploads.abort_all(&format!("{name}/"), |_| true)).await?;
        loop {
            let mut change = Transaction::default();
            for key in [
                keys::BUCKETS.key(name).to_vec(),
                keys::BUCKET_TWINS.key(name).to_vec(),
                keys::RULES.key(name).to_vec(),
            ] {
                change = change.if_as_read(&key, self.catalog.revision_of(&key).await?).delete(&key);
            }
            if self.catalog.commit(change).await?.is_applied() {
                return Ok(());
            }
        }
    }
}
