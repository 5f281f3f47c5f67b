//! The whole catalog at one moment, as the frames of a snapshot. A backup is one too.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::Result;
use restripe_model::copies::Wire;
use restripe_proto::v1::{CopyFrame, copy_frame::Write};

use crate::catalog::{
    Catalog, ClusterRecord, Entry, Record, RollCall, cluster_in, engine::View, key, keys, last_change_in, record, scan,
};

const FRAME_BYTES: usize = 512 << 10;

pub struct Snapshot {
    catalog: Arc<Catalog>,
    view: Arc<dyn View>,
    pub revision: u64,
    /// With its history as it is at that revision.
    pub cluster: ClusterRecord,
}

impl Snapshot {
    pub async fn take(catalog: &Arc<Catalog>) -> Result<Self> {
        let view: Arc<dyn View> = catalog.engine().snapshot().await?.into();
        let revision = last_change_in(&*view).await?;
        Ok(Self { cluster: cluster_in(&*view, revision).await?.value, catalog: catalog.clone(), revision, view })
    }

    /// The cluster's record comes first, so that a reader knows at once whose catalog this is.
    fn entries(&self) -> BoxStream<'static, Result<Entry>> {
        let key = keys::cluster().to_vec();
        let cluster = Entry { value: record::wrap(&key, &self.cluster.to_bytes()), key, revision: self.revision };
        let is_wanted = |entry: &Entry| keys::is_copied(&entry.key) && entry.key != keys::CLUSTER.prefix;
        let others = scan::pages(self.view.clone(), key::under(b""))
            .map_ok(move |page| stream::iter(page.into_iter().filter(is_wanted).map(Ok)));
        stream::iter([Ok(cluster)]).chain(others.try_flatten()).boxed()
    }

    /// The last frame has the fields of `last`, and a quorum even if that has none. Each says whether it shows damage.
    pub fn frames(&self, last: CopyFrame) -> BoxStream<'static, Result<CopyFrame>> {
        let (revision, history) = (self.revision, Some(self.cluster.history.message()));
        let last =
            CopyFrame { after: revision, revision, history, quorum: Some(last.quorum.unwrap_or_default()), ..last };
        let (catalog, entries) = (self.catalog.clone(), self.entries());
        let framer = Framer { catalog, entries, roll_call: RollCall::default(), last: Some(last) };
        stream::try_unfold(framer, Framer::next).boxed()
    }
}

struct Framer {
    catalog: Arc<Catalog>,
    entries: BoxStream<'static, Result<Entry>>,
    roll_call: RollCall,
    /// None once it has been given.
    last: Option<CopyFrame>,
}

impl Framer {
    async fn next(mut self) -> Result<Option<(CopyFrame, Self)>> {
        if self.last.is_none() {
            return Ok(None);
        }
        let (mut writes, mut size_bytes, mut has_damage) = (Vec::new(), 0, false);
        while size_bytes < FRAME_BYTES
            && let Some(entry) = self.entries.try_next().await?
        {
            size_bytes += entry.key.len() + entry.value.len();
            has_damage |= record::body(&entry.key, &entry.value).is_err();
            self.roll_call.meet(&entry);
            writes.push(Write { key: entry.key, value: Some(entry.value) });
        }
        if size_bytes < FRAME_BYTES {
            has_damage |= !std::mem::take(&mut self.roll_call).finish(&self.catalog).await?.is_empty();
        }
        let rest = self.last.take_if(|_| size_bytes < FRAME_BYTES).unwrap_or_default();
        Ok(Some((CopyFrame { writes, has_damage, ..rest }, self)))
    }
}
