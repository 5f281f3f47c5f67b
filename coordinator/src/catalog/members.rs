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
//!
//! Versions that have the same bytes take one place in the list. Their `share/p/...` names them, and the place gets its
//! departure when the last has left.

use std::{collections::BTreeMap, future::ready, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::{ErrorKind, Result};
use restripe_model::{ContentId, Object, VersionId, VersionInfo, VersionName};
use restripe_proto::v1;

use super::{Catalog, Entry, Located, Stored, Transaction, contents, engine::View, keys, record, scan, versions};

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
        if let Some(Ok(object)) = record::parse_version(entry) {
            self.meet_object(&object.value);
        } else if keys::DEPARTURES.holds(&entry.key) {
            *self.absent.entry(keys::content_around(&entry.key).unwrap_or_default()).or_default() -= 1;
        } else if let Some(Ok(share)) = keys::SHARES.parse(entry) {
            let absent = keys::content_around(&entry.key).and_then(|pack| self.absent.get_mut(&pack));
            absent.into_iter().for_each(|absent| *absent += share.value.versions.len() as i64 - 1);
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

    /// For when the walk has ended. Changes during a walk put its counts out, so each suspect gets a closer look.
    pub async fn finish(self, catalog: &Catalog) -> Result<Vec<VersionName>> {
        let mut names = Vec::new();
        for (pack, _) in self.absent.into_iter().filter(|&(_, absent)| absent > 0) {
            if let Some(members) = Members::if_sound(catalog, pack).await? {
                names.extend(members.missing().await?.into_iter().flatten());
            }
        }
        Ok(names)
    }
}

impl Transaction {
    pub fn depart(self, pack: ContentId, member: &VersionName) -> Self {
        self.put(&keys::departure(pack, member), &v1::Departure {})
    }

    /// Deletes all of a pack's records but its group.
    pub fn delete_pack(self, id: ContentId) -> Self {
        self.delete_content(id).delete(&keys::MEMBERS.key(id)).delete(&keys::FILLING.key(id))
    }
}

/// The list of a pack into which `size_bytes` of objects were written.
pub fn list(names: impl IntoIterator<Item = VersionName>, size_bytes: u64) -> v1::PackMembers {
    let (keys, mut versions): (_, Vec<Vec<u8>>) = names.into_iter().map(|name| (name.key, name.id.to_vec())).unzip();
    if versions.iter().all(Vec::is_empty) {
        versions.clear();
    }
    v1::PackMembers { keys, size_bytes, records_departures: true, versions }
}

/// The records of those of `names` that exist in a snapshot. A damaged one is an error.
pub fn look_up(view: Arc<dyn View>, names: Vec<VersionName>) -> BoxStream<'static, Result<Stored<Object>>> {
    let find = move |page: Vec<VersionName>| {
        let view = view.clone();
        async move { versions::find_each(&*view, &page).await }
    };
    let pages = stream::iter(names).chunks(PAGE_KEYS).then(find);
    pages.map_ok(stream::iter).try_flatten().try_filter_map(|found| ready(Ok(found))).boxed()
}

/// All the versions that may be in a pack, at one moment.
pub struct Members {
    view: Arc<dyn View>,
    pack: ContentId,
    pub names: Vec<VersionName>,
    /// Of them all, so bytes that are shared count several times.
    pub size_bytes: u64,
    records_departures: bool,
}

impl Members {
    /// None if the pack has gone.
    pub async fn of(catalog: &Catalog, pack: ContentId) -> Result<Option<Self>> {
        let (view, key) = (catalog.snapshot().await?, keys::MEMBERS.key(pack));
        let Some(Stored { value: list, .. }) = scan::get(&*view, &key).await? else {
            let content = scan::entry(&*view, &keys::CONTENTS.key(pack)).await?;
            return content.map_or(Ok(None), |_| Err(record::damaged(&key, "it is missing")));
        };
        let (mut shares, mut sharers) = (scan::records(view.clone(), keys::SHARES.under(pack)), BTreeMap::new());
        let (mut names, mut size_bytes) = (Vec::new(), list.size_bytes);
        while let Some(Stored { value: share, .. }) = shares.try_next().await? {
            size_bytes += further_bytes(&share);
            sharers.insert((share.key, share.origin), share.versions);
        }
        for name in list.keys.into_iter().zip(list.versions.into_iter().chain(std::iter::repeat(Vec::new()))) {
            for id in sharers.remove(&name).unwrap_or_else(|| vec![name.1]) {
                names.push(VersionName { key: name.0.clone(), id: VersionId::parse(&id)? });
            }
        }
        Ok(Some(Self { view, pack, names, size_bytes, records_departures: list.records_departures }))
    }

