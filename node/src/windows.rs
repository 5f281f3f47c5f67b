//! Serves packed objects to clients of the first release: see [`Window`].

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, stream};
use restripe_common::{Error, Result};
use restripe_model::Window;
use restripe_proto::{checksum::BLOCK_BYTES, v1::Slice};
use restripe_rpc::{Coordinators, Dialer};
use restripe_transfer::{ContentStore, Peers, RemoteLayouts, Slices};

pub struct Windows(Arc<ContentStore>);

impl Windows {
    pub fn new(dialer: &Dialer, coordinators: Coordinators) -> Self {
        let peers = Peers::new(dialer.clone());
        Self(Arc::new(ContentStore::new(Arc::new(RemoteLayouts::new(coordinators, peers.clone())), &peers)))
    }

    pub async fn read(&self, window: Window, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        let has_whole_blocks = slice_bytes > 0 && slice_bytes.is_multiple_of(BLOCK_BYTES);
        if range.is_empty() || range.end > window.size_bytes || !has_whole_blocks {
            return Err(Error::invalid("a read must cover whole blocks inside the subsymbol"));
        }
        let bytes = self.0.read(window.pack, window.offset + range.start..window.offset + range.end).await?;
        let slices = bytes.chunks(slice_bytes).map(|piece| Ok(Slice::new(vec![bytes.slice_ref(piece)])));
        Ok(stream::iter(slices.collect::<Vec<Result<Slice>>>()).boxed())
    }
}
