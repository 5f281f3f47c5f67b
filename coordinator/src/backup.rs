//! Copies the catalog out, and into an empty one.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use derive_new::new;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::{Error, Host, Result};
use restripe_model::{
    ContentId,
    backup::{Decoder, Encoder, Record},
    limits,
};

use crate::{
    catalog::{
        Catalog, ClusterRecord, Entry, Phase, RawKey, Stored, Transaction,
        engine::{Expect, View},
        key, keys, record, scan,
    },
    membership::Membership,
};

const CHUNK_BYTES: usize = 1 << 20;
/// What a backup holds beside the cluster's own record. Jobs and writes in progress would be wrong by the restore.
const KEPT: [&[u8]; 8] = {
    use keys::*;
    [
        CODES.prefix,
        GROUPS.prefix,
        NODES.prefix,
        OBJECTS.prefix,
        TRASH.prefix,
        SWEEPS.prefix,
        BUCKETS.prefix,
        RULES.prefix,
    ]
};

fn is_kept(key: &[u8]) -> bool {
    KEPT.iter().any(|prefix| key.starts_with(prefix))
}

#[derive(new)]
pub struct Backups {
    host: Arc<dyn Host>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
}

impl Backups {
    /// The catalog at one moment, as the bytes of a backup file.
    pub async fn backup(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let view: Arc<dyn View> = self.catalog.engine().snapshot().await?.into();
        let puts =
            scan::records(view.clone(), keys::INTENTS.all()).try_filter_map(async |intent| Ok(intent.value.content()));
        let uploads = scan::records(view.clone(), keys::UPLOADS.all()).map_ok(|upload| upload.value.id);
        let parts = scan::records(view.clone(), keys::PARTS.all()).map_ok(|part| part.value.content);
        let unfinished: BTreeSet<ContentId> = puts.chain(uploads).chain(parts).try_collect().await?;
        let is_wanted = move |Entry { key, .. }: &Entry| {
            let is_unfinished =
                keys::GROUPS.holds(key) && keys::content_of_group(key).is_ok_and(|own| unfinished.contains(&own));
            key == keys::CLUSTER.prefix || (is_kept(key) && !is_unfinished)
        };
        let mut encoder = Some(Encoder::default());
        let pages = scan::pages(view, key::under(b"")).map_ok(Some).chain(stream::iter([Ok(None)]));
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
        let record = self.catalog.cluster().await?;
        if record.value.phase == Phase::Open {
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
        for range in [keys::INTENTS.all().raw, keys::UPLOADS.all().raw, keys::OBJECTS.all().raw] {
            if !self.catalog.entries(range, 1).await?.is_empty() {
                return Err(Error::refused(
                    "this catalog holds objects, which a restore would lose. Restore into a coordinator with an empty one",
                ));
            }
        }
        Ok(())
    }
}

struct Restore<'a> {
    backups: &'a Backups,
    /// The cluster record's revision. Each batch rewrites that record, so a second restore or a rollback stops this one.
    fence: u64,
    /// A batch with nothing in it but that write.
    empty_batch: Transaction,
    restored: ClusterRecord,
    batch: Transaction,
    objects: u64,
}

impl<'a> Restore<'a> {
    /// `first` is the backup's cluster record, which sorts before all others.
    async fn begin(backups: &'a Backups, before: &Stored<ClusterRecord>, first: Record) -> Result<Self> {
        if first.key != keys::CLUSTER.prefix {
            return Err(Error::invalid("the backup does not begin with its cluster's record"));
        }
        let restored =
            Stored::<ClusterRecord>::parse(&Entry { key: first.key, value: first.value, revision: 0 })?.value;
        if restored.phase == Phase::Restoring {
            return Err(Error::invalid("the backup was taken in the middle of a restore"));
        }
        let marked = ClusterRecord { phase: Phase::Restoring, ..before.value };
        let fence = backups.catalog.commit(Transaction::replacing(&keys::cluster(), Some(before), &marked)).await?;
        let fence = fence.revision().ok_or_else(overtaken)?;
        // No put can begin now, but one may have since the first look.
        if before.value.phase == Phase::Open
            && let Err(error) = backups.check_empty().await
        {
            let unmarked =
                Transaction::default().expect(&keys::cluster(), Expect::At(fence)).put(&keys::cluster(), &before.value);
            return backups.catalog.commit(unmarked).await.and(Err(error));
        }
        let batch = Transaction::default().put(&keys::cluster(), &marked);
        let mut restore = Self { backups, fence, empty_batch: batch.clone(), restored, batch, objects: 0 };
        for prefix in KEPT.into_iter().filter(|&prefix| prefix != keys::CODES.prefix) {
            let mut pages = backups.catalog.pages(key::under(prefix));
            while let Some(page) = pages.try_next().await? {
                for entry in page {
                    restore.write(entry.key, None).await?;
                }
            }
        }
        backups.membership.load().await.map(|()| restore)
    }

    async fn add(&mut self, Record { key, value }: Record) -> Result<()> {
        if !is_kept(&key) {
            return Err(Error::invalid(format!("the backup has a record of an unknown kind: {}", key.escape_ascii())));
        }
        self.objects += u64::from(keys::OBJECTS.holds(&key));
        // A record that was damaged when it was backed up comes back as it is, for `status` to name.
        let value = record::unchecked_body(&value).map(|body| record::wrap(&key, body)).unwrap_or(value);
        self.write(key, Some(value)).await
    }

    async fn write(&mut self, key: RawKey, value: Option<Vec<u8>>) -> Result<()> {
        if !self.batch.has_room_for(&key, value.as_deref().unwrap_or_default()) {
            self.flush().await?;
        }
        self.batch.writes.insert(key, value);
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        let batch = std::mem::replace(&mut self.batch, self.empty_batch.clone())
            .expect(&keys::cluster(), Expect::At(self.fence));
        self.fence = self.backups.catalog.commit(batch).await?.revision().ok_or_else(overtaken)?;
        Ok(())
    }

    async fn finish(mut self) -> Result<u64> {
        self.flush().await?;
        // The same backup may have been restored before, and the date sets this time apart from that one.
        self.restored.epoch = self.backups.host.now_ms().max(self.restored.epoch + 1);
        self.batch = Transaction::default().put(&keys::cluster(), &self.restored);
        self.flush().await?;
        self.backups.membership.probe_nodes().await?;
        // Nodes that have joined or moved since the backup hold shards that the next repair has to find.
        tokio::time::sleep(limits::REGISTRATION_INTERVAL + Duration::from_secs(1)).await;
        Ok(self.objects)
    }
}

fn overtaken() -> Error {
    Error::conflict("another restore has begun, or the catalog was rolled back")
}
