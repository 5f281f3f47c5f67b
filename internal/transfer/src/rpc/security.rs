//! The shared tokens, and TLS. Both can be replaced while a service runs.

use std::{fmt, io, net::SocketAddr, sync::Arc};

use futures::{StreamExt, future::ready};
use parking_lot::RwLock;
use restripe_common::{Error, Listener, Result, Socket, timeouts};
use restripe_model::limits;
use subtle::ConstantTimeEq;
use tokio::time::timeout;
use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{ClientConfig, ServerConfig, pki_types::ServerName},
};
use tokio_util::task::AbortOnDropHandle;
use tonic::metadata::AsciiMetadataValue;

use super::tls;

/// The names by which TLS agrees on what it carries.
pub const GRPC: &[u8] = b"h2";
pub const HTTP: &[u8] = b"http/1.1";

const MAX_TOKENS: usize = 16;
const MAX_HANDSHAKES: usize = 4096;

#[derive(Clone, Default)]
struct Credentials {
    /// Whole `authorization` headers. The first is sent, and any is accepted.
    bearers: Vec<AsciiMetadataValue>,
    authority_pem: Vec<u8>,
    client: Option<ClientConfig>,
    server: Option<ServerConfig>,
}

/// Clones share their credentials, and so all see them replaced.
#[derive(Clone, Default)]
pub struct Security {
    credentials: Arc<RwLock<Credentials>>,
    allows_open_listening: bool,
}

fn bearer(token: &str) -> Result<AsciiMetadataValue> {
    limits::at_most("the token's length", token.len(), 1024)?;
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Error::invalid("a token is one word of printable ASCII, and cannot be empty"));
    }
    let mut bearer: AsciiMetadataValue = format!("Bearer {token}").parse().map_err(Error::invalid)?;
    bearer.set_sensitive(true);
    Ok(bearer)
}

impl Security {
    fn with(self, change: impl FnOnce(&mut Credentials) -> Result<()>) -> Result<Self> {
        let mut credentials = self.credentials.read().clone();
        change(&mut credentials).map(|()| Self { credentials: Arc::new(credentials.into()), ..self })
    }

    pub fn with_token(self, token: &str) -> Result<Self> {
        self.with(|own| bearer(token).map(|bearer| own.bearers = vec![bearer]))
    }

    /// `text` has one on each line. A line that begins with `#` is a comment, unless it is the only one.
    pub fn with_tokens(self, text: &str) -> Result<Self> {
        let mut tokens = Vec::from_iter(text.lines().map(str::trim).filter(|line| !line.is_empty()));
        if tokens.len() > 1 {
            tokens.retain(|line| !line.starts_with('#'));
        }
        limits::at_most("the number of tokens", tokens.len(), MAX_TOKENS)?;
        bearer(tokens.first().unwrap_or(&""))?;
        self.with(|own| tokens.into_iter().map(bearer).collect::<Result<_>>().map(|all| own.bearers = all))
    }

    /// Makes every outgoing connection use TLS, and trust only the authorities in `pem`.
    pub fn with_authority(self, pem: &[u8]) -> Result<Self> {
        self.with(|own| tls::client(pem, None).map(|tls| (own.client, own.authority_pem) = (Some(tls), pem.to_vec())))
    }

    /// Shows a certificate to servers that ask for one, as etcd and PostgreSQL can. It needs an authority first.
    pub fn with_client_identity(self, certificate_pem: &[u8], key_pem: &[u8]) -> Result<Self> {
        let identity = tls::identity(certificate_pem, key_pem)?;
        self.with(|own| tls::client(&own.authority_pem, Some(identity)).map(|tls| own.client = Some(tls)))
    }

    /// Makes a service accept only TLS.
    pub fn with_identity(self, certificate_pem: &[u8], key_pem: &[u8]) -> Result<Self> {
        self.with(|own| tls::server(tls::identity(certificate_pem, key_pem)?).map(|tls| own.server = Some(tls)))
    }

    pub fn insecure(self, allows_open_listening: bool) -> Self {
        Self { allows_open_listening, ..self }
    }

