//! Deletes what the catalog says is garbage, and nothing else.
//!
//! Trash is recorded in the same transaction that drops the last reference to it, and ids are never used again. So
//! an entry of trash is true for ever, and a coordinator that was paused, or runs on an old catalog, can act on it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{TryStreamExt, future::join_all};
use restripe_proto::{ContentId, Error, NodeId, RecordId, Result, limits, v1};
use restripe_transfer::{Group, Shard};
use tokio::time::timeout;

use crate::{
    catalog::{Stored, keys},
    cluster::Cluster,
    engine::Transaction,
};

/// How long a caller waits for the space that it freed, before that goes on in the background.
const COURTESY_WAIT: Duration = Duration::from_secs(10);
const DELETE_TIMEOUT: Duration = Duration::from_secs(8);
/// Shards in one request. Unlinking a large file takes a while.
const DELETE_BATCH: usize = 64;
const PAGE_GROUPS: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
pub struct Collected {
    pub shards: u64,
    pub bytes: u64,
    /// On nodes that did not answer.
    pub waiting_shards: u64,
}

impl Cluster {
    fn new_trash_key(&self) -> Vec<u8> {
        keys::trash(RecordId::random(&*self.host))
    }

    /// Commits `change` together with the trash that it leaves. The trash is returned for [`Self::collect_now`].
    pub async fn commit_with_trash(&self, change: Transaction, value: v1::Trash) -> Result<Option<Stored<v1::Trash>>> {
        let key = self.new_trash_key();
        Ok(self.catalog.commit(change.put(&key, &value)).await?.map(|revision| Stored { key, revision, value }))
    }

    /// A failure here only leaves the trash for later.
    pub async fn collect_now(self: &Arc<Self>, trash: Stored<v1::Trash>) {
        let cluster = self.clone();
        let collecting = self.spawn(async move { cluster.collect(trash, &mut Collected::default()).await });
        if let Ok(Ok(Some(Err(error)))) = timeout(COURTESY_WAIT, collecting).await {
            tracing::debug!(%error, "garbage is left for later");
        }
    }

    /// Commits `change`, and deletes what it made garbage.
    pub async fn discard(self: &Arc<Self>, change: Transaction, trash: v1::Trash) -> Result<Option<u64>> {
        let Some(trash) = self.commit_with_trash(change, trash).await? else { return Ok(None) };
        let revision = trash.revision;
        self.collect_now(trash).await;
        Ok(Some(revision))
    }

    /// Turns a write in progress into trash. Its writer can then no longer commit.
    async fn revoke(&self, intent: Stored<v1::Intent>, keep_shards: bool) -> Result<Option<Stored<v1::Trash>>> {
        let change = Transaction::default().if_unchanged(&intent).delete(&intent.key);
        let v1::Intent { upload, shards, .. } = intent.value;
        let content = upload.map(|object| object.content).unwrap_or_default();
        self.commit_with_trash(
            change,
            v1::Trash {
                shards: if keep_shards { Vec::new() } else { shards },
                content,
                keep_shards,
                upload: Vec::new(),
            },
        )
        .await
    }

    /// Gives up a write, unless it has been committed.
    pub async fn abandon(self: &Arc<Self>, intent_key: &[u8]) -> Result<()> {
        while let Some(intent) = self.catalog.get(intent_key).await? {
            if let Some(trash) = self.revoke(intent, false).await? {
                self.collect_now(trash).await;
            }
        }
        Ok(())
    }

    /// Drops every write in progress, and leaves its shards where they are.
    pub async fn forget_intents(&self) -> Result<()> {
        for intent in self.catalog.all::<v1::Intent>(keys::INTENTS).await? {
            self.revoke(intent, true).await?;
        }
        let mut uploads = self.catalog.scan::<v1::Object>(keys::under(keys::UPLOADS));
        while let Some(upload) = uploads.try_next().await? {
            self.revoke_upload(&upload, true).await?;
        }
        Ok(())
    }

    /// Until some node has been heard from, this catalog may be an old copy.
    pub fn is_witnessed(&self) -> bool {
        self.roster.directory().nodes.iter().any(|node| node.up)
    }

    /// Revokes the intents of writers that have gone. Returns how many there were.
    pub async fn expire_intents(&self) -> Result<usize> {
        if !self.is_witnessed() {
            return Ok(0);
        }
        let mut count = 0;
        for intent in self.catalog.all::<v1::Intent>(keys::INTENTS).await? {
            if intent.value.expires_ms < self.host.now_ms() || self.is_predecessor(&intent.value.owner) {
                count += usize::from(self.revoke(intent, false).await?.is_some());
                self.host.reach("gc.after_expiry").await;
            }
        }
        Ok(count)
    }

