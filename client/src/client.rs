//! The handle on a cluster, and what its calls share. The other modules add its methods.
//!
//! [`Client`] has the stable ones. What only restripe's own gateway and command need is on [`Session`].

use std::{num::NonZero, ops::Deref, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use restripe_common::{Platform, Reason, timeouts};
use restripe_model::{AccessKey, Bucket, ContentId, ListedPart, encryption::Keyring};
use restripe_proto::v1;
use restripe_transfer::{
    ContentStore, GroupPage, Peers, RemoteLayouts, call,
    rpc::{Coordinators, Dialer, Security},
};
use tokio::{
    sync::{OnceCell, Semaphore},
    time::Instant,
};

use crate::{
    Result,
    batcher::Batcher,
    put::{Buffers, Queues},
};

const CACHED_PACKS: NonZero<usize> = NonZero::new(1024).unwrap();
const CACHED_BUCKETS: NonZero<usize> = NonZero::new(1024).unwrap();
/// A list of 10,000 parts takes about 1 MiB.
const CACHED_PART_LISTS: NonZero<usize> = NonZero::new(16).unwrap();

/// A handle on a cluster. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
}

/// A client with the calls that restripe's own gateway and command need. These may change in any release.
#[derive(Clone)]
pub struct Session(Client);

impl Deref for Session {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0
    }
}

pub struct Shared {
    pub coordinators: Coordinators,
    pub peers: Peers,
    pub layouts: Arc<RemoteLayouts>,
    pub store: Arc<ContentStore>,
    pub pack_layouts: Mutex<LruCache<ContentId, (Arc<GroupPage>, Instant)>>,
    pub queues: Queues,
    /// When a coordinator last declined to store a pack inline.
    pub inline_declined: Mutex<Option<Instant>>,
    pub object_lookups: Arc<Batcher<v1::Object>>,
    pub read_lookups: Arc<Batcher<v1::Outcome>>,
    pub bucket_lookups: Arc<Batcher<Bucket>>,
    pub access_key_lookups: Arc<Batcher<AccessKey>>,
    /// Bytes of memory that all reads share for reading ahead.
    pub read_ahead: Arc<Semaphore>,
    pub put_buffers: Buffers,
    pub keyring: Keyring,
    pub is_admitted: OnceCell<v1::Empty>,
    /// When each bucket last asked for encryption.
    pub encrypting: Mutex<LruCache<String, Instant>>,
    /// Those of encrypted objects, which each ranged read needs.
    pub part_lists: Mutex<LruCache<ContentId, Arc<[ListedPart]>>>,
}

/// The settings of a [`Client`].
#[must_use]
pub struct Builder {
    coordinators: String,
    security: Result<Security>,
    keyring: Result<Keyring>,
}

impl Builder {
    /// The cluster's token.
    pub fn token(self, token: &str) -> Self {
        Self { security: self.security.and_then(|security| security.with_token(token)), ..self }
    }

    /// Uses TLS, trusting only this certificate authority.
    pub fn tls_authority(self, pem: &[u8]) -> Self {
        Self { security: self.security.and_then(|security| security.with_authority(pem)), ..self }
    }

    /// The cluster's encryption keys, as a key file has them: one on each line, in 64 hex digits. The first encrypts.
    pub fn encryption_keys(self, text: &str) -> Self {
        Self { keyring: Keyring::parse(text).map_err(|error| error.within("the list of keys")), ..self }
    }

    /// Checks the settings. Connections are made when they are first needed.
    pub fn build(self) -> Result<Client> {
        Ok(Session::with_keys(Dialer::system(self.security?), &self.coordinators, self.keyring?)?.0)
    }
}

impl Client {
    /// `coordinators` is one or more addresses separated by commas. The client fails over between them.
    pub fn builder(coordinators: &str) -> Builder {
        Builder {
            coordinators: coordinators.to_owned(),
            security: Ok(Security::default()),
            keyring: Ok(Keyring::default()),
        }
    }

    pub(crate) fn session(&self) -> Session {
        Session(self.clone())
    }

    pub(crate) fn coordinators(&self) -> &Coordinators {
        &self.shared.coordinators
    }

    pub(crate) fn platform(&self) -> &dyn Platform {
        &**self.shared.peers.dialer().platform()
    }
}

#[doc(hidden)]
impl Session {
    pub fn new(dialer: Dialer, coordinators: &str) -> Result<Self> {
        Self::with_keys(dialer, coordinators, Keyring::default())
    }

    pub fn with_keys(dialer: Dialer, coordinators: &str, keyring: Keyring) -> Result<Self> {
        let (coordinators, peers) = (Coordinators::new(&dialer, coordinators)?, Peers::new(dialer));
        let layouts = Arc::new(RemoteLayouts::new(coordinators.clone(), peers.clone()));
        let shared = Shared {
            store: Arc::new(ContentStore::new(layouts.clone(), &peers)),
            layouts,
            coordinators,
            peers,
            pack_layouts: Mutex::new(LruCache::new(CACHED_PACKS)),
            queues: Queues::default(),
            inline_declined: Mutex::default(),
            object_lookups: Batcher::new(),
            read_lookups: Batcher::new(),
            bucket_lookups: Batcher::new(),
            access_key_lookups: Batcher::new(),
            read_ahead: Arc::new(Semaphore::new(64 << 20)),
            put_buffers: Buffers::default(),
            keyring,
            is_admitted: OnceCell::new(),
            encrypting: Mutex::new(LruCache::new(CACHED_BUCKETS)),
            part_lists: Mutex::new(LruCache::new(CACHED_PART_LISTS)),
        };
        Ok(Self(Client { shared: Arc::new(shared) }))
    }

    /// Fails unless some coordinator serves this client now.
    pub async fn ping(&self) -> Result<()> {
        // Long enough to get past one that is silent.
        let limit = timeouts::COORDINATOR_SILENCE + timeouts::IDENTIFY;
        match timeouts::in_time(limit, call!(self, identify, v1::Empty {})).await {
            Err(error) if error.reason() != Some(Reason::UnknownCall) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn coordinators(&self) -> &Coordinators {
        &self.shared.coordinators
    }
}
