//! The token, the encryption keys and the TLS settings, from flags, the environment and files.

use std::{env, ffi::OsString, path::PathBuf};

use anyhow::{Context, Result};
use restripe_common::Error;
use restripe_model::encryption::Keyring;
use restripe_transfer::rpc::Security;

use super::{
    Global,
    files::read_text,
    reload::{Sources, kept_current},
    services::{Coordinator, Serving},
};

fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// The cluster's encryption keys. Only a command that may need them asks.
pub fn keyring() -> Result<Keyring> {
    let Some(path) = variable("RESTRIPE_ENCRYPTION_KEY_FILE").map(PathBuf::from) else { return Ok(Keyring::default()) };
    let keys = Keyring::parse(&read_text(&path, "the encryption key file")?);
    keys.with_context(|| format!("the encryption key file {}", path.display()))
}

/// What a caller needs. There is no flag for the token, because other users can see a command line.
fn dialling(sources: &mut Sources, authority: Option<&PathBuf>) -> Result<Security> {
    let security = match (variable("RESTRIPE_TOKEN"), variable("RESTRIPE_TOKEN_FILE").map(PathBuf::from)) {
        (Some(_), Some(_)) => {
            return Err(Error::invalid("set only one of RESTRIPE_TOKEN and RESTRIPE_TOKEN_FILE").into());
        }
        (Some(token), None) => Security::default().with_tokens(&token.to_string_lossy()).context("RESTRIPE_TOKEN")?,
        (None, Some(path)) => Security::default()
            .with_tokens(&sources.text(&path, "the token file")?)
            .with_context(|| path.display().to_string())?,
        (None, None) => Security::default(),
    };
    let Some(path) = authority else { return Ok(security) };
    Ok(security.with_authority(sources.text(path, "the TLS authority")?.as_bytes())?)
}

impl Global {
    pub fn security(&self) -> Result<Security> {
        let authority = self.tls_ca.clone();
        kept_current(false, move |sources| dialling(sources, authority.as_ref()))
    }
}

impl Serving {
    /// For a node or a coordinator, which has to use TLS in both directions or in neither.
    pub fn security(&self, global: &Global) -> Result<Security> {
        match (&self.tls_cert, &self.tls_key, &global.tls_ca) {
            (None, None, None) | (Some(_), Some(_), Some(_)) => self.gateway_security(global),
            _ => Err(Error::invalid("a service with TLS needs all of --tls-cert, --tls-key and --tls-ca").into()),
        }
    }

    pub fn gateway_security(&self, global: &Global) -> Result<Security> {
        if self.tls_cert.is_some() != self.tls_key.is_some() {
            return Err(Error::invalid("a gateway with TLS needs both --tls-cert and --tls-key").into());
        }
        if self.http_tls && self.tls_cert.is_none() {
            return Err(Error::invalid("--http-tls needs --tls-cert and --tls-key").into());
        }
        let (authority, identity) = (global.tls_ca.clone(), self.tls_cert.clone().zip(self.tls_key.clone()));
        let build = move |sources: &mut Sources| {
            let security = dialling(sources, authority.as_ref())?;
            let Some((certificate, key)) = &identity else { return Ok(security) };
            let certificate = sources.text(certificate, "the TLS certificate")?;
            Ok(security.with_identity(certificate.as_bytes(), sources.text(key, "the TLS key")?.as_bytes())?)
        };
        Ok(kept_current(true, build)?.insecure(self.insecure))
    }
}

impl Coordinator {
    pub fn etcd_security(&self) -> Result<Security> {
        let (authority, identity) = (self.etcd_ca.clone(), self.etcd_cert.clone().zip(self.etcd_key.clone()));
        kept_current(true, move |sources| {
            let Some(authority) = &authority else { return Ok(Security::default()) };
            let security =
                Security::default().with_authority(sources.text(authority, "etcd's authority")?.as_bytes())?;
            let Some((certificate, key)) = &identity else { return Ok(security) };
            let certificate = sources.text(certificate, "the etcd certificate")?;
            Ok(security.with_client_identity(certificate.as_bytes(), sources.text(key, "the etcd key")?.as_bytes())?)
        })
    }
}
