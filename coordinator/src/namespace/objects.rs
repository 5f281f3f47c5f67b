//! Looks objects up.

use std::sync::Arc;

use derive_new::new;
use restripe_common::{Error, Result};
use restripe_model::{ContentId, Group, InlinePack, Object, Which, limits};

use crate::catalog::{Catalog, Stored, contents, keys};

const PAGE_GROUPS: usize = 32;

fn not_found(key: &str, which: Which) -> Error {
    Error::not_found(match which {
        Which::Current | Which::Latest => format!("there is no object {key:?}"),
        Which::Null => format!("{key:?} has no version null"),
        Which::Id(id) => format!("{key:?} has no version {id}"),
    })
}

#[derive(new)]
pub struct Objects {
    catalog: Arc<Catalog>,
}

impl Objects {
    pub(super) async fn record(&self, key: &str, which: Which) -> Result<Stored<Object>> {
        limits::check_key(key)?;
        let found = contents::locate(&self.catalog, key, which).await?.map(|found| found.object);
        found.ok_or_else(|| not_found(key, which))
    }

    pub async fn get(&self, key: &str) -> Result<Object> {
        Ok(self.get_version(key, Which::Current).await?.value)
    }

    /// A version, if its groups add up to its size. A reader that went by a wrong size would return short bytes.
    pub async fn get_version(&self, key: &str, which: Which) -> Result<Stored<Object>> {
        loop {
            let object = self.record(key, which).await?;
            match contents::check_size(&self.catalog, &object).await {
                Ok(()) => return Ok(object),
                Err(error) if self.record(key, which).await?.revision == object.revision => return Err(error),
                // It was overwritten or deleted meanwhile.
                Err(_) => {}
            }
        }
    }

    /// The current objects of many keys. Packed objects, which are what is asked for in numbers, share their lookups.
    pub async fn get_each(&self, names: &[String]) -> Result<Vec<Result<Object>>> {
        limits::at_most("the number of keys to look up", names.len(), limits::MAX_BATCHED_KEYS)?;
        names.iter().try_for_each(|name| limits::check_key(name))?;
        let records = self.catalog.get_each(Vec::from_iter(names.iter().map(|name| keys::OBJECTS.key(name)))).await?;
        let packed = records.iter().flatten().flatten().filter(|found| found.value.extent.is_some());
        let located = contents::locate_all(&self.catalog, packed.cloned().collect()).await.unwrap_or_default();
        let in_pack = |name: &str| located.iter().find(|found| found.value().key == name && found.content.is_some());
        let get = async |index: usize| match (&records[index], in_pack(&names[index])) {
            (Ok(None), _) => Err(not_found(&names[index], Which::Current)),
            (_, Some(found)) => Ok(found.value().clone()),
            _ => self.get(&names[index]).await,
        };
        Ok(futures::future::join_all(Vec::from_iter((0..names.len()).map(&get))).await)
    }

    /// A page of groups, from the one that holds `offset`.
    pub async fn groups_from(&self, content: ContentId, offset: u64) -> Result<Vec<Group>> {
        let range = keys::GROUPS.under(content).after(&keys::group(content, offset));
        let page = self.catalog.entries(range.raw, PAGE_GROUPS).await?;
        // A damaged record fails only the read that gets to it.
        page.first().map(Stored::<Group>::parse).transpose()?;
        Ok(page.iter().map_while(|entry| Some(Stored::parse(entry).ok()?.value)).collect())
    }

    /// The bytes of a pack, if it is inline.
    pub async fn inline(&self, pack: ContentId) -> Result<Option<InlinePack>> {
        Ok(self.catalog.get(&keys::INLINE.key(pack)).await?.map(|inline| inline.value))
    }
}
