//! The shared token, and TLS.

use std::{fmt, net::SocketAddr};

use restripe_common::{Error, Result};
use restripe_model::limits;
use subtle::ConstantTimeEq;
use tonic::{
    metadata::AsciiMetadataValue,
    transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig},
};

#[derive(Clone, Default)]
pub struct Security {
    /// The whole `authorization` header.
    pub(crate) bearer: Option<AsciiMetadataValue>,
    pub(crate) client_tls: Option<ClientTlsConfig>,
    pub(crate) server_tls: Option<ServerTlsConfig>,
    allows_open_listening: bool,
}

impl Security {
    pub fn with_token(self, token: &str) -> Result<Self> {
        limits::at_most("the token's length", token.len(), 1024)?;
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::invalid("a token is one word of printable ASCII, and cannot be empty"));
        }
        let mut bearer: AsciiMetadataValue = format!("Bearer {token}").parse().map_err(Error::invalid)?;
        bearer.set_sensitive(true);
        Ok(Self { bearer: Some(bearer), ..self })
    }

    /// Makes every outgoing connection use TLS, and trust this authority alone.
    pub fn with_authority(self, pem: &[u8]) -> Result<Self> {
        if !String::from_utf8_lossy(pem).contains("-----BEGIN CERTIFICATE-----") {
            return Err(Error::invalid("the TLS authority is not a certificate in PEM form"));
        }
        Ok(Self { client_tls: Some(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem))), ..self })
    }

    /// Shows a certificate to servers that ask for one, as etcd can.
    pub fn with_client_identity(self, certificate_pem: &[u8], key_pem: &[u8]) -> Self {
        Self {
            client_tls: self.client_tls.map(|tls| tls.identity(Identity::from_pem(certificate_pem, key_pem))),
            ..self
        }
    }

    /// Makes a service accept only TLS.
    pub fn with_identity(self, certificate_pem: &[u8], key_pem: &[u8]) -> Self {
        let tls = ServerTlsConfig::new().identity(Identity::from_pem(certificate_pem, key_pem));
        Self { server_tls: Some(tls.timeout(std::time::Duration::from_secs(10))), ..self }
    }

    pub fn insecure(self, allows_open_listening: bool) -> Self {
        Self { allows_open_listening, ..self }
    }

    pub fn dials_with_tls(&self) -> bool {
        self.client_tls.is_some()
    }

    /// Whether a request with this `authorization` header may be served.
    pub fn admits(&self, authorization: Option<&[u8]>) -> bool {
        self.bearer.as_ref().is_none_or(|bearer| bearer.as_bytes().ct_eq(authorization.unwrap_or_default()).into())
    }

    pub fn check_listening(&self, address: SocketAddr) -> Result<()> {
        if address.ip().is_loopback() || self.bearer.is_some() || self.allows_open_listening {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "{address} is open to other machines, and no token is set. Set RESTRIPE_TOKEN, or pass --insecure"
        )))
    }
}

impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Security").field("has_token", &self.bearer.is_some()).finish_non_exhaustive()
    }
}
