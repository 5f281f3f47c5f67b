//! Adds up how much of each pack is still in use, from a walk over the catalog.
//!
//! Nothing is deleted on the strength of these figures, which a change during the walk can put out.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt};
use restripe_codes::Scheme;
use restripe_common::Result;
use restripe_model::{ContentId, Object, is_small, limits};
use restripe_proto::v1;

use super::{Catalog, Stored, keys, members};

/// What an object counts for in filling a pack. Tiny objects and long keys count for more than their bytes, which keeps
/// the list of members to 4,096 keys and 512 KiB.
pub fn weight(object: &Object) -> u64 {
    object.size_bytes.max(1024).max(8 * object.key.len() as u64)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct PackUsage {
    /// The bytes of all the objects that were written into it.
    pub written_bytes: u64,
    /// Those that are in it now.
    pub objects: u64,
    pub object_bytes: u64,
    weight: u64,
}

impl PackUsage {
    pub fn of(written_bytes: u64) -> Self {
        Self { written_bytes, ..Self::default() }
    }

    pub fn add(&mut self, object: &Object) {
        self.objects += 1;
        self.object_bytes += object.size_bytes;
        self.weight += weight(object);
    }

    /// A pack whose list of members is damaged seems to have had nothing written into it, and may hold anything.
    pub fn may_hold_deleted_bytes(&self) -> bool {
        self.written_bytes != self.object_bytes
    }

    fn deleted_bytes(&self) -> u64 {
        self.written_bytes.saturating_sub(self.object_bytes)
    }

    /// Over a third is deleted. So compaction rewrites at most two bytes for each that it frees.
    pub fn is_thin(&self) -> bool {
        3 * self.deleted_bytes() > self.written_bytes
    }

    pub fn is_tiny(&self) -> bool {
        self.weight < limits::FULL_PACK_BYTES / 4
    }

    /// The payload that compaction would free.
    pub fn reclaimable_bytes(&self, code: Scheme) -> u64 {
        if self.is_thin() { self.deleted_bytes() * code.n() as u64 / code.k() as u64 } else { 0 }
    }
}

#[derive(Default)]
pub struct Census {
    pub packs: BTreeMap<ContentId, PackUsage>,
    /// Small objects that are in no pack.
    pub loose_objects: u64,
}

impl Census {
    /// Lists of members sort before objects and shares, and must be noted before them.
    pub fn note_members(&mut self, members: &Stored<v1::PackMembers>) {
        self.packs.extend(keys::pack_of(&members.key).map(|pack| (pack, PackUsage::of(members.value.size_bytes))));
    }

    /// Versions that share their bytes count as if each had been written.
    pub fn note_share(&mut self, share: &Stored<v1::Share>) {
        if let Some(usage) = keys::content_around(&share.key).and_then(|pack| self.packs.get_mut(&pack)) {
            usage.written_bytes += members::further_bytes(&share.value);
        }
    }

    pub fn note_object(&mut self, object: &Object) {
        match object.extent {
            Some(extent) => self.packs.entry(extent.pack).or_default().add(object),
            None => self.loose_objects += u64::from(is_small(object.size_bytes)),
        }
    }
}

pub async fn take(catalog: &Catalog) -> Result<Census> {
    let (mut census, mut lists) = (Census::default(), catalog.scan(keys::MEMBERS.all()));
    while let Some(members) = lists.try_next().await? {
        census.note_members(&members);
    }
    let mut shares = catalog.scan(keys::SHARES.all());
    while let Some(share) = shares.try_next().await? {
        census.note_share(&share);
    }
    let mut objects = catalog.scan(keys::OBJECTS.all()).chain(catalog.scan(keys::VERSIONS.all()));
    while let Some(object) = objects.try_next().await? {
        census.note_object(&object.value);
    }
    Ok(census)
}
