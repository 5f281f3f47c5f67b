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
    catalog::{Catalog, ClusterRecord, Entry, Loader, Phase, Stored, engine::View, key, keys, record, scan},
    membership::Membership,
};

const CHUNK_BYTES: usize = 1 << 20;
/// What a backup holds beside the cluster's own record. Jobs and writes in progress would be wrong by the restore.
const KEPT: [&[u8]; 13] = {
    use keys::*;
    [
        CODES.prefix,
        GROUPS.prefix,
        NODES.prefix,
        OBJECTS.prefix,
        PACKS.prefix,
        MEMBERS.prefix,
        FILLING.prefix,
        TRASH.prefix,
        SWEEPS.prefix,
        BUCKETS.prefix,
        RULES.prefix,
        PART_LISTS.prefix,
        ACCESS_KEYS.prefix,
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
            self.catalog.check_empty().await?;
        }
        let (mut chunks, mut decoder) = (std::pin::pin!(chunks), Decoder::default());
        let (mut begun, mut objects) = (None, 0);
        while let Some(chunk) = chunks.try_next().await? {
            for next in decoder.feed(&chunk)? {
                let Some((loader, _)) = &mut begun else {
                    begun = Some(self.begin(&record, next).await?);
                    continue;
                };
                let Record { key, value } = next;
                if !is_kept(&key) {
                    return Err(Error::invalid(format!(
                        "the backup has a record of an unknown kind: {}",
                        key.escape_ascii()
                    )));
                }
                objects += u64::from(keys::OBJECTS.holds(&key));
                // A record that was damaged when it was backed up comes back as it is, for `status` to name.
                let value = record::unchecked_body(&value).map(|body| record::wrap(&key, body)).unwrap_or(value);
                loader.write(key, Some(value)).await?;
            }
        }
        decoder.finish()?;
        let (loader, restored) = begun.ok_or_else(|| Error::invalid("the backup is empty"))?;
        // The same backup may have been restored before, and the date sets this time apart from that one.
        let epoch =
            self.host.now_ms().max(restored.epoch.max(self.membership.callers().furthest_epoch(restored.id)) + 1);
        loader.finish(ClusterRecord { epoch, superseded_epoch: None, ..restored }).await?;
        self.membership.probe_nodes().await?;
        // Nodes that have joined or moved since the backup hold shards that the next repair has to find.
        tokio::time::sleep(limits::REGISTRATION_INTERVAL + Duration::from_secs(1)).await;
        Ok(objects)
    }

    /// `first` is the backup's cluster record, which sorts before all others.
    async fn begin(&self, before: &Stored<ClusterRecord>, first: Record) -> Result<(Loader<'_>, ClusterRecord)> {
        let restored = keys::CLUSTER.parse(&Entry { key: first.key, value: first.value, revision: 0 });
        let restored =
            restored.ok_or_else(|| Error::invalid("the backup does not begin with its cluster's record"))??.value;
        if restored.phase == Phase::Restoring {
            return Err(Error::invalid("the backup was taken in the middle of a restore"));
        }
        let mut loader = Loader::begin_if_empty(&self.catalog, before).await?;
        loader.clear(|key| !keys::CODES.holds(key) && !keys::LANES.holds(key)).await?;
        self.membership.load().await.map(|()| (loader, restored))
    }
}
