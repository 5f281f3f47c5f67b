//! A pack becomes garbage when its last object has left it.
//!
//! A delete does not stop to find that out. It only notes the pack, which is looked at within a second. After a crash
//! the note is lost, and compaction finds the empty pack instead.

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use restripe_common::{Error, ErrorKind, Result, Safeguard};
use restripe_model::{Content, ContentId};
use tokio::sync::OnceCell;

use super::{Collected, Collector, Scope};
use crate::catalog::{Disposal, Members, RawKey, Transaction, Trash, keys};

/// They share the syncs of the catalog and of the nodes.
const CONCURRENT_RETIREMENTS: usize = 16;

impl Collector {
    /// Has packs that objects have left looked at soon.
    pub fn note_departures(&self, packs: Vec<ContentId>) {
        self.deserted.lock().extend(packs);
    }

    pub async fn retire_deserted_packs(self: &Arc<Self>) -> Result<()> {
        let deserted = std::mem::take(&mut *self.deserted.lock());
        self.retire_empty(deserted).await.map(drop)
    }

    /// Deletes those of `packs` that are empty.
    pub async fn retire_empty(self: &Arc<Self>, packs: impl IntoIterator<Item = ContentId>) -> Result<Collected> {
        let has_damage = OnceCell::new();
        let retirements = Vec::from_iter(packs.into_iter().map(|pack| self.retire(pack, &has_damage)));
        let (mut retirements, mut all) =
            (stream::iter(retirements).buffered(CONCURRENT_RETIREMENTS), Collected::default());
        while let Some(collected) = retirements.try_next().await? {
            all += collected;
        }
        Ok(all)
    }

    /// Deletes a pack, unless an object is in it, or a record that is damaged or missing leaves that in doubt.
    pub async fn retire_if_empty(self: &Arc<Self>, id: ContentId) -> Result<Collected> {
        self.retire(id, &OnceCell::new()).await
    }

    /// `has_damage` lets the packs that need a walk over the whole catalog share one.
    async fn retire(self: &Arc<Self>, id: ContentId, has_damage: &OnceCell<bool>) -> Result<Collected> {
        let (filling_key, nothing) = (keys::FILLING.key(id), Ok(Collected::default()));
        // Compaction may still be moving objects in. Each move rewrites this record, so it is read before the look at
        // the members, and the change below is rejected if one has arrived since.
        let filling = self.catalog.revision_of(&filling_key).await?;
        if !self.is_surely_empty(id, has_damage).await? {
            return nothing;
        }
        let (Some(mut revision), Some(pack @ Content { is_pack: true, .. })) =
            self.catalog.get_replaceable(&keys::CONTENTS.key(id)).await?
        else {
            return nothing;
        };
        let key = keys::CONTENTS.key(id);
        if !self.catalog.engine().is_exclusive() {
            // If etcd is restored to before these objects were deleted, they need this pack again. So rewrite the pack's
            // record, look once more, and delete only if that write is still there.
            let touch = Transaction::default().if_as_read(&key, Some(revision)).put(&key, &pack);
            match self.catalog.commit(touch).await?.revision() {
                Some(touched) if self.is_surely_empty(id, has_damage).await? => revision = touched,
                _ => return nothing,
            }
        }
        let change = Transaction::default().if_as_read(&key, Some(revision)).if_as_read(&filling_key, filling);
        let disposal = if filling.is_some() { Disposal::KeepIfNeeded } else { Disposal::DeleteShards };
        self.instance.platform.failpoint("pack.before_retire").await;
        let committed =
            self.catalog.commit_with_trash(change.delete_pack(id), vec![Trash::Content(id, disposal)]).await?;
        Ok(self.collect_now(committed.map_or(Vec::new(), |committed| committed.trash), &Scope::All).await)
    }

    async fn is_surely_empty(&self, pack: ContentId, has_damage: &OnceCell<bool>) -> Result<bool> {
        let is_empty = async {
            let Some(members) = Members::of(&self.catalog, pack).await? else { return Ok(true) };
            if members.remaining().try_next().await?.is_some() {
                return Ok(false);
            }
            match members.missing().await? {
                _ if !self.instance.platform.has_safeguard(Safeguard::ProveDepartures) => Ok(true),
                Some(missing) => Ok(missing.is_empty()),
                // This pack has no record of who has left. A member whose key was damaged would look as if it had, so the
                // pack is kept while any record is damaged.
                None => {
                    let walk = async || self.catalog.damaged_entries().try_next().await.map(|first| first.is_some());
                    has_damage.get_or_try_init(walk).await.map(|has_damage| !has_damage)
                }
            }
        };
        is_empty.await.or_else(|error: Error| if error.kind() == ErrorKind::Damaged { Ok(false) } else { Err(error) })
    }

    /// Removes the departures or the shares of a content that has gone.
    pub(super) async fn forget(&self, content: ContentId, records: Range<RawKey>) -> Result<()> {
        let mut pages = self.catalog.pages(records);
        while let Some(page) = pages.try_next().await? {
            for batch in page.chunks(Transaction::MAX_OPERATIONS) {
                let change = Transaction::default().if_as_read(&keys::CONTENTS.key(content), None);
                _ = self.catalog.commit(batch.iter().fold(change, |change, entry| change.delete(&entry.key))).await?;
            }
        }
        Ok(())
    }
}
