//! The keys that S3 clients sign with, and the buckets that each may use.

use std::collections::BTreeMap;

use restripe_common::{Error, Result};
use restripe_proto::v1;
use sha2::{Digest, Sha256};

use crate::limits;

/// An id is 20 hex digits, as long as one of Amazon's. So many of them come from the key's name.
const SLOT_DIGITS: usize = 12;
const ID_DIGITS: usize = 20;
const MIN_SECRET_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    Read,
    /// Includes reading.
    Write,
}

/// It has no `Debug`, so that its secret cannot get into a log.
#[derive(Clone, PartialEq, Eq)]
pub struct AccessKey {
    pub name: String,
    pub id: String,
    /// Empty in a listing.
    pub secret: String,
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
        limits::at_most("the length of a secret", self.secret.len(), 128)?;
        limits::at_most("the number of a key's buckets", self.rights.len(), limits::MAX_GRANTS)?;
        self.rights.keys().try_for_each(|bucket| limits::check_bucket(bucket))?;
        let is_sound = Self::slot_of_id(&self.id) == Some(&Self::slot_of_name(&self.name));
        match is_sound && self.secret.len() >= MIN_SECRET_BYTES {
            true => Ok(()),
            false => Err(Error::invalid("the key's id does not fit its name, or its secret is too short")),
        }
    }

    pub fn parse(v1::AccessKey { name, id, secret, reads, writes, created_ms }: v1::AccessKey) -> Self {
        let reads = reads.into_iter().map(|bucket| (bucket, Right::Read));
        let rights = reads.chain(writes.into_iter().map(|bucket| (bucket, Right::Write))).collect();
        Self { name, id, secret, rights, created_ms }
    }

    pub fn message(&self) -> v1::AccessKey {
        let (reads, writes) = (self.buckets_with(Right::Read), self.buckets_with(Right::Write));
        let Self { name, id, secret, created_ms, .. } = self.clone();
        v1::AccessKey { name, id, secret, reads, writes, created_ms }
    }
}
