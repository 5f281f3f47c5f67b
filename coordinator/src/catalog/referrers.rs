//! Looks from a content back to the record that points to it. Only the handling of damage needs to.
//!
//! A content that nothing points to is *stray*. Either its object's record has been lost, or a delete left it behind, as
//! one by a coordinator of an earlier release would. Only an operator can tell which, so it is reported and kept.

use restripe_common::Result;
use restripe_model::{ContentId, Group};

use super::{Catalog, RawKey, Stored, keys};

/// The records that may point to a group's content, in the order in which it passes through them.
pub fn of(content: ContentId, group: &Group) -> [RawKey; 3] {
    let last = match group.owner.is_pack() {
        true => keys::MEMBERS.key(content).to_vec(),
        false => keys::version(&group.key, group.owner.part()).to_vec(),
    };
    [keys::INTENTS.key(content).to_vec(), keys::upload(&group.key, content).to_vec(), last]
}

/// Whether any of these records points to the content. A damaged one is taken to.
pub async fn any_points_to(catalog: &Catalog, content: ContentId, referrers: Vec<RawKey>) -> Result<bool> {
    for key in referrers {
        let Some(entry) = catalog.entry(&key).await? else { continue };
        // A key may have moved on to another version. The other records are there only for this content.
        match keys::OBJECTS.parse(&entry).or_else(|| keys::PARTS.parse(&entry)) {
            Some(Ok(version)) if version.value.stored_in() != content => {}
            _ => return Ok(true),
        }
    }
    Ok(false)
}

/// The first group of a stray content, which says what it was stored as. None if the content is not stray.
pub async fn stray(catalog: &Catalog, content: ContentId) -> Result<Option<Group>> {
    let first = catalog.entries(keys::GROUPS.under(content).raw, 1).await?.pop();
    let Some(Ok(Stored { value: group, .. })) = first.as_ref().map(Stored::<Group>::parse) else { return Ok(None) };
    // In this order, since a delete removes the content's record along with the one that points to it.
    let is_stray = !any_points_to(catalog, content, of(content, &group).into()).await?
        && catalog.entry(&keys::CONTENTS.key(content)).await?.is_some();
    Ok(is_stray.then_some(group))
}
