//! Looks from a content back to the record that points to it. Only the handling of damage needs to.
//!
//! A content that nothing points to is *stray*. Either its object's record has been lost, or a delete left it behind, as
//! one by a coordinator of an earlier release would. Only an operator can tell which, so it is reported and kept.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use restripe_common::Result;
use restripe_model::{ContentId, Group, Owner};

use super::{Catalog, RawKey, Stored, keys, record, versions};

/// The records that may point to a group's content before any version does, in the order in which it passes them.
fn before_a_version(content: ContentId, group: &Group) -> Vec<RawKey> {
    let last = match group.owner {
        Owner::Object => None,
        Owner::Part(part) => Some(keys::part(part).to_vec()),
        _ => Some(keys::MEMBERS.key(content).to_vec()),
    };
    [keys::INTENTS.key(content).to_vec(), keys::upload(&group.key, content).to_vec()].into_iter().chain(last).collect()
}

/// Whether any of these records points to the content. A damaged one is taken to.
async fn any_points_to(catalog: &Catalog, content: ContentId, referrers: Vec<RawKey>) -> Result<bool> {
    for key in referrers {
        let Some(entry) = catalog.entry(&key).await? else { continue };
        // A part may have been sent again. The other records are there only for this content.
        match keys::PARTS.parse(&entry) {
            Some(Ok(part)) if part.value.content != content => {}
            _ => return Ok(true),
        }
    }
    Ok(false)
}

/// Drops those of `contents` that a version of `key` points to, apart from the record `except`. A damaged one is taken
/// to point to all.
pub async fn drop_those_of(
    catalog: &Catalog,
    key: &str,
    except: &[u8],
    contents: &mut BTreeSet<ContentId>,
) -> Result<()> {
    let mut pages = versions::pages_of(catalog, key).await?;
    while !contents.is_empty()
        && let Some(page) = pages.try_next().await?
    {
        for version in page.iter().filter(|entry| entry.key != except).filter_map(record::parse_version) {
            match version {
                Ok(version) => _ = contents.remove(&version.value.stored_in()),
                Err(_) => contents.clear(),
            }
        }
    }
    Ok(())
}

/// The contents that only a damaged record can have named. It cannot be asked, but their groups point back at it.
pub async fn orphans_of(catalog: &Catalog, record: &[u8]) -> Result<BTreeSet<ContentId>> {
    let (mut groups, mut orphans) = (catalog.scan(keys::GROUPS.all()), BTreeSet::new());
    let mut key = keys::version_in(record).map(|(key, _)| key);
    let is_version = key.is_some();
    while let Some(Stored { key: group_key, value: group, .. }) = groups.try_next().await? {
        let content = keys::content_of_group(&group_key)?;
        let (this, others): (Vec<RawKey>, _) =
            before_a_version(content, &group).into_iter().partition(|own| own == record);
        let is_its_own = is_version && group.owner == Owner::Object && key.as_ref() == Some(&group.key);
        if (is_its_own || !this.is_empty())
            && !orphans.contains(&content)
            && !any_points_to(catalog, content, others).await?
        {
            orphans.insert(content);
            key = Some(group.key);
        }
    }
    drop_those_of(catalog, &key.unwrap_or_default(), record, &mut orphans).await.map(|()| orphans)
}

/// The first group of a stray content, which says what it was stored as. None if the content is not stray.
pub async fn stray(catalog: &Catalog, content: ContentId) -> Result<Option<Group>> {
    let first = catalog.entries(keys::GROUPS.under(content).raw, 1).await?.pop();
    let Some(Ok(Stored { value: group, .. })) = first.as_ref().map(Stored::<Group>::parse) else { return Ok(None) };
    if any_points_to(catalog, content, before_a_version(content, &group)).await? {
        return Ok(None);
    }
    let mut strays = BTreeSet::from([content]);
    drop_those_of(catalog, &group.key, &[], &mut strays).await?;
    // In this order, since a delete removes the content's record along with the one that points to it.
    Ok((!strays.is_empty() && catalog.entry(&keys::CONTENTS.key(content)).await?.is_some()).then_some(group))
}
