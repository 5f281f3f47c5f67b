//! What the reads and writes of one caller share.

use std::{collections::BTreeMap, num::NonZero, sync::Arc, time::Duration};

use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::{Recipe, Selection};
use restripe_common::Platform;
use restripe_model::{CodeId, NodeId};
use restripe_proto::v1;
use tokio::time::Instant;

use super::{Layouts, lag::Speeds};
use crate::{Multiplier, Peers, rpc::Purpose};

const CACHED_DECODERS: NonZero<usize> = NonZero::new(256).unwrap();
/// How long a node that failed is passed over.
const SUSPICION: Duration = Duration::from_secs(15);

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
    /// Nodes that were slow or unreachable, and when.
    pub(super) suspects: Mutex<BTreeMap<NodeId, Instant>>,
    pub(super) speeds: Arc<Mutex<Speeds>>,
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
            suspects: Mutex::default(),
            speeds: Arc::default(),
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

    pub fn is_laggard(&self, node: NodeId) -> bool {
        self.speeds.lock().laggard() == Some(node)
    }

    pub fn is_suspect(&self, node: NodeId) -> bool {
        self.suspects.lock().get(&node).is_some_and(|since| since.elapsed() < SUSPICION)
    }
}
