//! A record as it is stored.
//!
//! ```text
//! version 2:  2, CRC-32C of the version, the key and the body (u32), body
//! version 1:  1, body
//! ```
//!
//! The engines have checksums too, but redb verifies them only after a crash. This one covers the key, so a record
//! that turns up under another name fails it as well.

use std::borrow::Cow;

use restripe_common::{Error, Result};
use restripe_proto::checksum::RunningCrc;

use super::{
    engine::Entry,
    key::{Key, Table},
    keys,
    schema::Record,
};

const VERSION: u8 = 2;
const UNCHECKED_VERSION: u8 = 1;
/// The largest record in which a flipped bit is searched for. The search takes time in the square of this.
const MAX_CORRECTED_BYTES: usize = 4096;

/// A record as it was read.
#[derive(Clone, Debug)]
pub struct Stored<T> {
    pub key: Key<T>,
    pub revision: u64,
    pub value: T,
}

impl<T: Record> Stored<T> {
    pub fn parse(entry: &Entry) -> Result<Self> {
        let value = T::from_bytes(&body(&entry.key, &entry.value)?).map_err(|error| damaged(&entry.key, error))?;
        Ok(Self { key: Key::of_stored(entry.key.clone()), revision: entry.revision, value })
    }
}

pub fn damaged(key: &[u8], cause: impl std::fmt::Display) -> Error {
    let remedy = match keys::OBJECTS.holds(key) || keys::GROUPS.holds(key) {
        true => "Run `restripe catalog recover`, or remove the object with `restripe rm`",
        false => "See `restripe status`",
    };
    Error::damaged(format!("the catalog record {} is damaged: {cause}. {remedy}", keys::name(key)))
}

fn checksum(key: &[u8], body: &[u8]) -> [u8; 4] {
    let mut crc = RunningCrc::default();
    [&[VERSION], key, body].into_iter().for_each(|bytes| crc.add(bytes));
    crc.value().to_le_bytes()
}

/// The value that stores `body` under `key`.
pub fn wrap(key: &[u8], body: &[u8]) -> Vec<u8> {
    [&[VERSION], &checksum(key, body)[..], body].concat()
}

/// A value that keeps `body`, and reads as damaged.
pub fn wrap_as_damaged(key: &[u8], body: &[u8]) -> Vec<u8> {
    [&[VERSION], &checksum(key, body).map(|byte| !byte)[..], body].concat()
}

/// The body of a value that was stored with no checksum.
pub fn unchecked_body(value: &[u8]) -> Option<&[u8]> {
    value.strip_prefix(&[UNCHECKED_VERSION])
}

fn checked_body<'a>(key: &[u8], value: &'a [u8]) -> Option<&'a [u8]> {
    let (stored, body) = value.strip_prefix(&[VERSION])?.split_first_chunk::<4>()?;
    (*stored == checksum(key, body)).then_some(body)
}

/// The value with its one flipped bit put right, for the two kinds of record that many objects depend on and that
/// cannot be removed. CRC-32C tells any one flipped bit from any two.
pub fn corrected(key: &[u8], value: &[u8]) -> Option<Vec<u8>> {
    let is_shared = key == keys::CLUSTER.prefix || keys::CODES.holds(key);
    if !is_shared || value.len() > MAX_CORRECTED_BYTES || unchecked_body(value).or(checked_body(key, value)).is_some() {
        return None;
    }
    let flipped = |bit: usize| {
        let mut candidate = value.to_vec();
        candidate[bit / 8] ^= 1 << (bit % 8);
        candidate
    };
    (0..8 * value.len()).map(flipped).find(|candidate| checked_body(key, candidate).is_some())
}

/// What a value stores.
pub fn body<'a>(key: &[u8], value: &'a [u8]) -> Result<Cow<'a, [u8]>> {
    if let Some(body) = checked_body(key, value).or(unchecked_body(value)) {
        return Ok(body.into());
    }
    if let Some(body) = corrected(key, value).as_deref().and_then(|value| checked_body(key, value)) {
        return Ok(body.to_vec().into());
    }
    match value.first() {
        // The cluster's record speaks for the whole catalog. In any other, a strange version is a flipped bit.
        Some(&version) if version > VERSION && key == keys::CLUSTER.prefix => {
            Err(Error::newer_format("the catalog", version.into(), VERSION.into()))
        }
        _ => Err(damaged(key, "it fails its checksum")),
    }
}

impl<T: Record> Table<T> {
    /// None if the entry belongs to another table.
    pub fn parse(&self, entry: &Entry) -> Option<Result<Stored<T>>> {
        self.holds(&entry.key).then(|| Stored::parse(entry))
    }
}

/// Checks an entry of any kind.
pub fn check(entry: &Entry) -> Result<()> {
    macro_rules! in_one_of {
        ($($table:ident)*) => { None$(.or_else(|| Some(keys::$table.parse(entry)?.map(drop))))* };
    }
    in_one_of!(OBJECTS GROUPS ACCESS_KEYS ASSEMBLIES BUCKETS CLUSTER CODES FILLING HISTORY HOLDS INTENTS JOBS
        LANES MEMBERS NODES PACKS PART_LISTS PARTS RULES SCHEDULES TRASH UPLOADS)
    .unwrap_or_else(|| body(&entry.key, &entry.value).map(drop))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_each_bit_flipped(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        (0..8 * bytes.len()).map(|bit| {
            let mut flipped = bytes.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            flipped
        })
    }

    #[test]
    fn any_flipped_bit_of_a_key_or_a_value_is_damage() {
        let key = keys::OBJECTS.key("films/one");
        let value = wrap(&key, b"some fields");
        assert_eq!(body(&key, &value).unwrap(), &b"some fields"[..]);
        for flipped in with_each_bit_flipped(&value) {
            assert!(body(&key, &flipped).unwrap_err().to_string().contains("object/films/one is damaged"));
        }
        assert!(with_each_bit_flipped(&key).all(|flipped| body(&flipped, &value).is_err()));
    }

    #[test]
    fn one_flipped_bit_of_the_clusters_record_is_put_right_and_two_are_never_misread() {
        let value = wrap(&keys::cluster(), b"an id");
        for once in with_each_bit_flipped(&value) {
            assert_eq!(body(&keys::cluster(), &once).unwrap(), &b"an id"[..]);
            let twice = with_each_bit_flipped(&once).filter(|twice| *twice != value && unchecked_body(twice).is_none());
            assert!(twice.into_iter().all(|twice| body(&keys::cluster(), &twice).is_err()));
        }
    }
}