    /// Takes those of `new`, from the next call on.
    pub fn replace_tokens(&self, new: &Self) {
        let new = new.credentials.read().bearers.clone();
        self.credentials.write().bearers = new;
    }

    /// Accepts those of `new` as well, and goes on sending the same.
    pub fn add_tokens(&self, new: &Self) {
        let (new, own) = (new.credentials.read().bearers.clone(), &mut self.credentials.write().bearers);
        own.extend(Vec::from_iter(new.into_iter().filter(|bearer| !own.contains(bearer))));
    }

    /// Takes the certificates of `new`, from the next connection on.
    pub fn replace_tls(&self, new: &Self) {
        let (new, mut own) = (new.credentials.read().clone(), self.credentials.write());
        *own = Credentials { bearers: std::mem::take(&mut own.bearers), ..new };
    }

    pub(crate) fn bearer(&self) -> Option<AsciiMetadataValue> {
        self.credentials.read().bearers.first().cloned()
    }

    /// Whether a request with this `authorization` header may be served.
    pub fn admits(&self, authorization: Option<&[u8]>) -> bool {
        let bearers = &self.credentials.read().bearers;
        bearers.is_empty() || bearers.iter().any(|own| own.as_bytes().ct_eq(authorization.unwrap_or_default()).into())
    }

    pub fn check_listening(&self, address: SocketAddr) -> Result<()> {
        if address.ip().is_loopback() || self.bearer().is_some() || self.allows_open_listening {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "{address} is open to other machines, and no token is set. Set RESTRIPE_TOKEN, or pass --insecure"
        )))
    }

    pub fn dials_with_tls(&self) -> bool {
        self.credentials.read().client.is_some()
    }

    pub fn serves_with_tls(&self) -> bool {
        self.credentials.read().server.is_some()
    }

    pub fn client_tls(&self, protocol: &[u8]) -> Option<ClientConfig> {
        let mut config = self.credentials.read().client.clone()?;
        config.alpn_protocols = vec![protocol.to_vec()];
        Some(config)
    }

    /// Begins TLS on a connection to `address`, if there is an authority.
    pub async fn connect(
        &self,
        socket: Box<dyn Socket>,
        address: &str,
        protocol: &[u8],
    ) -> io::Result<Box<dyn Socket>> {
        let Some(config) = self.client_tls(protocol) else { return Ok(socket) };
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Box::new(TlsConnector::from(Arc::new(config)).connect(name, socket).await?))
    }

    /// Begins TLS on a connection that has come in, if there is a certificate. None if the caller has failed at that.
    pub async fn accept(&self, socket: Box<dyn Socket>, protocol: &[u8]) -> Option<Box<dyn Socket>> {
        let Some(mut config) = self.credentials.read().server.clone() else { return Some(socket) };
        // A caller that names only other protocols would be turned away, and one of HTTP/1.0 does.
        config.alpn_protocols = Vec::from_iter((protocol == GRPC).then(|| protocol.to_vec()));
        let handshake = TlsAcceptor::from(Arc::new(config)).accept(socket);
        Some(Box::new(timeout(timeouts::HANDSHAKE, handshake).await.ok()?.ok()?))
    }

    /// The same for each connection of `listener`. A slow caller holds up no other.
    pub fn accept_all(&self, listener: Listener, protocol: &'static [u8]) -> Listener {
        if !self.serves_with_tls() {
            return listener;
        }
        let security = self.clone();
        let handshakes = listener.sockets.map(move |(socket, peer)| {
            let security = security.clone();
            AbortOnDropHandle::new(tokio::spawn(async move { Some((security.accept(socket, protocol).await?, peer)) }))
        });
        let sockets = handshakes.buffer_unordered(MAX_HANDSHAKES).filter_map(|done| ready(done.ok().flatten()));
        Listener { sockets: sockets.boxed(), ..listener }
    }
}

impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Security").field("has_token", &self.bearer().is_some()).finish_non_exhaustive()
    }
}
