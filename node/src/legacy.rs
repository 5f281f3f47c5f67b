//! Serves objects to clients of 0.1.0: see [`Window`].

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, stream};
use restripe_common::Result;
use restripe_model::Window;
use restripe_proto::v1::Slice;
use restripe_transfer::{
    ContentStore, Peers, RemoteLayouts, Slices, check_blocks,
    rpc::{Coordinators, Dialer},
};

pub struct Windows(Arc<ContentStore>);

impl Windows {
    pub fn new(dialer: &Dialer, coordinators: Coordinators) -> Self {
        let peers = Peers::new(dialer.clone());
        Self(Arc::new(ContentStore::new(Arc::new(RemoteLayouts::new(coordinators, peers.clone())), &peers)))
    }

    pub async fn read(&self, window: Window, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        check_blocks(&range, slice_bytes, window.size_bytes)?;
        let bytes = self.0.read(window.content, window.offset + range.start..window.offset + range.end).await?;
        let slices = bytes.chunks(slice_bytes).map(|piece| Ok(Slice::new(vec![bytes.slice_ref(piece)])));
        Ok(stream::iter(slices.collect::<Vec<Result<Slice>>>()).boxed())
    }
}