    pub async fn collect_all(&self) -> Result<Collected> {
        let (mut entries, mut collected) = (self.catalog.scan(keys::under(keys::TRASH)), Collected::default());
        while let Some(trash) = entries.try_next().await? {
            self.collect(trash, &mut collected).await?;
        }
        Ok(collected)
    }

    async fn collect(&self, trash: Stored<v1::Trash>, collected: &mut Collected) -> Result<()> {
        self.host.reach("gc.before_delete").await;
        if !trash.value.upload.is_empty() {
            for part in self.release_parts(ContentId::parse(&trash.value.upload)?, trash.value.keep_shards).await? {
                self.collect_content(&part, collected).await?;
            }
        }
        if !trash.value.content.is_empty() {
            return self.collect_content(&trash, collected).await;
        }
        let waiting = self.delete_shards(Shard::parse_all(&trash.value.shards)?, collected).await?;
        self.host.reach("gc.after_delete").await;
        let change = Transaction::default().if_unchanged(&trash);
        match waiting.len() {
            0 => self.catalog.commit(change.delete(&trash.key)).await.map(drop),
            count if count == trash.value.shards.len() => Ok(()),
            _ => self
                .catalog
                .commit(change.put(&trash.key, &v1::Trash { shards: waiting, ..Default::default() }))
                .await
                .map(drop),
        }
    }

    async fn collect_content(&self, trash: &Stored<v1::Trash>, collected: &mut Collected) -> Result<()> {
        let range = keys::under(&keys::groups(ContentId::parse(&trash.value.content)?));
        loop {
            // A repair may still swap a group, so records go only as they were read, and each page starts afresh.
            let mut page = self.catalog.page::<Group>(range.clone(), PAGE_GROUPS).await?;
            let (read, mut count) = (page.len(), 0);
            page.retain(|group| {
                let has_room = count < limits::MAX_LISTED_SHARDS;
                count += group.value.shards().count();
                has_room
            });
            let shards = page.iter().flat_map(|group| group.value.shards()).filter(|_| !trash.value.keep_shards);
            let waiting = self.delete_shards(shards.copied().collect(), collected).await?;
            self.host.reach("gc.after_delete").await;

            let mut change =
                page.iter().fold(Transaction::default(), |change, group| change.if_unchanged(group).delete(&group.key));
            if !waiting.is_empty() {
                change = change.put(&self.new_trash_key(), &v1::Trash { shards: waiting, ..Default::default() });
            }
            let is_last = read < PAGE_GROUPS && read == page.len();
            if self.catalog.commit(if is_last { change.delete(&trash.key) } else { change }).await?.is_some() && is_last
            {
                return Ok(());
            }
        }
    }

    /// Returns the shards that are still to be deleted.
    async fn delete_shards(&self, shards: Vec<Shard>, collected: &mut Collected) -> Result<Vec<v1::Shard>> {
        let mut by_node: BTreeMap<NodeId, Vec<Shard>> = BTreeMap::new();
        shards.into_iter().for_each(|shard| by_node.entry(shard.node).or_default().push(shard));
        let file = |shard: &Shard| v1::ShardFile { id: shard.id.to_vec(), size_bytes: shard.size_bytes() };
        let calls = by_node.iter().map(|(&node, shards)| self.delete_files(node, shards.iter().map(file).collect()));
        let (answers, mut waiting) = (join_all(calls.collect::<Vec<_>>()).await, Vec::new());
        for ((&node, shards), answer) in by_node.iter().zip(answers) {
            match answer {
                Ok(deleted) => {
                    collected.shards += deleted.len() as u64;
                    collected.bytes += deleted.iter().map(|file| file.size_bytes).sum::<u64>();
                }
                // A node that was drained and removed is not coming back for its garbage.
                Err(_)
                    if self.roster.get(node).is_none()
                        && self.catalog.get::<v1::NodeInfo>(&keys::node(node)).await?.is_none() => {}
                Err(_) => waiting.extend(shards.iter().map(Shard::message)),
            }
        }
        collected.waiting_shards += waiting.len() as u64;
        Ok(waiting)
    }

    /// Returns the files that were there.
    pub async fn delete_files(&self, node: NodeId, files: Vec<v1::ShardFile>) -> Result<Vec<v1::ShardFile>> {
        if !self.roster.is_up(node) {
            return Err(Error::unreachable("the node is down"));
        }
        let (mut client, mut deleted) = (self.peers.node(node)?, Vec::new());
        for batch in files.chunks(DELETE_BATCH) {
            let answer = timeout(DELETE_TIMEOUT, client.delete(v1::ShardFiles { files: batch.to_vec() })).await;
            deleted.extend(answer.map_err(|_| Error::slow("no answer"))??.into_inner().files);
        }
        Ok(deleted)
    }
}
