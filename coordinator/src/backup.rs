//! Copies the catalog out, and into an empty one.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::{Error, Result};
use restripe_model::{
    backup::{Decoder, Encoder, Record},
    limits,
};
use restripe_proto::v1;

use crate::{
    catalog::{self, Stored, keys, record},
    cluster::Cluster,
    engine::{Entry, Key, Transaction, View},
};

const CHUNK_BYTES: usize = 1 << 20;
/// What a backup holds beside the cluster's own record. Jobs and writes in progress would be wrong by the restore.
const KEPT: [&[u8]; 8] =
    [keys::CODES, keys::GROUPS, keys::NODES, keys::OBJECTS, keys::TRASH, keys::SWEEPS, keys::BUCKETS, keys::RULES];

fn is_kept(key: &[u8]) -> bool {
    key == keys::CLUSTER || KEPT.iter().any(|prefix| key.starts_with(prefix))
}

impl Cluster {
    /// The catalog at one moment, as the bytes of a backup file.
    pub async fn backup(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let view: Arc<dyn View> = self.catalog.engine().snapshot().await?.into();
        let intents = catalog::records::<v1::Intent>(view.clone(), keys::under(keys::INTENTS));
        let puts = intents.try_filter_map(async |intent| Ok(intent.value.upload));
        let in_parts = |prefix| catalog::records(view.clone(), keys::under(prefix)).map_ok(|stored| stored.value);
        let unfinished = puts.chain(in_parts(keys::UPLOADS)).chain(in_parts(keys::PARTS));
        let uploads: BTreeSet<Vec<u8>> = unfinished.map_ok(|object| object.content).try_collect().await?;
        let is_wanted = move |entry: &Entry| {
            let is_upload =
                || keys::content_of_group(&entry.key).is_ok_and(|content| uploads.contains(&content.to_vec()));
            is_kept(&entry.key) && !(entry.key.starts_with(keys::GROUPS) && is_upload())
        };
        let mut encoder = Some(Encoder::default());
        let pages = catalog::pages(view, keys::under(b"")).map_ok(Some).chain(stream::iter([Ok(None)]));
        let encode = move |page: Option<Vec<Entry>>| {
            let bytes = match (page, &mut encoder) {
                (Some(page), Some(encoder)) => {
                    page.iter()
                        .filter(|entry| is_wanted(entry))
                        .for_each(|entry| encoder.add(&entry.key, &entry.value));
                    encoder.take()
                }
                _ => encoder.take().map(Encoder::finish).unwrap_or_default(),
            };
            stream::iter(bytes.chunks(CHUNK_BYTES).map(Bytes::copy_from_slice).map(Ok).collect::<Vec<Result<Bytes>>>())
        };
        Ok(pages.map_ok(encode).try_flatten().boxed())
    }

    /// Fills a catalog that holds no objects. Until the last record is in, the cluster admits no node.
    pub async fn restore(&self, chunks: impl Stream<Item = Result<Bytes>>) -> Result<u64> {
        let record = self.cluster_record().await?;
        if !record.value.restoring {
            self.check_empty().await?;
        }
        let (mut chunks, mut decoder) = (std::pin::pin!(chunks), Decoder::default());
        let mut restore: Option<Restore> = None;
        while let Some(chunk) = chunks.try_next().await? {
            for next in decoder.feed(&chunk)? {
                match &mut restore {
                    Some(restore) => restore.add(next).await?,
                    None => restore = Some(Restore::begin(self, &record, next).await?),
                }
            }
        }
        decoder.finish()?;
        restore.ok_or_else(|| Error::invalid("the backup is empty"))?.finish().await
    }

    async fn check_empty(&self) -> Result<()> {
        // In the order in which a put passes through them.
        for prefix in [keys::INTENTS, keys::UPLOADS, keys::OBJECTS] {
            if self.catalog.holds_any(prefix).await? {
                return Err(Error::refused(
                    "this catalog holds objects, which a restore would lose. Restore into a coordinator with an empty one",
                ));
            }
        }
        Ok(())
    }
}

