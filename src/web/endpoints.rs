//! `/healthz`, `/metrics`, and a coordinator's page for operators.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Result;
use axum::{
    Json, Router,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::{Next, from_fn, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::get,
};
use futures::StreamExt;
use restripe_client::{Job, Status};
use restripe_common::{ErrorKind, Listener, Socket, SystemPlatform, metrics::Metrics};
use restripe_coordinator::{Coordinator, Monitor};
use restripe_transfer::rpc::{HTTP, Security};
use serde_json::{Value, json};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    args::{reload::STALE, services::Serving},
    web::pages,
};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const NO_ROOM: &str = "the catalog is out of space, at its quota or read-only. `restripe status` says what to do\n";

pub struct Http {
    listener: Listener,
    security: Security,
}

impl Http {
    pub async fn bind(flags: &Serving, security: &Security) -> Result<Option<Self>> {
        let Some(address) = &flags.http else { return Ok(None) };
        let listener = restripe_transfer::rpc::listen(&SystemPlatform, address, security).await?;
        let listener = if flags.http_tls { security.accept_all(listener, HTTP) } else { listener };
        Ok(Some(Self { listener, security: security.clone() }))
    }

    pub fn serve_coordinator(self, coordinator: &Coordinator) -> (SocketAddr, AbortOnDropHandle<()>) {
        let monitor = coordinator.monitor.clone();
        self.serve(coordinator.running.metrics().clone(), move || monitor.health(), Some(coordinator.monitor.clone()))
    }

    /// Serves until the handle is dropped.
    pub fn serve(
        self,
        metrics: Arc<Metrics>,
        health: impl Fn() -> restripe_common::Result<()> + Clone + Send + Sync + 'static,
        monitor: Option<Monitor>,
    ) -> (SocketAddr, AbortOnDropHandle<()>) {
        let Self { listener, security } = self;
        metrics.add_gauge(
            "stale_credentials",
            "Over 0 while a token file or a certificate cannot be read again",
            &STALE,
        );
        let (address, is_guarded_by_loopback) =
            (listener.address, listener.address.ip().is_loopback() && security.admits(None));
        // Anyone may ask, so the answer names no paths or ids.
        let health = async move || match health().map_err(|error| error.kind()) {
            Ok(()) => (StatusCode::OK, "ok\n"),
            Err(ErrorKind::Full) => (StatusCode::SERVICE_UNAVAILABLE, NO_ROOM),
            Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        };
        let mut guarded = Router::new()
            .route("/metrics", get(async move || ([(header::CONTENT_TYPE, OPENMETRICS)], metrics.render())));
        let mut open = Router::new().route("/healthz", get(health));
        if let Some(monitor) = monitor {
            let answer = async move |headers: HeaderMap| match is_guarded_by_loopback
                && !pages::is_addressed_to_loopback(&headers)
            {
                true => Err((StatusCode::FORBIDDEN, "with no token, this answers only to a loopback name".to_owned())),
                false => overview(&monitor).await.map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string())),
            };
            (guarded, open) = (guarded.route("/api/overview", get(answer)), open.merge(pages::operator_files()));
        }
        let routes = guarded
            .route_layer(from_fn_with_state(security, require_token))
            .merge(open)
            .layer(from_fn(pages::add_headers));
        (address, AbortOnDropHandle::new(tokio::spawn(async { _ = axum::serve(Sockets(listener), routes).await })))
    }
}

async fn require_token(State(security): State<Security>, request: Request, next: Next) -> Response {
    match security.admits(request.headers().get(header::AUTHORIZATION).map(|value| value.as_bytes())) {
        true => next.run(request).await,
        false => (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], "send the cluster's token\n")
            .into_response(),
    }
}

async fn overview(monitor: &Monitor) -> restripe_common::Result<Json<Value>> {
    let (status, jobs) = monitor.overview().await?;
    let jobs = jobs.into_iter().map(Job::new).collect::<Result<Vec<Job>, _>>()?;
    Ok(Json(json!({"status": Status::new(status)?, "jobs": jobs, "traffic": monitor.traffic()})))
}

/// A listener, as axum wants it.
pub struct Sockets(pub Listener);

impl axum::serve::Listener for Sockets {
    type Io = Box<dyn Socket>;
    type Addr = ();

    async fn accept(&mut self) -> (Self::Io, ()) {
        match self.0.sockets.next().await {
            Some((socket, _)) => (socket, ()),
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}
