//! Encryption at rest. Clients encrypt before they code, so all else in the cluster sees only ciphertext.
//!
//! ```text
//! the cluster's key, or the caller's   seals    the object's key, which is random, and kept in its record
//! the object's key and a random salt   derive   the key of one attempt to write it, or one part
//! that key and a block's number        encrypt  the block
//! ```
//!
//! Each derived key serves one run of bytes once, so no nonce comes twice. The ciphers are AES-256-GCM and HKDF-SHA-256.

mod blocks;
mod keys;

pub use blocks::{BLOCK_BYTES, Cipher, STORED_BLOCK_BYTES, plain_length, stored_length};
pub use keys::{Key, KeyId, Keyring, Salt, Sealed};
use restripe_common::{Error, Result};
use restripe_proto::v1;

/// What the record of an encrypted object, upload or part has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Encryption {
    /// The object's own key.
    pub key: Sealed,
    /// None in an upload, and in an object of several parts, whose salts are in its list of parts.
    pub salt: Option<Salt>,
    /// Only in an object of several parts.
    pub plain_bytes: u64,
}

impl Encryption {
    /// Whether the cluster's keys cannot open it, since its writer brought a key along. S3 calls that SSE-C.
    pub fn has_customer_key(&self) -> bool {
        self.key.key_id.is_none()
    }

    /// The size of the object, of which so many bytes are stored.
    pub fn plain_length(&self, stored_bytes: u64) -> u64 {
        if self.salt.is_some() { plain_length(stored_bytes) } else { self.plain_bytes }
    }

    pub fn parse(encryption: Option<v1::Encryption>) -> Result<Option<Box<Self>>> {
        let Some(v1::Encryption { key, salt, plain_bytes }) = encryption else { return Ok(None) };
        Ok(Some(Box::new(Self { key: Sealed::parse(key.unwrap_or_default())?, salt: parse_salt(&salt)?, plain_bytes })))
    }

    pub fn message(&self) -> v1::Encryption {
        let salt = self.salt.map_or(Vec::new(), Vec::from);
        v1::Encryption { key: Some(self.key.message()), salt, plain_bytes: self.plain_bytes }
    }
}

pub(crate) fn parse_salt(bytes: &[u8]) -> Result<Option<Salt>> {
    (!bytes.is_empty()).then(|| bytes.try_into().map_err(|_| Error::invalid("a salt has 16 bytes"))).transpose()
}
