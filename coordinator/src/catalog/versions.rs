//! Where the versions of a key are filed, and how they are found.
//!
//! ```text
//! object/a           the current object. A listing of keys reads only these, however long their histories are
//! version/a@latest   in its place after a delete: the marker
//! version/a@07       the others, from the newest
//! version/a@03
//! ```
//!
//! So a version's record moves when it is replaced, and again if what replaced it is removed. Whatever looks in more
//! than one place reads a snapshot, or it could miss a record that is on its way.

use std::{cmp::Reverse, future::ready, ops::Range};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::Result;
use restripe_model::{ContentId, Object, VersionId, VersionName, Which};

use super::{
    Catalog, Entry, RawKey, Stored,
    engine::{View, only},
    keys, scan,
};

const PAGE_VERSIONS: usize = 128;

/// A damaged record is an error.
pub type Found = Result<Option<Stored<Object>>>;

/// The ranges of the catalog that hold a key's versions.
pub fn ranges_of(key: &str) -> [Range<RawKey>; 3] {
    [only(keys::OBJECTS.key(key).to_vec()), only(keys::marker(key).to_vec()), keys::noncurrent_of(key).raw]
}

pub async fn find(catalog: &Catalog, key: &str, which: Which) -> Found {
    let current = catalog.get(&keys::OBJECTS.key(key)).await;
    if which == Which::Current || matches!(&current, Ok(Some(own)) if which.is(&own.value.version)) {
        return current;
    }
    let view = catalog.snapshot().await?;
    let latest = match scan::get(&*view, &keys::OBJECTS.key(key)).await {
        Ok(None) => scan::get(&*view, &keys::marker(key)).await,
        current => current,
    };
    let id = match (which, &latest) {
        (_, Ok(Some(own))) if which.is(&own.value.version) => return latest,
        (Which::Id(id), _) => id,
        (Which::Null, Ok(own)) => own.as_ref().map(|own| own.value.version.null_id).unwrap_or_default(),
        _ => return latest,
    };
    // A latest version that is damaged may be the one.
    scan::get(&*view, &keys::noncurrent(key, id)).await?.map_or(latest.map(|_| None), |own| Ok(Some(own)))
}

/// The same for many that are no markers, in a snapshot.
pub async fn find_each(view: &dyn View, names: &[VersionName]) -> Result<Vec<Found>> {
    let mut all = scan::get_each(view, Vec::from_iter(names.iter().map(|name| keys::OBJECTS.key(&name.key)))).await?;
    let is_found = |index: usize| matches!(&all[index], Ok(Some(own)) if own.value.version.id == names[index].id);
    let others = Vec::from_iter((0..names.len()).filter(|&index| !is_found(index)));
    let records = Vec::from_iter(others.iter().map(|&index| keys::noncurrent(&names[index].key, names[index].id)));
    for (index, noncurrent) in others.into_iter().zip(scan::get_each(view, records).await?) {
        if all[index].is_ok() || !matches!(noncurrent, Ok(None)) {
            all[index] = noncurrent;
        }
    }
    Ok(all)
}

/// Every record of a key's versions, as they were at one moment.
pub async fn pages_of(catalog: &Catalog, key: &str) -> Result<BoxStream<'static, Result<Vec<Entry>>>> {
    let view = catalog.snapshot().await?;
    Ok(stream::iter(ranges_of(key).map(|range| scan::pages(view.clone(), range))).flatten().boxed())
}

/// The sound versions of `key` whose bytes are in `content`. This walks its whole history.
pub async fn holding(catalog: &Catalog, key: &str, content: ContentId) -> Result<Vec<Object>> {
    let all = pages_of(catalog, key).await?;
    let all = all.map_ok(|page| stream::iter(scan::sound::<Object>(&page)).map(|own| Ok(own.value))).try_flatten();
    all.try_filter(|own| ready(own.stored_in() == content)).try_collect().await
}

/// Whether a key has older versions and no latest, which only the loss of a record can bring about.
pub async fn lacks_latest(catalog: &Catalog, key: &str) -> Result<bool> {
    let view = catalog.snapshot().await?;
    let [current, marker, older] = ranges_of(key);
    Ok(view.range(current, 1).await?.is_empty()
        && view.range(marker, 1).await?.is_empty()
        && !view.range(older, 1).await?.is_empty())
}

/// A place in the order of all versions: after this one of this key. With the default id, that is after the whole key.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub Vec<u8>, pub Reverse<VersionId>);

impl Cursor {
    pub fn after(object: &Object) -> Self {
        Self(object.key.clone().into(), Reverse(object.version.id))
    }

    pub fn after_key(key: impl Into<Vec<u8>>) -> Self {
        Self(key.into(), Reverse::default())
    }
}

async fn first_sound(view: &dyn View, mut range: Range<RawKey>, limit: usize) -> Result<Vec<Stored<Object>>> {
    let mut found = Vec::new();
    while found.len() < limit && !range.is_empty() {
        let page = view.range(range.clone(), limit).await?;
        range.start = if page.len() < limit { range.end.clone() } else { scan::after_page(&page, &range) };
        found.extend(scan::sound(&page));
    }
    Ok(found)
}

/// The next versions and markers under `prefix`, by key and then from the newest. Damaged records are passed over.
pub async fn page(catalog: &Catalog, prefix: &str, after: &Cursor, limit: usize) -> Result<Vec<Stored<Object>>> {
    let (view, Cursor(key, Reverse(id))) = (catalog.snapshot().await?, after);
    // An older version of the cursor's own key may have become its latest.
    let mut current = keys::OBJECTS.under(prefix).raw;
    current.start = current.start.max(keys::OBJECTS.key(key).to_vec());
    let mut all = first_sound(&*view, current, limit + 1).await?;
    all.extend(first_sound(&*view, only(keys::marker(key).to_vec()), 2).await?);
    all.extend(first_sound(&*view, keys::versions_under(prefix).after(&keys::noncurrent(key, *id)).raw, limit).await?);
    all.retain(|own| own.value.key.starts_with(prefix) && Cursor::after(&own.value) > *after);
    all.sort_by_cached_key(|own| Cursor::after(&own.value));
    all.truncate(limit);
    Ok(all)
}

/// Each key under `prefix` that comes after `cursor`, and has a sound version or marker.
pub fn scan_keys<'a>(catalog: &'a Catalog, prefix: &'a str, cursor: Cursor) -> BoxStream<'a, Result<String>> {
    let next = async move |cursor: Cursor| {
        let mut keys =
            Vec::from_iter(page(catalog, prefix, &cursor, PAGE_VERSIONS).await?.into_iter().map(|own| own.value.key));
        keys.dedup();
        let cursor = keys.last().cloned().map(Cursor::after_key);
        Result::<_>::Ok(cursor.map(|cursor| (stream::iter(keys).map(Ok), cursor)))
    };
    stream::try_unfold(cursor, next).try_flatten().boxed()
}
