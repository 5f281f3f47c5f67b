//! Reads from a view of the catalog: the live one, or a snapshot.

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::Result;

use super::{
    engine::{Entry, RawKey, View, only},
    key::{Key, KeyRange, successor},
    record::{self, Stored},
    schema::Record,
};

const PAGE_ENTRIES: usize = 128;

pub async fn entry(view: &dyn View, key: &[u8]) -> Result<Option<Entry>> {
    Ok(view.range(only(key.to_vec()), 1).await?.pop())
}

pub async fn get<T: Record>(view: &dyn View, key: &Key<T>) -> Result<Option<Stored<T>>> {
    entry(view, key).await?.as_ref().map(Stored::parse).transpose()
}

/// What is under each of `keys`. A damaged record is an error in its own place only.
pub async fn get_each<T: Record>(
    view: &dyn View,
    keys: impl IntoIterator<Item = Key<T>>,
) -> Result<Vec<Result<Option<Stored<T>>>>> {
    let keys = Vec::from_iter(keys.into_iter().map(|key| key.to_vec()));
    let entries = if keys.is_empty() { Vec::new() } else { view.entries(keys).await? };
    Ok(entries.iter().map(|entry| entry.as_ref().map(Stored::parse).transpose()).collect())
}

/// Where the page after this one starts. A damaged key may be out of order, and would make a scan skip or loop.
pub fn after_page(page: &[Entry], range: &Range<RawKey>) -> RawKey {
    let mut in_range = page.iter().rev().filter(|entry| range.contains(&entry.key));
    let last = in_range.clone().find(|entry| record::body(&entry.key, &entry.value).is_ok()).or(in_range.next());
    last.map_or(range.end.clone(), |last| successor(&last.key))
}

/// Every entry in `range`, sound or not, a page at a time.
pub fn pages(view: Arc<dyn View>, range: Range<RawKey>) -> BoxStream<'static, Result<Vec<Entry>>> {
    let next = |(view, range): (Arc<dyn View>, Range<RawKey>)| async move {
        let page = if range.is_empty() { Vec::new() } else { view.range(range.clone(), PAGE_ENTRIES).await? };
        let start = if page.len() < PAGE_ENTRIES { range.end.clone() } else { after_page(&page, &range) };
        Ok((!page.is_empty()).then_some((page, (view, start..range.end))))
    };
    stream::try_unfold((view, range), next).boxed()
}

/// Those of `entries` that are not damaged.
pub fn sound<T: Record>(entries: &[Entry]) -> Vec<Stored<T>> {
    entries.iter().filter_map(|entry| Stored::parse(entry).ok()).collect()
}

/// The sound records in `range`.
pub fn records<T: Record>(view: Arc<dyn View>, range: KeyRange<T>) -> BoxStream<'static, Result<Stored<T>>> {
    pages(view, range.raw).map_ok(|page| stream::iter(sound(&page).into_iter().map(Ok))).try_flatten().boxed()
}
