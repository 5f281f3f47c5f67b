//! What the reads and writes of one caller share.

use std::{num::NonZero, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::{Recipe, Selection};
use restripe_common::Platform;
use restripe_model::CodeId;
use restripe_proto::v1;

use super::Layouts;
use crate::{Multiplier, PeerHealth, Peers, rpc::Purpose};

const CACHED_DECODERS: NonZero<usize> = NonZero::new(256).unwrap();

/// A code, the subsymbols that are wanted, and the shards that are missing.
type DecoderKey = (CodeId, Vec<Selection>, Vec<usize>);
pub(super) type Decoder = Arc<(Recipe, Multiplier)>;

pub struct ContentStore {
    pub layouts: Arc<dyn Layouts>,
    /// The same nodes, with the purposes that reads and writes are counted under.
    pub(super) for_reads: Peers,
    pub(super) for_writes: Peers,
    pub(super) on_transfers: Box<dyn Fn(Vec<v1::Transfer>) + Send + Sync>,
    pub(super) decoders: Mutex<LruCache<DecoderKey, Decoder>>,
}

impl ContentStore {
    /// For a user's gets and puts.
    pub fn new(layouts: Arc<dyn Layouts>, peers: &Peers) -> Self {
        Self {
            layouts,
            for_reads: peers.labelled(Purpose::Get, None),
            for_writes: peers.labelled(Purpose::Put, None),
            on_transfers: Box::new(drop),
            decoders: Mutex::new(LruCache::new(CACHED_DECODERS)),
        }
    }

    /// For a job, whose `peers` say what it is, and which reports all that it moves.
    pub fn for_job(
        layouts: Arc<dyn Layouts>,
        peers: &Peers,
        on_transfers: impl Fn(Vec<v1::Transfer>) + Send + Sync + 'static,
    ) -> Self {
        let (for_reads, for_writes) = (peers.clone(), peers.clone());
        Self { for_reads, for_writes, on_transfers: Box::new(on_transfers), ..Self::new(layouts, peers) }
    }

    pub(super) fn platform(&self) -> &Arc<dyn Platform> {
        self.for_reads.dialer().platform()
    }

    pub fn health(&self) -> &Arc<PeerHealth> {
        self.for_reads.health()
    }
}
