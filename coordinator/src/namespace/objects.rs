//! Looking objects up, and deleting them.

use std::sync::Arc;

use derive_new::new;
use restripe_common::{Error, Platform, Result};
use restripe_model::{Attributes, ContentId, Group, InlinePack, ListEntry, Object, Precondition, limits};
use restripe_proto::v1;

use super::{Edit, Turn, Versions};
use crate::catalog::{Catalog, Located, Stored, Transaction, contents, key, keys, scan};

const PAGE_OBJECTS: usize = 1000;
const PAGE_ROLLED_UP: usize = 32;
const PAGE_GROUPS: usize = 32;

fn not_found(key: &str) -> Error {
    Error::not_found(format!("there is no object {key:?}"))
}

#[derive(new)]
pub struct Objects {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    versions: Arc<Versions>,
}

impl Objects {
    async fn record(&self, key: &str) -> Result<Stored<Object>> {
        limits::check_key(key)?;
        let found = contents::locate(&self.catalog, key).await?.map(|found| found.object);
        found.ok_or_else(|| not_found(key))
    }

    pub async fn get(&self, key: &str) -> Result<Object> {
        Ok(self.get_stored(key).await?.value)
    }

    /// An object, if its groups add up to its size. A reader that went by a wrong size would return short bytes.
    pub async fn get_stored(&self, key: &str) -> Result<Stored<Object>> {
        loop {
            let object = self.record(key).await?;
            match contents::check_size(&self.catalog, &object).await {
                Ok(()) => return Ok(object),
                Err(error) if self.record(key).await?.revision == object.revision => return Err(error),
                // It was overwritten or deleted meanwhile.
                Err(_) => {}
            }
        }
    }

    /// The same for many keys. Packed objects, which are what is asked for in numbers, share their lookups.
    pub async fn get_each(&self, names: &[String]) -> Result<Vec<Result<Object>>> {
        limits::at_most("the number of keys to look up", names.len(), limits::MAX_BATCHED_KEYS)?;
        names.iter().try_for_each(|name| limits::check_key(name))?;
        let records = self.catalog.get_each(Vec::from_iter(names.iter().map(|name| keys::OBJECTS.key(name)))).await?;
        let packed = records.iter().flatten().flatten().filter(|found| found.value.extent.is_some());
        let located = contents::locate_all(&self.catalog, packed.cloned().collect()).await.unwrap_or_default();
        let in_pack = |name: &str| located.iter().find(|found| found.value().key == name && found.content.is_some());
        let get = async |index: usize| match (&records[index], in_pack(&names[index])) {
            (Ok(None), _) => Err(not_found(&names[index])),
            (_, Some(found)) => Ok(found.value().clone()),
            _ => self.get(&names[index]).await,
        };
        Ok(futures::future::join_all(Vec::from_iter((0..names.len()).map(&get))).await)
    }

    pub async fn list(
        &self,
        v1::ListRequest { prefix, after, delimiter, limit, attribute_prefix }: v1::ListRequest,
    ) -> Result<Vec<ListEntry>> {
        [&prefix, &after, &delimiter].into_iter().try_for_each(|text| limits::check_prefix(text))?;
        let limit = if limit == 0 { PAGE_OBJECTS } else { PAGE_OBJECTS.min(limit as usize) };
        let (mut range, mut listed) = (keys::OBJECTS.under(&prefix).after(&keys::OBJECTS.key(&after)).raw, Vec::new());
        // Most of a large page could fall under one rolled-up entry.
        let page_size = if delimiter.is_empty() { limit } else { limit.min(PAGE_ROLLED_UP) };
        while listed.len() < limit
            && let page = self.catalog.entries(range.clone(), page_size).await?
            && !page.is_empty()
        {
            let next_page = scan::after_page(&page, &range);
            for Located { object: Stored { key, value: mut object, .. }, .. } in
                contents::locate_all(&self.catalog, scan::sound(&page)).await?
            {
                let cut = object.key[prefix.len()..].find(&delimiter).filter(|_| !delimiter.is_empty());
                match cut.map(|cut| &object.key[..prefix.len() + cut + delimiter.len()]) {
                    _ if *key < *range.start => {}
                    Some(common) => {
                        range.start = keys::OBJECTS.under(common).raw.end;
                        listed.extend((*common > *after).then(|| ListEntry::Prefix(common.into())));
                    }
                    None => {
                        range.start = key::successor(&key);
                        object
                            .attributes
                            .retain(|name, _| attribute_prefix.as_ref().is_some_and(|kept| name.starts_with(kept)));
                        listed.push(ListEntry::Object(object));
                    }
                }
            }
            range.start = range.start.max(next_page);
        }
        listed.truncate(limit);
        Ok(listed)
    }

    /// A page of keys, whether their records are sound or not.
    pub async fn list_keys(&self, v1::ListKeysRequest { prefix, cursor }: v1::ListKeysRequest) -> Result<v1::Keys> {
        limits::check_prefix(&prefix)?;
        let mut range = keys::OBJECTS.under(&prefix).raw;
        range.start = range.start.max(cursor);
        let page =
            if range.is_empty() { Vec::new() } else { self.catalog.entries(range.clone(), PAGE_OBJECTS).await? };
        let in_range = page.iter().filter(|entry| range.contains(&entry.key));
        let keys = in_range.map(|entry| String::from_utf8_lossy(&entry.key[keys::OBJECTS.prefix.len()..]).into());
        let cursor = if page.is_empty() { Vec::new() } else { scan::after_page(&page, &range) };
        Ok(v1::Keys { keys: keys.collect(), cursor })
    }

    /// With `expected`, fails if the attributes are neither those nor already the new ones. With `touch`, the object
    /// gets a later time than the one that the caller has seen.
    pub async fn set_attributes(
        &self,
        v1::Object { key, content, attributes, modified_ms: seen_ms, .. }: v1::Object,
        expected: Option<Attributes>,
        touch: bool,
    ) -> Result<Object> {
        limits::check_attributes("", &attributes)?;
        loop {
            let before = self.record(&key).await?;
            Precondition::parse(Some(&content))?.check(Some(&before.value))?;
            if expected.as_ref().is_some_and(|expected| ![expected, &attributes].contains(&&before.value.attributes)) {
                return Err(Error::conflict("the object's attributes changed meanwhile"));
            }
            if before.value.attributes == attributes && !(touch && before.value.modified_ms <= seen_ms) {
                return Ok(before.value);
            }
            let mut object = Object { attributes: attributes.clone(), ..before.value.clone() };
            if touch {
                object.modified_ms = self.platform.now_ms().max(object.modified_ms + 1);
            }
            let edit = Edit::default().set(&before.key, Some(&before), Some(&object));
            if self.versions.commit(edit, Turn::default()).await?.is_some() {
                return Ok(object);
            }
        }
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

    /// Deletes one version of an object, so a repeated or delayed call cannot touch a newer one. False if the key does
    /// not hold it.
    pub async fn delete(&self, key: &str, version: Precondition) -> Result<bool> {
        limits::check_key(key)?;
        while let Some(object) =
            self.catalog.get(&keys::OBJECTS.key(key)).await?.filter(|own| version.check(Some(&own.value)).is_ok())
        {
            if self.versions.remove(&object, Transaction::default()).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
