//! Keys, and the small secrets that are sealed with them. No key has `Debug`, so that none can get into a log.

use std::{fmt, sync::Arc};

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce},
    hkdf::{self, HKDF_SHA256},
    hmac,
};
use restripe_common::{Error, Platform, Reason, Result};
use restripe_proto::v1;

use crate::{RecordId, limits};

const KEY_BYTES: usize = 32;
const MAX_KEYS: usize = 1000;
const MAX_SEALED_BYTES: usize = 256;
const VARIABLE: &str = "RESTRIPE_ENCRYPTION_KEY_FILE";

pub type Salt = [u8; 16];
/// A hash of a key, which tells nothing of it.
pub type KeyId = RecordId;

fn wrong_key(message: String) -> Error {
    Error::refused(message).because(Reason::WrongKey)
}

#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; KEY_BYTES]);

impl Key {
    pub fn random(platform: &dyn Platform) -> Self {
        let halves = [platform.random(), platform.random()].map(u128::to_le_bytes);
        Self::from_bytes(halves.as_flattened()).expect("two halves make a key")
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn id(&self) -> KeyId {
        let hash = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), b"restripe key id");
        KeyId::parse(&hash.as_ref()[..16]).expect("the hash is longer than an id")
    }

    pub(super) fn derive(&self, salt: &Salt, purpose: &str) -> LessSafeKey {
        let (extracted, info) = (hkdf::Salt::new(HKDF_SHA256, salt).extract(&self.0), [purpose.as_bytes()]);
        LessSafeKey::new(extracted.expand(&info, &AES_256_GCM).expect("HKDF can give this much").into())
    }

    /// `owner` names what the secret belongs to, and it opens for nothing else.
    pub fn seal(&self, platform: &dyn Platform, secret: &[u8], owner: &str) -> Sealed {
        let (salt, mut bytes) = (platform.random().to_le_bytes(), secret.to_vec());
        let (key, nonce) = (self.derive(&salt, "restripe seal"), Nonce::assume_unique_for_key([0; NONCE_LEN]));
        key.seal_in_place_append_tag(nonce, Aad::from(owner), &mut bytes).expect("a secret is short");
        Sealed { key_id: None, bytes: [&salt[..], &bytes].concat() }
    }

    pub fn open(&self, sealed: &Sealed, owner: &str) -> Option<Vec<u8>> {
        let (salt, bytes) = sealed.bytes.split_first_chunk()?;
        let (key, nonce) = (self.derive(salt, "restripe seal"), Nonce::assume_unique_for_key([0; NONCE_LEN]));
        key.open_in_place(nonce, Aad::from(owner), &mut bytes.to_vec()).ok().map(|secret| secret.to_vec())
    }
}

/// A secret that has been encrypted with a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sealed {
    /// None unless that is one of the cluster's keys.
    pub key_id: Option<KeyId>,
    bytes: Vec<u8>,
}

impl Sealed {
    pub fn parse(v1::Sealed { key_id, bytes }: v1::Sealed) -> Result<Self> {
        limits::at_most("the length of a sealed secret", bytes.len(), MAX_SEALED_BYTES)?;
        Ok(Self { key_id: (!key_id.is_empty()).then(|| KeyId::parse(&key_id)).transpose()?, bytes })
    }

    pub fn message(&self) -> v1::Sealed {
        v1::Sealed { key_id: self.key_id.map_or(Vec::new(), KeyId::to_vec), bytes: self.bytes.clone() }
    }
}

/// The cluster's keys, as far as one process has them. The first seals, and any opens.
#[derive(Clone, Default)]
pub struct Keyring(Arc<[(KeyId, Key)]>);

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.ids()).finish()
    }
}

