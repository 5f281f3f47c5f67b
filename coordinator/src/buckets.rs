//! Buckets: names for the first segment of keys.

use std::sync::Arc;

use restripe_common::{Error, Result};
use restripe_model::limits;
use restripe_proto::v1;

use crate::{catalog::keys, cluster::Cluster, engine::Transaction};

impl Cluster {
    /// A bucket that only the keys of objects imply is recorded when it is first asked for.
    pub async fn bucket(&self, name: &str) -> Result<v1::Bucket> {
        limits::check_bucket(name)?;
        match self.catalog.get(&keys::bucket(name)).await? {
            Some(bucket) => Ok(bucket.value),
            None if self.catalog.holds_any(&keys::object(&format!("{name}/"))).await? => self.create_bucket(name).await,
            None => Err(Error::not_found(format!("there is no bucket {name:?}"))),
        }
    }

    pub async fn buckets(&self) -> Result<Vec<v1::Bucket>> {
        Ok(self.catalog.all(keys::BUCKETS).await?.into_iter().map(|bucket| bucket.value).collect())
    }

    pub async fn create_bucket(&self, name: &str) -> Result<v1::Bucket> {
        limits::check_bucket(name)?;
        loop {
            if let Some(bucket) = self.catalog.get(&keys::bucket(name)).await? {
                return Ok(bucket.value);
            }
            limits::at_most("the number of buckets", self.buckets().await?.len() + 1, limits::MAX_BUCKETS)?;
            let bucket = v1::Bucket { name: name.to_owned(), created_ms: self.host.now_ms() };
            _ = self.catalog.commit(Transaction::replacing(&keys::bucket(name), None, &bucket)).await?;
        }
    }

    /// A put that races with this is not lost: its key implies the bucket again.
    pub async fn delete_bucket(self: &Arc<Self>, name: &str) -> Result<()> {
        limits::check_bucket(name)?;
        let prefix = format!("{name}/");
        if self.catalog.holds_any(&keys::object(&prefix)).await? {
            return Err(Error::refused("the bucket still holds objects"));
        }
        self.abort_uploads(&prefix, |_| true).await?;
        loop {
            let mut change = Transaction::default();
            for key in [keys::bucket(name), keys::rules(name)] {
                change = change.if_at(&key, self.catalog.revision_of(&key).await?).delete(&key);
            }
            if self.catalog.commit(change).await?.is_applied() {
                return Ok(());
            }
        }
    }
}
