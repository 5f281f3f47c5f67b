//! Checks shards, and remembers which are damaged.

use std::{sync::Arc, time::Duration};

use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{Fingerprints, Shard, ShardId};
use restripe_proto::v1::check_request::Depth;

use super::{Fault, Store, file::ShardFile, format::Geometry, missing, path};
use crate::disk::DAMAGED;

/// A shard that nobody has looked at for this long is verified before a new stripe depends on it.
pub(super) const STALE_AFTER: Duration = Duration::from_secs(30 * 24 * 3600);
/// A check of more would hold up the node's other calls, if it did not go to another thread.
const FEW_SHARDS: usize = 16;

impl Store {
    pub async fn check(self: &Arc<Self>, shards: Vec<Shard>, depth: Depth) -> Result<Vec<Result<Fingerprints, Fault>>> {
        if depth == Depth::Header
            && shards.len() <= FEW_SHARDS
            && self.identity.is_cached()
            && let Some(found) = shards.iter().map(|shard| self.check_cached(shard).map(Ok)).collect()
        {
            return self.identity.check_folder().map(|()| found);
        }
        self.blocking(move |store| {
            store.identity.check_folder()?;
            Ok(shards.iter().map(|shard| store.check_one(shard, depth)).collect())
        })
        .await
    }

    /// Only for a shard whose header is in memory and gives no cause for doubt, as in the last check of a put.
    fn check_cached(&self, shard: &Shard) -> Option<Fingerprints> {
        let file = ShardFile::open(self.open_cached(shard)?, shard.id).ok()?;
        (file.check_digest(shard).is_ok() && !self.is_suspect(shard, &file)).then(|| file.fingerprints().clone())
    }

    fn is_suspect(&self, shard: &Shard, file: &ShardFile) -> bool {
        let has_failed = self.ledger.lock().damaged.contains_key(&shard.id);
        has_failed || file.check_length().is_err() || file.unverified_for() > STALE_AFTER
    }

    fn check_one(&self, shard: &Shard, depth: Depth) -> Result<Fingerprints, Fault> {
        let earlier = self.ledger.lock().damaged.get(&shard.id).cloned();
        if depth == Depth::Presence {
            let length = self.disk.length(&path(shard.id, shard.size_bytes())).map_err(missing)?;
            return match (earlier, length == Geometry::of(shard).file_bytes()) {
                (Some(_), _) => Err(Error::damaged("it failed a check earlier").into()),
                (None, false) => Err(Error::damaged("its file has the wrong length").into()),
                (None, true) => Ok(Fingerprints::default()),
            };
        }
        let file = self.open_shard(shard, false)?;
        if let (Depth::Header, Some(Some(fault))) = (depth, earlier) {
            return Err(fault);
        }
        // A shard is verified before it is given up on, because what failed earlier may have been a passing error.
        if depth == Depth::Contents || self.is_suspect(shard, &file) {
            file.verify().inspect_err(|fault| self.note_damage(shard.id, &fault.error, Some(fault.clone())))?;
            self.clear_damage(shard.id);
        }
        Ok(file.fingerprints().clone())
    }

    pub(super) fn noting_damage<T>(&self, shard: &Shard, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.kind() == ErrorKind::Damaged
        {
            self.note_damage(shard.id, error, None);
        }
        result
    }

    /// The file stays, because its other blocks may yet be needed.
    fn note_damage(&self, id: ShardId, error: &Error, verified: Option<Fault>) {
        if self.identity.check_folder().is_ok() && self.ledger.lock().damaged.insert(id, verified).is_none() {
            tracing::warn!(shard = %id, "damaged shard: {error}");
            // Without its marker, the damage is only forgotten at the next restart.
            self.disk.create(&format!("{DAMAGED}/{id}")).ok();
        }
    }

    pub(super) fn clear_damage(&self, id: ShardId) {
        if self.ledger.lock().damaged.remove(&id).is_some() {
            self.disk.remove(&format!("{DAMAGED}/{id}")).ok();
        }
    }
}
