//! Copies the catalog out, and into an empty one.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_proto::{
    Error, Result,
    backup::{Decoder, Encoder, Record},
    v1,
};

use crate::{
    catalog::{self, Stored, keys},
    cluster::Cluster,
    engine::{Entry, Transaction, View},
};

const CHUNK_BYTES: usize = 1 << 20;
/// What a backup holds beside the cluster's own record. Jobs and writes in progress would be wrong by the restore.
const KEPT: [&[u8]; 7] =
    [keys::CODES, keys::GROUPS, keys::NODES, keys::OBJECTS, keys::TRASH, keys::BUCKETS, keys::RULES];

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
            for prefix in [keys::OBJECTS, keys::INTENTS, keys::UPLOADS] {
                if !self.catalog.engine().range(keys::under(prefix), 1).await?.is_empty() {
                    return Err(Error::refused(
                        "this catalog holds objects, which a restore would lose. Restore into a coordinator with an empty one",
                    ));
                }
            }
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
}

struct Restore<'a> {
    cluster: &'a Cluster,
    /// The cluster record's revision. A second restore changes it, which stops this one.
    claim: u64,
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
            Stored::<v1::ClusterRecord>::parse(Entry { key: first.key, value: first.value, revision: 0 })?.value;
        if restored.restoring {
            return Err(Error::invalid("the backup was taken in the middle of a restore"));
        }
        let marked = v1::ClusterRecord { restoring: true, ..before.value.clone() };
        let claim = cluster
            .catalog
            .commit(Transaction::replacing(keys::CLUSTER, Some(before), &marked))
            .await?
            .ok_or_else(overtaken)?;
        let mut restore = Self { cluster, claim, restored, batch: Transaction::default(), objects: 0 };
        for prefix in [keys::TRASH, keys::OBJECTS, keys::GROUPS, keys::NODES, keys::BUCKETS, keys::RULES] {
            let mut pages = catalog::pages(cluster.catalog.engine().clone(), keys::under(prefix));
            while let Some(page) = pages.try_next().await? {
                restore.batch.writes.extend(page.into_iter().map(|entry| (entry.key, None)));
                restore.flush().await?;
            }
        }
        cluster.load_nodes().await.map(|()| restore)
    }

    async fn add(&mut self, Record { key, value }: Record) -> Result<()> {
        catalog::unversioned(&value)?;
        if key == keys::CLUSTER || !is_kept(&key) {
            return Err(Error::invalid(format!("the backup has a record of an unknown kind: {}", key.escape_ascii())));
        }
        let is_full = self.batch.writes.len() == Transaction::MAX_OPERATIONS
            || self.batch.size_bytes() + key.len() + value.len() + keys::CLUSTER.len() > Transaction::MAX_BYTES;
        if is_full {
            self.flush().await?;
        }
        self.objects += u64::from(key.starts_with(keys::OBJECTS));
        self.batch.writes.insert(key, Some(value));
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch).if_at(keys::CLUSTER, self.claim);
        self.cluster.catalog.commit(batch).await?.map(drop).ok_or_else(overtaken)
    }

    async fn finish(mut self) -> Result<u64> {
        self.flush().await?;
        self.restored.epoch += 1;
        self.batch = Transaction::default().put(keys::CLUSTER, &self.restored);
        self.flush().await?;
        self.cluster.probe_nodes().await.map(|()| self.objects)
    }
}

fn overtaken() -> Error {
    Error::conflict("another restore has begun")
}
