//! The five algorithms, and which one a request gives or asks for.

use base64::{Engine, prelude::BASE64_STANDARD};
use crc_fast::CrcAlgorithm;

use crate::{
    errors::{S3Result, s3_error, unsupported},
    request::Head,
};

pub const PREFIX: &str = "x-amz-checksum-";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    #[default]
    Crc64nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64nvme, Self::Sha1, Self::Sha256];

    /// Its header, the length of its value, and its CRC if it is one.
    pub(super) fn facts(self) -> (&'static str, usize, Option<CrcAlgorithm>) {
        match self {
            Self::Crc32 => ("x-amz-checksum-crc32", 4, Some(CrcAlgorithm::Crc32IsoHdlc)),
            Self::Crc32c => ("x-amz-checksum-crc32c", 4, Some(CrcAlgorithm::Crc32Iscsi)),
            Self::Crc64nvme => ("x-amz-checksum-crc64nvme", 8, Some(CrcAlgorithm::Crc64Nvme)),
            Self::Sha1 => ("x-amz-checksum-sha1", 20, None),
            Self::Sha256 => ("x-amz-checksum-sha256", 32, None),
        }
    }

    pub fn header(self) -> &'static str {
        self.facts().0
    }

    pub fn name(self) -> String {
        self.header()[PREFIX.len()..].to_ascii_uppercase()
    }

    /// Its name in XML.
    pub fn element(self) -> String {
        format!("Checksum{}", self.name())
    }

    pub fn is_crc_of_nothing(self, text: &str) -> bool {
        self.facts().2.is_some() && self.decode(text).is_some_and(|sum| sum.iter().all(|&byte| byte == 0))
    }

    pub fn parse(name: &str) -> S3Result<Self> {
        let known = Self::ALL.into_iter().find(|own| own.name().eq_ignore_ascii_case(name.trim()));
        known.ok_or_else(|| unsupported(format!("the checksum {name:?}")))
    }

    /// The one that a request names, with or without a value.
    pub fn asked_for(head: &Head) -> S3Result<Option<Self>> {
        let named = ["x-amz-checksum-algorithm", "x-amz-sdk-checksum-algorithm"].map(|name| head.header(name));
        let mut all = named
            .into_iter()
            .flatten()
            .filter(|name| !name.is_empty())
            .map(Self::parse)
            .collect::<S3Result<Vec<Self>>>()?;
        all.extend(Self::given(head)?);
        all.dedup();
        match all[..] {
            [_, _, ..] => Err(s3_error!(BadDigest, "the request names one checksum algorithm, and gives another")),
            _ => Ok(all.pop()),
        }
    }

    /// The one whose value is in a header, or will be in a trailer.
    pub fn given(head: &Head) -> S3Result<Option<Self>> {
        let mut all = Vec::from_iter(Self::ALL.into_iter().filter(|own| head.headers.contains_key(own.header())));
        if let Some(trailer) = head.header("x-amz-trailer").map(str::to_ascii_lowercase) {
            all.push(Self::parse(trailer.strip_prefix(PREFIX).ok_or_else(|| unsupported("this trailer"))?)?);
        }
        all.dedup();
        let is_sound = |own: Self, text: &str| own.decode(text.split('-').next().unwrap_or_default()).is_some();
        match all[..] {
            [_, _, ..] => Err(s3_error!(InvalidRequest, "a request may give only one x-amz-checksum- header")),
            [own] if head.header(own.header()).is_some_and(|text| !is_sound(own, text)) => {
                Err(s3_error!(InvalidRequest, "{} is not such a checksum in base64", own.header()))
            }
            _ => Ok(all.pop()),
        }
    }

    pub(super) fn decode(self, text: &str) -> Option<Vec<u8>> {
        BASE64_STANDARD.decode(text).ok().filter(|bytes| bytes.len() == self.facts().1)
    }
}
