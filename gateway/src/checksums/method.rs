//! The checksum of an object that came in parts.

use base64::{Engine, prelude::BASE64_STANDARD};
use restripe_model::Attributes;

use super::{Algorithm, Digests};
use crate::{
    errors::{S3Result, s3_error},
    request::Head,
    xml::Xml,
};

/// What the checksum of an object in parts is a checksum of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Its bytes.
    FullObject,
    /// Its parts' checksums. The value ends in a dash and their number.
    Composite,
}

impl Kind {
    pub fn name(self) -> &'static str {
        if self == Self::FullObject { "FULL_OBJECT" } else { "COMPOSITE" }
    }

    pub fn parse(name: &str) -> S3Result<Self> {
        let known = [Self::FullObject, Self::Composite].into_iter().find(|own| own.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| s3_error!(InvalidRequest, "x-amz-checksum-type is FULL_OBJECT or COMPOSITE"))
    }

    pub fn asked_for(head: &Head) -> S3Result<Option<Self>> {
        head.header("x-amz-checksum-type").map(Self::parse).transpose()
    }
}

/// How an object's checksum is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Method {
    pub algorithm: Algorithm,
    pub kind: Kind,
}

impl Method {
    /// For an upload in parts. The kind is by default S3's for the algorithm.
    pub fn new(algorithm: Algorithm, kind: Option<Kind>) -> S3Result<Self> {
        let kind = match (algorithm, kind) {
            (Algorithm::Crc64nvme, Some(Kind::Composite))
            | (Algorithm::Sha1 | Algorithm::Sha256, Some(Kind::FullObject)) => {
                return Err(s3_error!(InvalidRequest, "{} cannot have that checksum type", algorithm.name()));
            }
            (Algorithm::Crc64nvme, None) => Kind::FullObject,
            _ => kind.unwrap_or(Kind::Composite),
        };
        Ok(Self { algorithm, kind })
    }

    /// Of a stored object.
    pub fn of(attributes: &Attributes) -> Option<Self> {
        let kind = |value: &String| if value.contains('-') { Kind::Composite } else { Kind::FullObject };
        Algorithm::ALL
            .into_iter()
            .find_map(|algorithm| Some(Self { algorithm, kind: kind(attributes.get(algorithm.header())?) }))
    }

    pub fn to_xml(self) -> Xml {
        Xml::new().text("ChecksumAlgorithm", self.algorithm.name()).text("ChecksumType", self.kind.name())
    }

    /// The checksum of the whole, from the size and the attributes of each part. None if one lacks its own.
    pub fn join<'a>(self, parts: impl Iterator<Item = (u64, &'a Attributes)>) -> Option<String> {
        let (header, length, crc) = self.algorithm.facts();
        let parts = parts.map(|(size_bytes, own)| Some((size_bytes, self.algorithm.decode(own.get(header)?)?)));
        let parts: Vec<(u64, Vec<u8>)> = parts.collect::<Option<_>>()?;
        if self.kind == Kind::Composite {
            let mut digests = Digests::new(&[self.algorithm]);
            parts.iter().for_each(|(_, sum)| digests.update(&sum.clone().into()));
            return Some(format!("{}-{}", digests.finish().1.remove(header)?, parts.len()));
        }
        let (crc, number) = (crc?, |sum: &[u8]| sum.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)));
        let append = |whole: u64, (size_bytes, sum): &(u64, Vec<u8>)| {
            crc_fast::checksum_combine(crc, whole, number(sum), *size_bytes)
        };
        let whole = parts[1..].iter().fold(number(&parts[0].1), append);
        Some(BASE64_STANDARD.encode(&whole.to_be_bytes()[8 - length..]))
    }
}
