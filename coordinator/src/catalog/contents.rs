//! Contents, which own all the stored bytes.
//!
//! ```text
//! object/photo   -->  content/c7  owns  group/c7/...
//! object/a, b    -->  content/p   owns  group/p/...     a pack
//! object/c       -->  content/q   owns  inline/q        a pack that has no shards yet
//! ```
//!
//! Groups are needed while their content is being written, which an intent shows, or has a record. So repair, rework
//! and the collector never look at a key. The record goes in the transaction that puts the content in the trash, and
//! `namespace/edit.rs` decides when that is. The record also has the code, so a conversion writes no key's record.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures::{StreamExt, TryStreamExt, future::ready, stream, stream::BoxStream};
use restripe_codes::{Plan, Scheme};
use restripe_common::Result;
use restripe_model::{Content, ContentId, Group, InlinePack, Object, Ranking, Which};

use super::{Catalog, Entry, Stored, Transaction, keys, record, scan, versions};

/// An object with the code that it has now, and the record of the content that it is stored in.
#[derive(Clone, Debug)]
pub struct Located {
    pub object: Stored<Object>,
    /// None if the object is empty, or that record is damaged.
    pub content: Option<Arc<Stored<Content>>>,
}

impl Located {
    pub fn new(mut object: Stored<Object>, content: Option<Arc<Stored<Content>>>) -> Self {
        if let Some(content) = &content {
            (object.value.code, object.value.converting_to) = (content.value.code, content.value.converting_to);
            if content.value.plan.is_rotated() != object.value.plan.is_rotated() {
                object.value.plan = content.value.plan.clone();
            }
        }
        Self { object, content }
    }

    pub fn value(&self) -> &Object {
        &self.object.value
    }

    /// Whether it has been deleted, overwritten, moved or converted since it was read.
    pub async fn has_changed(&self, catalog: &Catalog) -> Result<bool> {
        if let Some(content) = &self.content
            && catalog.revision_of(&content.key).await? != Some(content.revision)
        {
            return Ok(true);
        }
        Ok(catalog.revision_of(&self.object.key).await? != Some(self.object.revision))
    }
}

impl AsRef<Object> for Located {
    fn as_ref(&self) -> &Object {
        self.value()
    }
}

impl Transaction {
    pub fn put_content(self, content: &Content) -> Self {
        self.put(&keys::CONTENTS.key(content.id), content)
    }

    /// To go with the trash that names it.
    pub fn delete_content(self, id: ContentId) -> Self {
        self.delete(&keys::CONTENTS.key(id))
    }
}

/// None if it is damaged or has gone.
async fn sound(catalog: &Catalog, id: ContentId) -> Result<Option<Stored<Content>>> {
    Ok(catalog.entry(&keys::CONTENTS.key(id)).await?.and_then(|entry| Stored::parse(&entry).ok()))
}

pub async fn locate(catalog: &Catalog, key: &str, which: Which) -> Result<Option<Located>> {
    while let Some(object) = versions::find(catalog, key, which).await? {
        if object.value.size_bytes == 0 {
            return Ok(Some(Located::new(object, None)));
        }
        let content = sound(catalog, object.value.stored_in()).await?;
        // A content goes only once no key points to it, so either the key has changed or the record is damaged.
        if content.is_some() || catalog.revision_of(&object.key).await? == Some(object.revision) {
            return Ok(Some(Located::new(object, content.map(Arc::new))));
        }
    }
    Ok(None)
}

/// Looks each content up once. If it has gone, the version is read again. Without versioning, that may be another
/// object by now.
pub async fn locate_all(catalog: &Catalog, objects: Vec<Stored<Object>>) -> Result<Vec<Located>> {
    let with_bytes = objects.iter().filter(|object| object.value.size_bytes > 0);
    let ids = BTreeSet::from_iter(with_bytes.map(|object| object.value.stored_in()));
    let found = catalog.get_each(Vec::from_iter(ids.iter().map(|id| keys::CONTENTS.key(id)))).await?;
    let contents = BTreeMap::from_iter(ids.into_iter().zip(found.into_iter().map(|own| own.ok()?.map(Arc::new))));
    let mut located = Vec::new();
    for object in objects {
        match contents.get(&object.value.stored_in()).cloned() {
            Some(None) => located.extend(locate(catalog, &object.value.key, Which::Id(object.value.version.id)).await?),
            content => located.push(Located::new(object, content.flatten())),
        }
    }
    Ok(located)
}

/// The objects under `prefix` whose records are sound and come after `cursor`: the current ones, and then the others.
pub fn scan_objects<'a>(catalog: &'a Catalog, prefix: &str, cursor: &[u8]) -> BoxStream<'a, Result<Located>> {
    let [current, others] =
        [keys::OBJECTS.under(prefix), keys::versions_under(prefix)].map(|all| all.after(cursor).raw);
    let mut ranking = Ranking::default();
    let pages = catalog.pages(current).chain(catalog.pages(others)).and_then(move |page| {
        let mut objects = scan::sound::<Object>(&page);
        objects.retain(|object| !object.value.version.is_marker);
        objects.iter_mut().for_each(|object| ranking.rank(&mut object.value));
        locate_all(catalog, objects)
    });
    pages.map_ok(|page| stream::iter(page).map(Ok)).try_flatten().boxed()
}

