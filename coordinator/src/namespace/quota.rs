//! Whether a bucket has room for a write.
//!
//! A commit does not expect its bucket's usage to be as it was read, or all writers would conflict. So those that commit
//! at the same moment can each be given the same room.

use restripe_common::{Error, Reason, Result};
use restripe_model::Bucket;

use crate::catalog::{Catalog, usage};

/// The default has no limit.
#[derive(Clone, Copy, Default)]
pub struct Quota {
    limit_bytes: Option<u64>,
    pub used_bytes: i64,
}

impl Quota {
    pub async fn of(catalog: &Catalog, bucket: &Bucket) -> Result<Self> {
        Ok(match bucket.quota_bytes {
            None => Self::default(),
            limit_bytes => Self { limit_bytes, used_bytes: usage::used_bytes(catalog, &bucket.name).await? },
        })
    }

    /// A change that adds nothing passes, however full the bucket is.
    pub fn admit(self, bucket: &str, added_bytes: i64) -> Result<()> {
        let used_bytes = self.used_bytes.max(0) as u64;
        match self.limit_bytes {
            Some(limit_bytes) if added_bytes > 0 && used_bytes.saturating_add(added_bytes as u64) > limit_bytes => {
                let text = format!(
                    "the bucket {bucket:?} has a quota of {limit_bytes} bytes, and holds {used_bytes}. Delete objects, old \
                     versions or unfinished uploads, or raise it with `restripe bucket quota`"
                );
                Err(Error::refused(text).because(Reason::OverQuota))
            }
            _ => Ok(()),
        }
    }
}
