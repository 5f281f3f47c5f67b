//! Outgoing connections, and the headers on every call.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
    time::Duration,
};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use restripe_common::{Error, Platform, Result, SystemPlatform, timeouts};
use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, Endpoint},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::rpc::{GRPC, Meter, Security, meter::Metered};

/// What this release understands, which it tells its peer in every call. docs/formats.md says what each number means.
pub const PROTOCOL_VERSION: u32 = 4;

pub mod header {
    /// Absent in the calls of releases before 0.3.0.
    pub const PROTOCOL: &str = "restripe-protocol";
    pub const CLUSTER: &str = "restripe-cluster";
    pub const NODE: &str = "restripe-node";
    pub const PURPOSE: &str = "restripe-purpose";
    /// The same in each try of one call to a coordinator.
    pub const CALL: &str = "restripe-call";
    pub const CONVERSION: &str = "restripe-conversion";
}

pub(crate) const FRAME_BYTES: u32 = 1 << 20;
/// What one stream may have unread, which bounds the memory of a recipe with many inputs.
pub const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// Streams are read in step, so those that are ahead must never use up the window of one that is behind.
pub(crate) const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;

/// Why bytes move. A closed set, because it becomes a metric's label.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    Put,
    Get,
    Convert,
    Repair,
    Drain,
    Rebalance,
    Compact,
    #[default]
    Other,
}

impl Purpose {
    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Get => "get",
            Self::Convert => "convert",
            Self::Repair => "repair",
            Self::Drain => "drain",
            Self::Rebalance => "rebalance",
            Self::Compact => "compact",
            Self::Other => "other",
        }
    }

    /// Such work may write into the space that nodes keep back. The coordinator places it there only if it does free some.
    pub fn may_free_space(self) -> bool {
        matches!(self, Self::Compact | Self::Convert)
    }

    pub fn from_name(name: &str) -> Self {
        let known = [Self::Put, Self::Get, Self::Convert, Self::Repair, Self::Drain, Self::Rebalance, Self::Compact];
        known.into_iter().find(|purpose| purpose.name() == name).unwrap_or_default()
    }
}

/// Adds headers to each call.
#[derive(Clone)]
pub struct Label {
    security: Security,
    headers: Vec<(&'static str, AsciiMetadataValue)>,
}

impl Interceptor for Label {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(bearer) = self.security.bearer() {
            request.metadata_mut().insert("authorization", bearer);
        }
        for (name, value) in &self.headers {
            request.metadata_mut().insert(*name, value.clone());
        }
        Ok(request)
    }
}

pub type Link = InterceptedService<Channel, Label>;

/// `host:port`, from an address with or without `http://` or `https://`.
pub fn normalise_address(text: &str) -> Result<String> {
    let trimmed = text.trim().trim_end_matches('/');
    let bare = match trimmed.split_once("://") {
        Some((scheme, rest)) if ["http", "https"].contains(&scheme.to_ascii_lowercase().as_str()) => rest,
        _ => trimmed,
    };
    let is_sound = |authority: http::uri::Authority| {
        authority.port_u16().is_some() && !authority.host().is_empty() && !bare.contains('@') && bare.len() <= 261
    };
    match bare.parse().is_ok_and(is_sound) {
        true => Ok(bare.to_owned()),
        false => Err(Error::invalid(format!(
            "cannot read \"{text:.80}\" as an address. Write host:port, such as 127.0.0.1:7400"
        ))),
    }
}

/// A ping has a connection of its own, so that it never waits behind payload.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Use {
    Calls,
    Pings,
}

/// A pool of connections that share one meter. They are made on first use, and made again when they break.
#[derive(Clone)]
pub struct Dialer {
    platform: Arc<dyn Platform>,
    security: Security,
    meter: Meter,
    silence: Duration,
    channels: Arc<Mutex<BTreeMap<(String, Use), Channel>>>,
}

impl Dialer {
    pub fn new(platform: Arc<dyn Platform>, security: Security) -> Self {
        Self {
            platform,
            security,
            meter: Meter::default(),
            silence: timeouts::CONNECTION_SILENCE,
            channels: Arc::default(),
        }
    }

