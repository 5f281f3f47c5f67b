//! The token, the encryption keys and the TLS settings, from flags, the environment and files.

use std::{
    env,
    ffi::OsString,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use restripe_common::Error;
use restripe_model::encryption::Keyring;
use restripe_transfer::rpc::Security;

use super::{Global, services::Serving};
use crate::units::parse::decode_text;

const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn read_text(path: &Path, what: &str) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {what} {}", path.display()))?;
    Ok(decode_text(&bytes).ok_or_else(|| Error::invalid(format!("{what} {} is not text", path.display())))?)
}

fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// The cluster's encryption keys. Only a command that may need them asks.
pub fn keyring() -> Result<Keyring> {
    let Some(path) = variable("RESTRIPE_ENCRYPTION_KEY_FILE").map(PathBuf::from) else { return Ok(Keyring::default()) };
    let keys = Keyring::parse(&read_text(&path, "the encryption key file")?);
    keys.with_context(|| format!("the encryption key file {}", path.display()))
}

impl Global {
    /// There is no flag for the token, because other users can see a command line.
    pub fn security(&self) -> Result<Security> {
        let mut security = match (variable("RESTRIPE_TOKEN"), variable("RESTRIPE_TOKEN_FILE").map(PathBuf::from)) {
            (Some(_), Some(_)) => {
                return Err(Error::invalid("set only one of RESTRIPE_TOKEN and RESTRIPE_TOKEN_FILE").into());
            }
            (Some(token), None) => {
                Security::default().with_token(token.to_string_lossy().trim()).context("RESTRIPE_TOKEN")?
            }
            (None, Some(path)) => Security::default()
                .with_token(&read_text(&path, "the token file")?)
                .with_context(|| path.display().to_string())?,
            (None, None) => Security::default(),
        };
        if let Some(path) = &self.tls_ca {
            security = security.with_authority(read_text(path, "the TLS authority")?.as_bytes())?;
        }
        Ok(security)
    }
}

impl Serving {
    pub fn security(&self, global: &Global) -> Result<Security> {
        let security = global.security()?.insecure(self.insecure);
        match (&self.tls_cert, &self.tls_key, &global.tls_ca) {
            (None, None, None) => Ok(security),
            (Some(certificate), Some(key), Some(_)) => Ok(security.with_identity(
                read_text(certificate, "the TLS certificate")?.as_bytes(),
                read_text(key, "the TLS key")?.as_bytes(),
            )),
            _ => Err(Error::invalid("a service with TLS needs all of --tls-cert, --tls-key and --tls-ca").into()),
        }
    }
}
