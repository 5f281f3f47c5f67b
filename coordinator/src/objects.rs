//! Looking objects up, and deleting them.

use std::{collections::BTreeSet, sync::Arc};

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

impl Cluster {
    pub async fn object(&self, key: &str) -> Result<Stored<v1::Object>> {
        limits::check_key(key)?;
        self.catalog
            .get(&keys::object(key))
            .await?
            .ok_or_else(|| Error::not_found(format!("there is no object {key:?}")))
    }

    pub async fn list(&self, prefix: &str, after: &str) -> Result<Vec<v1::Object>> {
        limits::check_prefix(prefix).and(limits::check_prefix(after))?;
        let page =
            self.catalog.page(keys::under_after(&keys::object(prefix), &keys::object(after)), PAGE_OBJECTS).await?;
        Ok(page.into_iter().map(|stored| stored.value).collect())
    }

    /// A page of groups, from the one that holds `offset`.
    pub async fn groups_from(&self, content: ContentId, offset: u64) -> Result<v1::Groups> {
        let page = self
            .catalog
            .page::<Group>(keys::under_after(&keys::groups(content), &keys::group(content, offset)), PAGE_GROUPS)
            .await?;
        let mut size_bytes = 0;
        let fits = |group: &Group| {
            size_bytes += group.message().encoded_len();
            size_bytes <= limits::MAX_MESSAGE_BYTES / 2
        };
        self.with_directory(&page.into_iter().map(|stored| stored.value).take_while(fits).collect::<Vec<Group>>()).await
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

    /// Whether this is still the record of part of a visible object.
    pub async fn is_current(&self, group: &Stored<Group>) -> Result<bool> {
        let (now, content) = (self.catalog.get::<Group>(&group.key).await?, keys::content_of_group(&group.key)?);
        let object = self.catalog.get::<v1::Object>(&keys::object(&group.value.key)).await?;
        Ok(now.is_some_and(|now| now.revision == group.revision)
            && object.is_some_and(|object| object.value.content == content.as_bytes()))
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