    /// A pool on the real machine.
    pub fn system(security: Security) -> Self {
        Self::new(Arc::new(SystemPlatform), security)
    }

    /// A pool with connections and a meter of its own.
    pub fn apart(&self) -> Self {
        Self { silence: self.silence, ..Self::new(self.platform.clone(), self.security.clone()) }
    }

    /// A separate pool that drops a connection once it has had calls open and has not answered for this long.
    pub fn with_silence_limit(&self, silence: Duration) -> Self {
        Self { silence, ..self.apart() }
    }

    pub fn platform(&self) -> &Arc<dyn Platform> {
        &self.platform
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    pub fn meter(&self) -> &Meter {
        &self.meter
    }

    /// Reads addresses separated by commas. `authority_flag` is where the user would name a certificate authority.
    pub fn parse_addresses(&self, list: &str, authority_flag: &str) -> Result<Vec<String>> {
        if list.to_ascii_lowercase().contains("https://") && !self.security.dials_with_tls() {
            return Err(Error::invalid(format!(
                "an https:// address needs a certificate authority: pass {authority_flag}"
            )));
        }
        list.trim_end_matches([',', ' ']).split(',').map(normalise_address).collect()
    }

    /// Makes the next call to this address connect anew, and look its name up again.
    pub fn forget(&self, address: &str) {
        self.channels.lock().retain(|(own, _), _| own != address);
    }

    pub fn link(&self, address: &str, headers: &[(&'static str, String)]) -> Result<Link> {
        self.link_for(Use::Calls, address, headers)
    }

    /// Returns when the service has answered anything at all, or its address has refused.
    pub async fn ping(&self, address: &str) {
        if let Ok(link) = self.link_for(Use::Pings, address, &[]) {
            HealthClient::new(link).check(HealthCheckRequest::default()).await.ok();
        }
    }

    fn link_for(&self, purpose: Use, address: &str, headers: &[(&'static str, String)]) -> Result<Link> {
        let mut label = vec![(header::PROTOCOL, PROTOCOL_VERSION.into())];
        for (name, value) in headers {
            label.push((name, value.parse().map_err(Error::invalid)?));
        }
        let channel = match self.channels.lock().entry((address.to_owned(), purpose)) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => place.insert(self.channel(address)?).clone(),
        };
        Ok(InterceptedService::new(channel, Label { security: self.security.clone(), headers: label }))
    }

    fn channel(&self, address: &str) -> Result<Channel> {
        // tonic is told of no TLS, since it would keep the first authority for as long as the channel lasts.
        let scheme = if self.security.dials_with_tls() { "https" } else { "http" };
        let uri = |scheme: &str| {
            format!("{scheme}://{address}")
                .parse::<http::Uri>()
                .map_err(|_| Error::invalid(format!("{address} is not an address")))
        };
        let endpoint = Endpoint::from(uri("http")?)
            .origin(uri(scheme)?)
            .connect_timeout(timeouts::CONNECT)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(self.silence / 3)
            .keep_alive_timeout(self.silence * 2 / 3);
        let parts = (self.platform.clone(), self.security.clone(), self.meter.clone(), address.to_owned());
        Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_: http::Uri| {
            let (platform, security, meter, address) = parts.clone();
            async move {
                let socket = Box::new(Metered::new(platform.connect(&address).await?, meter));
                security.connect(socket, &address, GRPC).await.map(TokioIo::new)
            }
        })))
    }
}

#[cfg(test)]
mod tests {
    use super::normalise_address;

    #[test]
    fn addresses_work_with_or_without_a_scheme() {
        for text in ["node-1:7400", "http://node-1:7400", " HTTP://node-1:7400/ ", "https://node-1:7400"] {
            assert_eq!(normalise_address(text).as_deref(), Ok("node-1:7400"));
        }
        assert_eq!(normalise_address("[::1]:1").as_deref(), Ok("[::1]:1"));
        for text in ["", "node", ":7400", "node:70000", "ftp://node:1", "node:1/path", "user@node:1", "a b:1"] {
            assert!(normalise_address(text).is_err(), "{text}");
        }
    }
}
