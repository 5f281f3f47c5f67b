//! The one place where a version is written, changed or removed.
//!
//! Puts, completed uploads, deletes, expiry, rewinds and moves into another pack all describe their change as an
//! [`Edit`]. A version can leave only through [`Edit::remove`], which checks its lock and lets go of its bytes. So none
//! of them can get past a lock, leak those bytes, or free them too early. It also keeps the counts of its buckets.

use std::collections::BTreeMap;

use restripe_common::{Result, Safeguard};
use restripe_model::{ContentId, Moment, Object, VersionId, VersionName, limits};
use restripe_proto::v1;

use super::quota::Quota;
use crate::catalog::{
    Catalog, Disposal, Key, RawKey, Stored, Transaction, Trash, engine::Expect, keys, record, usage::Counts,
};

/// A receipt and the trash, which are added last.
const SPARE_OPERATIONS: usize = 2;
const SPARE_BYTES: usize = 16 << 10;

/// What becomes of a version whose bytes others have too.
enum Sharing {
    /// It had them to itself until now.
    Begins,
    Joins,
    Leaves,
}

/// A transaction that changes versions, and the bytes that it lets go of.
#[derive(Default)]
pub struct Edit {
    change: Transaction,
    trash: Vec<Trash>,
    dropped: Vec<ContentId>,
    left_packs: Vec<ContentId>,
    sharers: Vec<(Sharing, Object)>,
    pub(super) usage: Counts,
    /// As they were read, for the buckets that it may add to.
    pub(super) quotas: BTreeMap<String, Quota>,
}

/// An edit that is ready to be committed.
pub struct Settled {
    pub change: Transaction,
    pub trash: Vec<Trash>,
    pub left_packs: Vec<ContentId>,
}

fn origin_of(object: &Object) -> VersionName {
    VersionName { id: object.version.origin.unwrap_or(object.version.id), ..object.name() }
}

impl Edit {
    pub fn new(change: Transaction) -> Self {
        Self::default().and(change)
    }

    pub fn and(mut self, Transaction { expectations, writes }: Transaction) -> Self {
        self.change.writes.extend(writes);
        for expectation in expectations {
            if !self.change.expectations.contains(&expectation) {
                self.change.expectations.push(expectation);
            }
        }
        self
    }

    /// This one, and after it `next`.
    pub fn then(mut self, next: Self) -> Self {
        self.trash.extend(next.trash);
        self.dropped.extend(next.dropped);
        self.left_packs.extend(next.left_packs);
        self.sharers.extend(next.sharers);
        self.usage.extend(&next.usage);
        next.quotas.into_iter().for_each(|(bucket, quota)| _ = self.quotas.entry(bucket).or_insert(quota));
        self.and(next.change)
    }

    /// Whether the two together fit in one transaction. A share takes one write, and its end another.
    pub fn has_room_for(&self, next: &Self) -> bool {
        let (Self { change: own, .. }, Self { change: more, .. }) = (self, next);
        let shares = self.sharers.len() + next.sharers.len();
        let expected = more.expectations.iter().filter(|more| !own.expectations.contains(more)).count();
        let buckets = self.usage.0.len() + next.usage.0.keys().filter(|name| !self.usage.0.contains_key(*name)).count();
        let operations = (own.writes.len() + more.writes.len() + 2 * shares + buckets)
            .max(own.expectations.len() + expected + shares);
        operations + SPARE_OPERATIONS <= Transaction::MAX_OPERATIONS
            && own.size_bytes() + more.size_bytes() + SPARE_BYTES <= Transaction::MAX_BYTES
    }

    pub fn with_trash(mut self, trash: Trash) -> Self {
        self.trash.push(trash);
        self
    }

    /// Fails if it adds more to a bucket than its quota has room for.
    pub(super) fn within(mut self, bucket: &str, quota: Quota) -> Result<Self> {
        quota.admit(bucket, self.usage.bytes_in(bucket))?;
        self.quotas.insert(bucket.to_owned(), quota);
        Ok(self)
    }