/// Whether a content's groups are needed. A damaged record counts as one that is there.
pub async fn is_alive(catalog: &Catalog, id: ContentId) -> Result<bool> {
    // In the order in which a content passes through them, so that a commit meanwhile cannot hide it.
    Ok(catalog.entry(&keys::INTENTS.key(id)).await?.is_some()
        || catalog.entry(&keys::CONTENTS.key(id)).await?.is_some())
}

/// Whether this is still the record of a group that has been written and is needed.
pub async fn is_current(catalog: &Catalog, group: &Stored<Group>) -> Result<bool> {
    let id = keys::content_of_group(&group.key)?;
    let is_unchanged = async || catalog.revision_of(&group.key).await.map(|now| now == Some(group.revision));
    if !group.value.is_sealed() || !is_unchanged().await? {
        return Ok(false);
    }
    if is_alive(catalog, id).await? {
        return Ok(true);
    }
    // A content's record can also be missing through damage, so only the trash proves a delete. The group is read
    // again because the collector may have removed it, and then the trash, since the first reading.
    let is_deleted = catalog.scan(keys::TRASH.all()).try_any(|trash| ready(trash.value.contents().contains(&id)));
    Ok(!is_deleted.await? && is_unchanged().await?)
}

/// The plan of a group's content. None if that has no sound record.
pub async fn plan_of(catalog: &Catalog, group: &Stored<Group>) -> Result<Option<Plan>> {
    Ok(sound(catalog, keys::content_of_group(&group.key)?).await?.map(|content| content.value.plan))
}

/// The contents that have groups and rightly no record: those that are being written, and those in the trash.
pub async fn passing(catalog: &Catalog) -> Result<BTreeSet<ContentId>> {
    // The intent of a put has its content's id for a name, which is known even if the record is damaged.
    let intents: Vec<Entry> = catalog.pages(keys::INTENTS.all().raw).try_concat().await?;
    let ids = intents.iter().filter_map(|intent| ContentId::parse(&intent.key[keys::INTENTS.prefix.len()..]).ok());
    let mut contents = BTreeSet::from_iter(ids);
    let mut entries = catalog.scan(keys::TRASH.all());
    while let Some(trash) = entries.try_next().await? {
        contents.extend(trash.value.contents());
    }
    Ok(contents)
}

/// Works a content's record out from its groups, or its inline bytes. They tell all but its plan, which `plan` gives
/// for their code.
pub async fn from_groups(catalog: &Catalog, id: ContentId, plan: impl Fn(Scheme) -> Plan) -> Result<Option<Content>> {
    if let (_, Some(InlinePack { data, code })) = catalog.get_replaceable(&keys::INLINE.key(id)).await? {
        return Ok(Some(Content { code, is_pack: true, ..Content::new(id, data.len() as u64, plan(code)) }));
    }
    let mut groups = catalog.scan(keys::GROUPS.under(id));
    let Some(Stored { value: first, .. }) = groups.try_next().await? else { return Ok(None) };
    let (code, is_pack) = (first.scheme, first.owner.is_pack());
    let mut content = Content { code, is_pack, ..Content::new(id, first.end(), plan(code)) };
    while let Some(Stored { value: group, .. }) = groups.try_next().await? {
        content.size_bytes = group.end();
        // A conversion works from the first group to the last.
        if group.scheme != first.scheme {
            (content.code, content.converting_to) = (group.scheme, Some(first.scheme));
        }
    }
    Ok(Some(content))
}

/// Fails if an object's groups do not end where it does, or if it has been deleted since it was read.
pub async fn check_size(catalog: &Catalog, object: &Stored<Object>) -> Result<()> {
    // A packed object's own checksum vouches for its size.
    let Object { content, size_bytes, extent: None, .. } = object.value else { return Ok(()) };
    let last = keys::group(content, size_bytes).to_vec();
    let from_last = catalog.entries(last.clone()..keys::GROUPS.under(content).raw.end, 2).await?;
    match from_last.iter().map(|entry| &entry.key).eq((size_bytes > 0).then_some(&last)) {
        true => Ok(()),
        false => Err(record::damaged(&object.key, format!("its groups do not add up to its {size_bytes} bytes"))),
    }
}

/// Finds objects that lack some of their groups, in a walk over the catalog in the order of its keys.
#[derive(Default)]
pub struct Coverage {
    /// The bytes that each content's groups hold, or its inline record. Both sort before objects.
    lengths: BTreeMap<ContentId, u64>,
}

impl Coverage {
    /// Damaged records are passed over.
    pub fn meet(&mut self, entry: &Entry) -> Result<()> {
        if let Some(Ok(group)) = keys::GROUPS.parse(entry) {
            *self.lengths.entry(keys::content_of_group(&entry.key)?).or_default() += group.value.length();
        } else if let (Some(pack), Some(Ok(inline))) = (keys::pack_of(&entry.key), keys::INLINE.parse(entry)) {
            self.lengths.insert(pack, inline.value.data.len() as u64);
        } else if let Some(Ok(Stored { value: object, .. })) = record::parse_version(entry)
            && self.lengths.get(&object.stored_in()).copied().unwrap_or(0) < object.stored_range().end
        {
            return Err(record::damaged(&entry.key, "the records of some of its groups are missing"));
        }
        Ok(())
    }
}
