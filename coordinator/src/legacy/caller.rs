//! What is kept from a caller that knows no encryption.

use restripe_common::{Error, Result};
use restripe_model::{AccessKey, ListEntry, Object, Secret};
use restripe_proto::v1;
use restripe_transfer::rpc::header;
use tonic::Request;

/// Whether a caller knows of encryption and of noncurrent versions, which came with protocol version 4.
#[derive(Clone, Copy)]
pub struct Caller {
    pub is_aware: bool,
}

impl Caller {
    pub fn of<T>(request: &Request<T>) -> Self {
        let version = request.metadata().get(header::PROTOCOL).and_then(|own| own.to_str().ok()?.parse().ok());
        Self { is_aware: version >= Some(4_u32) }
    }

    /// Any other would take ciphertext for the object's bytes.
    pub fn may_see(self, object: Object) -> Result<Object> {
        match self.is_aware || object.encryption.is_none() {
            true => Ok(object),
            false => Err(Error::refused(format!("{:?} is encrypted, which needs restripe 0.3.0 or later", object.key))),
        }
    }

    /// Any other would check signatures against an empty secret, and let a key outlive its expiry.
    pub fn may_use(self, key: AccessKey) -> Result<AccessKey> {
        match self.is_aware || matches!(key.secret, Secret::Plain(_)) {
            true if !self.is_aware && key.expires_ms.is_some() => {
                Err(Error::refused("the key has an expiry. Upgrade the gateway"))
            }
            true => Ok(key),
            false => Err(Error::refused(
                "the key's secret is sealed. Upgrade the gateway, or give the coordinator the encryption key",
            )),
        }
    }

    pub fn listed(self, entry: &ListEntry) -> v1::Object {
        match entry {
            ListEntry::Object(object) if !self.is_aware => {
                // With its place in a pack, it could read the ciphertext without asking about the object again.
                let message = object.message();
                let extent = message.extent.filter(|_| object.encryption.is_none());
                v1::Object { size_bytes: object.plain_bytes(), extent, ..message }
            }
            entry => entry.message(),
        }
    }
}
