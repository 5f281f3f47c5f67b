//! Removes catalog records that are damaged, and contents that are stray. None of this touches any other.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::{StreamExt, TryStreamExt};
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ContentId, limits};

use super::Objects;
use crate::{
    catalog::{Catalog, Disposal, Entry, RawKey, Transaction, Trash, key, keys, members, record, referrers},
    garbage::{Collector, Scope},
};

#[derive(new)]
pub struct DamagedRecords {
    catalog: Arc<Catalog>,
    collector: Arc<Collector>,
    objects: Arc<Objects>,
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
            Err(error) if error.kind() == ErrorKind::Damaged => self.remove(&entry).await,
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            found => found.and(Err(Error::conflict("the object is not damaged"))),
        }
    }

    /// Removes the damaged record that `status` calls `name`.
    pub async fn discard(&self, name: &str) -> Result<()> {
        let mut pages = self.catalog.pages(key::under(b""));
        while let Some(page) = pages.try_next().await? {
            if let Some(entry) = page.iter().find(|entry| keys::name(&entry.key) == name) {
                if record::check(entry).is_ok() {
                    self.check_is_stray(entry).await?;
                }
                self.refuse_to_leave_a_hole(entry).await?;
                return self.remove(entry).await;
            }
        }
        // A packed object whose record has gone missing is reported as damaged too.
        let key = name.as_bytes().strip_prefix(keys::OBJECTS.prefix).map(String::from_utf8_lossy).unwrap_or_default();
        let change = self.leaving_packs(Transaction::default().if_as_read(name.as_bytes(), None), &key).await?;
        if change.writes.is_empty() {
            return Err(Error::not_found(format!("the catalog has no record {name:?}. See `restripe status`")));
        }
        self.catalog.commit(change).await?.or_fail(|| Error::conflict("the record changed meanwhile"))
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
    async fn leaving_packs(&self, change: Transaction, key: &str) -> Result<Transaction> {
        let packs =
            members::packs_expecting(&self.catalog, key).await?.into_iter().take(Transaction::MAX_OPERATIONS / 4);
        Ok(packs.fold(change, |change, pack| change.depart(pack, key)))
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
        let Some(content) = keys::content_of(&entry.key) else { return Ok(()) };
        let mut objects = self.catalog.scan(keys::OBJECTS.all());
        if keys::CONTENTS.holds(&entry.key) {
            objects = objects.chain(self.catalog.scan(keys::PARTS.all())).boxed();
        }
        while let Some(object) = objects.try_next().await? {
            if object.value.stored_in() == content {
                let key = object.value.key;
                return Err(Error::refused(format!(
                    "that record is part of {key:?}. Remove the object with `restripe rm`"
                )));
            }
        }
        Ok(())
    }

    async fn remove(&self, entry: &Entry) -> Result<()> {
        let mut change = Transaction::default().remove_entry(entry);
        if let Some(key) = entry.key.strip_prefix(keys::OBJECTS.prefix) {
            change = self.leaving_packs(change, &String::from_utf8_lossy(key)).await?;
        }
        let (change, trash) = match keys::content_of(&entry.key).filter(|_| !keys::GROUPS.holds(&entry.key)) {
            // It may be a pack, and a newer catalog may have moved objects into it.
            Some(id) => (change.delete_pack(id), vec![Trash::Content(id, Disposal::KeepIfNeeded)]),
            None => {
                let orphans =
                    Vec::from_iter(self.orphans_of(entry).await?.into_iter().take(Transaction::MAX_OPERATIONS / 4));
                let trash = orphans.iter().map(|&content| Trash::Content(content, Disposal::DeleteShards)).collect();
                (orphans.into_iter().fold(change, Transaction::delete_content), trash)
            }
        };
        let is_applied = self.collector.discard(change, trash, &Scope::All).await?;
        is_applied.then_some(()).ok_or_else(|| Error::conflict("the record changed meanwhile"))
    }

    /// The contents that only this record can have named. It cannot be asked, but their groups point back at it.
    async fn orphans_of(&self, entry: &Entry) -> Result<BTreeSet<ContentId>> {
        let (mut groups, mut orphans) = (self.catalog.scan(keys::GROUPS.all()), BTreeSet::new());
        while let Some(group) = groups.try_next().await? {
            let content = keys::content_of_group(&group.key)?;
            let (this, others): (Vec<RawKey>, _) =
                referrers::of(content, &group.value).into_iter().partition(|key| *key == entry.key);
            if !this.is_empty()
                && !orphans.contains(&content)
                && !referrers::any_points_to(&self.catalog, content, others).await?
            {
                orphans.insert(content);
            }
        }
        Ok(orphans)
    }
}
