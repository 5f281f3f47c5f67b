//! How groups and the records that own them refer to each other.
//!
//! A content is owned by its put's intent, then by its upload if it is being assembled from parts, and at last by its
//! object, part or pack. Each group carries the key, so its possible owners can be looked up without a scan.

use std::collections::BTreeMap;

use restripe_codes::Plan;
use restripe_common::{ErrorKind, Result};
use restripe_model::{ContentId, Group, Object, Upload};

use super::{Catalog, Entry, Intent, Key, Stored, keys, record};

/// The records that may own a group.
pub struct Owners(ContentId, Key<Intent>, Key<Upload>, Key<Object>);

impl Owners {
    pub fn of(content: ContentId, Group { key, owner, .. }: &Group) -> Self {
        Self(content, keys::INTENTS.key(content), keys::upload(key, content), keys::owner(content, key, *owner))
    }

    pub fn keys(&self) -> [&[u8]; 3] {
        [&self.1, &self.2, &self.3]
    }
}

/// Finds objects and packs that lack some of their groups, in a walk over the catalog in the order of its keys.
#[derive(Default)]
pub struct Coverage {
    /// The bytes that each content's groups hold. Groups sort before what owns them.
    lengths: BTreeMap<ContentId, u64>,
}

impl Coverage {
    /// Damaged records are passed over.
    pub fn meet(&mut self, entry: &Entry) -> Result<()> {
        if let Some(Ok(group)) = keys::GROUPS.parse(entry) {
            *self.lengths.entry(keys::content_of_group(&entry.key)?).or_default() += group.value.length();
        } else if let Some(Ok(owner)) = keys::OBJECTS.parse(entry).or_else(|| keys::PACKS.parse(entry))
            && owner.value.extent.is_none()
            && self.lengths.remove(&owner.value.content).unwrap_or(0) < owner.value.size_bytes
        {
            return Err(record::damaged(&entry.key, "the records of some of its groups are missing"));
        }
        Ok(())
    }
}

impl Catalog {
    /// They are read in the order in which a content passes between them, so a commit meanwhile cannot hide it.
    pub async fn any_owns(&self, Owners(content, intent, upload, object): &Owners, except: &[u8]) -> Result<bool> {
        Ok((**intent != *except && self.entry(intent).await?.is_some())
            || (**upload != *except && self.get(upload).await?.is_some())
            || (**object != *except && self.get(object).await?.is_some_and(|found| found.value.holder() == *content)))
    }

    pub async fn is_owned(&self, content: ContentId, group: &Group) -> Result<bool> {
        self.any_owns(&Owners::of(content, group), b"").await
    }

    /// The plan of the object, part or pack that a group belongs to. None if no sound record of one names it.
    pub async fn plan_of(&self, group: &Stored<Group>) -> Result<Option<Plan>> {
        let content = keys::content_of_group(&group.key)?;
        let (_, owner) = self.get_replaceable(&keys::owner(content, &group.value.key, group.value.owner)).await?;
        Ok(owner.filter(|owner| owner.holder() == content).map(|owner| owner.plan))
    }

    /// Whether this is still the record of a group that has been written and is wanted.
    pub async fn is_current(&self, group: &Stored<Group>) -> Result<bool> {
        let is_owned = match self.is_owned(keys::content_of_group(&group.key)?, &group.value).await {
            // While its owner's record is damaged, its shards are kept safe.
            Err(error) if error.kind() == ErrorKind::Damaged => true,
            is_owned => is_owned?,
        };
        Ok(group.value.is_sealed() && is_owned && self.revision_of(&group.key).await? == Some(group.revision))
    }

    /// Fails if an object's groups do not end where it does, or if it has been deleted since it was read.
    pub async fn check_size(&self, object: &Stored<Object>) -> Result<()> {
        // A packed object's own checksum vouches for its size.
        let Object { content, size_bytes, extent: None, .. } = object.value else { return Ok(()) };
        let last = keys::group(content, size_bytes).to_vec();
        let from_last = self.entries(last.clone()..keys::GROUPS.under(content).raw.end, 2).await?;
        match from_last.iter().map(|entry| &entry.key).eq((size_bytes > 0).then_some(&last)) {
            true => Ok(()),
            false => Err(record::damaged(&object.key, format!("its groups do not add up to its {size_bytes} bytes"))),
        }
    }
}
