//! How small objects and their packs refer to each other.
//!
//! ```text
//! object/a    ->  content c1, bytes 0..4096 of pack p
//! object/b    ->  content c2, bytes 4096..7000 of pack p
//! members/p   ->  the keys a, b and c. It never changes
//! departure/p/c   c has been deleted, overwritten or moved
//! content/p   ->  the pack's code. It owns group/p
//! ```
//!
//! An object is in a pack for as long as its own record says so. So a delete writes no record that others share. A
//! member with neither a record nor a departure has gone missing, and keeps its pack from being deleted.

use std::{collections::BTreeMap, future::ready};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::Result;
use restripe_model::{ContentId, Object};
use restripe_proto::v1;

use super::{Catalog, Entry, Located, Stored, Transaction, contents, keys, record};

/// Keys that are looked up together.
const PAGE_KEYS: usize = 64;

/// Finds the packed objects whose records have gone missing, in a walk over the catalog in the order of its keys.
#[derive(Default)]
pub struct RollCall {
    /// For each pack, how many of its members have neither been met nor are known to have left.
    absent: BTreeMap<ContentId, i64>,
}

impl RollCall {
    pub fn meet(&mut self, entry: &Entry) {
        if let Some(Ok(object)) = keys::OBJECTS.parse(entry) {
            self.meet_object(&object.value);
        } else if keys::DEPARTURES.holds(&entry.key) {
            *self.absent.entry(keys::pack_departed_from(&entry.key)).or_default() -= 1;
        } else if let (Some(pack), Some(Ok(list))) = (keys::pack_of(&entry.key), keys::MEMBERS.parse(entry)) {
            let expected = if list.value.records_departures { list.value.keys.len() as i64 } else { 0 };
            *self.absent.entry(pack).or_default() += expected;
        }
    }

    /// For a caller who has parsed the entry already.
    pub fn meet_object(&mut self, object: &Object) {
        if let Some(extent) = object.extent {
            *self.absent.entry(extent.pack).or_default() -= 1;
        }
    }

    /// Their keys, once the walk has ended. Changes during a walk put its counts out, so each suspect gets a closer look.
    pub async fn finish(self, catalog: &Catalog) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        for (pack, _) in self.absent.into_iter().filter(|&(_, absent)| absent > 0) {
            let (_, Some(list)) = catalog.get_replaceable(&keys::MEMBERS.key(pack)).await? else { continue };
            keys.extend(missing_members(catalog, pack, &list).await?.into_iter().flatten());
        }
        Ok(keys)
    }
}

impl Transaction {
    pub fn depart(self, pack: ContentId, key: &str) -> Self {
        self.put(&keys::departure(pack, key), &v1::Departure {})
    }

    /// Deletes all of a pack's records but its group.
    pub fn delete_pack(self, id: ContentId) -> Self {
        self.delete_content(id).delete(&keys::MEMBERS.key(id)).delete(&keys::FILLING.key(id))
    }
}

/// The records of those of `keys` that hold an object. A damaged one is an error.
pub fn look_up(catalog: &Catalog, keys: Vec<String>) -> BoxStream<'_, Result<Stored<Object>>> {
    let pages =
        stream::iter(keys).map(|key| keys::OBJECTS.key(key)).chunks(PAGE_KEYS).then(|page| catalog.get_each(page));
    pages.map_ok(stream::iter).try_flatten().try_filter_map(|found| ready(Ok(found))).boxed()
}

/// All that was written into a pack. None if the pack has gone.
pub async fn member_list(catalog: &Catalog, pack: ContentId) -> Result<Option<v1::PackMembers>> {
    let key = keys::MEMBERS.key(pack);
    match catalog.get(&key).await? {
        None if catalog.entry(&keys::CONTENTS.key(pack)).await?.is_some() => {
            Err(record::damaged(&key, "it is missing"))
        }
        list => Ok(list.map(|list| list.value)),
    }
}

/// The members that have no record, and are not known to have left. None if the pack cannot tell: it is from before
/// 0.3.0, or was never filled to the end.
pub async fn missing_members(
    catalog: &Catalog,
    pack: ContentId,
    list: &v1::PackMembers,
) -> Result<Option<Vec<String>>> {
    if !list.records_departures || catalog.entry(&keys::FILLING.key(pack)).await?.is_some() {
        return Ok(None);
    }
    let mut missing = Vec::new();
    for page in list.keys.chunks(PAGE_KEYS) {
        // In this order, since a record goes in the transaction that writes its departure.
        let records = catalog.engine.entries(page.iter().map(|key| keys::OBJECTS.key(key).to_vec()).collect()).await?;
        let absent = Vec::from_iter(page.iter().zip(records).filter_map(|(key, found)| found.is_none().then_some(key)));
        let left =
            catalog.engine.entries(absent.iter().map(|key| keys::departure(pack, key).to_vec()).collect()).await?;
        missing.extend(absent.into_iter().zip(left).filter(|(_, left)| left.is_none()).map(|(key, _)| key.clone()));
    }
    // Departures go after their pack has.
    let is_there = missing.is_empty() || catalog.entry(&keys::MEMBERS.key(pack)).await?.is_some();
    Ok(Some(if is_there { missing } else { Vec::new() }))
}

/// The packs that `key` was written into, and is not known to have left. This walks every list of members.
pub async fn packs_expecting(catalog: &Catalog, key: &str) -> Result<Vec<ContentId>> {
    let (mut lists, mut packs) = (catalog.scan(keys::MEMBERS.all()), Vec::new());
    while let Some(list) = lists.try_next().await? {
        if let Some(pack) = keys::pack_of(&list.key).filter(|_| list.value.keys.iter().any(|own| own == key))
            && catalog.entry(&keys::departure(pack, key)).await?.is_none()
        {
            packs.push(pack);
        }
    }
    Ok(packs)
}

/// Those of `keys` that are still in the pack.
pub fn remaining(catalog: &Catalog, pack: ContentId, keys: Vec<String>) -> BoxStream<'_, Result<Stored<Object>>> {
    look_up(catalog, keys).try_filter(move |object| ready(object.value.stored_in() == pack)).boxed()
}

/// The objects that can be moved out of a pack. Damaged records are passed over, and `status` names them.
pub async fn locate_remaining(catalog: &Catalog, pack: ContentId) -> Result<Vec<Located>> {
    let (_, list) = catalog.get_replaceable(&keys::MEMBERS.key(pack)).await?;
    let records = remaining(catalog, pack, list.unwrap_or_default().keys).filter_map(|record| ready(record.ok()));
    let mut objects = contents::locate_all(catalog, records.collect().await).await?;
    objects.retain(|object| object.value().stored_in() == pack);
    Ok(objects)
}
