//! Connections, TLS, and the checks that have to come before s3s reads a body.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt};
use hyper::{Request, Response, body::Incoming, header, server::conn::http1, service::service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::{GracefulShutdown, Watcher},
};
use restripe_client::Client;
use restripe_common::{Error, Listener, Result, Socket, metrics::Metrics};
use s3s::{
    Body, HttpError, S3Result,
    auth::SimpleAuth,
    config::{S3Config, StaticConfigProvider},
    dto::StreamingBlob,
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};
use tokio::{sync::Semaphore, time::timeout};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};
use tokio_util::io::StreamReader;

use crate::{
    body::{Digests, IDLE_TIMEOUT},
    chunks,
    classes::Classes,
    errors::unsupported,
    gateway::Gateway,
    guard::Guard,
};

const MAX_CONNECTIONS: usize = 1024;
/// A thousand of the longest keys, or ten thousand parts with their checksums.
const MAX_XML_BYTES: usize = 4 << 20;
/// Bodies that are held in memory before their signatures are checked.
static XML_BODIES: Semaphore = Semaphore::const_new(16);
const GRACE: Duration = Duration::from_secs(2);

pub struct Config {
    pub classes: Classes,
    pub access_key: String,
    pub secret_key: String,
    /// A certificate chain and its key, in PEM form.
    pub tls: Option<(String, String)>,
}

#[derive(Clone)]
pub struct Server {
    service: S3Service,
    tls: Option<TlsAcceptor>,
    pub metrics: Arc<Metrics>,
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
    pub fn new(client: Client, config: Config) -> Result<Self> {
        let tls = config.tls.map(acceptor).transpose();
        let tls = tls.map_err(|error| Error::invalid(error).within("cannot set up TLS"))?;
        let (metrics, mut limits) = (Arc::new(Metrics::default()), S3Config::default());
        limits.xml_max_body_size = MAX_XML_BYTES;
        let mut builder = S3ServiceBuilder::new(Gateway { client, classes: config.classes, metrics: metrics.clone() });
        builder.set_auth(SimpleAuth::from_single(config.access_key, config.secret_key));
        builder.set_access(Guard);
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
        Ok(Self { service: builder.build(), tls, metrics })
    }

    /// Serves until `stop`, and then gives requests in progress a moment to finish.
    pub async fn serve(self, listener: Listener, stop: impl Future<Output = ()>) {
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

    async fn converse(self, mut socket: Box<dyn Socket>, watcher: Watcher) -> Option<()> {
        if let Some(tls) = &self.tls {
            socket = Box::new(timeout(IDLE_TIMEOUT, tls.accept(socket)).await.ok()?.ok()?);
        }
        let service = service_fn(move |request| respond(self.service.clone(), request));
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
        watcher.watch(builder.serve_connection(TokioIo::new(socket), service)).await.ok()
    }
}

async fn respond(service: S3Service, request: Request<Incoming>) -> Result<Response<Body>, HttpError> {
    let (is_put, mut request) = (request.method() == "PUT", request.map(Body::from));
    let _turn = if has_xml(&request) { XML_BODIES.acquire().await.ok() } else { None };
    let mut response = match screen(&mut request).await {
        Ok(()) => service.call(request).await?,
        Err(refusal) => refusal.to_http_response().map_err(|error| HttpError::new(error.into()))?,
    };
    // Its body may be unread, and must not pass for the next request.
    if is_put && !response.status().is_success() {
        response.headers_mut().insert(header::CONNECTION, header::HeaderValue::from_static("close"));
    }
    Ok(response)
}

fn has_xml(request: &Request<Body>) -> bool {
    let mut names = request.uri().query().unwrap_or_default().split('&').filter_map(|pair| pair.split('=').next());
    matches!(request.method().as_str(), "PUT" | "POST") && names.any(|name| name == "delete" || name == "lifecycle")
}

/// s3s would hold a whole form upload or a whole chunk in memory, and checks no checksum of an XML body.
async fn screen(request: &mut Request<Body>) -> S3Result<()> {
    let content_type = request.headers().get(header::CONTENT_TYPE).map(|value| value.as_bytes().to_ascii_lowercase());
    if request.method() == "POST" && content_type.is_some_and(|value| value.starts_with(b"multipart/form-data")) {
        return Err(unsupported("uploads from forms"));
    }
    if request.headers().get("x-amz-content-sha256").is_some_and(|value| value.as_bytes().starts_with(b"STREAMING-")) {
        let body = TryStreamExt::map_err(std::mem::take(request.body_mut()), std::io::Error::other);
        *request.body_mut() = StreamingBlob::wrap(chunks::pieces(StreamReader::new(body))).into();
    } else if has_xml(request) {
        let body = timeout(IDLE_TIMEOUT, request.body_mut().store_all_limited(MAX_XML_BYTES)).await;
        let body = body.map_err(|_| s3_error!(RequestTimeout))?.map_err(|_| s3_error!(MaxMessageLengthExceeded))?;
        let mut digests = Digests::new(request.headers())?;
        digests.update(&body);
        digests.verify(request.headers())?;
    }
    Ok(())
}
