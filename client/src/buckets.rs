//! Buckets and their lifecycle rules.

use futures::{TryStreamExt, future::join_all};
use restripe_common::Reason;
use restripe_model::{Bucket, BucketSetting, RuleSet, tags::Tags};
use restripe_proto::v1;
use restripe_transfer::call;

use crate::{Result, client::Session};

fn named(name: &str) -> v1::Bucket {
    v1::Bucket { name: name.to_owned(), ..Default::default() }
}

#[doc(hidden)]
impl Session {
    /// Takes its name, its tags and its object lock. Returns the bucket as it is, which differs if it was there before.
    pub async fn create_bucket(&self, bucket: &Bucket) -> Result<Bucket> {
        Bucket::parse(call!(self, create_bucket, bucket.message()).await?)
    }

    pub async fn configure_bucket(&self, name: &str, setting: BucketSetting) -> Result<()> {
        let request = v1::ConfigureBucketRequest { name: name.to_owned(), setting: Some(setting.message()) };
        call!(self, configure_bucket, request).await?;
        self.shared.encrypting.lock().pop(name);
        Ok(())
    }

    pub async fn set_bucket_tags(&self, name: &str, tags: Tags) -> Result<()> {
        call!(self, set_bucket_tags, v1::Bucket { tags, ..named(name) }).await.map(drop)
    }

    pub async fn bucket(&self, name: &str) -> Result<Bucket> {
        let client = self.clone();
        let look_up = async move |names: Vec<String>| {
            let calls = Vec::from_iter(names.iter().map(|name| call!(client, get_bucket, named(name))));
            Ok(join_all(calls).await.into_iter().map(|bucket| Bucket::parse(bucket?)).collect())
        };
        self.shared.bucket_lookups.ask(name, look_up).await
    }

    /// The same, but one that is not there has no settings.
    pub async fn bucket_settings(&self, name: &str) -> Result<Bucket> {
        match call!(self, get_bucket_settings, named(name)).await {
            // Such a coordinator keeps none.
            Err(error) if error.reason() == Some(Reason::UnknownCall) => Ok(Bucket::default()),
            found => Bucket::parse(found?),
        }
    }

    pub async fn bucket_usage(&self) -> Result<Vec<v1::BucketUsage>> {
        Ok(call!(self, list_usage, v1::Empty {}).await?.try_collect().await?)
    }

    /// Each bucket's name, and when it was created.
    pub async fn buckets(&self) -> Result<Vec<(String, u64)>> {
        let buckets = call!(self, list_buckets, v1::Empty {}).await?.buckets;
        Ok(buckets.into_iter().map(|bucket| (bucket.name, bucket.created_ms)).collect())
    }

    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        call!(self, delete_bucket, named(name)).await?;
        self.shared.encrypting.lock().pop(name);
        Ok(())
    }

    pub async fn rule_sets(&self) -> Result<Vec<RuleSet>> {
        let sets: Vec<v1::RuleSet> = call!(self, list_rules, v1::Empty {}).await?.try_collect().await?;
        sets.into_iter().map(RuleSet::parse).collect()
    }

    pub async fn rules(&self, bucket: &str) -> Result<RuleSet> {
        RuleSet::parse(call!(self, get_rules, named(bucket)).await?)
    }

    pub async fn set_rules(&self, set: &RuleSet) -> Result<()> {
        call!(self, set_rules, set.message()).await.map(drop)
    }
}
