//! Ids are UUIDs, so none can name a path, and each kind has its own type.

use std::{fmt, str::FromStr};

use restripe_common::{Error, Platform, Result};
use uuid::Uuid;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Uuid);

        impl $name {
            pub fn random(platform: &dyn Platform) -> Self {
                Self(uuid::Builder::from_random_bytes(platform.random().to_le_bytes()).into_uuid())
            }

            pub fn parse(bytes: &[u8]) -> Result<Self> {
                Uuid::from_slice(bytes).map(Self).map_err(|_| Error::invalid(format!("an id has 16 bytes, not {}", bytes.len())))
            }

            pub fn as_bytes(&self) -> &[u8; 16] {
                self.0.as_bytes()
            }

            pub fn to_vec(self) -> Vec<u8> {
                self.as_bytes().to_vec()
            }
        }

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                self.as_bytes()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                text.parse().map(Self).map_err(|_| Error::invalid(format!("{text:.64} is not a UUID")))
            }
        }
    )*};
}

ids!(
    ClusterId,
    NodeId,
    ShardId,
    JobId,
    /// One version of an object's bytes, or a pack.
    ContentId,
    /// The hash of a code's matrix.
    CodeId,
    /// An intent, an entry of trash, a lane, or one run of a service.
    RecordId
);

/// What a shard's id has in common with those of its copies and rebuilds, which all hold the same bytes.
///
/// It lets a restored catalog find a shard that has since been moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lineage([u8; Lineage::BYTES]);

impl Lineage {
    /// 74 random bits, which leaves 48 to tell the copies apart.
    const BYTES: usize = 10;
}

impl ShardId {
    pub fn lineage(self) -> Lineage {
        Lineage(std::array::from_fn(|index| self.as_bytes()[index]))
    }

    /// A new id, for a shard that will hold the same bytes as this one.
    pub fn successor(self, platform: &dyn Platform) -> Self {
        let mut bytes = *Self::random(platform).as_bytes();
        bytes[..Lineage::BYTES].copy_from_slice(&self.lineage().0);
        Self(Uuid::from_bytes(bytes))
    }
}

/// The first half of a pack's id, which the ids of a gathered pack's data shards have too.
pub type PackPrefix = [u8; 8];

/// An id's UUID version says what it is. All ids are random but those below.
const RANDOM: u8 = 4;
const GATHERED: u8 = 8;
/// The three windows of a stripe have this and the next two.
const WINDOW: u8 = 13;

fn with_version(mut bytes: [u8; 16], version: u8) -> Uuid {
    bytes[6] = version << 4 | bytes[6] & 0xf;
    Uuid::from_bytes(bytes)
}

impl ContentId {
    /// Whether it has the form that [`Self::random`] gives, on which the ids of windows rely.
    pub fn is_random(self) -> bool {
        self.0.get_version_num() == usize::from(RANDOM)
    }

    pub fn prefix(self) -> PackPrefix {
        std::array::from_fn(|index| self.as_bytes()[index])
    }
}

impl ShardId {
    /// For a gathered pack's data shard. Its lineage says where it belongs, so the pack can be read with no catalog.
    pub fn in_gathered_pack(pack: ContentId, index: usize, platform: &dyn Platform) -> Self {
        let mut bytes = *Self::random(platform).as_bytes();
        bytes[..8].copy_from_slice(&pack.prefix());
        bytes[8..Lineage::BYTES].copy_from_slice(&(0x8000 | index as u16).to_be_bytes());
        Self(with_version(bytes, GATHERED))
    }

    /// The pack and the index, if this is such a shard.
    pub fn place_in_gathered_pack(self) -> Option<(PackPrefix, usize)> {
        let (bytes, is_gathered) = (*self.as_bytes(), self.0.get_version_num() == usize::from(GATHERED));
        let index = u16::from_be_bytes([bytes[8], bytes[9]]) & 0x3fff;
        is_gathered.then(|| (ContentId(with_version(bytes, RANDOM)).prefix(), index.into()))
    }

    pub(crate) fn of_window(pack: ContentId, copy: usize) -> Self {
        Self(with_version(*pack.as_bytes(), WINDOW + copy as u8))
    }

    pub(crate) fn window_onto(self) -> Option<ContentId> {
        (self.0.get_version_num() >= WINDOW.into()).then(|| ContentId(with_version(*self.as_bytes(), RANDOM)))
    }
}

impl From<ContentId> for RecordId {
    /// A put's intent has the id of the content that it will become.
    fn from(content: ContentId) -> Self {
        Self(content.0)
    }
}
