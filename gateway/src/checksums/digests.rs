//! Computes the digests of a body, and compares them with what its request says.

use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::{HeaderMap, Method};
use restripe_model::Attributes;
use s3s::{
    S3Result,
    checksum::ChecksumHasher,
    crypto::{Checksum, Md5},
    s3_error,
};

use super::{Algorithm, get_checksums};
use crate::request::Head;

pub fn md5(bytes: &[u8]) -> String {
    hex::encode(Md5::checksum(bytes))
}

/// Computes MD5, and some of the others.
pub struct Digests {
    md5: Md5,
    others: ChecksumHasher,
}

impl Digests {
    pub fn new(algorithms: &[Algorithm]) -> Self {
        let [crc32, crc32c, crc64nvme, sha1, sha256] = Algorithm::ALL.map(|own| algorithms.contains(&own));
        let others = ChecksumHasher {
            crc32: crc32.then(Checksum::new),
            crc32c: crc32c.then(Checksum::new),
            crc64nvme: crc64nvme.then(Checksum::new),
            sha1: sha1.then(Checksum::new),
            sha256: sha256.then(Checksum::new),
        };
        Self { md5: Md5::new(), others }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.others.update(bytes);
    }

    /// The MD5 in hex, and the others as attributes.
    pub fn finish(self) -> (String, Attributes) {
        let sums = self.others.finalize();
        let named = Algorithm::ALL.into_iter().zip(get_checksums!(sums));
        let attributes = named.filter_map(|(own, sum)| Some((own.header().to_owned(), sum.clone()?))).collect();
        (hex::encode(self.md5.finalize()), attributes)
    }

    /// Checks an XML body. The checksums in a request that begins or completes an upload are the object's, not its own.
    pub fn check_document(head: &Head, body: &[u8], trailers: &HeaderMap) -> S3Result<()> {
        let is_own = head.method != Method::POST || head.parameter("delete").is_some();
        let claims =
            Claims { algorithm: if is_own { Claims::algorithm_of(head)? } else { None }, ..Claims::md5_of(head)? };
        let mut digests = Self::new(claims.algorithm.as_slice());
        digests.update(body);
        claims.check(&digests.finish(), &head.headers, trailers)
    }
}

/// What a request says that its body's digests are.
#[derive(Default)]
pub struct Claims {
    /// In hex.
    md5: Option<String>,
    pub algorithm: Option<Algorithm>,
}

impl Claims {
    pub fn of(head: &Head) -> S3Result<Self> {
        Ok(Self { algorithm: Self::algorithm_of(head)?, ..Self::md5_of(head)? })
    }

    /// For a copy, whose Content-MD5 could only be of its own empty body.
    pub fn of_copy(head: &Head) -> S3Result<Self> {
        Ok(Self { algorithm: Algorithm::given(head)?, md5: None })
    }

    fn md5_of(head: &Head) -> S3Result<Self> {
        let decode = |given| BASE64_STANDARD.decode(given).ok().filter(|md5| md5.len() == 16).map(hex::encode);
        let wrong = || s3_error!(InvalidDigest, "Content-MD5 is not an MD5 in base64");
        let md5 = head.headers.get("content-md5").map(|given| decode(given).ok_or_else(wrong)).transpose()?;
        Ok(Self { md5, algorithm: None })
    }

    fn algorithm_of(head: &Head) -> S3Result<Option<Algorithm>> {
        let given = Algorithm::asked_for(head).and(Algorithm::given(head))?;
        if given.is_none() && head.headers.contains_key("x-amz-sdk-checksum-algorithm") {
            return Err(s3_error!(
                InvalidRequest,
                "x-amz-sdk-checksum-algorithm needs its checksum, in a header or a trailer"
            ));
        }
        Ok(given)
    }

    pub fn check(&self, (md5, sums): &(String, Attributes), headers: &HeaderMap, trailers: &HeaderMap) -> S3Result<()> {
        if self.md5.as_ref().is_some_and(|given| given != md5) {
            return Err(s3_error!(BadDigest, "the body does not match Content-MD5"));
        }
        let name = self.algorithm.map(Algorithm::header);
        if trailers.keys().any(|trailer| Some(trailer.as_str()) != name) {
            return Err(s3_error!(InvalidRequest, "the body has a trailer that x-amz-trailer did not announce"));
        }
        let Some(name) = name else { return Ok(()) };
        let given = Vec::from_iter(headers.get_all(name).iter().chain(trailers.get_all(name)));
        match !given.is_empty() && given.iter().all(|given| sums.get(name).is_some_and(|sum| *given == sum)) {
            true => Ok(()),
            false => Err(s3_error!(BadDigest, "the body does not match {name}")),
        }
    }
}
