//! Reads keys for a write, and commits the edits that are made from them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::{TryStreamExt, future::join_all};
use restripe_common::Result;
use restripe_model::{Bucket, Moment, Object, PartId, VersionId, Versioning, bucket_of};
use tokio::{
    sync::OwnedMutexGuard,
    time::{sleep, timeout},
};

use super::{
    Edit, KeyState,
    edit::Settled,
    quota::{Quota, Quotas},
};
use crate::{
    catalog::{Call, Catalog, Committed, Stored, Transaction, clock, keys, scan, versions},
    garbage::{Collected, Collector, Scope},
    locks::KeyLocks,
};

/// After this a writer goes ahead without its turn, so that one who is stuck holds up nobody.
const LONGEST_TURN_WAIT: Duration = Duration::from_secs(5);

/// About as long as a commit takes.
const ROOM_WAIT: Duration = Duration::from_millis(5);

/// A key's bucket, and what holds while its record is as it was read.
pub type Settings = (Bucket, Transaction);

/// While a writer has this, no other on this coordinator reads its keys in order to replace them.
#[derive(Default)]
pub struct Turn(Vec<OwnedMutexGuard<()>>);

/// An edit that has been committed.
pub struct Applied {
    pub revision: u64,
    pub collected: Collected,
}

#[derive(new)]
pub struct Versions {
    catalog: Arc<Catalog>,
    collector: Arc<Collector>,
    #[new(default)]
    locks: KeyLocks,
    #[new(default)]
    quotas: Quotas,
}

impl Versions {
    /// Of many writers that read one key together, all but one would be rejected, again and again. So they take turns.
    pub async fn take_turn(&self, keys: &[&str]) -> Turn {
        let mut turn = Turn::default();
        let take = async {
            // In order, so that two writers of several keys cannot wait for each other.
            for key in BTreeSet::from_iter(keys) {
                turn.0.push(self.locks.lock(key.as_bytes()).await);
            }
        };
        timeout(LONGEST_TURN_WAIT, take).await.ok();
        turn
    }

    /// A bucket that has neither a record nor its twin has no settings. No record is made here.
    pub async fn settings(&self, key: &str) -> Result<Settings> {
        let Some(name) = bucket_of(key) else { return Ok(Settings::default()) };
        let (record, twin) = (keys::BUCKETS.key(name), keys::BUCKET_TWINS.key(name));
        let (revision, bucket) = match self.catalog.get(&record).await? {
            Some(own) => (Some(own.revision), Some(own.value)),
            None => (None, self.catalog.get(&twin).await?.map(|twin| twin.value)),
        };
        Ok((bucket.unwrap_or_default(), Transaction::default().if_as_read(&record, revision)))
    }

    pub async fn read(&self, key: &str) -> Result<KeyState> {
        self.read_each(&[key]).await?.remove(0)
    }

    /// A damaged record is an error only for its own key.
    pub async fn read_each(&self, names: &[&str]) -> Result<Vec<Result<KeyState>>> {
        let mut settings = BTreeMap::new();
        for (bucket, key) in BTreeMap::from_iter(names.iter().map(|key| (bucket_of(key), key))) {
            let own = self.settings(key).await?;
            settings.insert(bucket, (self.quotas.read(&self.catalog, &own.0).await?, own));
        }
        let now = match settings.values().any(|(_, (bucket, _))| bucket.object_lock.is_some()) {
            true => clock::now(&self.catalog).await?,
            false => Moment { wall_ms: self.catalog.platform.now_ms(), steady_ms: 0 },
        };
        let records = self.catalog.get_each(Vec::from_iter(names.iter().map(|key| keys::OBJECTS.key(key)))).await?;
        let read = |(key, current): (&&str, versions::Found)| {
            self.complete(key.to_string(), settings[&bucket_of(key)].clone(), current, now)
        };
        Ok(join_all(Vec::from_iter(names.iter().zip(records).map(read))).await)
    }

