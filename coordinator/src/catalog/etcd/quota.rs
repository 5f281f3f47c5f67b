//! Watches how close etcd is to its quota, at which it refuses every write until an operator steps in.

use std::time::Duration;

use http_body_util::BodyExt;
use parking_lot::Mutex;
use restripe_common::{Error, Result};
use restripe_transfer::rpc::Dialer;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout},
};
use tonic::{body::Body, codegen::http};
use tower::ServiceExt;

use super::wire;
use crate::catalog::engine::Condition;

pub const FULL: &str = "etcd is out of space: it has reached its quota, and takes no writes. Reads go on. Run `etcdctl \
    compact` at the latest revision and `etcdctl defrag --cluster`, or restart etcd with a larger --quota-backend-bytes. \
    Then run `etcdctl alarm disarm`";
const DEFAULT_BYTES: u64 = 2 << 30;
const WARNING_PERCENT: u64 = 75;
const METRIC: &str = "etcd_server_quota_backend_bytes ";
const METRICS_INTERVAL: Duration = Duration::from_secs(60);
const METRICS_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_METRICS_BYTES: usize = 16 << 20;

/// What is known of etcd's quota.
#[derive(Default)]
pub struct Quota {
    /// In bytes, and when that was read from the metrics.
    known: Mutex<Option<(u64, Instant)>>,
}

impl Quota {
    pub async fn judge(&self, dialer: &Dialer, member: &str, status: &wire::StatusResponse) -> Condition {
        if status.errors.iter().any(|error| error.contains("NOSPACE")) {
            return Condition::Unwritable(FULL.to_owned());
        }
        let quota_bytes = match status.db_size_quota {
            ..=0 => self.read_from_metrics(dialer, member).await,
            told => told as u64,
        };
        let percent = |bytes: i64| (bytes.max(0) as u64).saturating_mul(100) / quota_bytes;
        match percent(status.db_size) {
            ..WARNING_PERCENT => Condition::Sound,
            taken => Condition::Low(format!(
                "etcd is at {taken}% of its quota of {} MiB, with {}% in use, and takes no writes once it is full. \
                 Shorten --etcd-history and run `etcdctl defrag --cluster`, or raise its --quota-backend-bytes",
                quota_bytes >> 20,
                percent(status.db_size_in_use)
            )),
        }
    }

    /// Before 3.6, etcd tells its quota only among its metrics.
    async fn read_from_metrics(&self, dialer: &Dialer, member: &str) -> u64 {
        let known = *self.known.lock();
        if let Some((bytes, _)) = known.filter(|(_, read)| read.elapsed() < METRICS_INTERVAL) {
            return bytes;
        }
        let metrics =
            timeout(METRICS_TIMEOUT, metrics(dialer, member)).await.ok().and_then(Result::ok).unwrap_or_default();
        let told = String::from_utf8_lossy(&metrics).lines().find_map(|line| line.strip_prefix(METRIC)?.parse().ok());
        let bytes = told.filter(|&bytes: &f64| bytes >= 1.0).map_or(DEFAULT_BYTES, |bytes| bytes as u64);
        *self.known.lock() = Some((bytes, Instant::now()));
        bytes
    }
}

/// On a port without TLS, etcd takes all HTTP/2 for gRPC, and serves its metrics over HTTP/1 alone.
async fn metrics(dialer: &Dialer, member: &str) -> Result<Vec<u8>> {
    if dialer.security().dials_with_tls() {
        let request = http::Request::get("/metrics").body(Body::empty()).map_err(Error::other)?;
        let response = dialer.link(member, &[])?.oneshot(request).await.map_err(Error::other)?;
        let body = http_body_util::Limited::new(response.into_body(), MAX_METRICS_BYTES);
        return Ok(body.collect().await.map_err(Error::other)?.to_bytes().into());
    }
    let (mut socket, mut response) = (dialer.platform().connect(member).await?, Vec::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
    socket.take(MAX_METRICS_BYTES as u64).read_to_end(&mut response).await?;
    Ok(response)
}
