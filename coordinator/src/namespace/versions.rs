//! The one place where a key gains, changes or loses its version.
//!
//! A put, a completed upload, a delete, an expiry and a move into another pack all describe their change with
//! [`Edit::set`], which lets go of the bytes that the key pointed to. So none of them can leak those bytes or free them
//! too early, and keeping old versions would be a change to that function alone.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use derive_new::new;
use restripe_common::Result;
use restripe_model::{ContentId, Object};
use tokio::{sync::OwnedMutexGuard, time::timeout};

use crate::{
    catalog::{Catalog, Committed, Disposal, Key, Stored, Transaction, Trash},
    garbage::{Collected, Collector, Scope},
    locks::KeyLocks,
};

/// After this a writer goes ahead without its turn, so that one who is stuck holds up nobody.
const LONGEST_TURN_WAIT: Duration = Duration::from_secs(5);

/// A transaction that changes keys, and the bytes that it lets go of.
#[derive(Default)]
pub struct Edit {
    change: Transaction,
    trash: Vec<Trash>,
    dropped: Vec<ContentId>,
    left_packs: Vec<ContentId>,
}

impl Edit {
    pub fn new(change: Transaction) -> Self {
        Self { change, ..Self::default() }
    }

    pub fn and(self, change: Transaction) -> Self {
        Self { change: self.change.and(change), ..self }
    }

    pub fn with_trash(mut self, trash: Trash) -> Self {
        self.trash.push(trash);
        self
    }

    /// Makes `key` hold `after`, or nothing, provided that it still holds `before`.
    pub fn set(mut self, key: &Key<Object>, before: Option<&Stored<Object>>, after: Option<&Object>) -> Self {
        let mut change = self.change.if_as_read(key, before.map(|before| before.revision));
        change = match after {
            Some(after) => change.put(key, after),
            None => change.delete(key),
        };
        let released =
            before.map(|before| &before.value).filter(|own| Some(own.stored_in()) != after.map(Object::stored_in));
        if let Some(Object { key, content, extent, .. }) = released {
            match extent {
                Some(extent) => {
                    change = change.depart(extent.pack, key);
                    self.left_packs.push(extent.pack);
                }
                None => {
                    change = change.delete_content(*content);
                    self.dropped.push(*content);
                }
            }
        }
        Self { change, ..self }
    }

    /// However many contents are dropped, they take one record, so that each key takes two of a transaction's writes.
    fn all_trash(&self) -> Vec<Trash> {
        let dropped = match self.dropped[..] {
            [] => None,
            [only] => Some(Trash::Content(only, Disposal::DeleteShards)),
            _ => Some(Trash::Contents(self.dropped.clone())),
        };
        self.trash.iter().cloned().chain(dropped).collect()
    }
}

/// While a writer has this, no other on this coordinator reads its keys in order to replace them.
#[derive(Default)]
pub struct Turn(Vec<OwnedMutexGuard<()>>);

/// An edit that has been committed.
pub struct Applied {
    pub revision: u64,
    pub collected: Collected,
}

#[derive(new)]
pub struct Versions {
    catalog: Arc<Catalog>,
    collector: Arc<Collector>,
    #[new(default)]
    locks: KeyLocks,
}

impl Versions {
    /// Of many writers that read one key together, all but one would be rejected, again and again. So they take turns.
    pub async fn take_turn(&self, keys: &[Key<Object>]) -> Turn {
        let mut turn = Turn::default();
        let take = async {
            // In order, so that two writers of several keys cannot wait for each other.
            for key in BTreeSet::from_iter(keys.iter().map(|key| key.to_vec())) {
                turn.0.push(self.locks.lock(&key).await);
            }
        };
        timeout(LONGEST_TURN_WAIT, take).await.ok();
        turn
    }

    /// Commits an edit, and frees the space that it lets go of. None if it was rejected.
    pub async fn commit(&self, edit: Edit, turn: Turn) -> Result<Option<Applied>> {
        let trash = edit.all_trash();
        let committed = self.catalog.commit_with_trash(edit.change, trash).await?;
        drop(turn);
        let Some(Committed { revision, trash }) = committed else { return Ok(None) };
        self.collector.note_departures(edit.left_packs);
        Ok(Some(Applied { revision, collected: self.collector.collect_now(trash, &Scope::All).await }))
    }

    /// Deletes a version if it is still as it was read, and `condition` holds. False if not.
    pub async fn remove(&self, version: &Stored<Object>, condition: Transaction) -> Result<bool> {
        let edit = Edit::new(condition).set(&version.key, Some(version), None);
        Ok(self.commit(edit, Turn::default()).await?.is_some())
    }
}

#[cfg(test)]
mod tests {
    use restripe_model::{Extent, limits};

    use super::*;
    use crate::{catalog::keys, samples};

    fn stored(value: Object) -> Stored<Object> {
        Stored { key: keys::OBJECTS.key(&value.key), revision: 1, value }
    }

    #[test]
    fn bytes_are_let_go_exactly_when_the_key_stops_pointing_to_them() {
        let (own, other) = (samples::object("x", 10), samples::object("x", 20));
        let extent = Some(Extent { pack: ContentId::default(), offset: 0, checksum: 0, first_revision: None });
        let (packed, touched) = (Object { extent, ..own.clone() }, Object { modified_ms: 1, ..own.clone() });
        for (before, after, drops, departs) in [
            (&own, None, true, false),
            (&own, Some(&other), true, false),
            (&own, Some(&packed), true, false),
            (&own, Some(&touched), false, false),
            (&packed, None, false, true),
            (&packed, Some(&other), false, true),
            (&packed, Some(&packed), false, false),
        ] {
            let before = stored(before.clone());
            let edit = Edit::default().set(&before.key, Some(&before), after);
            let writes = |key: &[u8]| edit.change.writes.contains_key(key);
            assert_eq!([writes(&keys::CONTENTS.key(own.content)), !edit.all_trash().is_empty()], [drops; 2]);
            assert_eq!(writes(&keys::departure(ContentId::default(), "x")), departs);
        }
    }

    #[test]
    fn a_full_pack_can_replace_large_objects_in_one_transaction() {
        let replaced = (0..limits::MAX_PACK_COMMIT).map(|index| stored(samples::object(&index.to_string(), 1 << 20)));
        let edit = replaced.fold(Edit::default(), |edit, before| edit.set(&before.key, Some(&before), None));
        // The pack's content, its members, its intent and its filling.
        assert!(edit.change.writes.len() + edit.all_trash().len() + 4 <= Transaction::MAX_OPERATIONS);
        assert_eq!(edit.all_trash()[0].contents().len(), limits::MAX_PACK_COMMIT);
    }
}
