//! Looking objects up, and deleting them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use prost::Message;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ContentId, Group, NodeId, limits};
use restripe_proto::v1;

use crate::{
    catalog::{self, Stored, keys},
    cluster::Cluster,
    engine::{Key, Transaction},
    garbage::Scope,
};

const PAGE_OBJECTS: usize = 1000;
const PAGE_ROLLED_UP: usize = 32;
const PAGE_GROUPS: usize = 32;

/// As many of `records` as leave room in a message for the rest of it.
pub fn fitting_a_message<T: Message>(records: impl Iterator<Item = T>) -> Vec<T> {
    let mut size_bytes = 0;
    let fits = |record: &T| {
        size_bytes += record.encoded_len();
        size_bytes <= limits::MAX_MESSAGE_BYTES / 2
    };
    records.take_while(fits).collect()
}

/// `replaces` is the content that a conditional write expects to find, which is empty for no object.
pub fn check_replaces(replaces: Option<&[u8]>, found: Option<&Stored<v1::Object>>) -> Result<()> {
    match replaces.is_none_or(|content| content == found.map_or(&[][..], |found| &found.value.content)) {
        true => Ok(()),
        false => Err(Error::conflict("the key was written or deleted meanwhile")),
    }
}

impl Cluster {
    pub async fn object(&self, key: &str) -> Result<Stored<v1::Object>> {
        limits::check_key(key)?;
        self.catalog
            .get(&keys::object(key))
            .await?
            .ok_or_else(|| Error::not_found(format!("there is no object {key:?}")))
    }

    /// An object, if its groups add up to its size. A reader that went by a wrong size would return short bytes.
    pub async fn checked_object(&self, key: &str) -> Result<v1::Object> {
        loop {
            let object = self.object(key).await?;
            match self.catalog.check_size(&object).await {
                Ok(()) => return Ok(object.value),
                Err(error) if self.object(key).await?.revision == object.revision => return Err(error),
                // It was overwritten or deleted meanwhile.
                Err(_) => {}
            }
        }
    }

    pub async fn list(&self, request: v1::ListRequest) -> Result<Vec<v1::Object>> {
        let v1::ListRequest { prefix, after, delimiter, limit } = request;
        [&prefix, &after, &delimiter].into_iter().try_for_each(|text| limits::check_prefix(text))?;
        let limit = if limit == 0 { PAGE_OBJECTS } else { PAGE_OBJECTS.min(limit as usize) };
        let (mut range, mut listed) = (keys::under_after(&keys::object(&prefix), &keys::object(&after)), Vec::new());
        // Most of a large page could fall under one rolled-up entry.
        let page_size = if delimiter.is_empty() { limit } else { limit.min(PAGE_ROLLED_UP) };
        while listed.len() < limit
            && let page = self.catalog.entries(range.clone(), page_size).await?
            && !page.is_empty()
        {
            let next_page = catalog::after_page(&page, &range);
            for Stored { key, value: object, .. } in catalog::sound::<v1::Object>(&page) {
                let cut = object.key[prefix.len()..].find(&delimiter).filter(|_| !delimiter.is_empty());
                match cut.map(|cut| &object.key[..prefix.len() + cut + delimiter.len()]) {
                    _ if key < range.start => {}
                    Some(common) => {
                        range.start = keys::under(&keys::object(common)).end;
                        listed.extend(
                            (*common > *after).then(|| v1::Object { key: common.into(), ..Default::default() }),
                        );
                    }
                    None => {
                        range.start = keys::successor(&key);
                        listed.push(v1::Object { attributes: BTreeMap::new(), ..object });
                    }
                }
            }
            range.start = range.start.max(next_page);
        }
        listed.truncate(limit);
        Ok(listed)
    }

    pub async fn set_attributes(&self, wanted: v1::Object) -> Result<v1::Object> {
        limits::check_attributes("", &wanted.attributes)?;
        loop {
            let before = self.object(&wanted.key).await?;
            check_replaces(Some(&wanted.content), Some(&before))?;
            let object = v1::Object { attributes: wanted.attributes.clone(), ..before.value.clone() };
            if self.catalog.commit(Transaction::replacing(&before.key, Some(&before), &object)).await?.is_applied() {
                return Ok(object);
            }
        }
    }

    /// A page of groups, from the one that holds `offset`.
    pub async fn groups_from(&self, content: ContentId, offset: u64) -> Result<v1::Groups> {
        let range = keys::under_after(&keys::groups(content), &keys::group(content, offset));
        let page = self.catalog.entries(range, PAGE_GROUPS).await?;
        // A damaged record fails only the read that gets to it.
        page.first().map(Stored::<Group>::parse).transpose()?;
        let mut groups: Vec<Group> = page.iter().map_while(|entry| Some(Stored::parse(entry).ok()?.value)).collect();
        groups.truncate(fitting_a_message(groups.iter().map(Group::message)).len());
        self.with_directory(&groups).await
    }

    pub async fn with_directory(&self, groups: &[Group]) -> Result<v1::Groups> {
        let nodes: BTreeSet<NodeId> = groups.iter().flat_map(Group::shards).map(|shard| shard.node).collect();
        if nodes.iter().any(|&node| self.roster.get(node).is_none()) {
            self.load_nodes().await?;
        }
        let directory = v1::Directory {
            nodes: nodes.into_iter().filter_map(|node| self.roster.get(node)).collect(),
            ..self.roster.directory()
        };
        Ok(v1::Groups { groups: groups.iter().map(Group::message).collect(), directory: Some(directory) })
    }

    /// Whether an object, a part, an upload in mid-assembly or a put in progress names this group's content.
    pub async fn is_named(&self, content: ContentId, group: &Group) -> Result<bool> {
        self.any_names(&keys::owners(content, group), content).await
    }

    pub async fn any_names(&self, owners: &[Key], content: ContentId) -> Result<bool> {
        for owner in owners {
            let names_it = match owner.starts_with(keys::INTENTS) {
                true => self.catalog.entry(owner).await?.is_some(),
                false => self
                    .catalog
                    .get::<v1::Object>(owner)
                    .await?
                    .is_some_and(|found| found.value.content == content.as_bytes()),
            };
            if names_it {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether this is still the record of a group that has been written and is wanted.
    pub async fn is_current(&self, group: &Stored<Group>) -> Result<bool> {
        let is_named = match self.is_named(keys::content_of_group(&group.key)?, &group.value).await {
            // While its owner's record is damaged, its shards are kept safe.
            Err(error) if error.kind() == ErrorKind::Damaged => true,
            is_named => is_named?,
        };
        let now = self.catalog.entry(&group.key).await?;
        Ok(group.value.sealed && is_named && now.is_some_and(|now| now.revision == group.revision))
    }

    /// Deletes one version of an object. A repeated or delayed call cannot touch a newer one.
    pub async fn delete(self: &Arc<Self>, key: &str, content: ContentId) -> Result<()> {
        limits::check_key(key)?;
        loop {
            let found = self.catalog.get::<v1::Object>(&keys::object(key)).await?;
            let Some(object) = found.filter(|object| object.value.content == content.as_bytes()) else { return Ok(()) };
            let trash = v1::Trash { content: content.to_vec(), ..Default::default() };
            let change = Transaction::default().if_unchanged(&object).delete(&object.key);
            if self.discard(change, trash, Scope::All).await? {
                return Ok(());
            }
        }
    }
}
