//! Removes catalog records that are damaged, and contents that are stray. None of this touches any other.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::{StreamExt, TryStreamExt};
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ContentId, Object, Precondition, VersionName, limits};

use super::{Deletes, Deletion, Objects};
use crate::{
    catalog::{
        Catalog, Disposal, Entry, Stored, Transaction, Trash, key, keys, members, record, referrers, scan, versions,
    },
    garbage::{Collector, Scope},
};

/// The key in what `status` calls the record of a version.
fn key_in(name: &str) -> Option<&str> {
    name.strip_prefix("object/").or_else(|| Some(name.strip_prefix("version/")?.rsplit_once('@')?.0))
}

#[derive(new)]
pub struct DamagedRecords {
    catalog: Arc<Catalog>,
    collector: Arc<Collector>,
    objects: Arc<Objects>,
    deletes: Arc<Deletes>,
}

impl DamagedRecords {
    /// Deletes an object that cannot be looked up because of damage.
    pub async fn delete_object(&self, key: &str) -> Result<()> {
        limits::check_key(key)?;
        let Some(entry) = self.catalog.entry(&keys::OBJECTS.key(key)).await? else { return Ok(()) };
        if record::own_name(&entry).is_some() {
            self.refuse_to_leave_a_hole(&entry).await?;
        }
        match self.objects.get(key).await {
            Err(error) if error.kind() == ErrorKind::Damaged && record::check(&entry).is_ok() => {
                let content = Precondition::Content(Stored::<Object>::parse(&entry)?.value.content);
                self.deletes
                    .delete(&Deletion::of_key(key.to_owned(), content)?)
                    .await?
                    .map(drop)
                    .ok_or_else(Precondition::unmet)
            }
            Err(error) if error.kind() == ErrorKind::Damaged && self.deletes.leaves_marker(key).await? => {
                Err(Error::damaged(format!(
                    "a delete in this bucket keeps the version, and its record is damaged. Run `restripe catalog recover`, \
                     or give the version up with `restripe catalog discard {:?}`",
                    keys::name(&entry.key)
                )))
            }
            Err(error) if error.kind() == ErrorKind::Damaged => self.remove(&entry).await,
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            found => found.and(Err(Error::conflict("the object is not damaged"))),
        }
    }

    /// Removes the damaged record that `status` calls `name`.
    pub async fn discard(&self, name: &str) -> Result<()> {
        self.discard_record(name).await?;
        match key_in(name) {
            Some(key) => self.deletes.fill_latest(key).await,
            None => Ok(()),
        }
    }

    async fn discard_record(&self, name: &str) -> Result<()> {
        let mut pages = self.catalog.pages(key::under(b""));
        while let Some(page) = pages.try_next().await? {
            if let Some(entry) = page.iter().find(|entry| keys::name(&entry.key) == name) {
                // A key that has been lost can be forgotten, so that another is taken.
                if record::check(entry).is_ok() && !keys::KNOWN_KEYS.holds(&entry.key) {
                    self.check_is_stray(entry).await?;
                }
                self.refuse_to_leave_a_hole(entry).await?;
                return self.remove(entry).await;
            }
        }
        // A packed object whose record has gone missing is reported as damaged too.
        let is_named = |missing: &VersionName| keys::name(&keys::presumed_record(missing)) == name;
        let key = key_in(name).unwrap_or_default();
        let current = Transaction::default()
            .if_as_read(&keys::OBJECTS.key(key), self.catalog.revision_of(&keys::OBJECTS.key(key)).await?);
        let change = self.leaving_packs(current, key, is_named).await?;
        if change.writes.is_empty() {
            return Err(Error::not_found(format!("the catalog has no record {name:?}. See `restripe status`")));
        }
        self.catalog
            .commit(change.mark_counted(false))
            .await?
            .or_fail(|| Error::conflict("the record changed meanwhile"))
    }

    async fn check_is_stray(&self, entry: &Entry) -> Result<()> {
        let is_stray = match keys::content_of(&entry.key).filter(|_| keys::CONTENTS.holds(&entry.key)) {
            Some(content) => referrers::stray(&self.catalog, content).await?.is_some(),
            None => false,
        };
        if !is_stray {
            return Err(Error::refused(format!("the record {:?} is not damaged", keys::name(&entry.key))));
        }
        match self.catalog.damaged_entries().try_next().await? {
            Some(damaged) => Err(Error::refused(format!(
                "the record {:?} is damaged, and may be the one that points to it. Run `restripe catalog recover` first",
                keys::name(&damaged.key)
            ))),
            None => Ok(()),
        }
    }

