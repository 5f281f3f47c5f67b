//! Stores, reads and converts objects in a restripe cluster. Bytes flow between this client and the nodes.
//!
//! ```
//! use restripe_client::{Client, ConvertOptions, PutOptions};
//!
//! # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/support/cluster.rs"));
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (address, _cluster) = example_cluster(10).await?;
//! let client = Client::builder(&address).build()?;
//! let options = PutOptions::new("4+1".parse()?).plan(&["8+2".parse()?]);
//! client.put_bytes("photo", vec![7; 8192], &options).await?;
//!
//! let started = client.convert("photo", &ConvertOptions::new("8+2".parse()?)).await?;
//! let traffic = client.wait(&started.id, |_progress| {}).await?.check()?.traffic;
//! assert_eq!(traffic.read_bytes + traffic.written_bytes, 8 * 1024);
//!
//! assert_eq!(client.get_bytes("photo", 100..103).await?, [7, 7, 7]);
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod backup;
mod draft;
mod get;
mod jobs;
mod objects;
mod put;
mod status;

use std::{collections::BTreeMap, sync::Arc};

pub use get::Download;
pub use jobs::{Conversion, ConvertOptions, Job, JobState, NodeTraffic, Route, Traffic, Upkeep};
pub use objects::{Layout, Object, Role, ShardInfo, StripeInfo};
use parking_lot::Mutex;
pub use put::PutOptions;
#[doc(hidden)]
pub use put::Staged;
use restripe_codes::Code;
pub use restripe_codes::{Method, Scheme};
use restripe_common::Host;
pub use restripe_common::{Error, ErrorKind};
use restripe_model::{CodeId, NodeId, code_error};
use restripe_proto::v1;
use restripe_rpc::{Coordinators, Dialer, Security};
use restripe_transfer::{Cache, Peers};
pub use status::{CodeUsage, NodeStatus, Status};
use tokio::{sync::Semaphore, time::Instant};

type Result<T, E = Error> = std::result::Result<T, E>;

/// Calls a method of whichever coordinator answers.
#[doc(hidden)]
#[macro_export]
macro_rules! call {
    ($client:expr, $method:ident, $request:expr) => {
        $client
            .coordinators()
            .call($request, |mut coordinator, request| async move { coordinator.$method(request).await })
    };
}

/// A handle on a cluster. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
}

struct Shared {
    coordinators: Coordinators,
    peers: Peers,
    codes: Cache<CodeId, Code>,
    decoders: get::Decoders,
    /// Bytes of memory that all reads share for reading ahead, and that all streamed puts share for their groups.
    read_ahead: Arc<Semaphore>,
    put_buffers: Arc<Semaphore>,
    /// Nodes that were slow or unreachable, and when.
    suspects: Mutex<BTreeMap<NodeId, Instant>>,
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
            codes: Cache::new(64),
            decoders: Cache::new(256),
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

    fn host(&self) -> &dyn Host {
        &**self.shared.peers.dialer().host()
    }

    /// The stored matrix is the truth of a code, so it is fetched and never derived.
    async fn code(&self, id: CodeId) -> Result<Code> {
        if let Some(code) = self.shared.codes.get(&id) {
            return Ok(code);
        }
        let matrix = call!(self, get_code, v1::Id { id: id.to_vec() }).await?;
        Ok(self.shared.codes.insert(id, Code::from_bytes(&matrix.stored).map_err(code_error)?))
    }
}