    /// Writes a new record. What was there before must have been removed or rewritten by this edit.
    pub fn insert(mut self, key: &Key<Object>, object: &Object) -> Self {
        self.usage.count_object(key, object, 1);
        let is_free = self.change.writes.get(&**key) == Some(&None);
        let change = Transaction::default().put(key, object);
        self.and(if is_free { change } else { change.if_as_read(key, None) })
    }

    /// Changes a version, provided that it is still as it was read. It may move, but stays the same version.
    pub fn rewrite(mut self, before: &Stored<Object>, after: &Object) -> Self {
        let mut after = after.clone();
        assert_eq!((before.value.name(), before.value.content), (after.name(), after.content), "it must be removed");
        if before.value.stored_in() != after.stored_in() {
            (self, after.version.origin) = (self.let_go(&before.value), None);
        }
        let record = keys::record_of(&after);
        self.usage.count_object(&before.key, &before.value, -1);
        self.usage.count_object(&record, &after, 1);
        self.and(Transaction::default().remove(before).put(&record, &after))
    }

    /// Removes a version or a part for good, provided that it is still as it was read. Fails if it is locked.
    pub fn remove(mut self, version: &Stored<Object>, now: Moment, bypass_governance: bool) -> Result<Self> {
        version.value.lock.check_removal(now, bypass_governance)?;
        self.usage.count_object(&version.key, &version.value, -1);
        Ok(self.and(Transaction::default().remove(version)).let_go(&version.value))
    }

    /// Prepares a version to share its bytes. Returns it as this leaves it, for further steps of the same edit.
    pub fn begin_sharing(mut self, source: &Stored<Object>) -> (Self, Stored<Object>) {
        let mut shared = source.clone();
        if source.value.version.origin.is_some() || source.value.size_bytes == 0 {
            return (self.and(Transaction::default().if_unchanged(source)), shared);
        }
        shared.value.version.origin = Some(source.value.version.id);
        self.sharers.push((Sharing::Begins, shared.value.clone()));
        (self.rewrite(source, &shared.value), shared)
    }

    /// Counts a new version among those that have its origin's bytes.
    pub fn join_sharing(mut self, version: &Object) -> Self {
        self.sharers.extend(version.version.origin.map(|_| (Sharing::Joins, version.clone())));
        self
    }

    fn let_go(mut self, version: &Object) -> Self {
        match version.version {
            own if own.is_marker => {}
            own if own.origin.is_some() => self.sharers.push((Sharing::Leaves, version.clone())),
            _ => return self.free(version),
        }
        self
    }

    /// For the last version that has some bytes.
    fn free(mut self, version: &Object) -> Self {
        let change = match version.extent {
            Some(extent) => {
                self.left_packs.push(extent.pack);
                Transaction::default().depart(extent.pack, &origin_of(version))
            }
            None => {
                self.dropped.push(version.content);
                Transaction::default().delete_content(version.content)
            }
        };
        self.and(change)
    }

    /// Reads and updates the shares that it touches, and frees the bytes of those that it empties.
    pub async fn settle(mut self, catalog: &Catalog) -> Result<Settled> {
        let mut shares = BTreeMap::<RawKey, (Option<u64>, Option<v1::Share>)>::new();
        for (sharing, version) in std::mem::take(&mut self.sharers) {
            let key = keys::share(version.stored_in(), &origin_of(&version));
            let (revision, mut share) = match shares.remove(&*key) {
                Some(known) => known,
                None => catalog.get_replaceable(&key).await?,
            };
            self = self.and(Transaction::default().if_as_read(&key, revision));
            if let Sharing::Begins = sharing {
                let VersionName { key, id } = origin_of(&version);
                share =
                    Some(v1::Share { key, origin: id.to_vec(), versions: Vec::new(), size_bytes: version.size_bytes });
            }
            match (&mut share, sharing) {
                (Some(share), sharing) => {
                    count(&mut share.versions, &sharing, version.version.id)?;
                    let is_miscounted =
                        !catalog.platform.has_safeguard(Safeguard::CountShares) && matches!(sharing, Sharing::Leaves);
                    self = match share.versions.is_empty() || is_miscounted {
                        true => self.and(Transaction::default().delete(&key)).free(&version),
                        false => self.and(Transaction::default().put(&key, share)),
                    };
                }
                // Nothing says who else has these bytes, so they are kept.
                (None, Sharing::Leaves) => {}
                // The version may also have changed since it was read, and the transaction is then rejected.
                (None, _) if !self.is_as_read(catalog).await? => {}
                (None, _) => return Err(record::damaged(&key, "it is missing, or fails its checksum")),
            }
            shares.insert(key.to_vec(), (revision, share));
        }
        // However many contents are dropped, they take one record.
        self.trash.extend(match self.dropped[..] {
            [] => None,
            [only] => Some(Trash::Content(only, Disposal::DeleteShards)),
            _ => Some(Trash::Contents(self.dropped)),
        });
        Ok(Settled {
            change: self.change.and(self.usage.writes(catalog)),
            trash: self.trash,
            left_packs: self.left_packs,
        })
    }

