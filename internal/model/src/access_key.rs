//! The keys that S3 clients sign with, and the buckets and folders that each may use.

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
/// These two are as in MinIO, whose keys can be imported.
const MIN_ID_BYTES: usize = 3;
const MIN_SECRET_BYTES: usize = 8;
const MAX_TEXT_BYTES: usize = 128;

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
    /// By bucket, such as `films`, or by folder, such as `films/old/`.
    pub rights: BTreeMap<String, Right>,
    pub created_ms: u64,
    pub expires_ms: Option<u64>,
}

impl AccessKey {
    /// What stands for the pair that a gateway is started with.
    pub const OWNER_NAME: &str = "(owner)";

    /// The start of an id is a hash of the name. So one record serves a lookup by id, and keeps the name unique.
    pub fn new_id(name: &str, random: u32) -> String {
        format!("{}{random:08X}", Self::slot_of_name(name))
    }

    /// What a key is filed under, unless it was imported.
    pub fn slot_of_id(id: &str) -> Option<&str> {
        (id.len() == ID_DIGITS && id.bytes().all(|digit| digit.is_ascii_hexdigit())).then(|| &id[..SLOT_DIGITS])
    }

    pub fn slot_of_name(name: &str) -> String {
        Sha256::digest(name)[..SLOT_DIGITS / 2].iter().map(|byte| format!("{byte:02X}")).collect()
    }

    /// Whether a signature can carry it.
    pub fn is_id(id: &str) -> bool {
        (MIN_ID_BYTES..=MAX_TEXT_BYTES).contains(&id.len())
            && id.bytes().all(|byte| byte.is_ascii_graphic() && !b",=".contains(&byte))
    }

    /// Whether its id does not say where it is filed.
    pub fn is_imported(&self) -> bool {
        Self::slot_of_id(&self.id) != Some(&Self::slot_of_name(&self.name))
    }

    pub fn places_with(&self, right: Right) -> Vec<String> {
        self.rights.iter().filter(|(_, own)| **own == right).map(|(place, _)| place.clone()).collect()
    }

    /// Its widest right to everything in a bucket that begins with `start`.
    pub fn right_to(&self, bucket: &str, start: &str) -> Option<Right> {
        let whole = self.rights.get(bucket).copied();
        if whole == Some(Right::Write) {
            return whole;
        }
        let path = format!("{bucket}/{start}");
        path.match_indices('/').filter_map(|(end, _)| self.rights.get(&path[..=end]).copied()).max().max(whole)
    }

    /// Its widest right to anything in a bucket.
    pub fn right_within(&self, bucket: &str) -> Option<Right> {
        // `0` is the character after the slash.
        let folders = self.rights.range(format!("{bucket}/")..format!("{bucket}0"));
        folders.map(|(_, right)| right).chain(self.rights.get(bucket)).max().copied()
    }

    /// For a key that is about to be stored.
    pub fn check(&self) -> Result<()> {
        if self.name.trim().is_empty() || self.name.contains(char::is_control) {
            return Err(Error::invalid("a key needs a name, with no control characters"));
        }
        if self.name == Self::OWNER_NAME {
            return Err(Error::invalid("the audit log has that name for the gateway's own key"));
        }
        limits::at_most("the length of a key's name", self.name.len(), MAX_TEXT_BYTES)?;
        if !Self::is_id(&self.id) {
            return Err(Error::invalid(format!(
                "an access key has {MIN_ID_BYTES} to {MAX_TEXT_BYTES} ASCII characters, with no space, comma or ="
            )));
        }
        if matches!(&self.secret, Secret::Plain(own) if !(MIN_SECRET_BYTES..=MAX_TEXT_BYTES).contains(&own.len()) || own.contains(char::is_control))
        {
            return Err(Error::invalid(format!(
                "a secret is one line of {MIN_SECRET_BYTES} to {MAX_TEXT_BYTES} bytes"
            )));
        }
        limits::at_most("the number of a key's buckets and folders", self.rights.len(), limits::MAX_GRANTS)?;
        self.rights.keys().try_for_each(|place| match place.split_once('/') {
            None => limits::check_bucket(place),
            Some(_) if !place.ends_with('/') => {
                Err(Error::invalid(format!("the folder {place:?} must end in a slash")))
            }
            Some((bucket, _)) => limits::check_bucket(bucket).and(limits::check_prefix(place)),
        })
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
        let v1::AccessKey { name, id, secret, reads, writes, created_ms, appends, sealed_secret, expires_ms } = key;
        let secret = sealed_secret.map(Sealed::parse).transpose()?.map_or(Secret::Plain(secret), Secret::Sealed);
        Ok(Self {
            name,
            id,
            secret,
            rights: Self::rights_from(reads, appends, writes),
            created_ms,
            expires_ms: Some(expires_ms).filter(|&own| own > 0),
        })
    }

    /// A place that is named twice gets the wider right.
    pub fn rights_from(reads: Vec<String>, appends: Vec<String>, writes: Vec<String>) -> BTreeMap<String, Right> {
        let lists = [(reads, Right::Read), (appends, Right::Append), (writes, Right::Write)].into_iter();
        lists.flat_map(|(buckets, right)| buckets.into_iter().map(move |bucket| (bucket, right))).collect()
    }

    pub fn message(&self) -> v1::AccessKey {
        let [reads, appends, writes] = [Right::Read, Right::Append, Right::Write].map(|own| self.places_with(own));
        let Self { name, id, secret, created_ms, .. } = self.clone();
        let (secret, sealed_secret) = match secret {
            Secret::Plain(secret) => (secret, None),
            Secret::Sealed(sealed) => (String::new(), Some(sealed.message())),
        };
        v1::AccessKey {
            name,
            id,
            secret,
            reads,
            writes,
            created_ms,
            appends,
            sealed_secret,
            expires_ms: self.expires_ms.unwrap_or(0),
        }
    }
}
