//! Works out, during an audit, how much of the payload on the nodes belongs to each bucket.

use std::collections::BTreeMap;

use restripe_model::{ContentId, Group, Object, bucket_of};

use crate::catalog::Census;

#[derive(Default)]
pub struct Ledger {
    /// What is in no pack.
    own_bytes: BTreeMap<String, u64>,
    pack_bytes: BTreeMap<ContentId, u64>,
    /// The sizes of each bucket's objects in each pack.
    packed: BTreeMap<(ContentId, String), u64>,
}

impl Ledger {
    pub fn note_group(&mut self, content: ContentId, group: &Group) {
        if group.owner.is_pack() {
            *self.pack_bytes.entry(content).or_default() += group.stored_bytes();
        } else if let Some(bucket) = bucket_of(&group.key) {
            *self.own_bytes.entry(bucket.to_owned()).or_default() += group.stored_bytes();
        }
    }

    pub fn note_object(&mut self, object: &Object) {
        if let Some((extent, bucket)) = object.extent.zip(bucket_of(&object.key)) {
            *self.packed.entry((extent.pack, bucket.to_owned())).or_default() += object.size_bytes;
        }
    }

    /// A packed object has its share of its pack. An inline pack has no shards, so its objects count for their own size.
    pub fn by_bucket(mut self, census: &Census) -> BTreeMap<String, u64> {
        for ((pack, bucket), size_bytes) in self.packed {
            let written_bytes = census.packs.get(&pack).map_or(0, |usage| usage.written_bytes).max(size_bytes).max(1);
            let share = |&stored_bytes: &u64| {
                (u128::from(stored_bytes) * u128::from(size_bytes) / u128::from(written_bytes)) as u64
            };
            *self.own_bytes.entry(bucket).or_default() += self.pack_bytes.get(&pack).map_or(size_bytes, share);
        }
        self.own_bytes
    }
}
