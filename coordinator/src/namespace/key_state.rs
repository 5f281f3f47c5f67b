//! What a write does to a key, which depends on its bucket's versioning.
//!
//! | versioning | the new version is | what was the latest | a delete |
//! |---|---|---|---|
//! | never set | the null version | is removed | only removes |
//! | enabled | one with an id | becomes noncurrent | adds a marker |
//! | suspended | the null version | becomes noncurrent, and the old null version is removed | adds a null marker |
//!
//! This does no I/O. Each edit expects the bucket's record too, so none lands under settings that have changed.

use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Reason, Result};
use restripe_model::{Bucket, Commit, ContentId, Moment, Object, ObjectSpec, VersionInfo, Versioning};

use super::{Edit, quota::Quota};
use crate::catalog::{Stored, Transaction, keys};

pub fn would_lose(what: &str) -> Error {
    Error::refused(format!("this caller may only add, and {what}")).because(Reason::WouldLose)
}

/// All that a write has to know of a key, as it was read.
#[derive(Clone)]
pub struct KeyState {
    pub key: String,
    pub bucket: Bucket,
    pub(super) quota: Quota,
    /// An object or a delete marker.
    pub latest: Option<Stored<Object>>,
    /// While versioning is suspended: the null version, if it is noncurrent.
    pub null: Option<Stored<Object>>,
    pub now: Moment,
    /// For the id of a new version.
    pub nonce: u64,
    /// Holds while the bucket and the latest version are as they were read.
    pub as_read: Transaction,
}

impl KeyState {
    pub fn current(&self) -> Option<&Object> {
        self.latest.as_ref().map(|latest| &latest.value).filter(|latest| !latest.version.is_marker)
    }

    /// For a write that only makes an object of bytes that its bucket has already been charged for.
    pub fn without_quota(self) -> Self {
        Self { quota: Quota::default(), ..self }
    }

    /// Fails if a write that replaces what the key holds would lose anything.
    pub fn check_only_adds(&self) -> Result<()> {
        match self.bucket.versioning == Versioning::Enabled
            || self.current().or(self.replaced().map(|own| &own.value)).is_none()
        {
            true => Ok(()),
            false => Err(would_lose("the key exists in a bucket whose versioning is not enabled")),
        }
    }

    /// The version that a write removes.
    fn replaced(&self) -> Option<&Stored<Object>> {
        let null = self.latest.as_ref().filter(|latest| latest.value.version.is_null()).or(self.null.as_ref());
        null.filter(|_| self.bucket.versioning != Versioning::Enabled)
    }

    /// The size of that version.
    pub fn replaced_bytes(&self) -> u64 {
        self.replaced().map_or(0, |replaced| replaced.value.plain_bytes())
    }

    /// Makes `object` the latest version. Also returns it, with its time, its lock and its id, which is the one that
    /// it came with if that can follow the latest.
    pub fn put(&self, mut object: Object, only_adds: bool) -> Result<(Edit, Object)> {
        if only_adds {
            self.check_only_adds()?;
        }
        let (now, latest) = (self.now, self.latest.as_ref().map(|latest| &latest.value));
        let proposed = std::mem::take(&mut object.version.id);
        object.modified_ms = now.wall_ms;
        if !object.version.is_marker {
            object.lock = self.bucket.lock_for(object.lock, now)?;
        }
        if self.bucket.is_versioned() {
            let before = latest.map(|latest| latest.version).unwrap_or_default();
            let id = if proposed.can_follow(before.id) { proposed } else { before.id.next(now.wall_ms, self.nonce) };
            let VersionInfo { is_marker, origin, .. } = object.version;
            let is_suspended = self.bucket.versioning == Versioning::Suspended;
            let (null_id, first_ms) =
                (if is_suspended { id } else { before.null_id }, latest.map_or(now.wall_ms, Object::first_ms));
            object.version =
                VersionInfo { id, is_suspended, first_ms, null_id, is_marker, origin, ..Default::default() };
        }
        let mut edit = Edit::new(self.as_read.clone()).join_sharing(&object);
        if let Some(replaced) = self.replaced() {
            edit = edit.remove(replaced, now, false)?;
        }
        if let Some(kept) =
            self.latest.as_ref().filter(|own| self.replaced().is_none_or(|replaced| *replaced.key != *own.key))
        {
            let version = VersionInfo { replaced_ms: Some(now.wall_ms), ..kept.value.version };
            edit = edit.rewrite(kept, &Object { version, ..kept.value.clone() });
        }
        Ok((edit.insert(&keys::record_of(&object), &object).within(&self.bucket.name, self.quota)?, object))
    }

    /// The same at the end of a put or an upload. None if another try of that has just stored it.
    pub fn commit(&self, mut object: Object, commit: &Commit) -> Result<Option<(Edit, Object)>> {
        if self.current().is_some_and(|current| current.content == object.content) {
            return Ok(None);
        }
        commit.precondition.check(self.current())?;
        object.version.id = commit.version;
        self.put(object, commit.only_adds).map(Some)
    }

    /// The same for a `copy` of some version of this key, which gets the very bytes that that has. Only with versioning.
    pub fn put_copy(&self, source: &Stored<Object>, mut copy: Object) -> Result<(Edit, Object)> {
        assert!(self.bucket.is_versioned(), "two versions with the same bytes need different ids");
        let ((sharing, shared), mut state) = (Edit::default().begin_sharing(source), self.clone());
        for own in state.latest.iter_mut().chain(&mut state.null).filter(|own| *own.key == *source.key) {
            *own = shared.clone();
        }
        copy.extent.iter_mut().for_each(|extent| extent.first_revision = None);
        copy.version.origin = shared.value.version.origin;
        state.put(copy, false).map(|(edit, copy)| (sharing.then(edit), copy))
    }

    /// Deletes the key. Also returns the marker that this leaves, if there is one.
    pub fn delete(&self, only_adds: bool) -> Result<(Edit, Option<Object>)> {
        if only_adds && self.bucket.versioning != Versioning::Enabled {
            return Err(would_lose("a delete does that only while the bucket's versioning is enabled"));
        }
        if !self.bucket.is_versioned() {
            let remove = |edit: Edit, latest| edit.remove(latest, self.now, false);
            return Ok((self.latest.iter().try_fold(Edit::new(self.as_read.clone()), remove)?, None));
        }
        // A marker is stored as an empty object, whose code means nothing.
        let plan = Plan::pairs(Scheme::new(1, 1).expect("1+1 is a code"));
        let mut marker = ObjectSpec::new(&self.key, plan).empty_object(ContentId::default());
        marker.version.is_marker = true;
        self.put(marker, only_adds).map(|(edit, marker)| (edit, Some(marker)))
    }
}
