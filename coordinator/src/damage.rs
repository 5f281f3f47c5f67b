//! Removes catalog records that are damaged. None of this touches a sound one.

use std::{collections::BTreeSet, sync::Arc};

use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ContentId, Group, limits};
use restripe_proto::v1;

use crate::{
    catalog::{self, keys, record},
    cluster::Cluster,
    engine::{Entry, Transaction},
    garbage::Scope,
};

impl Cluster {
    /// Deletes an object that cannot be looked up because of damage.
    pub async fn delete_damaged(self: &Arc<Self>, key: &str) -> Result<()> {
        limits::check_key(key)?;
        let Some(entry) = self.catalog.entry(&keys::object(key)).await? else { return Ok(()) };
        match self.checked_object(key).await {
            Err(error) if error.kind() == ErrorKind::Damaged => self.remove(&entry).await,
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            found => found.and(Err(Error::conflict("the object is not damaged"))),
        }
    }

    /// Removes the damaged record that `status` calls `name`.
    pub async fn discard_record(self: &Arc<Self>, name: &str) -> Result<()> {
        let mut pages = catalog::pages(self.catalog.engine().clone(), keys::under(b""));
        while let Some(page) = pages.try_next().await? {
            if let Some(entry) = page.iter().find(|entry| keys::name(&entry.key) == name) {
                if record::check(entry).is_ok() {
                    return Err(Error::refused(format!("the record {name:?} is not damaged")));
                }
                self.refuse_to_leave_a_hole(entry).await?;
                return self.remove(entry).await;
            }
        }
        Err(Error::not_found(format!("the catalog has no record {name:?}. See `restripe status`")))
    }

    /// Without its record, a group or a code would still be missed, and `status` could no longer say so.
    async fn refuse_to_leave_a_hole(&self, entry: &Entry) -> Result<()> {
        if entry.key.starts_with(keys::CODES) {
            return Err(Error::refused(
                "a code's record cannot be removed. Any put at that code and plan writes it anew",
            ));
        }
        let content = keys::content_of_group(&entry.key).ok().filter(|_| entry.key.starts_with(keys::GROUPS));
        let Some(content) = content else { return Ok(()) };
        let mut objects = self.catalog.scan::<v1::Object>(keys::under(keys::OBJECTS));
        while let Some(object) = objects.try_next().await? {
            if object.value.content == content.as_bytes() {
                let key = object.value.key;
                return Err(Error::refused(format!(
                    "that record is part of {key:?}. Remove the object with `restripe rm`"
                )));
            }
        }
        Ok(())
    }

    async fn remove(self: &Arc<Self>, entry: &Entry) -> Result<()> {
        let mut change = Transaction::default().if_at(&entry.key, entry.revision).delete(&entry.key);
        let orphans = self.orphans_of(entry).await?;
        let mut entries = Vec::new();
        for content in orphans.into_iter().take(Transaction::MAX_OPERATIONS - 1) {
            let (key, value) = (self.new_trash_key(), v1::Trash { content: content.to_vec(), ..Default::default() });
            change = change.put(&key, &value);
            entries.push((key, value));
        }
        let revision = self.catalog.commit(change).await?.revision();
        let revision = revision.ok_or_else(|| Error::conflict("the record changed meanwhile"))?;
        for (key, value) in entries {
            self.collect_now(catalog::Stored { key, revision, value }, Scope::All).await;
        }
        Ok(())
    }

    /// The contents that only this record can have named. It cannot be asked, but their groups point back at it.
    async fn orphans_of(&self, entry: &Entry) -> Result<BTreeSet<ContentId>> {
        let (mut groups, mut orphans) = (self.catalog.scan::<Group>(keys::under(keys::GROUPS)), BTreeSet::new());
        while let Some(group) = groups.try_next().await? {
            let content = keys::content_of_group(&group.key)?;
            let owners = keys::owners(content, &group.value);
            if owners.contains(&entry.key) && !orphans.contains(&content) {
                let others: Vec<_> = owners.into_iter().filter(|owner| *owner != entry.key).collect();
                if !self.any_names(&others, content).await? {
                    orphans.insert(content);
                }
            }
        }
        Ok(orphans)
    }
}
