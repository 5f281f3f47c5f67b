//! Looking objects up, and deleting them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use prost::Message;
use restripe_proto::{ContentId, Error, NodeId, Result, limits, v1};
use restripe_transfer::Group;

use crate::{
    catalog::{Stored, keys},
    cluster::Cluster,
    engine::Transaction,
};

const PAGE_OBJECTS: usize = 1000;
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

    pub async fn list(&self, request: v1::ListRequest) -> Result<Vec<v1::Object>> {
        let v1::ListRequest { prefix, after, delimiter, limit } = request;
        [&prefix, &after, &delimiter].into_iter().try_for_each(|text| limits::check_prefix(text))?;
        let limit = if limit == 0 { PAGE_OBJECTS } else { PAGE_OBJECTS.min(limit as usize) };
        let (mut range, mut listed) = (keys::under_after(&keys::object(&prefix), &keys::object(&after)), Vec::new());
        // Most of a large page could fall under one rolled-up entry.
        let page_size = if delimiter.is_empty() { limit } else { limit.min(PAGE_GROUPS) };
        while listed.len() < limit
            && let page = self.catalog.page::<v1::Object>(range.clone(), page_size).await?
            && !page.is_empty()
        {
            for Stored { key, value: object, .. } in page {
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
            if self.catalog.commit(Transaction::replacing(&before.key, Some(&before), &object)).await?.is_some() {
                return Ok(object);
            }
        }
    }

    /// A page of groups, from the one that holds `offset`.
    pub async fn groups_from(&self, content: ContentId, offset: u64) -> Result<v1::Groups> {
        let page = self
            .catalog
            .page::<Group>(keys::under_after(&keys::groups(content), &keys::group(content, offset)), PAGE_GROUPS)
            .await?;
        let count = fitting_a_message(page.iter().map(|stored| stored.value.message())).len();
        self.with_directory(&page.into_iter().take(count).map(|stored| stored.value).collect::<Vec<Group>>()).await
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

    /// Whether this is still the record of a group of a visible object, of a part, or of an upload in mid-assembly.
    pub async fn is_current(&self, group: &Stored<Group>) -> Result<bool> {
        let (now, content) = (self.catalog.get::<Group>(&group.key).await?, keys::content_of_group(&group.key)?);
        let Group { key, part, .. } = &group.value;
        let object =
            self.catalog.get::<v1::Object>(&if part.is_empty() { keys::object(key) } else { part.clone() }).await?;
        let is_named = object.is_some_and(|object| object.value.content == content.as_bytes())
            || self.catalog.get::<v1::Object>(&keys::upload(key, content)).await?.is_some();
        Ok(is_named && now.is_some_and(|now| now.revision == group.revision))
    }

    /// Deletes one version of an object. A repeated or delayed call cannot touch a newer one.
    pub async fn delete(self: &Arc<Self>, key: &str, content: ContentId) -> Result<()> {
        limits::check_key(key)?;
        loop {
            let found = self.catalog.get::<v1::Object>(&keys::object(key)).await?;
            let Some(object) = found.filter(|object| object.value.content == content.as_bytes()) else { return Ok(()) };
            let trash = v1::Trash { content: content.to_vec(), ..Default::default() };
            if self.discard(Transaction::default().if_unchanged(&object).delete(&object.key), trash).await?.is_some() {
                return Ok(());
            }
        }
    }
}
