//! A record as it is stored.
//!
//! ```text
//! versions 2 and 3:  the version, CRC-32C of the version, the key and the body (u32), body
//! version 1:         1, body
//! ```
//!
//! The cluster's record has the format of the whole catalog for its version, so that an earlier release refuses it.
//!
//! The engines have checksums too, but redb verifies them only after a crash. This one covers the key, so a record
//! that turns up under another name fails it as well.

use std::borrow::Cow;

use restripe_common::{Error, Result};
use restripe_model::Object;
use restripe_proto::checksum::RunningCrc;

use super::{
    engine::{Entry, RawKey},
    key::{Key, Table},
    keys,
    schema::Record,
};

/// The format of the catalog. docs/formats.md says what changed in each.
pub const FORMAT: u8 = 3;
const VERSION: u8 = 2;
const UNCHECKED_VERSION: u8 = 1;
const HEADER_BYTES: usize = 5;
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
    let tables = [keys::OBJECTS.prefix, keys::GROUPS.prefix, keys::CONTENTS.prefix, keys::INLINE.prefix];
    let remedy = match tables.iter().any(|prefix| key.starts_with(prefix)) {
        true => "Run `restripe catalog recover`, or remove the object with `restripe rm`",
        false => "See `restripe status`",
    };
    Error::damaged(format!("the catalog record {} is damaged: {cause}. {remedy}", keys::name(key)))
}

fn version_for(key: &[u8]) -> u8 {
    if key == keys::CLUSTER.prefix { FORMAT } else { VERSION }
}

fn checksum(version: u8, key: &[u8], body: &[u8]) -> [u8; 4] {
    let mut crc = RunningCrc::default();
    [&[version], key, body].into_iter().for_each(|bytes| crc.add(bytes));
    crc.value().to_le_bytes()
}

/// The value that stores `body` under `key`.
pub fn wrap(key: &[u8], body: &[u8]) -> Vec<u8> {
    [&[version_for(key)], &checksum(version_for(key), key, body)[..], body].concat()
}

/// A value that keeps `body`, and reads as damaged.
pub fn wrap_as_damaged(key: &[u8], body: &[u8]) -> Vec<u8> {
    [&[VERSION], &checksum(VERSION, key, body).map(|byte| !byte)[..], body].concat()
}

/// The body of a value that was stored with no checksum.
pub fn unchecked_body(value: &[u8]) -> Option<&[u8]> {
    value.strip_prefix(&[UNCHECKED_VERSION])
}

fn checked_body<'a>(key: &[u8], value: &'a [u8]) -> Option<&'a [u8]> {
    let (&[version, a, b, c, d], body) = value.split_first_chunk::<HEADER_BYTES>()?;
    ((VERSION..=version_for(key)).contains(&version) && [a, b, c, d] == checksum(version, key, body)).then_some(body)
}

/// Whether `value` has the checksum of a record under `key`.
pub fn fits(key: &[u8], value: &[u8]) -> bool {
    checked_body(key, value).is_some()
}

/// The one change of a single bit that makes `bytes` right. CRC-32C tells any one flipped bit from any two.
pub fn with_a_bit_put_right(bytes: &[u8], is_right: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    let flipped = |bit: usize| {
        let mut candidate = bytes.to_vec();
        candidate[bit / 8] ^= 1 << (bit % 8);
        candidate
    };
    let bits = if bytes.len() > MAX_CORRECTED_BYTES { 0 } else { 8 * bytes.len() };
    (0..bits).map(flipped).find(|candidate| is_right(candidate))
}

/// The name that a record's checksum was made for, if the record says it or one bit is all that is wrong with it.
pub fn own_name(Entry { key, value, .. }: &Entry) -> Option<RawKey> {
    let object = value.get(HEADER_BYTES..).and_then(|body| Object::from_bytes(body).ok());
    let said = object.map(|object| keys::record_of(&object).to_vec()).filter(|name| fits(name, value));
    said.or_else(|| with_a_bit_put_right(key, |name| fits(name, value))).filter(|name| name != key)
}

/// Whether two values have the same checksum or the same body, as a record has with itself after damage to the other.
pub fn has_a_part_in_common(damaged: &[u8], sound: &[u8]) -> bool {
    damaged.get(1..HEADER_BYTES) == sound.get(1..HEADER_BYTES)
        || damaged.get(HEADER_BYTES..) == sound.get(HEADER_BYTES..)
}

/// The value with its one flipped bit put right, for the two kinds of record that many objects depend on and that
/// cannot be removed.
pub fn corrected(key: &[u8], value: &[u8]) -> Option<Vec<u8>> {
    // One flipped bit turns the cluster's version 3 into 1, which has no checksum to fail.
    let is_shared = key == keys::CLUSTER.prefix || (keys::CODES.holds(key) && unchecked_body(value).is_none());
    let is_damaged = is_shared && !fits(key, value);
    is_damaged.then(|| with_a_bit_put_right(value, |candidate| fits(key, candidate))).flatten()
}

/// What a value stores.
pub fn body<'a>(key: &[u8], value: &'a [u8]) -> Result<Cow<'a, [u8]>> {
    if let Some(body) = checked_body(key, value) {
        return Ok(body.into());
    }
    if let Some(body) = corrected(key, value).as_deref().and_then(|value| checked_body(key, value)) {
        return Ok(body.to_vec().into());
    }
    match value.first() {
        Some(&UNCHECKED_VERSION) => Ok(value[1..].into()),
        // The cluster's record speaks for the whole catalog. In any other, a strange version is a flipped bit.
        Some(&version) if version > FORMAT && key == keys::CLUSTER.prefix => {
            Err(Error::newer_format("the catalog", version.into(), FORMAT.into()))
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

/// None unless the entry is that of a version, be it current or not.
pub fn parse_version(entry: &Entry) -> Option<Result<Stored<Object>>> {
    keys::OBJECTS.parse(entry).or_else(|| keys::VERSIONS.parse(entry))
}

/// Checks an entry of any kind.
pub fn check(entry: &Entry) -> Result<()> {
    keys::check_body(&entry.key, &body(&entry.key, &entry.value)?).map_err(|error| damaged(&entry.key, error))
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