struct Restore<'a> {
    cluster: &'a Cluster,
    /// The cluster record's revision. Each batch rewrites that record, so a second restore or a rollback stops this one.
    claim: u64,
    /// A batch with nothing in it but that write.
    empty_batch: Transaction,
    restored: v1::ClusterRecord,
    batch: Transaction,
    objects: u64,
}

impl<'a> Restore<'a> {
    /// `first` is the backup's cluster record, which sorts before all others.
    async fn begin(cluster: &'a Cluster, before: &Stored<v1::ClusterRecord>, first: Record) -> Result<Self> {
        if first.key != keys::CLUSTER {
            return Err(Error::invalid("the backup does not begin with its cluster's record"));
        }
        let restored =
            Stored::<v1::ClusterRecord>::parse(&Entry { key: first.key, value: first.value, revision: 0 })?.value;
        if restored.restoring {
            return Err(Error::invalid("the backup was taken in the middle of a restore"));
        }
        let marked = v1::ClusterRecord { restoring: true, ..before.value.clone() };
        let claim = cluster.catalog.commit(Transaction::replacing(keys::CLUSTER, Some(before), &marked)).await?;
        let claim = claim.revision().ok_or_else(overtaken)?;
        // No put can begin now, but one may have since the first look.
        if !before.value.restoring
            && let Err(error) = cluster.check_empty().await
        {
            let unmarked = Transaction::default().if_at(keys::CLUSTER, claim).put(keys::CLUSTER, &before.value);
            return cluster.catalog.commit(unmarked).await.and(Err(error));
        }
        let batch = Transaction::default().put(keys::CLUSTER, &marked);
        let mut restore = Self { cluster, claim, empty_batch: batch.clone(), restored, batch, objects: 0 };
        for prefix in KEPT.into_iter().filter(|&prefix| prefix != keys::CODES) {
            let mut pages = catalog::pages(cluster.catalog.engine().clone(), keys::under(prefix));
            while let Some(page) = pages.try_next().await? {
                for entry in page {
                    restore.write(entry.key, None).await?;
                }
            }
        }
        cluster.load_nodes().await.map(|()| restore)
    }

    async fn add(&mut self, Record { key, value }: Record) -> Result<()> {
        if key == keys::CLUSTER || !is_kept(&key) {
            return Err(Error::invalid(format!("the backup has a record of an unknown kind: {}", key.escape_ascii())));
        }
        self.objects += u64::from(key.starts_with(keys::OBJECTS));
        // A record that was damaged when it was backed up comes back as it is, for `status` to name.
        let value = record::unchecked_body(&value).map(|body| record::wrap(&key, body)).unwrap_or(value);
        self.write(key, Some(value)).await
    }

    async fn write(&mut self, key: Key, value: Option<Vec<u8>>) -> Result<()> {
        if !self.batch.has_room_for(&key, value.as_deref().unwrap_or_default()) {
            self.flush().await?;
        }
        self.batch.writes.insert(key, value);
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        let batch = std::mem::replace(&mut self.batch, self.empty_batch.clone()).if_at(keys::CLUSTER, self.claim);
        self.claim = self.cluster.catalog.commit(batch).await?.revision().ok_or_else(overtaken)?;
        Ok(())
    }

    async fn finish(mut self) -> Result<u64> {
        self.flush().await?;
        // The same backup may have been restored before, and the date sets this time apart from that one.
        self.restored.epoch = self.cluster.host.now_ms().max(self.restored.epoch + 1);
        self.batch = Transaction::default().put(keys::CLUSTER, &self.restored);
        self.flush().await?;
        self.cluster.probe_nodes().await?;
        // Nodes that have joined or moved since the backup hold shards that the next repair has to find.
        tokio::time::sleep(limits::REGISTRATION_INTERVAL + Duration::from_secs(1)).await;
        Ok(self.objects)
    }
}

fn overtaken() -> Error {
    Error::conflict("another restore has begun, or the catalog was rolled back")
}
