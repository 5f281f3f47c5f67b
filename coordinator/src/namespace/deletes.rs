//! Deletes keys, and removes versions.

use std::sync::Arc;

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::Result;
use restripe_model::{Object, Precondition, VersionInfo, Which, limits};
use restripe_proto::v1;

use super::{Edit, Turn, Versions, key_state::would_lose};
use crate::catalog::{Call, Catalog, Stored, Transaction, clock, keys, versions};

pub struct Deletion {
    pub key: String,
    /// [`Which::Current`] deletes the key, and any other removes that version.
    pub which: Which,
    /// For the object that the key holds, or for that version.
    pub precondition: Precondition,
    pub only_adds: bool,
    pub bypass_governance: bool,
}

impl Deletion {
    pub fn of_key(key: String, precondition: Precondition) -> Result<Self> {
        limits::check_key(&key)?;
        Ok(Self { key, which: Which::Current, precondition, only_adds: false, bypass_governance: false })
    }

    pub fn parse(
        v1::RemoveRequest { name, replaces, only_adds, bypass_governance }: v1::RemoveRequest,
    ) -> Result<Self> {
        let ((key, which), precondition) = (Which::parse_name(name)?, Precondition::parse(replaces.as_deref())?);
        Ok(Self { key, which, precondition, only_adds, bypass_governance })
    }
}

#[derive(new)]
pub struct Deletes {
    catalog: Arc<Catalog>,
    versions: Arc<Versions>,
}

impl Deletes {
    /// Whether a delete leaves a marker. It then uses up no record, and has to run as a call that takes effect once.
    pub async fn leaves_marker(&self, key: &str) -> Result<bool> {
        Ok(self.versions.settings(key).await?.0.is_versioned())
    }

    /// None if its precondition does not hold.
    pub async fn delete(&self, deletion: &Deletion) -> Result<Option<v1::Removal>> {
        let Deletion { key, which, precondition, only_adds, bypass_governance } = deletion;
        if Call::is_repeat() {
            let marker = if *which == Which::Current {
                self.versions.added_by_call(key, Default::default()).await?
            } else {
                None
            };
            return Ok(Some(v1::Removal { removed: None, marker: marker.as_ref().map(Object::message) }));
        } else if *only_adds && *which != Which::Current {
            return Err(would_lose("so it cannot remove a version"));
        }
        loop {
            let turn = self.versions.take_turn(&[key]).await;
            let (state, version) = match which {
                Which::Current => (Some(self.versions.read(key).await?), None),
                _ => (None, versions::find(&self.catalog, key, *which).await?),
            };
            let removed = state.as_ref().map_or(version.as_ref().map(|own| &own.value), |state| state.current());
            if precondition.check(removed).is_err() {
                return Ok(None);
            }
            let (edit, marker) = match (&state, &version) {
                (Some(state), _) => state.delete(*only_adds)?,
                (_, Some(version)) => (self.removal(version, *bypass_governance).await?, None),
                _ => (Edit::default(), None),
            };
            let removal =
                v1::Removal { removed: removed.map(Object::message), marker: marker.as_ref().map(Object::message) };
            if removal == v1::Removal::default() || self.versions.commit(edit, turn).await?.is_some() {
                return Ok(Some(removal));
            }
        }
    }

    /// Has the newest version that is left take the place of a latest one whose record has been given up.
    pub async fn fill_latest(&self, key: &str) -> Result<()> {
        while versions::lacks_latest(&self.catalog, key).await? {
            let Some(next) = self.catalog.scan(keys::noncurrent_of(key)).try_next().await? else { break };
            let version = next.value.version.promoted(self.catalog.platform.now_ms());
            let is_free =
                Transaction::default().if_as_read(&keys::OBJECTS.key(key), None).if_as_read(&keys::marker(key), None);
            self.versions
                .commit(Edit::new(is_free).rewrite(&next, &Object { version, ..next.value.clone() }), Turn::default())
                .await?;
        }
        Ok(())
    }

    /// The edit that removes a version. If that is the latest, the next takes its place.
    pub async fn removal(&self, version: &Stored<Object>, bypass_governance: bool) -> Result<Edit> {
        let now = clock::now(&self.catalog).await?;
        let edit = Edit::default().remove(version, now, bypass_governance)?;
        let (key, info) = (&version.value.key, version.value.version);
        let next = if info.is_latest() { self.catalog.page(keys::noncurrent_of(key), 1).await?.pop() } else { None };
        Ok(next.into_iter().fold(edit, |edit, next| {
            let version = VersionInfo { null_id: info.null_id, ..next.value.version.promoted(now.wall_ms) };
            edit.rewrite(&next, &Object { version, ..next.value.clone() })
        }))
    }
}
