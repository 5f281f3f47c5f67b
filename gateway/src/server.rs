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
use restripe_transfer::rpc::{HTTP, Security};
use tokio::{sync::Semaphore, time::timeout};
use tokio_io_timeout::TimeoutStream;
use tokio_util::sync::CancellationToken;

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
/// A connection that was accepted just before the stop gets this long to begin its request.
const LAST_CALL: Duration = Duration::from_millis(250);

pub struct Config {
    pub classes: Classes,
    pub domains: Vec<Domain>,
    pub proxies: Vec<Proxy>,
    pub audit_log: Option<Arc<AuditLog>>,
    /// The pair that has all rights.
    pub access_key: String,
    pub secret_key: String,
    /// With a certificate, S3 is served over TLS.
    pub security: Security,
    /// How long requests in progress get to finish once the gateway is told to stop.
    pub grace: Duration,
}

#[derive(Clone)]
pub struct Server {
    front: Arc<Front>,
    security: Security,
    grace: Duration,
    pub metrics: Arc<Metrics>,
    workers: Arc<Workers>,
    stopping: CancellationToken,
    /// How the latest call to the coordinator ended.
    contact: Arc<Mutex<Result<()>>>,
}

impl Server {
    pub fn new(client: Session, config: Config) -> Self {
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
            is_tls: config.security.serves_with_tls(),
            requests,
        };
        let contact = Arc::new(Mutex::new(Err(Error::unreachable("the coordinator has not been called yet"))));
        let workers = Workers::new(Arc::new(SystemPlatform), &metrics);
        Self {
            front: Arc::new(front),
            security: config.security,
            grace: config.grace,
            metrics,
            workers,
            stopping: CancellationToken::new(),
            contact,
        }
    }

    /// Fails unless a coordinator answers, and takes this gateway's token.
    pub fn health(&self) -> Result<()> {
        if self.stopping.is_cancelled() {
            return Err(Error::unreachable("the gateway is stopping"));
        }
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

    /// Serves until `stop`, and then lets requests in progress finish.
    pub async fn serve(self, listener: Listener, stop: impl Future<Output = ()>) {
        let (server, _stop_workers) = (self.clone(), self.workers.alive.clone().drop_guard());
        self.workers.keep_running("coordinator", move || server.clone().watch_coordinator());
        let server = self.clone();
        self.workers.keep_running("classes", move || server.clone().announce_classes());
        let (shutdown, places) = (GracefulShutdown::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        let mut sockets = Box::pin(listener.sockets.take_until(stop));
        while let Some(socket) = sockets.next().await {
            let Ok(place) = places.clone().try_acquire_owned() else {
                tracing::warn!("closing a connection, because {MAX_CONNECTIONS} are open");
                continue;
            };
            let connection = self.clone().converse(socket, shutdown.watcher());
            tokio::spawn(async move { (connection.await, place) });
        }
        // New callers are refused from here on, and so turn to another gateway at once.
        drop(sockets);
        self.stopping.cancel();
        if shutdown.count() > 0 {
            tokio::time::sleep(LAST_CALL).await;
        }
        timeout(self.grace, shutdown.shutdown()).await.ok();
    }

    async fn converse(self, (socket, peer): (Box<dyn Socket>, SocketAddr), watcher: Watcher) -> Option<()> {
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(STALLED_READER));
        let socket = self.security.accept(Box::new(Box::pin(socket)), HTTP).await?;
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
