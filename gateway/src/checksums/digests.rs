//! Computes the digests of a body, and compares them with what its request says.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use hyper::{HeaderMap, Method};
use restripe_common::Md5;
use restripe_model::Attributes;
use ring::digest::{Context, SHA256};
use sha1::{Digest, Sha1};

use super::{Algorithm, lanes::SharedMd5};
use crate::{
    errors::{S3Result, s3_error},
    request::Head,
};

pub fn md5(bytes: &[u8]) -> String {
    let mut hash = Md5::default();
    hash.update(bytes);
    hex::encode(hash.finish())
}

enum Running {
    Crc(Box<crc_fast::Digest>),
    Sha1(Sha1),
    Sha256(Box<Context>),
}

/// Computes MD5, and some of the others.
pub struct Digests {
    md5: SharedMd5,
    others: Vec<(Algorithm, Running)>,
}

impl Digests {
    pub fn new(algorithms: &[Algorithm]) -> Self {
        let begin = |algorithm: Algorithm| match algorithm.facts() {
            (_, _, Some(crc)) => (algorithm, Running::Crc(crc_fast::Digest::new(crc).into())),
            _ if algorithm == Algorithm::Sha1 => (algorithm, Running::Sha1(Sha1::new())),
            _ => (algorithm, Running::Sha256(Context::new(&SHA256).into())),
        };
        let others = Algorithm::ALL.into_iter().filter(|own| algorithms.contains(own)).map(begin).collect();
        Self { md5: SharedMd5::default(), others }
    }

    pub fn update(&mut self, bytes: &Bytes) {
        self.md5.update(bytes.clone());
        for (_, running) in &mut self.others {
            match running {
                Running::Crc(crc) => crc_fast::Digest::update(crc, bytes),
                Running::Sha1(hash) => hash.update(bytes),
                Running::Sha256(hash) => hash.update(bytes),
            }
        }
    }

    /// The MD5 in hex, and the others as attributes.
    pub fn finish(self) -> (String, Attributes) {
        let finish = |(algorithm, running): (Algorithm, Running)| {
            let (header, length, _) = algorithm.facts();
            let sum = match running {
                Running::Crc(crc) => crc_fast::Digest::finalize(&crc).to_be_bytes()[8 - length..].to_vec(),
                Running::Sha1(hash) => hash.finalize().to_vec(),
                Running::Sha256(hash) => hash.finish().as_ref().to_vec(),
            };
            (header.to_owned(), BASE64_STANDARD.encode(sum))
        };
        (hex::encode(self.md5.finish()), self.others.into_iter().map(finish).collect())
    }

    /// Checks an XML body. The checksums in a request that begins or completes an upload are the object's, not its own.
    pub fn check_document(head: &Head, body: &[u8], trailers: &HeaderMap) -> S3Result<()> {
        let is_own = head.method != Method::POST || head.parameter("delete").is_some();
        let claims =
            Claims { algorithm: if is_own { Claims::algorithm_of(head)? } else { None }, ..Claims::md5_of(head)? };
        let mut digests = Self::new(claims.algorithm.as_slice());
        digests.update(&Bytes::copy_from_slice(body));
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
