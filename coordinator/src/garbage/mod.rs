//! Deletes shards that nothing needs any more.
//!
//! A delete, an overwrite or a conversion never removes a file itself. It records *trash* in the same transaction that
//! drops the last reference, and the collector works from that record, so a crash at any point only delays it. When
//! two 4+1 stripes become one 8+2:
//!
//! 1. The swap writes the new group, and a trash record that lists the two old parities.
//! 2. The collector checks that no live record names them ([`screening`]), and has their nodes delete them.
//! 3. It removes the trash record. If one of the nodes is down, that parity stays listed until the node is back.
//!
//! Ids are never used again, so trash stays true. Step 2's check is a second defence, in case it is wrong all the same.

mod deferred;
mod delete;
mod packs;
mod screening;
mod unlisted;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

pub use deferred::MAX_DEFERRED;
pub use delete::Collected;
use derive_new::new;
use futures::{
    FutureExt, StreamExt, TryStreamExt,
    future::{BoxFuture, join_all, ready},
};
use restripe_common::{Result, Safeguard};
use restripe_model::{ContentId, Group, NodeId, Shard, limits};
pub use screening::{Scope, Screener};
use tokio::sync::{Notify, Semaphore};
pub use unlisted::Sweeper;

use self::delete::delete;
use crate::{
    catalog::{Catalog, Disposal, Stored, Transaction, Trash, keys, usage::Counts},
    instance::Instance,
    membership::{Membership, inspect::ShardFile},
};

/// How long a caller waits for the space that it freed, before that goes on in the background.
pub const COURTESY_WAIT: Duration = Duration::from_secs(10);
const PAGE_GROUPS: usize = 32;
const PAGE_PARTS: usize = 40;
/// They share the syncs of the catalog and of the nodes.
const CONCURRENT_ENTRIES: usize = 16;
/// The catalog is walked once for about this many shards of trash, which bounds the memory that they take.
const SHARDS_PER_WALK: usize = 200_000;

#[derive(new)]
pub struct Collector {
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    screener: Screener,
    sweeper: Arc<Sweeper>,
    /// How long a node is down before the trash stops listing its files.
    dead_after: Duration,
    /// Packs that objects have left, and that may be empty now.
    #[new(default)]
    deserted: parking_lot::Mutex<BTreeSet<ContentId>>,
    #[new(value = "Arc::new(Semaphore::new(MAX_DEFERRED))")]
    deferred: Arc<Semaphore>,
    #[new(default)]
    hurry: Arc<Notify>,
    /// Of writes that find no room, one empties the trash and the others wait for it.
    #[new(default)]
    making_room: tokio::sync::Mutex<()>,
}

impl Collector {
    /// Commits `change`, and deletes what it made garbage. False if it was rejected.
    pub async fn discard(self: &Arc<Self>, change: Transaction, trash: Vec<Trash>, scope: &Scope) -> Result<bool> {
        let Some(committed) = self.catalog.commit_with_trash(change, trash).await? else { return Ok(false) };
        self.collect_now(committed.trash, scope).await;
        Ok(true)
    }

    /// Collects trash that this coordinator has just made. A failure here only leaves it for later.
    pub async fn collect_now(self: &Arc<Self>, entries: Vec<Stored<Trash>>, scope: &Scope) -> Collected {
        let start = |trash: Stored<Trash>| {
            let (collector, scope, mut collected) = (self.clone(), scope.clone(), Collected::default());
            let collect = async move { collector.collect(trash, &scope, &mut collected).await.map(|()| collected) };
            tokio::time::timeout(COURTESY_WAIT, self.instance.workers.spawn("garbage", collect))
        };
        let mut all = Collected::default();
        for outcome in join_all(entries.into_iter().map(start)).await.into_iter().flatten().flatten().flatten() {
            match outcome {
                Ok(collected) => all += collected,
                Err(error) => tracing::debug!(%error, "garbage is left for later"),
            }
        }
        all
    }

    /// The same for any amount of trash. It waits only for the first few entries.
    pub async fn collect_many(self: &Arc<Self>, mut entries: Vec<Stored<Trash>>) {
        let (collector, rest) = (self.clone(), entries.split_off(entries.len().min(CONCURRENT_ENTRIES)));
        self.instance.workers.spawn("garbage", async move {
            for page in rest.chunks(CONCURRENT_ENTRIES) {
                collector.collect_together(page.to_vec(), &mut Collected::default()).await.ok();
            }
        });
        self.collect_now(entries, &Scope::All).await;
    }

    /// Collects a content that a reader has held, if it is in the trash.
    pub async fn collect_released(self: &Arc<Self>, content: ContentId) -> Result<()> {
        let trash =
            self.catalog.scan(keys::TRASH.all()).try_filter(|trash| ready(trash.value.contents().contains(&content)));
        self.collect_now(trash.try_collect().await?, &Scope::All).await;
        Ok(())
    }

