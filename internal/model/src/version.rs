//! The versions of a key. docs/versions.md shows how they are used.
//!
//! Each has an id, by which they are ordered and filed. S3 shows that id, unless the version was stored while
//! versioning was off or suspended. It is then *the null version*, of which a key has at most one.

use std::{fmt, str::FromStr};

use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{limits, lock::LAST_MS};

pub const NULL_VERSION: &str = "null";

/// The default is that of an object which was stored without versioning, and is older than all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct VersionId {
    order: u64,
    /// So that an id does not come again after its version has been removed.
    nonce: u64,
}

impl VersionId {
    /// It follows the time where it can, and rises whatever the clock does.
    pub fn next(self, now_ms: u64, nonce: u64) -> Self {
        Self { order: now_ms.max(self.order + 1), nonce }
    }

    /// Whether it may come next. One from beyond the year 9999 would leave no room for those after it.
    pub fn can_follow(self, latest: Self) -> bool {
        self.order > latest.order && self.order <= LAST_MS
    }

    pub fn nonce(self) -> u64 {
        self.nonce
    }

    pub fn is_unversioned(self) -> bool {
        self == Self::default()
    }

    pub fn to_number(self) -> u128 {
        u128::from(self.order) << 64 | u128::from(self.nonce)
    }

    pub fn from_number(number: u128) -> Self {
        Self { order: (number >> 64) as u64, nonce: number as u64 }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes.try_into() {
            Ok(bytes) => Ok(Self::from_number(u128::from_be_bytes(bytes))),
            Err(_) if bytes.is_empty() => Ok(Self::default()),
            Err(_) => Err(Error::invalid(format!("a version's id has 16 bytes, not {}", bytes.len()))),
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        if self.is_unversioned() { Vec::new() } else { self.to_number().to_be_bytes().to_vec() }
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.to_number())
    }
}

/// Where an object or a delete marker stands among the versions of its key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VersionInfo {
    pub id: VersionId,
    /// It was stored while versioning was suspended.
    pub is_suspended: bool,
    pub is_marker: bool,
    /// When a newer one took its place. None in the latest.
    pub replaced_ms: Option<u64>,
    /// When the key's first version was stored, which may have been removed since.
    pub first_ms: u64,
    /// Each latest version hands this on, so that the null version is found without a search.
    pub null_id: VersionId,
    /// If other versions have the same bytes: the one that had them first.
    pub origin: Option<VersionId>,
    /// From when to when the key held newer versions, which have been removed. Several such spans count as one.
    pub gap_ms: (u64, u64),
    /// How many noncurrent objects of its key are newer. It is not stored, and only a walk over them fills it in.
    pub newer: u32,
}

impl VersionInfo {
    pub fn is_null(&self) -> bool {
        self.is_suspended || self.id.is_unversioned()
    }

    pub fn is_latest(&self) -> bool {
        self.replaced_ms.is_none()
    }

    /// Whether it is the object that its key holds.
    pub fn is_current(&self) -> bool {
        self.is_latest() && !self.is_marker
    }

    /// As it is once all newer versions have been removed.
    pub fn promoted(self, now_ms: u64) -> Self {
        let Some(replaced_ms) = self.replaced_ms else { return self };
        let start_ms = if self.gap_ms == (0, 0) { replaced_ms } else { self.gap_ms.0 };
        Self { replaced_ms: None, gap_ms: (start_ms, now_ms), ..self }
    }

    /// Whether it is known to have been the latest at some time after it was stored.
    pub fn was_latest_at(&self, time_ms: u64) -> bool {
        self.replaced_ms.is_none_or(|replaced_ms| time_ms < replaced_ms)
            && !(self.gap_ms.0..self.gap_ms.1).contains(&time_ms)
    }

    /// As users see it.
    pub fn label(&self) -> String {
        if self.is_null() { NULL_VERSION.to_owned() } else { self.id.to_string() }
    }

