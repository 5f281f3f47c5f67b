//! Points the records of objects at a new pack that holds their bytes.
//!
//! That takes several transactions. The first makes the pack, and from then until the last the catalog also has the
//! record `filling/<pack>`. Each rewrites it, so the moves stop if anyone else has touched it, or after a rollback.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use restripe_common::{Error, Platform, Result};
use restripe_model::{Content, ContentId, Extent, Object, Owner, VersionName, limits};
use restripe_proto::v1;

use crate::{
    catalog::{Catalog, Located, Record, Transaction, keys, members},
    garbage::Collected,
    namespace::{Applied, Edit, Packs, Turn, Versions},
};

/// An object as it was before its bytes were read, and where they have been written.
pub type Move = (Located, Extent);

/// A pack that has been made: its record, and the revision of its `filling`.
type Opened = (Content, u64);

#[derive(new)]
pub struct Mover {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    versions: Arc<Versions>,
    packs: Arc<Packs>,
}

impl Mover {
    /// Ends the put of a pack. Adds the objects that it has moved to `moved`, even if it then fails.
    pub async fn move_all(
        &self,
        (id, size_bytes): (ContentId, u64),
        mut moves: Vec<Move>,
        moved: &mut Vec<Located>,
        collected: &mut Collected,
    ) -> Result<()> {
        let names = moves.iter().map(|(from, _)| from.value().name());
        let list = members::list(names, moves.iter().map(|(from, _)| from.value().size_bytes).sum());
        // Those that have changed since they were read. They never come in, and so count as having left.
        let mut overtaken = BTreeSet::new();
        let (filling, mut opened) = (keys::FILLING.key(id), None::<Opened>);
        loop {
            let (pack, change) = match &opened {
                None => {
                    let prepared = self.packs.prepare((id, Owner::GatheredPack), size_bytes, &list, None).await?;
                    prepared.map(|(pack, change, _)| (pack, change)).ok_or_else(stopped)?
                }
                Some((pack, revision)) => (pack.clone(), Transaction::default().if_as_read(&filling, Some(*revision))),
            };
            let count = fitting_a_transaction(&moves);
            let is_last = count == moves.len();
            let change = if is_last { change.delete(&filling) } else { change.put(&filling, &v1::Filling {}) };
            let (left, coming): (Vec<&Move>, Vec<&Move>) =
                moves[..count].iter().partition(|(from, _)| overtaken.contains(&from.value().name()));
            let change = left.iter().fold(change, |change, (from, _)| change.depart(id, &from.value().name()));
            let edit = coming.iter().fold(Edit::new(change), |edit, one| with_move(edit, one, &pack));

            self.platform.failpoint("repack.before_move").await;
            let Some(Applied { revision, collected: freed }) = self.versions.commit(edit, Turn::default()).await?
            else {
                if let Some((_, revision)) = opened
                    && self.catalog.revision_of(&filling).await? != Some(revision)
                {
                    return Err(stopped());
                }
                overtaken.extend(self.changed(&moves[..count]).await?);
                continue;
            };
            moved.extend(
                moves.drain(..count).map(|(from, _)| from).filter(|from| !overtaken.contains(&from.value().name())),
            );
            self.platform.failpoint("repack.after_move").await;
            *collected += freed;
            if is_last {
                return Ok(());
            }
            opened = Some((pack, revision));
        }
    }

    /// The objects that have been deleted, overwritten, converted or moved since they were read.
    async fn changed(&self, moves: &[Move]) -> Result<Vec<VersionName>> {
        let mut changed = Vec::new();
        for (from, _) in moves {
            if from.has_changed(&self.catalog).await? {
                changed.push(from.value().name());
            }
        }
        Ok(changed)
    }
}

/// How many of the first moves go together. Half of the transaction is kept for the pack's own records.
fn fitting_a_transaction(moves: &[Move]) -> usize {
    let (mut size_bytes, mut places) = (0, 0);
    let fits = |(from, _): &&Move| {
        size_bytes += from.value().to_bytes().len() + 2 * from.object.key.len();
        // One that shares its bytes also rewrites the list of those who do, which may be long.
        places += if from.value().version.origin.is_some() { limits::MAX_PACK_COMMIT / 3 } else { 1 };
        size_bytes <= Transaction::MAX_BYTES / 2 && places <= limits::MAX_PACK_COMMIT
    };
    moves.iter().take_while(fits).count()
}

fn stopped() -> Error {
    Error::conflict("the new pack was converted, deleted or given up meanwhile")
}

/// The move expects the old content as well, or it could undo a conversion of that.
fn with_move(edit: Edit, (from, extent): &Move, pack: &Content) -> Edit {
    let first_revision = from.value().extent.and_then(|old| old.first_revision).or(Some(from.object.revision));
    let object = Object {
        extent: Some(Extent { first_revision, ..*extent }),
        code: pack.code,
        converting_to: None,
        ..from.value().clone()
    };
    let as_read = from.content.as_deref().into_iter().fold(Transaction::default(), Transaction::if_unchanged);
    edit.and(as_read).rewrite(&from.object, &object)
}
