//! `/healthz` and `/metrics`.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use axum::{
    Router,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use futures::StreamExt;
use restripe_proto::{Listener, Security, Socket, SystemHost, metrics::Metrics, normalise_address};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_util::task::AbortOnDropHandle;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub struct Http {
    listener: Listener,
    security: Security,
}

impl Http {
    pub async fn bind(address: Option<&str>, security: &Security) -> Result<Option<Self>> {
        let Some(address) = address else { return Ok(None) };
        Ok(Some(Self { listener: Listener::bind(&SystemHost, address, security).await?, security: security.clone() }))
    }

    /// Serves until the handle is dropped.
    pub fn serve(
        self,
        metrics: Arc<Metrics>,
        is_healthy: impl Fn() -> bool + Clone + Send + Sync + 'static,
    ) -> (SocketAddr, AbortOnDropHandle<()>) {
        let (address, security) = (self.listener.address, self.security.clone());
        let health = async move || {
            if is_healthy() { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "not ready\n") }
        };
        let render = async move |headers: HeaderMap| match security
            .admits(headers.get(header::AUTHORIZATION).map(|value| value.as_bytes()))
        {
            true => ([(header::CONTENT_TYPE, OPENMETRICS)], metrics.render()).into_response(),
            false => (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], "send the cluster's token\n")
                .into_response(),
        };
        let routes = Router::new().route("/healthz", get(health)).route("/metrics", get(render));
        (address, AbortOnDropHandle::new(tokio::spawn(async { _ = axum::serve(self, routes).await })))
    }
}

impl axum::serve::Listener for Http {
    type Io = Box<dyn Socket>;
    type Addr = ();

    async fn accept(&mut self) -> (Self::Io, ()) {
        match self.listener.sockets.next().await {
            Some(socket) => (socket, ()),
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}

pub async fn ask_health(address: &str) -> Result<()> {
    let address = normalise_address(address)?;
    let address = address.parse().map_or(address, |socket| super::local::reachable(socket).to_string());
    let ask = async {
        let (mut socket, mut status) = (TcpStream::connect(&address).await?, [0; 12]);
        socket.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await?;
        socket.read_exact(&mut status).await.map(|_| status)
    };
    let status = tokio::time::timeout(Duration::from_secs(3), ask).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    ensure!(
        status.with_context(|| format!("cannot reach {address}"))?.ends_with(b" 200"),
        "the service at {address} is not ready"
    );
    Ok(())
}