    pub fn parse(version: Option<v1::Version>) -> Result<Self> {
        let v1::Version { id, is_null, is_marker, replaced_ms, first_ms, null_id, origin, gap_start_ms, gap_end_ms } =
            version.unwrap_or_default();
        Ok(Self {
            id: VersionId::parse(&id)?,
            is_suspended: is_null,
            is_marker,
            replaced_ms,
            first_ms,
            null_id: VersionId::parse(&null_id)?,
            origin: origin.as_deref().map(VersionId::parse).transpose()?,
            gap_ms: (gap_start_ms, gap_end_ms),
            newer: 0,
        })
    }

    pub fn message(&self) -> Option<v1::Version> {
        (*self != Self::default()).then(|| v1::Version {
            id: self.id.to_vec(),
            is_null: self.is_suspended,
            is_marker: self.is_marker,
            replaced_ms: self.replaced_ms,
            first_ms: self.first_ms,
            null_id: self.null_id.to_vec(),
            origin: self.origin.map(VersionId::to_vec),
            gap_start_ms: self.gap_ms.0,
            gap_end_ms: self.gap_ms.1,
        })
    }
}

/// Names a version for as long as it exists, be it the latest or not.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VersionName {
    pub key: String,
    pub id: VersionId,
}

/// Which version of a key a caller means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Which {
    /// The object that the key holds, which is none after a delete.
    Current,
    /// That, or the marker that the delete left.
    Latest,
    Null,
    Id(VersionId),
}

impl Which {
    pub fn is(self, version: &VersionInfo) -> bool {
        match self {
            Self::Current => version.is_current(),
            Self::Latest => version.is_latest(),
            Self::Null => version.is_null(),
            Self::Id(id) => version.id == id,
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes {
            [] => Ok(Self::Current),
            b"latest" => Ok(Self::Latest),
            _ if bytes == NULL_VERSION.as_bytes() => Ok(Self::Null),
            _ => VersionId::parse(bytes).map(Self::Id),
        }
    }

    pub fn parse_name(name: Option<v1::VersionName>) -> Result<(String, Self)> {
        let v1::VersionName { key, version } = name.unwrap_or_default();
        limits::check_key(&key)?;
        Ok((key, Self::parse(&version)?))
    }

    pub fn to_vec(self) -> Vec<u8> {
        match self {
            Self::Current => Vec::new(),
            Self::Latest => b"latest".into(),
            Self::Null => NULL_VERSION.into(),
            Self::Id(id) => id.to_number().to_be_bytes().to_vec(),
        }
    }

    pub fn of(self, key: &str) -> v1::VersionName {
        v1::VersionName { key: key.to_owned(), version: self.to_vec() }
    }
}

/// From a [`VersionInfo::label`].
impl FromStr for Which {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let id = hex::decode(text).ok().and_then(|bytes| VersionId::parse(&bytes).ok());
        match id.filter(|id| !id.is_unversioned()) {
            Some(id) => Ok(Self::Id(id)),
            None if text == NULL_VERSION => Ok(Self::Null),
            None => Err(Error::invalid(format!("a version's id is 32 hex digits or null, and not {text:.64?}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_rise_when_the_clock_goes_back() {
        let first = VersionId::default().next(1000, u64::MAX);
        assert!(VersionId::default() < first && first < first.next(5, 0));
    }

    #[test]
    fn only_labels_name_versions() {
        let id = VersionId::default().next(7, 9);
        assert_eq!(VersionInfo { id, ..Default::default() }.label().parse(), Ok(Which::Id(id)));
        assert_eq!(VersionInfo { id, is_suspended: true, ..Default::default() }.label().parse(), Ok(Which::Null));
        for text in ["", "NULL", "12", &"0".repeat(32), &"g".repeat(32), &"1".repeat(34)] {
            assert!(text.parse::<Which>().is_err(), "{text}");
        }
    }
}