    /// False if some record that it expects at a revision has left that for good.
    async fn is_as_read(&self, catalog: &Catalog) -> Result<bool> {
        for (key, expect) in &self.change.expectations {
            if let Expect::At(revision) = *expect
                && catalog.revision_of(key).await? != Some(revision)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn count(versions: &mut Vec<Vec<u8>>, sharing: &Sharing, id: VersionId) -> Result<()> {
    match sharing {
        Sharing::Begins | Sharing::Joins => versions.push(id.to_vec()),
        Sharing::Leaves => versions.retain(|own| *own != id.to_vec()),
    }
    limits::at_most("the number of versions with the same bytes", versions.len(), limits::MAX_SHARERS)
}

#[cfg(test)]
mod tests {
    use restripe_model::{Extent, Lock};

    use super::*;
    use crate::samples;

    fn stored(value: Object) -> Stored<Object> {
        Stored { key: keys::record_of(&value), revision: 1, value }
    }

    fn removal(object: &Object) -> Result<Edit> {
        Edit::default().remove(&stored(object.clone()), Moment::default(), true)
    }

    #[test]
    fn bytes_are_let_go_exactly_when_the_version_stops_pointing_to_them() {
        let own = samples::object("x", 10);
        let extent = Some(Extent { pack: ContentId::default(), offset: 0, checksum: 0, first_revision: None });
        let (packed, mut replaced, mut shared) = (Object { extent, ..own.clone() }, own.clone(), own.clone());
        (replaced.version.replaced_ms, shared.version.origin) = (Some(1), Some(VersionId::default()));
        let rewrite = |before: &Object, after: &Object| Edit::default().rewrite(&stored(before.clone()), after);
        for (edit, drops, departs) in [
            (removal(&own).unwrap(), true, false),
            (removal(&packed).unwrap(), false, true),
            (removal(&shared).unwrap(), false, false),
            (rewrite(&own, &packed), true, false),
            (rewrite(&own, &replaced), false, false),
            (rewrite(&packed, &packed), false, false),
        ] {
            let writes = |key: &[u8]| edit.change.writes.contains_key(key);
            assert_eq!([writes(&keys::CONTENTS.key(own.content)), !edit.dropped.is_empty()], [drops; 2]);
            assert_eq!(writes(&keys::departure(ContentId::default(), &own.name())), departs);
        }
        assert!(removal(&Object { lock: Lock { legal_hold: Some(true), retention: None }, ..own }).is_err());
    }

    #[test]
    fn a_full_pack_can_replace_large_objects_in_one_transaction() {
        // The pack's content, its group, its members and its intent.
        let mut edit = Edit::new((0..4).fold(Transaction::default(), |change, key| change.delete(&[key])));
        for index in 0..=limits::MAX_PACK_COMMIT {
            let object = samples::object(&index.to_string(), 1 << 20);
            let next = removal(&object).unwrap().insert(&keys::record_of(&object), &object);
            assert_eq!(edit.has_room_for(&next), index < limits::MAX_PACK_COMMIT);
            edit = edit.then(next);
        }
    }
}
