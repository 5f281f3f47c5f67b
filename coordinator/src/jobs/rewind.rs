//! Makes each key under a prefix what it was at some time, by adding a version or a delete marker.
//!
//! A version that comes back shares the bytes of the old one, so nothing is copied. Each key takes one transaction,
//! and one that is already as it should be takes none. So the job can stop anywhere and be run again.

use std::{future::ready, sync::Arc};

use derive_new::new;
use futures::{StreamExt, TryStreamExt};
use restripe_common::{Error, ErrorKind, Reason, Result};
use restripe_model::{Attributes, ContentId, JobId, Lock, Object, Versioning, Which, bucket_of, limits};
use restripe_proto::v1::job_spec::{Rewind, Work};

use super::context::Context;
use crate::{
    catalog::{Catalog, Stored, keys, versions, versions::Cursor},
    namespace::{Edit, KeyState, Versions},
};

/// They share the syncs of the catalog.
const CONCURRENT_KEYS: usize = 32;

enum Ending {
    /// With the size of the version that came back.
    Restored(u64),
    Hidden,
    Unchanged,
    /// The key has been written since the job began, and that write wins.
    Newer,
}

#[derive(new)]
pub struct Rewinder {
    catalog: Arc<Catalog>,
    versions: Arc<Versions>,
}

impl Rewinder {
    pub async fn prepare(&self, id: JobId, spec: &mut Rewind) -> Result<()> {
        let bucket = bucket_of(&spec.prefix).unwrap_or(&spec.prefix).to_owned();
        limits::check_bucket(&bucket).map_err(|_| Error::invalid("a rewind's prefix must begin with a bucket"))?;
        // The name of a bucket means that bucket, and no other whose name starts like it.
        if spec.prefix == bucket {
            spec.prefix.push('/');
        }
        limits::check_prefix(&spec.prefix)?;
        if spec.to_ms > self.catalog.platform.now_ms() + limits::CLOCK_SKEW.as_millis() as u64 {
            return Err(Error::invalid("that time has not come yet"));
        }
        match self.versions.settings(&spec.prefix).await?.0.versioning {
            Versioning::Enabled => self.check_alone(id, spec).await,
            _ => Err(not_enabled(&bucket)),
        }
    }

    /// Each of two rewinds would take the other's versions for newer writes, and leave those keys alone.
    async fn check_alone(&self, id: JobId, spec: &Rewind) -> Result<()> {
        let overlaps = |other: &Rewind| {
            !(spec.dry_run || other.dry_run)
                && (spec.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&spec.prefix))
        };
        for job in self.catalog.all(keys::JOBS).await? {
            let other_id = JobId::parse(&job.value.id)?;
            if let Some(Work::Rewind(other)) = job.value.spec.and_then(|spec| spec.work)
                && other_id != id
                && overlaps(&other)
            {
                return Err(Error::conflict(format!(
                    "a rewind of {:?} is still running. Wait for it, or run `restripe jobs cancel {other_id}`",
                    other.prefix
                )));
            }
        }
        Ok(())
    }

    pub async fn run(&self, context: &Context, spec: &Rewind) -> Result<()> {
        // Two may have been prepared at once.
        self.check_alone(context.id, spec).await?;
        let (progress, cursor) = (&context.progress, Cursor::after_key(context.progress.resume_point()));
        let rewind = |key: String| async move { Ok((self.rewind(context, spec, &key).await, key)) };
        // Results come in order, so that the cursor never passes a key that is not done.
        let mut endings = versions::scan_keys(&self.catalog, &spec.prefix, cursor)
            .map_ok(rewind)
            .try_buffered(CONCURRENT_KEYS)
            .boxed();
        while let Some((ending, key)) = endings.try_next().await? {
            match ending {
                Ok(ending) => progress.report(|report| match ending {
                    Ending::Restored(size_bytes) => {
                        report.objects += 1;
                        report.restored_bytes += size_bytes;
                    }
                    Ending::Hidden => report.added_markers += 1,
                    Ending::Unchanged => report.unchanged_objects += 1,
                    Ending::Newer => report.newer_objects += 1,
                }),
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Damaged | ErrorKind::Invalid) => {
                    progress.fail(&key, error)
                }
                Err(error) => return Err(error),
            }
            progress.advance(key.into(), 0);
        }
        progress.check_failures()
    }

    async fn rewind(&self, context: &Context, spec: &Rewind, key: &str) -> Result<Ending> {
        loop {
            let turn = self.versions.take_turn(&[key]).await;
            // Whoever has spoilt the bucket may have filled it too.
            let state = self.versions.read(key).await?.without_quota();
            let Some(latest) = &state.latest else {
                if versions::lacks_latest(&self.catalog, key).await? {
                    return Err(Error::damaged("its latest version has no record. Run `restripe catalog recover`"));
                } else if versions::find(&self.catalog, key, Which::Latest).await?.is_some() {
                    continue;
                }
                return Ok(Ending::Unchanged);
            };
            let then = self.version_at(latest, spec.to_ms).await;
            let is_same =
                |then: &Option<Stored<Object>>| look(then.as_ref().map(|own| &own.value)) == look(state.current());
            if then.as_ref().is_ok_and(is_same) {
                return Ok(Ending::Unchanged);
            } else if self.catalog.revision_of(&latest.key).await? != Some(latest.revision) {
                continue;
            } else if !context.comes_after(latest, self.catalog.origin()) {
                return Ok(Ending::Newer);
            }
            let (edit, ending) = step(&state, then?)?;
            self.catalog.platform.failpoint("rewind.before_commit").await;
            if spec.dry_run || self.versions.commit(edit, turn).await?.is_some() {
                return Ok(ending);
            }
        }
    }

    /// The object that a key held at some time, or None if it held none. Fails if that version is no longer there.
    async fn version_at(&self, latest: &Stored<Object>, time_ms: u64) -> Result<Option<Stored<Object>>> {
        let is_old_enough = |version: &Stored<Object>| version.value.modified_ms <= time_ms;
        let mut older =
            self.catalog.scan(keys::noncurrent_of(&latest.value.key)).try_filter(|own| ready(is_old_enough(own)));
        match if is_old_enough(latest) { Some(latest.clone()) } else { older.try_next().await? } {
            Some(found) if found.value.version.was_latest_at(time_ms) => {
                Ok(Some(found).filter(|found| !found.value.version.is_marker))
            }
            None if latest.value.first_ms() > time_ms => Ok(None),
            _ => Err(Error::not_found("the version that it had then has been removed, so it is left as it is")),
        }
    }
}

fn not_enabled(bucket: &str) -> Error {
    Error::refused(format!("there is no bucket {bucket:?} whose versioning is enabled")).because(Reason::BucketState)
}

/// All that a reader can tell of an object, but for its time.
fn look(object: Option<&Object>) -> Option<(ContentId, &Attributes)> {
    object.map(|object| (object.content, &object.attributes))
}

fn step(state: &KeyState, then: Option<Stored<Object>>) -> Result<(Edit, Ending)> {
    match then {
        _ if state.bucket.versioning != Versioning::Enabled => Err(not_enabled(&state.bucket.name)),
        Some(then) => {
            let (edit, copy) = state.put_copy(&then, Object { lock: Lock::default(), ..then.value.clone() })?;
            Ok((edit, Ending::Restored(copy.plain_bytes())))
        }
        None => Ok((state.delete(true)?.0, Ending::Hidden)),
    }
}
