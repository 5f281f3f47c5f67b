//! Points the records of objects at a new pack that holds their bytes.
//!
//! That takes several transactions. The first makes the pack, and from then until the last the catalog also has the
//! record `filling/<pack>`. Each rewrites it, so the moves stop if anyone else has touched it, or after a rollback.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use restripe_common::{Error, Platform, Result};
use restripe_model::{ContentId, Extent, Object, Owner, limits};
use restripe_proto::v1;

use crate::{
    catalog::{Catalog, Committed, Located, Record, Transaction, Trash, keys},
    garbage::{Collected, Collector, Scope},
    namespace::Packs,
};

/// An object as it was before its bytes were read, and where they have been written.
pub type Move = (Located, Extent);

/// A pack that has been made: its record, and the revision of its `filling`.
type Opened = (Object, u64);

#[derive(new)]
pub struct Mover {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    collector: Arc<Collector>,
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
        let list = v1::PackMembers {
            keys: moves.iter().map(|(from, _)| from.value().key.clone()).collect(),
            size_bytes: moves.iter().map(|(from, _)| from.value().size_bytes).sum(),
            records_departures: true,
        };
        // Those that have changed since they were read. They never come in, and so count as having left.
        let mut overtaken = BTreeSet::new();
        let (filling, mut opened) = (keys::FILLING.key(id), None::<Opened>);
        loop {
            let (pack, change) = match &opened {
                None => self.packs.prepare((id, Owner::GatheredPack), size_bytes, &list).await?.ok_or_else(stopped)?,
                Some((pack, revision)) => (pack.clone(), Transaction::default().if_as_read(&filling, Some(*revision))),
            };
            let count = fitting_a_transaction(&moves);
            let is_last = count == moves.len();
            let change = if is_last { change.delete(&filling) } else { change.put(&filling, &v1::Filling {}) };
            let (left, coming): (Vec<&Move>, Vec<&Move>) =
                moves[..count].iter().partition(|(from, _)| overtaken.contains(&from.value().key));
            let change = left.iter().fold(change, |change, (from, _)| change.depart(id, &from.value().key));
            let change = coming.iter().fold(change, |change, one| with_move(change, one, &pack));
            let sources = Vec::from_iter(coming.iter().map(|(from, _)| from.value()));
            let (change, trash) = (change.with_departures(&sources), Trash::groups_of(&sources));

            self.platform.failpoint("repack.before_move").await;
            let Some(Committed { revision, trash }) = self.catalog.commit_with_trash(change, trash).await? else {
                if let Some((_, revision)) = opened
                    && self.catalog.revision_of(&filling).await? != Some(revision)
                {
                    return Err(stopped());
                }
                overtaken.extend(self.changed(&moves[..count]).await?);
                continue;
            };
            moved.extend(
                moves.drain(..count).map(|(from, _)| from).filter(|from| !overtaken.contains(&from.value().key)),
            );
            self.platform.failpoint("repack.after_move").await;
            *collected += self.collector.collect_now(trash, &Scope::All).await;
            if is_last {
                return Ok(());
            }
            opened = Some((pack, revision));
        }
    }

    /// The keys of the objects that have been deleted, overwritten, converted or moved since they were read.
    async fn changed(&self, moves: &[Move]) -> Result<Vec<String>> {
        let mut changed = Vec::new();
        for (from, _) in moves {
            for record in from.pack.as_deref().into_iter().chain([&from.object]) {
                if self.catalog.revision_of(&record.key).await? != Some(record.revision) {
                    changed.push(from.value().key.clone());
                }
            }
        }
        Ok(changed)
    }
}

/// How many of the first moves go together. Half of the transaction is kept for the pack's own records.
fn fitting_a_transaction(moves: &[Move]) -> usize {
    let mut size_bytes = 0;
    let fits = |(from, _): &&Move| {
        size_bytes += from.value().to_bytes().len() + 2 * from.object.key.len();
        size_bytes <= Transaction::MAX_BYTES / 2
    };
    moves.iter().take(limits::MAX_PACK_COMMIT).take_while(fits).count()
}

fn stopped() -> Error {
    Error::conflict("the new pack was converted, deleted or given up meanwhile")
}

/// The move expects the old pack as well, or it could undo a conversion of that.
fn with_move(change: Transaction, (from, extent): &Move, pack: &Object) -> Transaction {
    let first_revision = from.value().extent.and_then(|old| old.first_revision).or(Some(from.object.revision));
    let object = Object {
        extent: Some(Extent { first_revision, ..*extent }),
        code: pack.code,
        converting_to: None,
        ..from.value().clone()
    };
    let change = from.pack.as_deref().into_iter().fold(change, Transaction::if_unchanged);
    change.if_unchanged(&from.object).put(&from.object.key, &object)
}
