//! The token, the encryption keys and the TLS settings, from flags, the environment and files.

use std::{env, ffi::OsString, path::PathBuf};

use anyhow::{Context, Result};
use restripe_common::Error;
use restripe_model::encryption::Keyring;
use restripe_transfer::rpc::Security;

use super::{
    Global,
    files::read_text,
    reload::{Part, Sources, keep_current},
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

/// There is no flag for the token, because other users can see a command line.
fn tokens(sources: &mut Sources) -> Result<Security> {
    let none = Security::default();
    match (variable("RESTRIPE_TOKEN"), variable("RESTRIPE_TOKEN_FILE").map(PathBuf::from)) {
        (Some(_), Some(_)) => Err(Error::invalid("set only one of RESTRIPE_TOKEN and RESTRIPE_TOKEN_FILE").into()),
        (Some(token), None) => none.with_tokens(&token.to_string_lossy()).context("RESTRIPE_TOKEN"),
        (None, Some(path)) => {
            none.with_tokens(&sources.text(&path, "the token file")?).with_context(|| path.display().to_string())
        }
        (None, None) => Ok(none),
    }
}

impl Global {
    pub fn security(&self) -> Result<Security> {
        self.security_as(false, None)
    }

    /// `identity` is a service's certificate and key.
    fn security_as(&self, is_service: bool, identity: Option<(PathBuf, PathBuf)>) -> Result<Security> {
        let (security, authority) = (Security::default(), self.tls_ca.clone());
        keep_current(&security, (Part::Tokens, is_service), tokens)?;
        keep_current(&security, (Part::Tls, is_service), move |sources| {
            let mut tls = Security::default();
            if let Some(path) = &authority {
                tls = tls.with_authority(sources.text(path, "the TLS authority")?.as_bytes())?;
            }
            let Some((certificate, key)) = &identity else { return Ok(tls) };
            let certificate = sources.text(certificate, "the TLS certificate")?;
            Ok(tls.with_identity(certificate.as_bytes(), sources.text(key, "the TLS key")?.as_bytes())?)
        })?;
        Ok(security)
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
        Ok(global.security_as(true, self.tls_cert.clone().zip(self.tls_key.clone()))?.insecure(self.insecure))
    }
}

impl Coordinator {
    pub fn etcd_security(&self) -> Result<Security> {
        let (authority, identity) = (self.etcd_ca.clone(), self.etcd_cert.clone().zip(self.etcd_key.clone()));
        let live = Security::default();
        keep_current(&live, (Part::Tls, true), move |sources| {
            let Some(authority) = &authority else { return Ok(Security::default()) };
            let security =
                Security::default().with_authority(sources.text(authority, "etcd's authority")?.as_bytes())?;
            let Some((certificate, key)) = &identity else { return Ok(security) };
            let certificate = sources.text(certificate, "the etcd certificate")?;
            Ok(security.with_client_identity(certificate.as_bytes(), sources.text(key, "the etcd key")?.as_bytes())?)
        })?;
        Ok(live)
    }
}
