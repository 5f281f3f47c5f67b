//! Turns certificates in PEM form into rustls's settings.

use std::sync::Arc;

use restripe_common::{Error, Result};
use tokio_rustls::rustls::{
    self, ClientConfig, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

/// A certificate's chain, and its key.
pub type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

#[allow(deprecated, reason = "ring builds with only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn refusal(error: rustls::Error) -> Error {
    match error {
        rustls::Error::InconsistentKeys(_) => Error::invalid("the TLS key does not belong to the certificate"),
        error => Error::invalid(error).within("cannot set up TLS"),
    }
}

fn certificates(pem: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok().filter(|all| !all.is_empty());
    found.ok_or_else(|| Error::invalid(format!("{what} is not a certificate in PEM form")))
}

pub fn identity(certificate_pem: &[u8], key_pem: &[u8]) -> Result<Identity> {
    let key = PrivateKeyDer::from_pem_slice(key_pem)
        .map_err(|_| Error::invalid("the TLS key is not a private key in PEM form"));
    Ok((certificates(certificate_pem, "the TLS certificate")?, key?))
}

/// Trusts each authority in `pem`, and no other.
pub fn client(pem: &[u8], identity: Option<Identity>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(certificates(pem, "the TLS authority")?).0 == 0 {
        return Err(Error::invalid("the TLS authority is not a certificate in PEM form"));
    }
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(refusal)?;
    match (builder.with_root_certificates(roots), identity) {
        (builder, Some((chain, key))) => builder.with_client_auth_cert(chain, key).map_err(refusal),
        (builder, None) => Ok(builder.with_no_client_auth()),
    }
}

pub fn server((chain, key): Identity) -> Result<ServerConfig> {
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(refusal)?;
    builder.with_no_client_auth().with_single_cert(chain, key).map_err(refusal)
}
