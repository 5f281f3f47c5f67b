//! How small objects and their packs refer to each other.
//!
//! ```text
//! object/a    ->  content c1, bytes 0..4096 of pack p
//! object/b    ->  content c2, bytes 4096..7000 of pack p
//! members/p   ->  the keys a, b and c. It never changes
//! departure/p/c   c has been deleted, overwritten or moved
//! pack/p      ->  the code. It owns group/p, as an object owns its groups
//! ```
//!
//! An object is in a pack for as long as its own record says so. So a delete writes no record that others share,
//! and a conversion of the pack writes none of its objects': their code is read from `pack/p`. A member with neither a
//! record nor a departure has gone missing, and keeps its pack from being deleted.

use std::{collections::BTreeMap, future::ready, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::Result;
use restripe_model::{ContentId, Object};
use restripe_proto::v1;

use super::{Catalog, Entry, KeyRange, Stored, Transaction, keys, record, scan};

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

/// Finds the packed objects whose records have gone missing, in a walk over the catalog in the order of its keys.
#[derive(Default)]
pub struct RollCall {
    /// For each pack, how many of its members have neither been met nor are known to have left.
    absent: BTreeMap<ContentId, i64>,
    suspects: Vec<ContentId>,
}

impl RollCall {
    pub fn meet(&mut self, entry: &Entry) {
        let mut count = |pack: ContentId, change: i64| *self.absent.entry(pack).or_default() += change;
        if let Some(Ok(Stored { value: Object { extent: Some(extent), .. }, .. })) = keys::OBJECTS.parse(entry) {
            count(extent.pack, -1);
        } else if keys::DEPARTURES.holds(&entry.key) {
            count(keys::pack_departed_from(&entry.key), -1);
        } else if let Some(pack) = keys::pack_of(&entry.key) {
            if let Some(Ok(list)) = keys::MEMBERS.parse(entry) {
                count(pack, if list.value.records_departures { list.value.keys.len() as i64 } else { 0 });
            } else if keys::PACKS.holds(&entry.key) {
                // Packs sort after all of the above.
                self.suspects.extend(self.absent.remove(&pack).filter(|&absent| absent > 0).map(|_| pack));
            }
        }
    }

    /// Their keys, for the packs that have been met since the last call. Changes during a walk put its counts out, so
    /// each suspect gets a closer look.
    pub async fn take_missing(&mut self, catalog: &Catalog) -> Result<Vec<String>> {
        let mut missing = Vec::new();
        for pack in std::mem::take(&mut self.suspects) {
            let (_, Some(list)) = catalog.get_replaceable(&keys::MEMBERS.key(pack)).await? else { continue };
            missing.extend(catalog.missing_members(pack, &list).await?.into_iter().flatten());
        }
        Ok(missing)
    }
}

impl Transaction {
    pub fn depart(self, pack: ContentId, key: &str) -> Self {
        self.put(&keys::departure(pack, key), &v1::Departure {})
    }

    /// To go with any change that stops these objects' records from naming their bytes.
    pub fn with_departures(self, objects: &[&Object]) -> Self {
        let packed = objects.iter().filter_map(|object| Some((object.extent?.pack, &object.key)));
        packed.fold(self, |change, (pack, key)| change.depart(pack, key))
    }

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

    /// The members that have no record, and are not known to have left. None if the pack cannot tell: it is of an earlier
    /// release, or was never filled to the end.
    pub async fn missing_members(&self, pack: ContentId, list: &v1::PackMembers) -> Result<Option<Vec<String>>> {
        if !list.records_departures || self.entry(&keys::FILLING.key(pack)).await?.is_some() {
            return Ok(None);
        }
        let mut missing = Vec::new();
        for page in list.keys.chunks(PAGE_KEYS) {
            // In this order, since a record goes in the transaction that writes its departure.
            let records = self.engine.entries(page.iter().map(|key| keys::OBJECTS.key(key).to_vec()).collect()).await?;
            let absent =
                Vec::from_iter(page.iter().zip(records).filter_map(|(key, found)| found.is_none().then_some(key)));
            let left =
                self.engine.entries(absent.iter().map(|key| keys::departure(pack, key).to_vec()).collect()).await?;
            missing.extend(absent.into_iter().zip(left).filter(|(_, left)| left.is_none()).map(|(key, _)| key.clone()));
        }
        // Departures go after their pack has.
        let is_there = missing.is_empty() || self.entry(&keys::MEMBERS.key(pack)).await?.is_some();
        Ok(Some(if is_there { missing } else { Vec::new() }))
    }

    /// The packs that `key` was written into, and is not known to have left. This walks every list of members.
    pub async fn packs_expecting(&self, key: &str) -> Result<Vec<ContentId>> {
        let (mut lists, mut packs) = (self.scan(keys::MEMBERS.all()), Vec::new());
        while let Some(list) = lists.try_next().await? {
            if let Some(pack) = keys::pack_of(&list.key).filter(|_| list.value.keys.iter().any(|own| own == key))
                && self.entry(&keys::departure(pack, key)).await?.is_none()
            {
                packs.push(pack);
            }
        }
        Ok(packs)
    }

    /// Those of `keys` that are still in the pack.
    pub fn members(&self, pack: ContentId, keys: Vec<String>) -> BoxStream<'_, Result<Stored<Object>>> {
        self.look_up(keys).try_filter(move |object| ready(object.value.holder() == pack)).boxed()
    }
}