    /// One entry that fails holds up no other. The first failure is returned at the end.
    pub async fn collect_all(&self, collected: &mut Collected) -> Result<()> {
        let mut pages = self.catalog.scan(keys::TRASH.all()).try_chunks(CONCURRENT_ENTRIES).boxed();
        let (mut batch, mut shard_count, mut outcome) = (Vec::new(), 0, Ok(()));
        while let Some(page) = pages.try_next().await.map_err(|failure| failure.1)? {
            let (lists, others): (Vec<_>, Vec<_>) =
                page.into_iter().partition(|trash| matches!(trash.value, Trash::Shards(_)));
            outcome = outcome.and(self.collect_together(others, collected).await);
            shard_count += lists.iter().map(|trash| trash.value.shards().len()).sum::<usize>();
            batch.extend(lists);
            if shard_count >= SHARDS_PER_WALK {
                outcome = outcome.and(self.collect_shards(std::mem::take(&mut batch), &Scope::All, collected).await);
                shard_count = 0;
            }
        }
        if !batch.is_empty() {
            outcome = outcome.and(self.collect_shards(batch, &Scope::All, collected).await);
        }
        outcome.and(self.sweeper.sweep_returned_nodes(collected).await)
    }

    fn collect_together<'a>(
        &'a self,
        entries: Vec<Stored<Trash>>,
        all: &'a mut Collected,
    ) -> BoxFuture<'a, Result<()>> {
        let collect = move |trash: Stored<Trash>| async move {
            let mut collected = Collected::default();
            (self.collect(trash, &Scope::All, &mut collected).await, collected)
        };
        let add = |outcome: Result<()>, (own, collected)| {
            *all += collected;
            outcome.and(own)
        };
        join_all(Vec::from_iter(entries.into_iter().map(collect)))
            .map(|ended| ended.into_iter().fold(Ok(()), add))
            .boxed()
    }

    async fn collect(&self, trash: Stored<Trash>, scope: &Scope, collected: &mut Collected) -> Result<()> {
        let disposal = match &trash.value {
            Trash::Shards(_) => return self.collect_shards(vec![trash], scope, collected).await,
            Trash::Contents(contents) => {
                let each = Vec::from_iter(contents.iter().map(|&id| Trash::Content(id, Disposal::DeleteShards)));
                let committed = self.catalog.commit_with_trash(Transaction::default().remove(&trash), each).await?;
                return self.collect_together(committed.map_or(Vec::new(), |own| own.trash), collected).await;
            }
            Trash::Content(_, disposal) | Trash::Upload { disposal, .. } => *disposal,
        };
        self.instance.platform.failpoint("gc.before_delete").await;
        if let Trash::Upload { id, .. } = trash.value {
            for part in self.release_parts(id, disposal).await? {
                self.collect_content(&part, disposal, collected).await?;
            }
        }
        self.collect_content(&trash, disposal, collected).await
    }

    /// Turns the parts of an upload that has ended into trash of their own, unless assembly has emptied them.
    async fn release_parts(&self, upload: ContentId, disposal: Disposal) -> Result<Vec<Stored<Trash>>> {
        let mut released = Vec::new();
        // Damaged records are passed over, and stay until they are discarded.
        while let page @ [first, ..] =
            &self.catalog.scan(keys::PARTS.under(upload)).take(PAGE_PARTS).try_collect::<Vec<_>>().await?[..]
        {
            let is_open = self.catalog.entry(&keys::upload(&first.value.key, upload)).await?.is_some();
            if is_open && self.instance.platform.has_safeguard(Safeguard::SpareLive) {
                tracing::error!(%upload, "the trash names an upload that is open. It is spared");
                break;
            }
            let (mut change, mut trash, mut counts) = (Transaction::default(), Vec::new(), Counts::default());
            for part in page {
                counts.count_object(&part.key, &part.value, -1);
                change = change.remove(part).delete_content(part.value.content);
                if self.catalog.holds_any(keys::GROUPS.under(part.value.content)).await? {
                    trash.push(Trash::Content(part.value.content, disposal));
                }
            }
            let change = change.and(counts.writes(&self.catalog));
            released.extend(
                self.catalog.commit_with_trash(change, trash).await?.into_iter().flat_map(|committed| committed.trash),
            );
        }
        Ok(released)
    }

    /// Removes the groups of an entry's content a page at a time, and then the entry. It waits for any reader.
    async fn collect_content(
        &self,
        trash: &Stored<Trash>,
        disposal: Disposal,
        collected: &mut Collected,
    ) -> Result<()> {
        let Some(&content) = trash.value.contents().first() else { return self.shrink(trash, Vec::new()).await };
        if self.catalog.scan(keys::HOLDS.under(content)).try_next().await?.is_some() {
            collected.held_objects += 1;
            return Ok(());
        }
        loop {
            // A repair may still swap a group, so records go only as they were read, and each page starts afresh.
            let page = self.catalog.entries(keys::GROUPS.under(content).raw, PAGE_GROUPS).await?;
            let (mut groups, mut change, mut shard_count) = (Vec::new(), Transaction::default(), 0);
            for entry in &page {
                if shard_count >= limits::MAX_LISTED_SHARDS {
                    break;
                }
                // A damaged record goes too. Its shards are left for `gc --unknown`.
                let sound = Stored::<Group>::parse(entry).ok().map(|group| group.value);
                shard_count += sound.iter().flat_map(Group::shards).count();
                groups.extend(sound);
                change = change.remove_entry(entry);
            }
            let is_last = page.len() < PAGE_GROUPS && page.len() == change.writes.len();

            let Some(garbage) = self.screener.screen_content(content, &groups).await? else {
                tracing::error!(%content, "the trash names a content that is in use. It is spared");
                return self.shrink(trash, Vec::new()).await;
            };
            if groups.first().is_none_or(|group| group.owner.is_pack()) {
                self.forget(content, keys::DEPARTURES.under(content).raw).await?;
            }
            // One is left if a damaged version that it counted has been discarded.
            self.forget(content, keys::SHARES.under(content).raw).await?;
            let left = match disposal {
                Disposal::KeepShards => BTreeSet::new(),
                Disposal::KeepIfNeeded if self.screener.is_anything_small_lost().await? => BTreeSet::new(),
                Disposal::DeleteShards | Disposal::KeepIfNeeded => delete(&self.membership, garbage, collected).await,
            };
            let left = self.keep_waiting(left, collected).await?;
            let waiting = shards_among(groups.iter().flat_map(Group::shards), &left);
            self.instance.platform.failpoint("gc.after_delete").await;

            if is_last {
                change = change.if_present(&trash.key).delete(&trash.key);
                change = change.delete(&keys::PART_LISTS.key(content)).delete(&keys::INLINE.key(content));
            }
            let new_trash = if waiting.is_empty() { Vec::new() } else { vec![Trash::Shards(waiting)] };
            let is_applied = self.catalog.commit_with_trash(change, new_trash).await?.is_some();
            if is_last && (is_applied || self.catalog.entry(&trash.key).await?.is_none()) {
                return Ok(());
            }
        }
    }

    /// Collects entries that list shards.
    async fn collect_shards(
        &self,
        entries: Vec<Stored<Trash>>,
        scope: &Scope,
        collected: &mut Collected,
    ) -> Result<()> {
        self.instance.platform.failpoint("gc.before_delete").await;
        let listed = entries.iter().flat_map(|trash| trash.value.shards()).map(ShardFile::from);
        let (reachable, mut left): (BTreeSet<ShardFile>, _) =
            listed.partition(|file| self.membership.table().is_up(file.node));
        let screened = self.screener.screen(reachable, scope).await?;
        if !screened.named.is_empty() {
            tracing::error!(shards = screened.named.len(), "the trash names shards that are in use. They are spared");
        }
        left.extend(delete(&self.membership, screened.garbage, collected).await);
        left.extend(screened.spared);
        let left = self.keep_waiting(left, collected).await?;
        self.instance.platform.failpoint("gc.after_delete").await;
        for trash in &entries {
            self.shrink(trash, shards_among(trash.value.shards().iter(), &left)).await?;
        }
        Ok(())
    }

    /// Leaves only `left` in an entry. If that is rejected, another collector has been there.
    async fn shrink(&self, trash: &Stored<Trash>, left: Vec<Shard>) -> Result<()> {
        let change = match left.len() {
            0 => Transaction::default().remove(trash),
            count if count == trash.value.shards().len() => return Ok(()),
            _ => Transaction::replacing(&trash.key, Some(trash), &Trash::Shards(left)),
        };
        self.catalog.commit(change).await.map(drop)
    }

    /// Those of `left` that stay in the trash. A dead node's files do not: one small record has it swept if it returns.
    async fn keep_waiting(
        &self,
        mut left: BTreeSet<ShardFile>,
        collected: &mut Collected,
    ) -> Result<BTreeSet<ShardFile>> {
        for node in left.iter().map(|file| file.node).collect::<BTreeSet<NodeId>>() {
            if self.membership.table().is_dead(node, self.dead_after) {
                self.sweeper.order_sweep(node).await?;
                left.retain(|file| file.node != node);
            }
        }
        collected.waiting_shards += left.len() as u64;
        Ok(left)
    }
}

fn shards_among<'a>(shards: impl Iterator<Item = &'a Shard>, files: &BTreeSet<ShardFile>) -> Vec<Shard> {
    shards.filter(|&shard| files.contains(&shard.into())).copied().collect()
}
