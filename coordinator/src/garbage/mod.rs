//! Deletes what the catalog says is garbage.
//!
//! There are two lines of defence. First, trash is recorded in the transaction that drops the last reference to it,
//! and ids are never used again, so an entry of trash stays true. Second, in case it is wrong all the same, nothing
//! reaches a node's Delete without having been checked against the live records: see [`screening`].

mod screening;
mod unlisted;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{TryStreamExt, future::join_all};
use restripe_common::{Error, Result};
use restripe_model::{ContentId, Group, NodeId, RecordId, Shard, limits};
use restripe_proto::v1;
pub use screening::{Scope, ShardFile};
use tokio::time::timeout;

use self::screening::Garbage;
use crate::{
    catalog::{self, Stored, keys},
    cluster::Cluster,
    engine::{Key, Transaction},
};

/// How long a caller waits for the space that it freed, before that goes on in the background.
const COURTESY_WAIT: Duration = Duration::from_secs(10);
const DELETE_TIMEOUT: Duration = Duration::from_secs(8);
/// Shards in one request. Unlinking a large file takes a while.
const DELETE_BATCH: usize = 64;
const PAGE_GROUPS: usize = 32;
/// The catalog is walked once for about this many shards of trash, which bounds the memory that they take.
const SHARDS_PER_WALK: usize = 200_000;
/// When a node counts as dead, if no `--repair-after` says so.
const DEAD_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default)]
pub struct Collected {
    pub shards: u64,
    pub bytes: u64,
    /// On nodes that did not answer, or spared for now.
    pub waiting_shards: u64,
}

fn trash_of(shards: Vec<v1::Shard>) -> v1::Trash {
    v1::Trash { shards, ..Default::default() }
}

impl Cluster {
    pub fn new_trash_key(&self) -> Key {
        keys::trash(RecordId::random(&*self.host))
    }

    /// Commits `change` together with the trash that it leaves. The trash is returned for [`Self::collect_now`].
    pub async fn commit_with_trash(&self, change: Transaction, value: v1::Trash) -> Result<Option<Stored<v1::Trash>>> {
        let key = self.new_trash_key();
        let outcome = self.catalog.commit(change.put(&key, &value)).await?;
        Ok(outcome.revision().map(|revision| Stored { key, revision, value }))
    }

    /// Collects trash that this coordinator has just made. A failure here only leaves it for later.
    pub async fn collect_now(self: &Arc<Self>, trash: Stored<v1::Trash>, scope: Scope) {
        let cluster = self.clone();
        let collecting = self.spawn(async move {
            match trash.value.shards.is_empty() {
                true => cluster.collect_records(trash, &mut Collected::default()).await,
                false => cluster.collect_shards(vec![trash], &scope, &mut Collected::default()).await,
            }
        });
        if let Ok(Ok(Some(Err(error)))) = timeout(COURTESY_WAIT, collecting).await {
            tracing::debug!(%error, "garbage is left for later");
        }
    }

    /// Commits `change`, and deletes what it made garbage. False if it was rejected.
    pub async fn discard(self: &Arc<Self>, change: Transaction, trash: v1::Trash, scope: Scope) -> Result<bool> {
        let Some(trash) = self.commit_with_trash(change, trash).await? else { return Ok(false) };
        self.collect_now(trash, scope).await;
        Ok(true)
    }

    /// One entry that fails holds up no other. The first failure is returned at the end.
    pub async fn collect_all(&self, collected: &mut Collected) -> Result<()> {
        let mut entries = self.catalog.scan::<v1::Trash>(keys::under(keys::TRASH));
        let (mut batch, mut shard_count, mut outcome) = (Vec::new(), 0, Ok(()));
        while let Some(trash) = entries.try_next().await? {
            if trash.value.shards.is_empty() {
                outcome = outcome.and(self.collect_records(trash, collected).await);
                continue;
            }
            shard_count += trash.value.shards.len();
            batch.push(trash);
            if shard_count >= SHARDS_PER_WALK {
                outcome = outcome.and(self.collect_shards(std::mem::take(&mut batch), &Scope::All, collected).await);
                shard_count = 0;
            }
        }
        outcome = outcome.and(self.collect_shards(batch, &Scope::All, collected).await);
        outcome.and(self.sweep_returned_nodes(collected).await)
    }

    /// Collects an entry that names an upload's parts, or a content's groups, or both.
    async fn collect_records(&self, trash: Stored<v1::Trash>, collected: &mut Collected) -> Result<()> {
        self.host.failpoint("gc.before_delete").await;
        if !trash.value.upload.is_empty() {
            for part in self.release_parts(ContentId::parse(&trash.value.upload)?, trash.value.keep_shards).await? {
                self.collect_content(&part, collected).await?;
            }
        }
        match trash.value.content.is_empty() {
            true => self.shrink(&trash, Vec::new()).await,
            false => self.collect_content(&trash, collected).await,
        }
    }