    /// The same, and None if its list is damaged or missing, which `status` reports.
    pub async fn if_sound(catalog: &Catalog, pack: ContentId) -> Result<Option<Self>> {
        Self::of(catalog, pack)
            .await
            .or_else(|error| if error.kind() == ErrorKind::Damaged { Ok(None) } else { Err(error) })
    }

    /// Those that are still in the pack.
    pub fn remaining(&self) -> BoxStream<'static, Result<Stored<Object>>> {
        let (pack, found) = (self.pack, look_up(self.view.clone(), self.names.clone()));
        found.try_filter(move |object| ready(object.value.stored_in() == pack)).boxed()
    }

    /// Those that have no record, and are not known to have left. None if the pack cannot tell: it is from before
    /// 0.3.0, or was never filled to the end.
    pub async fn missing(&self) -> Result<Option<Vec<VersionName>>> {
        if !self.records_departures || scan::entry(&*self.view, &keys::FILLING.key(self.pack)).await?.is_some() {
            return Ok(None);
        }
        // A version that is elsewhere has a departure, unless it has left sharers behind whose record is missing.
        let is_absent = |found: &versions::Found| match found {
            Ok(Some(Stored { value, .. })) => value.stored_in() != self.pack && value.version != VersionInfo::default(),
            found => found.is_ok(),
        };
        self.yet_to_leave(is_absent).await.map(Some)
    }

    /// Those that have no departure, and for whose record `is_wanted` holds.
    pub async fn yet_to_leave(&self, is_wanted: impl Fn(&versions::Found) -> bool) -> Result<Vec<VersionName>> {
        let mut names = Vec::new();
        for page in self.names.chunks(PAGE_KEYS) {
            let records = versions::find_each(&*self.view, page).await?;
            let wanted =
                Vec::from_iter(page.iter().zip(records).filter(|(_, own)| is_wanted(own)).map(|(name, _)| name));
            let departures = Vec::from_iter(wanted.iter().map(|name| keys::departure(self.pack, name)));
            let left = scan::get_each(&*self.view, departures).await?;
            names.extend(
                wanted.into_iter().zip(left).filter(|(_, left)| matches!(left, Ok(None))).map(|(name, _)| name.clone()),
            );
        }
        Ok(names)
    }
}

/// What the sharers of some bytes add up to, beyond the bytes themselves.
pub fn further_bytes(share: &v1::Share) -> u64 {
    share.size_bytes * (share.versions.len() as u64).saturating_sub(1)
}

/// The versions that packs expect to hold, and that have no sound record. This walks every list of members.
pub async fn expected_in_vain(catalog: &Catalog, key: &str) -> Result<Vec<(ContentId, VersionName)>> {
    let (mut lists, mut expected) = (catalog.scan(keys::MEMBERS.all()), Vec::new());
    while let Some(list) = lists.try_next().await? {
        if let Some(pack) = keys::pack_of(&list.key).filter(|_| list.value.keys.iter().any(|own| own == key))
            && let Some(mut members) = Members::if_sound(catalog, pack).await?
        {
            members.names.retain(|name| name.key == key);
            let names = members.yet_to_leave(|found| !matches!(found, Ok(Some(_)))).await?;
            expected.extend(names.into_iter().map(|name| (pack, name)));
        }
    }
    Ok(expected)
}

/// The objects that can be moved out of a pack. Damaged records are passed over, and `status` names them.
pub async fn locate_remaining(catalog: &Catalog, pack: ContentId) -> Result<Vec<Located>> {
    let Some(members) = Members::if_sound(catalog, pack).await? else { return Ok(Vec::new()) };
    let records = members.remaining().filter_map(|record| ready(record.ok()));
    let mut objects = contents::locate_all(catalog, records.collect().await).await?;
    // If the pack has gone meanwhile, they have been looked up again.
    objects.retain(|object| object.value().stored_in() == pack);
    Ok(objects)
}
