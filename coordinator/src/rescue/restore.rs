//! `restripe catalog restore`: fills the catalog from a backup.

use std::time::Duration;

use futures::{Stream, TryStreamExt};
use restripe_common::{Error, Result};
use restripe_model::{
    copies::{BackupReader, old_backup::Record},
    limits,
};
use restripe_proto::v1;
use restripe_replication::Position;

use super::{Rescue, recover::of_another_cluster};
use crate::{
    backup::check_kind,
    catalog::{ClusterRecord, Entry, Loader, Stored, keys, loader, record},
};

/// A restore that has got past its first record.
struct Begun<'a> {
    loader: Loader<'a>,
    restored: ClusterRecord,
    /// None if the catalog held nothing. Otherwise, where on the nodes it is.
    saved: Option<Vec<Position>>,
    objects: u64,
}

fn in_use() -> Error {
    Error::refused(
        "this catalog holds objects or settings, which would be lost. Use a coordinator with an empty one, or pass \
         --force, which first saves this one on the nodes",
    )
}

impl Rescue {
    /// Until the last record is in, the cluster admits no node.
    pub async fn restore(&self, chunks: impl Stream<Item = Result<v1::Chunk>>) -> Result<v1::RestoreResponse> {
        let _turn = self.turn.lock().await;
        let (mut chunks, mut reader, mut begun, mut is_forced) =
            (std::pin::pin!(chunks), BackupReader::default(), None, false);
        while let Some(chunk) = chunks.try_next().await? {
            is_forced |= chunk.force;
            for Record { key, value } in reader.feed(&chunk.data)? {
                let entry = Entry { key, value, revision: 0 };
                match &mut begun {
                    None => begun = Some(self.begin_restore(Stored::parse(&entry)?.value, is_forced).await?),
                    Some(begun) => begun.add(entry).await?,
                }
            }
        }
        reader.finish()?;
        let Begun { mut loader, restored, saved, objects } =
            begun.ok_or_else(|| Error::invalid("the backup is empty"))?;
        loader.flush().await?;

        // On a spare machine, only the backup says where the nodes are.
        let mut search = self.search(restored.id, true).await?;
        if let Err(error) = self.refuse_a_rival(&search).await {
            if saved.is_none() {
                loader.clear().await?;
                loader.abandon().await?;
            }
            return Err(error);
        }
        let mut kept = saved.unwrap_or_default();
        let highest = kept.iter().map(|saved| saved.epoch).fold(restored.history.highest_epoch(), u64::max);
        let (epoch, _) = self.fence(&mut search, highest).await;
        // Writes that look unfinished in the backup may have been committed since.
        self.intents.forget_all().await?;
        kept.extend(search.positions());
        self.finish(loader, restored, epoch, kept).await?;
        // Nodes that have joined or moved since the backup hold shards that the next repair has to find.
        tokio::time::sleep(limits::REGISTRATION_INTERVAL + Duration::from_secs(1)).await;
        Ok(v1::RestoreResponse { objects, lacking_epochs: self.catalog.history().lacks.into_keys().collect() })
    }

    async fn begin_restore(&self, restored: ClusterRecord, is_forced: bool) -> Result<Begun<'_>> {
        let before = self.catalog.refresh().await?;
        if loader::holds_anything(&self.catalog, &before.value).await? {
            self.check_replaceable(&before.value, &restored, is_forced)?;
        }
        let is_own = before.value.id == restored.id;
        let mut search = self.search(restored.id, is_own).await?;
        self.refuse_a_rival(&search).await?;
        let mut loader = Loader::begin(&self.catalog, &self.catalog.refresh().await?).await?;
        // A put may have begun since the catalog was seen to be empty.
        let saving = async {
            if !loader::holds_anything(&self.catalog, loader.replaced()).await? {
                return Ok(None);
            }
            self.check_replaceable(loader.replaced(), &restored, is_forced)?;
            let found = search.examine().await;
            self.save(&loader, &mut search, &found).await.map(Some)
        };
        match saving.await {
            Ok(saved) => loader.clear().await.map(|()| Begun { loader, restored, saved, objects: 0 }),
            Err(error) => loader.abandon().await.and(Err(error)),
        }
    }

    fn check_replaceable(&self, live: &ClusterRecord, restored: &ClusterRecord, is_forced: bool) -> Result<()> {
        match is_forced {
            _ if live.id != restored.id => Err(of_another_cluster()),
            true => Ok(()),
            false => Err(in_use()),
        }
    }
}

impl Begun<'_> {
    async fn add(&mut self, entry: Entry) -> Result<()> {
        check_kind(&entry)?;
        let Entry { key, value, .. } = entry;
        if !keys::is_restored(&key) || key == keys::CLUSTER.prefix {
            return Ok(());
        }
        self.objects += u64::from(keys::OBJECTS.holds(&key));
        // A record that was damaged when it was backed up comes back as it is, for `status` to name.
        let value = record::unchecked_body(&value).map(|body| record::wrap(&key, body)).unwrap_or(value);
        self.loader.write(key, Some(value)).await
    }
}