impl Keyring {
    /// From a key file. An error gives the number of a line, and never its text.
    pub fn parse(text: &str) -> Result<Self> {
        let lines = (1..).zip(text.trim_start_matches('\u{feff}').split('\n').flat_map(|line| line.trim().split('\r')));
        let parse = |(number, line): (usize, &str)| {
            let key = hex::decode(line.trim()).ok().and_then(|bytes| Key::from_bytes(&bytes));
            let wrong =
                || Error::invalid(format!("line {number} is not 64 hex digits, as `openssl rand -hex 32` gives"));
            key.map(|key| (key.id(), key)).ok_or_else(wrong)
        };
        let keys: Arc<[(KeyId, Key)]> = lines.filter(|(_, line)| !line.is_empty()).map(parse).collect::<Result<_>>()?;
        limits::at_most("the number of keys", keys.len(), MAX_KEYS)?;
        if keys.is_empty() { Err(Error::invalid("it has no key")) } else { Ok(Self(keys)) }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// That of the key in use comes first.
    pub fn ids(&self) -> Vec<KeyId> {
        self.0.iter().map(|(id, _)| *id).collect()
    }

    pub fn require(&self) -> Result<&(KeyId, Key)> {
        self.0.first().ok_or_else(|| wrong_key(format!("this needs the cluster's encryption key. Set {VARIABLE}")))
    }

    /// Whether this was sealed with the key that is in use.
    pub fn is_current(&self, sealed: &Sealed) -> bool {
        self.require().is_ok_and(|(id, _)| sealed.key_id == Some(*id))
    }

    pub fn seal(&self, platform: &dyn Platform, secret: &[u8], owner: &str) -> Result<Sealed> {
        self.require().map(|(id, key)| Sealed { key_id: Some(*id), ..key.seal(platform, secret, owner) })
    }

    pub fn open(&self, sealed: &Sealed, owner: &str) -> Result<Vec<u8>> {
        let Some(wanted) = sealed.key_id else {
            return Err(wrong_key("it is encrypted with its writer's own key (SSE-C). Read it through S3".to_owned()));
        };
        let lack = if self.is_empty() { "is not set" } else { "does not list that" };
        let missing = || wrong_key(format!("it is encrypted with the key {wanted}, and {VARIABLE} {lack}"));
        let (_, key) = self.0.iter().find(|(id, _)| *id == wanted).ok_or_else(missing)?;
        key.open(sealed, owner).ok_or_else(|| Error::damaged("its sealed key has been changed"))
    }
}

#[cfg(test)]
mod tests {
    use restripe_common::SystemPlatform;

    use super::*;

    fn ring(digits: &str) -> Keyring {
        Keyring::parse(&digits.chars().map(|digit| digit.to_string().repeat(64) + "\n").collect::<String>()).unwrap()
    }

    #[test]
    fn a_secret_opens_only_with_its_key_and_for_its_owner() {
        let sealed = ring("ab").seal(&SystemPlatform, b"secret", "x").unwrap();
        assert_eq!(ring("ca").open(&sealed, "x").unwrap(), b"secret");
        assert!(ring("a").is_current(&sealed) && !ring("ca").is_current(&sealed));
        for keys in [ring("b"), Keyring::default()] {
            assert_eq!(keys.open(&sealed, "x").unwrap_err().reason(), Some(Reason::WrongKey));
        }
        assert!(ring("a").open(&sealed, "y").is_err());
        assert_ne!(sealed, ring("a").seal(&SystemPlatform, b"secret", "x").unwrap());
    }

    #[test]
    fn a_key_file_is_read_as_editors_write_it_and_never_quoted() {
        let (a, b) = ("a".repeat(64), "B".repeat(64));
        for text in [format!("\u{feff}{a}\r\n{b}\r\n"), format!("\n  {a} \n\n\t{b}"), format!("{a}\r{b}\r")] {
            assert_eq!(Keyring::parse(&text).unwrap().ids(), ring("ab").ids());
        }
        for text in [format!("{a}\n{}", &b[1..]), format!("{a}\n{b}00"), format!("{a}\n{b} {b}")] {
            let error = Keyring::parse(&text).err().unwrap().to_string();
            assert!(error.starts_with("line 2 ") && !error.contains("BB"), "{error}");
        }
        assert!(Keyring::parse(" \n").is_err());
    }
}
