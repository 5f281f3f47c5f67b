//! Runs a gRPC service behind the token, with health checks and reflection.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::BoxFuture};
use restripe_common::{Error, Listener, Platform, Result, metrics::Metrics};
use restripe_model::limits;
use restripe_proto::v1::DESCRIPTORS;
use tokio::time::Instant;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{Status, body::Body, codegen, server::NamedService, transport::Server};
use tower::Service;

use crate::rpc::{GRPC, Security, dial, meter::Metered};

/// How long calls in progress get to finish once a service is told to stop.
const GRACE: Duration = Duration::from_secs(2);

/// A service that is running. Dropping it stops the service at once, as a crash would.
pub struct Running {
    address: SocketAddr,
    metrics: Arc<Metrics>,
    stopping: CancellationToken,
    sever: CancellationToken,
    server: AbortOnDropHandle<()>,
    /// Cancelled when the service is gone, to end its background work.
    alive: CancellationToken,
}

impl Running {
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.metrics
    }

    /// Refuses new calls, and gives those in progress a moment to finish.
    pub async fn stop(mut self) {
        self.stopping.cancel();
        if tokio::time::timeout(GRACE, &mut self.server).await.is_err() {
            tracing::debug!("closing connections that are still open");
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.sever.cancel();
        self.alive.cancel();
    }
}

/// Serves `service` on `listener`. `alive` is cancelled when the service stops.
pub async fn serve<S, B>(
    service: S,
    listener: Listener,
    security: &Security,
    metrics: Arc<Metrics>,
    alive: CancellationToken,
) -> Result<Running>
where
    S: Service<http::Request<Body>, Response = http::Response<B>, Error = Infallible>,
    B: codegen::Body<Data = codegen::Bytes, Error: Into<codegen::StdError>> + Send + 'static,
    S: NamedService + Clone + Send + Sync + 'static,
    S::Future: Send,
{
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<S>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(S::NAME)
            .with_service_name("grpc.health.v1.Health")
    };
    let builder = Server::builder()
        .max_frame_size(dial::FRAME_BYTES)
        .initial_stream_window_size(dial::STREAM_WINDOW_BYTES)
        .initial_connection_window_size(dial::CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(limits::MAX_STREAMS_PER_CONNECTION)
        // Readers cancel fetches in bursts, which h2's default of 20 would take for an attack.
        .http2_max_pending_accept_reset_streams(Some(limits::MAX_STREAMS_PER_CONNECTION as usize))
        .http2_keepalive_interval(Some(Duration::from_secs(30)))
        .http2_keepalive_timeout(Some(Duration::from_secs(60)));
    let listener = security.accept_all(listener, GRPC);
    let (security, timings) = (security.clone(), metrics.clone());
    let router = builder
        .layer(tower::layer::layer_fn(move |inner| Gate {
            inner,
            security: security.clone(),
            metrics: timings.clone(),
        }))
        .add_service(service)
        .add_service(health)
        .add_service(reflection().build_v1().map_err(Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(Error::other)?);

    let (stopping, sever) = (CancellationToken::new(), CancellationToken::new());
    let severed = sever.clone();
    let sockets =
        listener.sockets.map(move |socket| Ok::<_, Infallible>(Metered::accepted(socket, severed.child_token())));
    let serving = router.serve_with_incoming_shutdown(sockets, stopping.clone().cancelled_owned());
    let server = AbortOnDropHandle::new(tokio::spawn(async {
        if let Err(error) = serving.await {
            tracing::error!(%error, "the server stopped");
        }
    }));
    Ok(Running { address: listener.address, metrics, stopping, sever, server, alive })
}

/// Listens on `address`, unless that would let strangers in.
pub async fn listen(platform: &dyn Platform, address: &str, security: &Security) -> Result<Listener> {
    let address = crate::rpc::normalise_address(address)?;
    let listener = platform.listen(&address).await.map_err(|error| match error.kind() {
        std::io::ErrorKind::AddrInUse => Error::refused(format!("{address} is already in use. Choose another port")),
        _ => Error::refused(format!("cannot listen on {address}: {error}")),
    })?;
    security.check_listening(listener.address)?;
    Ok(listener)
}

/// Checks the token before any of a request's body is read, and times the call.
#[derive(Clone)]
struct Gate<S> {
    inner: S,
    security: Security,
    metrics: Arc<Metrics>,
}

impl<S> Service<http::Request<Body>> for Gate<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        if !self.security.admits(request.headers().get(http::header::AUTHORIZATION).map(|value| value.as_bytes())) {
            let refusal = Error::denied("the token is missing or wrong. Set RESTRIPE_TOKEN or RESTRIPE_TOKEN_FILE");
            return async { Ok(Status::from(refusal).into_http()) }.boxed();
        }
        let (uri, metrics, began) = (request.uri().clone(), self.metrics.clone(), Instant::now());
        let answer = self.inner.call(request);
        async move {
            let response = answer.await?;
            // Only methods that exist become labels.
            let is_unknown = response.headers().get("grpc-status").is_some_and(|status| status == "12");
            if let Some((_, method)) = uri.path().rsplit_once('/').filter(|_| !is_unknown) {
                metrics.time_call(method, began.elapsed());
            }
            Ok(response)
        }
        .boxed()
    }
}
