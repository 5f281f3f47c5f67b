//! Connections, and TLS.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::{GracefulShutdown, Watcher},
};
use parking_lot::Mutex;
use restripe_client::internal::Session;
use restripe_common::{
    Error, Listener, Reason, Result, Socket, SystemPlatform, Workers,
    audit::AuditLog,
    metrics::{Counters, Metrics},
    timeouts,
};
use tokio::{sync::Semaphore, time::timeout};
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use crate::{
    classes::Classes,
    front::{Domain, Front, Proxy},
    gateway::Gateway,
    interim::Interim,
    keys::Keys,
    payload::IDLE_TIMEOUT,
};

const MAX_CONNECTIONS: usize = 1024;
/// The 2 KiB of an object's metadata have room for a thousand names.
const MAX_HEADERS: usize = 1100;
/// A reader that takes nothing for this long has gone, and its hold on the object is released.
const STALLED_READER: Duration = Duration::from_secs(120);
const CLASS_INTERVAL: Duration = Duration::from_secs(10);
const GRACE: Duration = Duration::from_secs(2);

pub struct Config {
    pub classes: Classes,
    pub domains: Vec<Domain>,
    pub proxies: Vec<Proxy>,
    pub audit_log: Option<Arc<AuditLog>>,
    /// The pair that has all rights.
    pub access_key: String,
    pub secret_key: String,
    /// A certificate chain and its key, in PEM form.
    pub tls: Option<(String, String)>,
}

#[derive(Clone)]
pub struct Server {
    front: Arc<Front>,
    tls: Option<TlsAcceptor>,
    pub metrics: Arc<Metrics>,
    workers: Arc<Workers>,
    /// How the latest call to the coordinator ended.
    contact: Arc<Mutex<Result<()>>>,
}

#[allow(deprecated, reason = "gRPC uses ring too, and it builds with only a C compiler")]
fn acceptor((certificates, key): (String, String)) -> Result<TlsAcceptor, Box<dyn std::error::Error>> {
    let chain = CertificateDer::pem_slice_iter(certificates.as_bytes()).collect::<Result<_, _>>()?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())?;
    let builder = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_no_client_auth().with_single_cert(chain, key)?).into())
}

impl Server {
    pub fn new(client: Session, config: Config) -> Result<Self> {
        let tls = config.tls.map(acceptor).transpose();
        let tls = tls.map_err(|error| Error::invalid(error).within("cannot set up TLS"))?;
        let (metrics, keys) =
            (Arc::<Metrics>::default(), Keys::new(client.clone(), config.access_key, &config.secret_key));
        let gateway = Gateway {
            client,
            classes: config.classes,
            keys,
            lifecycles: Default::default(),
            audit_log: config.audit_log.inspect(|log| log.report_to(&metrics)),
            buckets: Default::default(),
            metrics: metrics.clone(),
        };
        let requests = Counters::default();
        metrics.add_counters("s3_requests", "Requests that have ended, by operation and HTTP status", &requests);
        let front = Front {
            gateway: gateway.into(),
            domains: config.domains,
            proxies: config.proxies,
            is_tls: tls.is_some(),
            requests,
        };
        let contact = Arc::new(Mutex::new(Err(Error::unreachable("the coordinator has not been called yet"))));
        let workers = Workers::new(Arc::new(SystemPlatform), &metrics);
        Ok(Self { front: Arc::new(front), tls, metrics, workers, contact })
    }

    /// Fails unless a coordinator answers, and takes this gateway's token.
    pub fn health(&self) -> Result<()> {
        self.contact.lock().clone().and(self.workers.health())
    }

    async fn watch_coordinator(self) {
        loop {
            let outcome = self.front.gateway.client.ping().await;
            let before = std::mem::replace(&mut *self.contact.lock(), outcome.clone());
            if let Some(error) = outcome.err().filter(|error| before.as_ref().err() != Some(error)) {
                tracing::warn!("no request can be served: {error}");
            }
            tokio::time::sleep(timeouts::PING_INTERVAL).await;
        }
    }

    /// Tells the coordinator of the classes, so that `status` can say if the cluster does not suit one.
    async fn announce_classes(self) {
        let (Gateway { client, classes, .. }, mut logged) = (&*self.front.gateway, Vec::new());
        loop {
            let mut warnings = Vec::new();
            for (name, code) in Vec::from_iter(classes.named()) {
                let problems = client.assess_code(code, Some(name)).await.unwrap_or_else(|error| {
                    Vec::from_iter((error.reason() == Some(Reason::WouldNotSurvive)).then(|| error.to_string()))
                });
                warnings.extend(problems.into_iter().map(|problem| format!("the storage class {name}: {problem}")));
            }
            warnings.iter().filter(|own| !logged.contains(*own)).for_each(|warning| tracing::warn!("{warning}"));
            logged = warnings;
            tokio::time::sleep(CLASS_INTERVAL).await;
        }
    }

    /// Serves until `stop`, and then gives requests in progress a moment to finish.
    pub async fn serve(self, listener: Listener, stop: impl Future<Output = ()>) {
        let (server, _stop_workers) = (self.clone(), self.workers.alive.clone().drop_guard());
        self.workers.keep_running("coordinator", move || server.clone().watch_coordinator());
        let server = self.clone();
        self.workers.keep_running("classes", move || server.clone().announce_classes());
        let (shutdown, places) = (GracefulShutdown::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        let mut sockets = std::pin::pin!(listener.sockets.take_until(stop));
        while let Some(socket) = sockets.next().await {
            let Ok(place) = places.clone().try_acquire_owned() else {
                tracing::warn!("closing a connection, because {MAX_CONNECTIONS} are open");
                continue;
            };
            let connection = self.clone().converse(socket, shutdown.watcher());
            tokio::spawn(async move { (connection.await, place) });
        }
        timeout(GRACE, shutdown.shutdown()).await.ok();
    }

    async fn converse(self, (socket, peer): (Box<dyn Socket>, SocketAddr), watcher: Watcher) -> Option<()> {
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(STALLED_READER));
        let mut socket: Box<dyn Socket> = Box::new(Box::pin(socket));
        if let Some(tls) = &self.tls {
            socket = Box::new(timeout(IDLE_TIMEOUT, tls.accept(socket)).await.ok()?.ok()?);
        }
        let interim = Interim::default();
        let socket = interim.wrap(socket);
        let service = service_fn(move |request| {
            interim.note(&request);
            self.front.clone().respond(request, peer.ip().to_canonical()).map(Ok::<_, Infallible>)
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_headers(MAX_HEADERS);
        watcher.watch(builder.serve_connection(TokioIo::new(socket), service)).await.ok()
    }
}