    async fn complete(
        &self,
        key: String,
        (quota, (mut bucket, as_read)): (Quota, Settings),
        current: versions::Found,
        now: Moment,
    ) -> Result<KeyState> {
        let mut latest = current?;
        let revision = |found: &Option<Stored<Object>>| found.as_ref().map(|own| own.revision);
        let mut as_read = as_read.if_as_read(&keys::OBJECTS.key(&key), revision(&latest));
        // Only versioning gives an id. So the bucket's record has been lost, and that must not lose versions too.
        if !bucket.is_versioned() && latest.as_ref().is_some_and(|own| !own.value.version.id.is_unversioned()) {
            bucket.versioning = Versioning::Enabled;
        }
        if bucket.is_versioned() && latest.is_none() {
            latest = self.catalog.get(&keys::marker(&key)).await?;
            as_read = as_read.if_as_read(&keys::marker(&key), revision(&latest));
        }
        let null = match latest.as_ref().map(|latest| latest.value.version) {
            Some(latest) if bucket.versioning == Versioning::Suspended && !latest.is_null() => {
                self.catalog.get(&keys::noncurrent(&key, latest.null_id)).await?
            }
            _ => None,
        };
        let nonce = if bucket.is_versioned() {
            nonce_of_call().unwrap_or_else(|| self.catalog.platform.random() as u64)
        } else {
            0
        };
        Ok(KeyState { key, bucket, quota, latest, null, now, nonce, as_read })
    }

    /// Has an edit that stores a part keep to the quota of its key's bucket.
    pub async fn within_quota(&self, key: &str, edit: Edit) -> Result<Edit> {
        let (bucket, _) = self.settings(key).await?;
        edit.within(&bucket.name, self.quotas.read(&self.catalog, &bucket).await?)
    }

    /// Fails if the quota has no room for this object, or part. It may be one that is still growing.
    pub async fn check_quota(&self, object: &Object, part: Option<PartId>) -> Result<()> {
        let (bucket, _) = self.settings(&object.key).await?;
        let replaced_bytes = match part {
            _ if bucket.quota_bytes.is_none() => return Ok(()),
            Some(part) => self.catalog.get(&keys::part(part)).await?.map_or(0, |own| own.value.plain_bytes()),
            None => self.read(&object.key).await?.replaced_bytes(),
        };
        self.quotas
            .read(&self.catalog, &bucket)
            .await?
            .admit(&bucket.name, object.plain_bytes() as i64 - replaced_bytes as i64)
    }

    /// The version or marker that an earlier try of the present call has added, if it is still there.
    pub async fn added_by_call(&self, key: &str, proposed: VersionId) -> Result<Option<Object>> {
        let mut pages = versions::pages_of(&self.catalog, key).await?;
        while let Some(page) = pages.try_next().await? {
            let mut versions = scan::sound::<Object>(&page).into_iter().map(|own| own.value);
            let is_own = |id: VersionId| Some(id.nonce()) == nonce_of_call() || id == proposed && !id.is_unversioned();
            if let Some(added) = versions.find(|own| is_own(own.version.id)) {
                return Ok(Some(added));
            }
        }
        Ok(None)
    }

    /// Commits an edit, and frees the space that it lets go of. None if it was rejected.
    pub async fn commit(&self, mut edit: Edit, turn: Turn) -> Result<Option<Applied>> {
        let quotas = std::mem::take(&mut edit.quotas);
        let Some(room) = self.quotas.claim(&quotas, &edit.usage) else {
            sleep(ROOM_WAIT).await;
            return Ok(None);
        };
        let Settled { change, trash, left_packs } = edit.settle(&self.catalog).await?;
        let committed = self.catalog.commit_with_trash(change, trash).await?;
        drop((room, turn));
        let Some(Committed { revision, trash }) = committed else { return Ok(None) };
        self.collector.note_departures(left_packs);
        Ok(Some(Applied { revision, collected: self.collector.collect_now(trash, &Scope::All).await }))
    }
}

/// All the tries of a call give a new version the same nonce, so that a repeat can find it.
fn nonce_of_call() -> Option<u64> {
    Call::id().map(|id| u128::from_be_bytes(*id.as_bytes()) as u64)
}
