//! Changes what a version has beside its bytes: its attributes, its time and its lock.

use std::sync::Arc;

use derive_new::new;
use restripe_common::{Error, Result};
use restripe_model::{Attributes, Lock, Object, Precondition, VersionId, VersionInfo, Which, limits};
use restripe_proto::v1::{self, set_lock_request::Change};

use super::{Edit, Objects, Versions};
use crate::catalog::{Call, Catalog, Stored, clock};

pub struct Amendment {
    key: String,
    which: Which,
    content: Precondition,
    /// The version's time, as the caller has seen it.
    seen_ms: u64,
    /// If these are given, it must have either them or already the new ones.
    expected: Option<Attributes>,
    attributes: Attributes,
    /// It gets a later time than the one that was seen.
    touch: bool,
    /// With versioning, the change makes a new version, which has `lock`.
    is_copy: bool,
    lock: Lock,
    new_id: VersionId,
}

impl Amendment {
    pub fn swapping(request: v1::SwapAttributesRequest) -> Result<Self> {
        let v1::SwapAttributesRequest { before, attributes, touch, is_copy, lock, version: new_id } = request;
        let v1::Object { key, content, attributes: expected, modified_ms, version, .. } = before.unwrap_or_default();
        limits::check_attributes("", &attributes)?;
        let (version, is_copy) = (VersionInfo::parse(version)?, is_copy || touch);
        Ok(Self {
            key,
            which: if is_copy || version == VersionInfo::default() { Which::Current } else { Which::Id(version.id) },
            content: Precondition::parse(Some(&content))?,
            seen_ms: modified_ms,
            expected: Some(expected),
            attributes,
            touch,
            is_copy,
            lock: Lock::parse(lock)?,
            new_id: VersionId::parse(&new_id)?,
        })
    }

    pub fn setting(object: v1::Object) -> Result<Self> {
        let attributes = object.attributes.clone();
        let request = v1::SwapAttributesRequest { before: Some(object), attributes, ..Default::default() };
        Ok(Self { expected: None, ..Self::swapping(request)? })
    }
}

#[derive(new)]
pub struct Amendments {
    catalog: Arc<Catalog>,
    versions: Arc<Versions>,
    objects: Arc<Objects>,
}

impl Amendments {
    pub async fn amend(&self, asked: Amendment) -> Result<Object> {
        limits::check_key(&asked.key)?;
        if Call::is_repeat()
            && asked.is_copy
            && let Some(added) = self.versions.added_by_call(&asked.key, asked.new_id).await?
        {
            return Ok(added);
        }
        loop {
            let turn = self.versions.take_turn(&[&asked.key]).await;
            let state = self.versions.read(&asked.key).await?;
            let before @ Stored { value: old, .. } = &self.objects.record(&asked.key, asked.which).await?;
            asked.content.check(Some(old).filter(|old| !old.version.is_marker))?;
            if asked.expected.as_ref().is_some_and(|own| ![own, &asked.attributes].contains(&&old.attributes)) {
                return Err(Error::conflict("the object's attributes changed meanwhile"));
            }
            let mut object = Object { attributes: asked.attributes.clone(), ..old.clone() };
            let edit;
            if asked.is_copy && state.bucket.is_versioned() {
                (object.lock, object.version.id) = (asked.lock, asked.new_id);
                (edit, object) = state.put_copy(before, object)?;
            } else if object == *old && !(asked.touch && old.modified_ms <= asked.seen_ms) {
                return state.bucket.admit(&asked.lock, true).map(|()| object);
            } else {
                state.bucket.admit(&asked.lock, true)?;
                if asked.touch {
                    object.modified_ms = state.now.wall_ms.max(object.modified_ms + 1);
                }
                edit = Edit::new(state.as_read).rewrite(before, &object);
            }
            if self.versions.commit(edit, turn).await?.is_some() {
                return Ok(object);
            }
        }
    }

    pub async fn set_lock(
        &self,
        v1::SetLockRequest { name, change, bypass_governance }: v1::SetLockRequest,
    ) -> Result<Object> {
        let (key, which) = Which::parse_name(name)?;
        let change = change.ok_or_else(|| Error::invalid("the call names no change that this coordinator knows"))?;
        loop {
            let turn = self.versions.take_turn(&[&key]).await;
            let (bucket, as_read) = self.versions.settings(&key).await?;
            bucket.require_object_lock()?;
            let (before, now) = (self.objects.record(&key, which).await?, clock::now(&self.catalog).await?);
            let lock = match change {
                _ if before.value.version.is_marker => return Err(Error::invalid("a delete marker cannot be locked")),
                _ if Call::is_repeat() => return Ok(before.value),
                Change::LegalHold(is_on) => Lock { legal_hold: Some(is_on), ..before.value.lock },
                Change::Retention(asked) => {
                    before.value.lock.with_retention(Lock::parse(Some(asked))?.retention, now, bypass_governance)?
                }
            };
            let object = Object { lock, ..before.value.clone() };
            if self.versions.commit(Edit::new(as_read).rewrite(&before, &object), turn).await?.is_some() {
                return Ok(object);
            }
        }
    }
}
