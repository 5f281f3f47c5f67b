//! Whether a bucket has room for a write.
//!
//! A commit does not expect its bucket's usage to be as it was read, or all writers would conflict. Instead each
//! coordinator remembers what its own commits are adding, and one that might not fit beside those waits for them.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use restripe_common::{Error, Reason, Result};
use restripe_model::Bucket;

use crate::catalog::{Catalog, usage, usage::Counts};

/// A bucket's quota and usage, as a writer has read them. The default has no limit.
#[derive(Clone, Copy, Default)]
pub struct Quota {
    limit_bytes: Option<u64>,
    pub used_bytes: i64,
    /// That of its [`Traffic`] before the reading. Whatever had not ended by then may be missing from `used_bytes`.
    ended_bytes: i64,
}

impl Quota {
    /// A change that adds nothing passes, however full the bucket is.
    pub fn admit(self, bucket: &str, added_bytes: i64) -> Result<()> {
        let used_bytes = self.used_bytes.max(0) as u64;
        match self.limit_bytes {
            Some(limit_bytes) if added_bytes > 0 && used_bytes.saturating_add(added_bytes as u64) > limit_bytes => {
                let text = format!(
                    "the bucket {bucket:?} has a quota of {limit_bytes} bytes and holds {used_bytes}, so it has no room \
                     for {added_bytes} more. Delete objects, old versions or unfinished uploads, or see `restripe bucket quota`"
                );
                Err(Error::refused(text).because(Reason::OverQuota))
            }
            _ => Ok(()),
        }
    }
}

/// All that the commits to a bucket have set out to add, and the part of that whose commits have ended.
#[derive(Clone, Copy, Default)]
struct Traffic {
    begun_bytes: i64,
    ended_bytes: i64,
}

#[derive(Default)]
pub struct Quotas(Mutex<BTreeMap<String, Traffic>>);

/// Room that a commit has, until this is dropped.
pub struct Claim<'a>(&'a Quotas, Vec<(&'a String, i64)>);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.1
            .iter()
            .for_each(|&(bucket, bytes)| self.0.0.lock().entry(bucket.clone()).or_default().ended_bytes += bytes);
    }
}

impl Quotas {
    pub async fn read(&self, catalog: &Catalog, Bucket { name, quota_bytes, .. }: &Bucket) -> Result<Quota> {
        if quota_bytes.is_none() {
            return Ok(Quota::default());
        }
        let ended_bytes = self.0.lock().get(name).map_or(0, |own| own.ended_bytes);
        Ok(Quota { limit_bytes: *quota_bytes, used_bytes: usage::used_bytes(catalog, name).await?, ended_bytes })
    }

    /// None if other commits may have taken the room since it was read. Reading it again will tell.
    pub fn claim<'a>(&'a self, read: &'a BTreeMap<String, Quota>, change: &Counts) -> Option<Claim<'a>> {
        let limited = read.iter().filter(|(_, quota)| quota.limit_bytes.is_some());
        let added = Vec::from_iter(
            limited.map(|(bucket, _)| (bucket, change.bytes_in(bucket))).filter(|&(_, bytes)| bytes > 0),
        );
        let mut all = self.0.lock();
        for &(bucket, bytes) in &added {
            let unseen_bytes = all.get(bucket).map_or(0, |own| own.begun_bytes) - read[bucket].ended_bytes;
            read[bucket].admit(bucket, unseen_bytes + bytes).ok()?;
        }
        added.iter().for_each(|&(bucket, bytes)| all.entry(bucket.clone()).or_default().begun_bytes += bytes);
        Some(Claim(self, added))
    }
}
