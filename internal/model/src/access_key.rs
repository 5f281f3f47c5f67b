//! The keys that S3 clients sign with, and the buckets that each may use.

use std::collections::BTreeMap;

use restripe_common::{Error, Platform, Result};
use restripe_proto::v1;
use sha2::{Digest, Sha256};

use crate::{
    encryption::{Keyring, Sealed},
    limits,
};

/// An id is 20 hex digits, as long as one of Amazon's. So many of them come from the key's name.
const SLOT_DIGITS: usize = 12;
const ID_DIGITS: usize = 20;
const MIN_SECRET_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    Read,
    /// Includes reading, and the writes that lose nothing.
    Append,
    /// Includes both.
    Write,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    /// Empty in a listing.
    Plain(String),
    /// With one of the cluster's keys.
    Sealed(Sealed),
}

/// It has no `Debug`, so that its secret cannot get into a log.
#[derive(Clone, PartialEq, Eq)]
pub struct AccessKey {
    pub name: String,
    pub id: String,
    pub secret: Secret,
    /// By bucket.
    pub rights: BTreeMap<String, Right>,
    pub created_ms: u64,
}

impl AccessKey {
    /// The start of an id is a hash of the name. So one record serves a lookup by id, and keeps the name unique.
    pub fn new_id(name: &str, random: u32) -> String {
        format!("{}{random:08X}", Self::slot_of_name(name))
    }

    /// What a key is filed under. None if this is no id.
    pub fn slot_of_id(id: &str) -> Option<&str> {
        (id.len() == ID_DIGITS && id.bytes().all(|digit| digit.is_ascii_hexdigit())).then(|| &id[..SLOT_DIGITS])
    }

    pub fn slot_of_name(name: &str) -> String {
        Sha256::digest(name)[..SLOT_DIGITS / 2].iter().map(|byte| format!("{byte:02X}")).collect()
    }

    pub fn buckets_with(&self, right: Right) -> Vec<String> {
        self.rights.iter().filter(|(_, own)| **own == right).map(|(bucket, _)| bucket.clone()).collect()
    }

    /// For a key that is about to be stored.
    pub fn check(&self) -> Result<()> {
        if self.name.trim().is_empty() || self.name.contains(char::is_control) {
            return Err(Error::invalid("a key needs a name, with no control characters"));
        }
        limits::at_most("the length of a key's name", self.name.len(), 128)?;
        let secret_bytes = if let Secret::Plain(secret) = &self.secret { secret.len() } else { MIN_SECRET_BYTES };
        limits::at_most("the length of a secret", secret_bytes, 128)?;
        limits::at_most("the number of a key's buckets", self.rights.len(), limits::MAX_GRANTS)?;
        self.rights.keys().try_for_each(|bucket| limits::check_bucket(bucket))?;
        let is_sound = Self::slot_of_id(&self.id) == Some(&Self::slot_of_name(&self.name));
        match is_sound && secret_bytes >= MIN_SECRET_BYTES {
            true => Ok(()),
            false => Err(Error::invalid("the key's id does not fit its name, or its secret is too short")),
        }
    }

    pub fn plain_secret(&self, keys: &Keyring) -> Result<String> {
        match &self.secret {
            Secret::Plain(secret) => Ok(secret.clone()),
            Secret::Sealed(sealed) => {
                let secret =
                    keys.open(sealed, &self.id).map_err(|error| error.within("cannot read an S3 key's secret"));
                String::from_utf8(secret?).map_err(Error::damaged)
            }
        }
    }

    /// With its secret sealed by the key that is in use.
    pub fn sealed(&self, platform: &dyn Platform, keys: &Keyring) -> Result<Self> {
        let sealed = keys.seal(platform, self.plain_secret(keys)?.as_bytes(), &self.id)?;
        Ok(Self { secret: Secret::Sealed(sealed), ..self.clone() })
    }

    pub fn parse(key: v1::AccessKey) -> Result<Self> {
        let v1::AccessKey { name, id, secret, reads, writes, created_ms, appends, sealed_secret } = key;
        let secret = sealed_secret.map(Sealed::parse).transpose()?.map_or(Secret::Plain(secret), Secret::Sealed);
        Ok(Self { name, id, secret, rights: Self::rights_from(reads, appends, writes), created_ms })
    }

    /// A bucket that is named twice gets the wider right.
    pub fn rights_from(reads: Vec<String>, appends: Vec<String>, writes: Vec<String>) -> BTreeMap<String, Right> {
        let lists = [(reads, Right::Read), (appends, Right::Append), (writes, Right::Write)].into_iter();
        lists.flat_map(|(buckets, right)| buckets.into_iter().map(move |bucket| (bucket, right))).collect()
    }

    pub fn message(&self) -> v1::AccessKey {
        let [reads, appends, writes] = [Right::Read, Right::Append, Right::Write].map(|own| self.buckets_with(own));
        let Self { name, id, secret, created_ms, .. } = self.clone();
        let (secret, sealed_secret) = match secret {
            Secret::Plain(secret) => (secret, None),
            Secret::Sealed(sealed) => (String::new(), Some(sealed.message())),
        };
        v1::AccessKey { name, id, secret, reads, writes, created_ms, appends, sealed_secret }
    }
}
