//! How small objects and their packs refer to each other.
//!
//! ```text
//! object/a    ->  content c1, bytes 0..4096 of pack p
//! object/b    ->  content c2, bytes 4096..7000 of pack p
//! members/p   ->  the keys a and b. It never changes
//! pack/p      ->  the code. It owns group/p, as an object owns its groups
//! ```
//!
//! An object is in a pack for as long as its own record says so. So a delete writes one record, and a conversion of
//! the pack writes none of its objects': their code is read from `pack/p`.

use std::{collections::BTreeMap, future::ready, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::Result;
use restripe_model::{ContentId, Object};
use restripe_proto::v1;

use super::{Catalog, KeyRange, Stored, Transaction, keys, record, scan};

/// Keys that are looked up together.
const PAGE_KEYS: usize = 64;

/// An object with the code that it has now, and the record of its pack.
#[derive(Clone, Debug)]
pub struct Located {
    pub object: Stored<Object>,
    /// None if it is in no pack, or that record is damaged.
    pub pack: Option<Arc<Stored<Object>>>,
}

impl Located {
    pub fn new(mut object: Stored<Object>, pack: Option<Arc<Stored<Object>>>) -> Self {
        if let Some(pack) = &pack {
            (object.value.code, object.value.converting_to) = (pack.value.code, pack.value.converting_to);
        }
        Self { object, pack }
    }

    pub fn value(&self) -> &Object {
        &self.object.value
    }
}

impl AsRef<Object> for Located {
    fn as_ref(&self) -> &Object {
        self.value()
    }
}

impl Transaction {
    /// Deletes all of a pack's records but its group.
    pub fn delete_pack(self, id: ContentId) -> Self {
        self.delete(&keys::PACKS.key(id)).delete(&keys::MEMBERS.key(id)).delete(&keys::FILLING.key(id))
    }
}

impl Catalog {
    async fn sound_pack(&self, id: ContentId) -> Result<Option<Arc<Stored<Object>>>> {
        Ok(self.entry(&keys::PACKS.key(id)).await?.and_then(|entry| Stored::parse(&entry).ok()).map(Arc::new))
    }

    pub async fn locate(&self, key: &str) -> Result<Option<Located>> {
        let key = keys::OBJECTS.key(key);
        while let Some(object) = self.get(&key).await? {
            let Some(extent) = object.value.extent else { return Ok(Some(Located::new(object, None))) };
            let pack = self.sound_pack(extent.pack).await?;
            // A pack goes only after its objects have left it.
            if pack.is_some() || self.revision_of(&key).await? == Some(object.revision) {
                return Ok(Some(Located::new(object, pack)));
            }
        }
        Ok(None)
    }

    /// Looks each pack up once. If it has gone, the key is read again, and may hold another object by now.
    pub async fn locate_all(&self, objects: Vec<Stored<Object>>) -> Result<Vec<Located>> {
        let mut ids = Vec::from_iter(objects.iter().filter_map(|object| Some(object.value.extent?.pack)));
        ids.sort_unstable();
        ids.dedup();
        let found = self.get_each(Vec::from_iter(ids.iter().map(|id| keys::PACKS.key(id)))).await?;
        let packs = BTreeMap::from_iter(ids.into_iter().zip(found.into_iter().map(|pack| pack.ok()?.map(Arc::new))));
        let mut located = Vec::new();
        for object in objects {
            match packs.get(&object.value.holder()).cloned() {
                Some(None) => located.extend(self.locate(&object.value.key).await?),
                pack => located.push(Located::new(object, pack.flatten())),
            }
        }
        Ok(located)
    }

    /// The objects in `range` whose records are sound.
    pub fn scan_objects(&self, range: KeyRange<Object>) -> BoxStream<'_, Result<Located>> {
        let pages = self.pages(range.raw).and_then(|page| self.locate_all(scan::sound(&page)));
        pages.map_ok(|page| stream::iter(page).map(Ok)).try_flatten().boxed()
    }

    /// The records of those of `keys` that hold an object. A damaged one is an error.
    pub fn look_up(&self, keys: Vec<String>) -> BoxStream<'_, Result<Stored<Object>>> {
        let pages =
            stream::iter(keys).map(|key| keys::OBJECTS.key(key)).chunks(PAGE_KEYS).then(|page| self.get_each(page));
        pages.map_ok(stream::iter).try_flatten().try_filter_map(|found| ready(Ok(found))).boxed()
    }

    /// All that was written into a pack. None if the pack has gone.
    pub async fn member_list(&self, pack: ContentId) -> Result<Option<v1::PackMembers>> {
        let key = keys::MEMBERS.key(pack);
        match self.get(&key).await? {
            None if self.entry(&keys::PACKS.key(pack)).await?.is_some() => Err(record::damaged(&key, "it is missing")),
            list => Ok(list.map(|list| list.value)),
        }
    }

    /// Those of `keys` that are still in the pack.
    pub fn members(&self, pack: ContentId, keys: Vec<String>) -> BoxStream<'_, Result<Stored<Object>>> {
        self.look_up(keys).try_filter(move |object| ready(object.value.holder() == pack)).boxed()
    }
}
