//! Buckets and their lifecycle rules.

use futures::{TryStreamExt, future::join_all};
use restripe_model::{RuleSet, tags::Tags};
use restripe_proto::v1;
use restripe_transfer::call;

use crate::{Result, client::Session};

fn named(name: &str) -> v1::Bucket {
    v1::Bucket { name: name.to_owned(), ..Default::default() }
}

#[doc(hidden)]
impl Session {
    /// Returns the tags that the bucket has, which are not `tags` if it was there before with others.
    pub async fn create_bucket(&self, name: &str, tags: Tags) -> Result<Tags> {
        Ok(call!(self, create_bucket, v1::Bucket { tags, ..named(name) }).await?.tags)
    }

    pub async fn bucket_tags(&self, name: &str) -> Result<Tags> {
        Ok(call!(self, get_bucket, named(name)).await?.tags)
    }

    pub async fn set_bucket_tags(&self, name: &str, tags: Tags) -> Result<()> {
        call!(self, set_bucket_tags, v1::Bucket { tags, ..named(name) }).await.map(drop)
    }

    pub async fn bucket_created_ms(&self, name: &str) -> Result<u64> {
        let client = self.clone();
        let look_up = async move |names: Vec<String>| {
            let calls = Vec::from_iter(names.iter().map(|name| call!(client, get_bucket, named(name))));
            Ok(join_all(calls).await.into_iter().map(|bucket| Ok(bucket?.created_ms)).collect())
        };
        self.shared.bucket_lookups.ask(name, look_up).await
    }

    /// Each bucket's name, and when it was created.
    pub async fn buckets(&self) -> Result<Vec<(String, u64)>> {
        let buckets = call!(self, list_buckets, v1::Empty {}).await?.buckets;
        Ok(buckets.into_iter().map(|bucket| (bucket.name, bucket.created_ms)).collect())
    }

    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        call!(self, delete_bucket, named(name)).await.map(drop)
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