    async fn collect_content(&self, trash: &Stored<v1::Trash>, collected: &mut Collected) -> Result<()> {
        let content = ContentId::parse(&trash.value.content)?;
        loop {
            // A repair may still swap a group, so records go only as they were read, and each page starts afresh.
            let page = self.catalog.entries(keys::under(&keys::groups(content)), PAGE_GROUPS).await?;
            let (mut groups, mut change, mut shard_count) = (Vec::new(), Transaction::default(), 0);
            for entry in &page {
                if shard_count >= limits::MAX_LISTED_SHARDS {
                    break;
                }
                // A damaged record goes too. Its shards are left for `gc --unknown`.
                let sound = catalog::sound::<Group>(std::slice::from_ref(entry)).pop().map(|group| group.value);
                shard_count += sound.iter().flat_map(Group::shards).count();
                groups.extend(sound);
                change = change.if_at(&entry.key, entry.revision).delete(&entry.key);
            }
            let is_last = page.len() < PAGE_GROUPS && page.len() == change.writes.len();

            let Some(garbage) = self.screen_content(content, &groups).await? else {
                tracing::error!(%content, "the trash names an object that is in use. It is spared");
                return self.shrink(trash, Vec::new()).await;
            };
            if !trash.value.keep_shards {
                let mut left = self.delete_garbage(garbage, collected).await;
                self.give_up_on_dead_nodes(&mut left).await?;
                collected.waiting_shards += left.len() as u64;
                let waiting = groups.iter().flat_map(Group::shards).filter(|&shard| left.contains(&shard.into()));
                if !left.is_empty() {
                    change = change.put(&self.new_trash_key(), &trash_of(waiting.map(Shard::message).collect()));
                }
            }
            self.host.failpoint("gc.after_delete").await;

            if is_last {
                change = change.if_present(&trash.key).delete(&trash.key);
            }
            let is_applied = self.catalog.commit(change).await?.is_applied();
            if is_last && (is_applied || self.catalog.entry(&trash.key).await?.is_none()) {
                return Ok(());
            }
        }
    }

    /// Collects entries that list shards.
    async fn collect_shards(
        &self,
        entries: Vec<Stored<v1::Trash>>,
        scope: &Scope,
        collected: &mut Collected,
    ) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        self.host.failpoint("gc.before_delete").await;
        let listed = entries.iter().flat_map(|trash| &trash.value.shards).filter_map(ShardFile::parse);
        let (reachable, mut left): (BTreeSet<ShardFile>, _) = listed.partition(|file| self.roster.is_up(file.node));
        let screened = self.screen(reachable, scope).await?;
        if !screened.named.is_empty() {
            tracing::error!(shards = screened.named.len(), "the trash names shards that are in use. They are spared");
        }
        left.extend(self.delete_garbage(screened.garbage, collected).await);
        left.extend(screened.spared);
        self.give_up_on_dead_nodes(&mut left).await?;
        collected.waiting_shards += left.len() as u64;
        self.host.failpoint("gc.after_delete").await;

        let is_left = |shard: &&v1::Shard| ShardFile::parse(shard).is_some_and(|file| left.contains(&file));
        for trash in &entries {
            self.shrink(trash, trash.value.shards.iter().filter(is_left).cloned().collect()).await?;
        }
        Ok(())
    }

    /// Leaves only `left` in an entry. If that is rejected, another collector has been there.
    async fn shrink(&self, trash: &Stored<v1::Trash>, left: Vec<v1::Shard>) -> Result<()> {
        let change = Transaction::default().if_unchanged(trash);
        match left.len() {
            0 => self.catalog.commit(change.delete(&trash.key)).await.map(drop),
            count if count == trash.value.shards.len() => Ok(()),
            _ => self.catalog.commit(change.put(&trash.key, &trash_of(left))).await.map(drop),
        }
    }

    /// Takes the files of dead nodes out of `left`. One small record for each node stands for them from then on.
    async fn give_up_on_dead_nodes(&self, left: &mut BTreeSet<ShardFile>) -> Result<()> {
        let long = self.config.repair_after.unwrap_or(DEAD_AFTER);
        for node in left.iter().map(|file| file.node).collect::<BTreeSet<NodeId>>() {
            if self.roster.is_dead(node, long) {
                self.order_sweep(node).await?;
                left.retain(|file| file.node != node);
            }
        }
        Ok(())
    }

    /// The one way to a node's Delete. Returns the files that are still there.
    async fn delete_garbage(&self, garbage: Garbage, collected: &mut Collected) -> BTreeSet<ShardFile> {
        let (epoch, mut by_node) = (garbage.epoch(), BTreeMap::<NodeId, Vec<ShardFile>>::new());
        garbage.into_files().into_iter().for_each(|file| by_node.entry(file.node).or_default().push(file));
        let calls: Vec<_> = by_node.iter().map(|(&node, files)| self.delete_on(node, files, epoch)).collect();
        let mut left = BTreeSet::new();
        for (files, answer) in by_node.values().zip(join_all(calls).await) {
            match answer {
                Ok(deleted) => {
                    collected.shards += deleted.len() as u64;
                    collected.bytes += deleted.iter().map(|file| file.size_bytes).sum::<u64>();
                }
                Err(_) => left.extend(files),
            }
        }
        left
    }

    /// Returns the files that were there.
    async fn delete_on(&self, node: NodeId, files: &[ShardFile], epoch: u64) -> Result<Vec<v1::ShardFile>> {
        if !self.roster.is_up(node) {
            return Err(Error::unreachable("the node is down"));
        }
        let (mut client, mut deleted) = (self.peers.node(node)?, Vec::new());
        for batch in files.chunks(DELETE_BATCH) {
            let request = v1::ShardFiles { files: batch.iter().map(ShardFile::message).collect(), epoch: Some(epoch) };
            let answer = timeout(DELETE_TIMEOUT, client.delete(request)).await;
            deleted.extend(answer.map_err(|_| Error::slow("no answer"))??.into_inner().files);
        }
        Ok(deleted)
    }
}