    /// The record cannot be asked which pack its object is in, but the packs' lists of members can.
    async fn leaving_packs(
        &self,
        mut change: Transaction,
        key: &str,
        is_meant: impl Fn(&VersionName) -> bool,
    ) -> Result<Transaction> {
        let mut expected = members::expected_in_vain(&self.catalog, key).await?;
        expected.retain(|(_, name)| is_meant(name));
        for (pack, name) in expected.into_iter().take(Transaction::MAX_OPERATIONS / 4) {
            // Its place may be held for versions that share its bytes, and whose list has been lost.
            let in_pack = versions::holding(&self.catalog, key, pack).await?;
            let is_shared = in_pack.iter().any(|own| own.version.origin == Some(name.id));
            if is_shared && self.catalog.entry(&keys::share(pack, &name)).await?.is_none() {
                return Err(Error::refused("other versions have its bytes. Run `restripe catalog recover`"));
            }
            change = change.depart(pack, &name);
        }
        Ok(change)
    }

    /// Without its record, a group, a content or a code would still be missed, and `status` could no longer say so.
    async fn refuse_to_leave_a_hole(&self, entry: &Entry) -> Result<()> {
        if let Some(name) = record::own_name(entry) {
            let name = keys::name(&name);
            return Err(Error::refused(format!(
                "that is the record {name:?}, under a damaged name. Run `restripe catalog recover`"
            )));
        }
        if keys::CODES.holds(&entry.key) {
            return Err(Error::refused(
                "a code's record cannot be removed. Any put at that code and plan writes it anew",
            ));
        }
        let shared = keys::content_around(&entry.key).filter(|_| keys::SHARES.holds(&entry.key));
        // It has the salts of an encrypted object.
        let listed = entry.key.strip_prefix(keys::PART_LISTS.prefix).and_then(|id| ContentId::parse(id).ok());
        let Some(content) = keys::content_of(&entry.key).or(shared).or(listed) else { return Ok(()) };
        let view = self.catalog.snapshot().await?;
        let [current, others] = [keys::OBJECTS, keys::VERSIONS].map(|table| scan::records(view.clone(), table.all()));
        let mut objects = current.chain(others).boxed();
        if keys::CONTENTS.holds(&entry.key) {
            objects = objects.chain(self.catalog.scan(keys::PARTS.all())).boxed();
        }
        while let Some(object) = objects.try_next().await? {
            if object.value.stored_in() == content && (listed.is_none() || object.value.needs_part_list()) {
                let Object { key, version, .. } = object.value;
                let flag = if version == Default::default() {
                    String::new()
                } else {
                    format!(" --version {}", version.label())
                };
                return Err(Error::refused(format!(
                    "that record is part of {key:?}. Remove the object with `restripe rm{flag}`"
                )));
            }
        }
        Ok(())
    }

    async fn remove(&self, entry: &Entry) -> Result<()> {
        let mut change = Transaction::default().remove_entry(entry).mark_counted(false);
        if let Some((key, id)) = keys::version_in(&entry.key) {
            let mut damaged = BTreeSet::new();
            // The record of a latest version does not have the id in its name, so it is any that has no other record.
            for (_, name) in members::expected_in_vain(&self.catalog, &key).await? {
                let has_own = self.catalog.entry(&keys::noncurrent(&key, name.id)).await?.is_some();
                damaged.extend(id.map_or(!has_own, |id| id == name.id).then_some(name.id));
            }
            change = self.leaving_packs(change, &key, |name| damaged.contains(&name.id)).await?;
        }
        let (change, trash) = match keys::content_of(&entry.key).filter(|_| !keys::GROUPS.holds(&entry.key)) {
            // It may be a pack, and a newer catalog may have moved objects into it.
            Some(id) => (change.delete_pack(id), vec![Trash::Content(id, Disposal::KeepIfNeeded)]),
            None => {
                let orphans = Vec::from_iter(
                    referrers::orphans_of(&self.catalog, &entry.key)
                        .await?
                        .into_iter()
                        .take(Transaction::MAX_OPERATIONS / 4),
                );
                let trash = orphans.iter().map(|&content| Trash::Content(content, Disposal::DeleteShards)).collect();
                (orphans.into_iter().fold(change, Transaction::delete_content), trash)
            }
        };
        let is_applied = self.collector.discard(change, trash, &Scope::All).await?;
        is_applied.then_some(()).ok_or_else(|| Error::conflict("the record changed meanwhile"))
    }
}
