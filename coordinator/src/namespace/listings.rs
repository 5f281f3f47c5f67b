//! Lists objects, keys and versions.

use std::{cmp::Reverse, sync::Arc};

use derive_new::new;
use restripe_common::Result;
use restripe_model::{ListEntry, Object, VersionId, Which, limits};
use restripe_proto::v1;

use crate::catalog::{
    Catalog, Located, contents, key, keys, scan,
    versions::{self, Cursor},
};

const PAGE_OBJECTS: usize = 1000;
const PAGE_ROLLED_UP: usize = 32;

/// A listing that is being made.
struct Page {
    asked: v1::ListRequest,
    limit: usize,
    entries: Vec<ListEntry>,
}

impl Page {
    fn new(asked: v1::ListRequest) -> Result<Self> {
        [&asked.prefix, &asked.after, &asked.delimiter].into_iter().try_for_each(|text| limits::check_prefix(text))?;
        let limit = if asked.limit == 0 { PAGE_OBJECTS } else { PAGE_OBJECTS.min(asked.limit as usize) };
        Ok(Self { asked, limit, entries: Vec::new() })
    }

    /// How many records to read next, if any. Most of many could fall under one rolled-up entry.
    fn wanted(&self) -> Option<usize> {
        let count = if self.asked.delimiter.is_empty() { self.limit } else { self.limit.min(PAGE_ROLLED_UP) };
        (self.entries.len() < self.limit).then_some(count)
    }

    /// Returns the prefix that the object was rolled up into, if it was. All else under that is to be passed over.
    fn add(&mut self, mut object: Object) -> Option<String> {
        let v1::ListRequest { prefix, after, delimiter, attribute_prefix, .. } = &self.asked;
        let cut = object.key[prefix.len()..].find(delimiter).filter(|_| !delimiter.is_empty());
        let common = cut.map(|cut| object.key[..prefix.len() + cut + delimiter.len()].to_owned());
        object.attributes.retain(|name, _| attribute_prefix.as_ref().is_some_and(|kept| name.starts_with(kept)));
        self.entries.extend(match &common {
            Some(common) => (common > after).then(|| ListEntry::Prefix(common.clone())),
            None => Some(ListEntry::Object(object.into())),
        });
        self.entries.truncate(self.limit);
        common
    }
}

#[derive(new)]
pub struct Listings {
    catalog: Arc<Catalog>,
}

impl Listings {
    pub async fn objects(&self, request: v1::ListRequest) -> Result<Vec<ListEntry>> {
        let mut range = keys::OBJECTS.under(&request.prefix).after(&keys::OBJECTS.key(&request.after)).raw;
        let mut page = Page::new(request)?;
        while let Some(count) = page.wanted()
            && let entries @ [_, ..] = &self.catalog.entries(range.clone(), count).await?[..]
        {
            let next = scan::after_page(entries, &range);
            for Located { object, .. } in contents::locate_all(&self.catalog, scan::sound(entries)).await? {
                let own = keys::OBJECTS.key(&object.value.key);
                if *own >= *range.start {
                    let common = page.add(object.value);
                    range.start = common.map_or(key::successor(&own), |common| keys::OBJECTS.under(common).raw.end);
                }
            }
            range.start = range.start.max(next);
        }
        Ok(page.entries)
    }

    pub async fn versions(&self, request: v1::ListRequest, after: Which) -> Result<Vec<ListEntry>> {
        let mut page = Page::new(request)?;
        // It may have been removed since it was listed, so only its id counts.
        let id = match after {
            Which::Id(id) => id,
            Which::Null => {
                let latest = versions::find(&self.catalog, &page.asked.after, Which::Latest).await?;
                latest.map(|latest| latest.value.version.null_id).unwrap_or_default()
            }
            Which::Current | Which::Latest => VersionId::default(),
        };
        let mut cursor = Cursor(page.asked.after.clone().into(), Reverse(id));
        while let Some(count) = page.wanted()
            && let found = versions::page(&self.catalog, &page.asked.prefix, &cursor, count).await?
            && let Some(next) = found.last().map(|last| Cursor::after(&last.value))
        {
            for Located { object, .. } in contents::locate_all(&self.catalog, found).await? {
                if let own = Cursor::after(&object.value)
                    && own > cursor
                {
                    // No text has the byte 0xff.
                    let common = page.add(object.value).map(|common| [common.as_bytes(), &[0xff]].concat());
                    cursor = common.map_or(own, Cursor::after_key);
                }
            }
            cursor = cursor.max(next);
        }
        Ok(page.entries)
    }

    /// A page of keys, whether their records are sound or not.
    pub async fn keys(&self, v1::ListKeysRequest { prefix, cursor }: v1::ListKeysRequest) -> Result<v1::Keys> {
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
}
