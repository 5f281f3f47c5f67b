//! The handle on a cluster, and what its calls share. The other modules add its methods.
//!
//! Methods that are hidden from the documentation serve restripe's own gateway and command, and are not stable.

use std::{collections::BTreeMap, num::NonZero, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::{Code, Recipe, Selection};
use restripe_common::Host;
use restripe_model::{CodeId, NodeId, code_error};
use restripe_proto::v1;
use restripe_rpc::{Coordinators, Dialer, Security, call};
use restripe_transfer::{Multiplier, Peers};
use tokio::{sync::Semaphore, time::Instant};

use crate::Result;

const CACHED_CODES: NonZero<usize> = NonZero::new(64).unwrap();
const CACHED_DECODERS: NonZero<usize> = NonZero::new(256).unwrap();

/// A code, the subsymbols that are wanted, and the shards that are missing.
type DecoderKey = (CodeId, Vec<Selection>, Vec<usize>);
pub type Decoder = Arc<(Recipe, Multiplier)>;

/// A handle on a cluster. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
}

pub struct Shared {
    pub coordinators: Coordinators,
    pub peers: Peers,
    codes: Mutex<LruCache<CodeId, Code>>,
    pub decoders: Mutex<LruCache<DecoderKey, Decoder>>,
    /// Bytes of memory that all reads share for reading ahead, and that all streamed puts share for their groups.
    pub read_ahead: Arc<Semaphore>,
    pub put_buffers: Arc<Semaphore>,
    /// Nodes that were slow or unreachable, and when.
    pub suspects: Mutex<BTreeMap<NodeId, Instant>>,
}

/// The settings of a [`Client`].
#[must_use]
pub struct Builder {
    coordinators: String,
    security: Result<Security>,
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

    /// Checks the settings. Connections are made when they are first needed.
    pub fn build(self) -> Result<Client> {
        Client::with_dialer(Dialer::system(self.security?), &self.coordinators)
    }
}

impl Client {
    /// `coordinators` is one or more addresses separated by commas. The client fails over between them.
    pub fn builder(coordinators: &str) -> Builder {
        Builder { coordinators: coordinators.to_owned(), security: Ok(Security::default()) }
    }

    #[doc(hidden)]
    pub fn with_dialer(dialer: Dialer, coordinators: &str) -> Result<Self> {
        let shared = Shared {
            coordinators: Coordinators::new(&dialer, coordinators)?,
            peers: Peers::new(dialer),
            codes: Mutex::new(LruCache::new(CACHED_CODES)),
            decoders: Mutex::new(LruCache::new(CACHED_DECODERS)),
            read_ahead: Arc::new(Semaphore::new(64 << 20)),
            put_buffers: Arc::new(Semaphore::new(96 << 20)),
            suspects: Mutex::default(),
        };
        Ok(Self { shared: Arc::new(shared) })
    }

    #[doc(hidden)]
    pub fn coordinators(&self) -> &Coordinators {
        &self.shared.coordinators
    }

    pub(crate) fn host(&self) -> &dyn Host {
        &**self.shared.peers.dialer().host()
    }

    /// The stored matrix is the truth of a code, so it is fetched and never derived.
    pub(crate) async fn code(&self, id: CodeId) -> Result<Code> {
        if let Some(code) = self.shared.codes.lock().get(&id) {
            return Ok(code.clone());
        }
        let matrix = call!(self, get_code, v1::Id { id: id.to_vec() }).await?;
        let code = Code::from_bytes(&matrix.stored).map_err(code_error)?;
        Ok(self.shared.codes.lock().get_or_insert(id, || code).clone())
    }
}
