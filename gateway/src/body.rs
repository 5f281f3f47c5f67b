//! Stores a stream of bytes, and commits only once its length and every checksum have proved right.

use std::{io, ops::Range, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use hyper::{HeaderMap, StatusCode};
use restripe_client::{Client, Download, Staged};
use restripe_common::{Error, ErrorKind};
use restripe_model::{Attributes, Commit, Object, ObjectSpec, PartId};
use s3s::{
    S3Error, S3ErrorCode, S3Request, S3Result, StdError,
    checksum::ChecksumHasher,
    crypto::{Checksum, Md5},
    dto::StreamingBlob,
    s3_error,
};
use tokio_util::io::StreamReader;

use crate::errors::{meaning, to_s3, unsupported};

pub const CHECKSUMS: [&str; 5] = [
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
];
/// Of one put, part or copy, as in S3.
const MAX_BODY_BYTES: u64 = 5 << 30;
/// A sender that is silent for this long gives its memory back.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub fn md5(bytes: &[u8]) -> String {
    hex::encode(Md5::checksum(bytes))
}

/// MD5, and the checksums that a request's headers give or announce.
pub struct Digests {
    md5: Md5,
    others: ChecksumHasher,
}

impl Digests {
    pub fn new(headers: &HeaderMap) -> S3Result<Self> {
        let trailer = headers.get("x-amz-trailer").map(|name| name.as_bytes().to_ascii_lowercase());
        if trailer.as_ref().is_some_and(|trailer| !CHECKSUMS.iter().any(|name| name.as_bytes() == trailer)) {
            return Err(unsupported("this trailer"));
        }
        let [crc32, crc32c, crc64nvme, sha1, sha256] =
            CHECKSUMS.map(|name| headers.contains_key(name) || trailer.as_deref() == Some(name.as_bytes()));
        let others = ChecksumHasher {
            crc32: crc32.then(Checksum::new),
            crc32c: crc32c.then(Checksum::new),
            crc64nvme: crc64nvme.then(Checksum::new),
            sha1: sha1.then(Checksum::new),
            sha256: sha256.then(Checksum::new),
        };
        Ok(Self { md5: Md5::new(), others })
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.others.update(bytes);
    }

    /// The MD5 in hex, and the other checksums. `declared` holds the headers and the trailers.
    pub fn verify(self, declared: &HeaderMap) -> S3Result<(String, Attributes)> {
        let (md5, sums) = (self.md5.finalize(), self.others.finalize());
        if let Some(given) = declared.get("content-md5") {
            match BASE64_STANDARD.decode(given).ok().filter(|given| given.len() == md5.len()) {
                None => return Err(s3_error!(InvalidDigest, "Content-MD5 is not an MD5 in base64")),
                Some(given) if given != md5 => return Err(s3_error!(BadDigest, "the body does not match Content-MD5")),
                Some(_) => {}
            }
        }
        let sums = [
            sums.checksum_crc32,
            sums.checksum_crc32c,
            sums.checksum_crc64nvme,
            sums.checksum_sha1,
            sums.checksum_sha256,
        ];
        let mut checksums = Attributes::new();
        for (name, sum) in CHECKSUMS.into_iter().zip(sums).filter_map(|(name, sum)| Some((name, sum?))) {
            if !declared.contains_key(name) || declared.get_all(name).iter().any(|given| *given != sum) {
                return Err(s3_error!(BadDigest, "the body does not match {name}"));
            }
            checksums.insert(name.to_owned(), sum);
        }
        Ok((hex::encode(md5), checksums))
    }
}

/// s3s does not export the types of these errors.
fn broken(error: StdError) -> S3Error {
    match error.to_string() {
        cause if cause.contains("SignatureMismatch") => s3_error!(SignatureDoesNotMatch),
        cause if cause.contains("Sha256Mismatch") => {
            let code = S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
            let mut error = S3Error::with_message(code, "the body does not match x-amz-content-sha256");
            error.set_status_code(StatusCode::BAD_REQUEST);
            error
        }
        _ => s3_error!(IncompleteBody, "the body was cut off or badly framed"),
    }
}

pub struct Body {
    pieces: BoxStream<'static, S3Result<Bytes>>,
    remaining: u64,
    digests: Digests,
    headers: HeaderMap,
    trailers: Option<s3s::TrailingHeaders>,
    failure: Option<S3Error>,
}

impl Body {
    fn new(pieces: BoxStream<'static, S3Result<Bytes>>, size_bytes: u64, headers: HeaderMap) -> S3Result<Self> {
        if size_bytes > MAX_BODY_BYTES {
            return Err(s3_error!(EntityTooLarge, "one request may carry 5 GiB. Upload more in parts"));
        }
        let digests = Digests::new(&headers)?;
        Ok(Self {
            pieces: pieces.fuse().boxed(),
            remaining: size_bytes,
            digests,
            headers,
            trailers: None,
            failure: None,
        })
    }

    pub fn of<T>(request: &S3Request<T>, blob: Option<StreamingBlob>, length: Option<i64>) -> S3Result<Self> {
        let header = |name: &str| request.headers.get(name).and_then(|value| value.to_str().ok());
        // s3s takes the framing off only where the signature says that there is some.
        let is_unframed = request.trailing_headers.is_some();
        if !is_unframed && header("content-encoding").is_some_and(|encoding| encoding.contains("aws-chunked")) {
            return Err(unsupported("aws-chunked bodies with this kind of signature"));
        }
        let decoded = header("x-amz-decoded-content-length").filter(|_| is_unframed).and_then(|text| text.parse().ok());
        let size_bytes = decoded.or(length.map(i64::unsigned_abs)).ok_or_else(|| s3_error!(MissingContentLength))?;
        let pieces = stream::iter(blob).flatten().map_err(broken).boxed();
        Ok(Self {
            trailers: request.trailing_headers.clone(),
            ..Self::new(pieces, size_bytes, request.headers.clone())?
        })
    }

    /// Bytes of a stored object, for a copy.
    pub async fn copied(client: &Client, source: &Object, bytes: Range<u64>) -> S3Result<Self> {
        let version = client.version(&source.key, false).await.map_err(to_s3)?;
        let download = match version.object.content == source.content {
            true => client.download(version, bytes.clone()).await.map_err(to_s3)?,
            false => None,
        };
        let download = download.ok_or_else(|| s3_error!(OperationAborted, "the source was replaced meanwhile"))?;
        Self::new(pieces(download).map_err(to_s3).boxed(), bytes.end - bytes.start, HeaderMap::new())
    }

    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let next = tokio::time::timeout(IDLE_TIMEOUT, self.pieces.try_next()).await;
        match next.map_err(|_| s3_error!(RequestTimeout, "the body stopped coming"))?? {
            Some(piece) if piece.len() as u64 <= self.remaining => {
                self.remaining -= piece.len() as u64;
                self.digests.update(&piece);
                Ok(Some(piece))
            }
            None if self.remaining == 0 => Ok(None),
            _ => Err(s3_error!(IncompleteBody, "the body does not have its declared length")),
        }
    }

    /// The bytes, ready to be made visible, and the commit that gives them their ETag and checksums.
    pub async fn stage(
        mut self,
        client: &Client,
        spec: ObjectSpec,
        part: Option<PartId>,
    ) -> S3Result<(Staged, Commit)> {
        let size_bytes = self.remaining;
        let pieces = stream::try_unfold(&mut self, |body| async move {
            match body.next().await {
                Ok(piece) => Ok(piece.map(|piece| (piece, body))),
                Err(failure) => Err(io::Error::other(body.failure.insert(failure).to_string())),
            }
        });
        let reader = StreamReader::new(pieces.boxed());
        let staged = match part {
            None => client.stage_object(spec, reader, size_bytes).await,
            part => client.stage_stream(spec, part, reader, size_bytes).await,
        };
        self.failure.take().map_or(Ok(()), Err)?;
        let staged = staged.map_err(meaning(ErrorKind::NotFound, S3ErrorCode::NoSuchUpload))?;
        // Trailers come after the last byte.
        while self.next().await?.is_some() {}
        for (name, value) in &self.trailers.and_then(|trailers| trailers.take()).unwrap_or_default() {
            self.headers.append(name, value.clone());
        }
        let (etag, attributes) = self.digests.verify(&self.headers)?;
        Ok((staged, Commit { etag: Some(etag), attributes, ..Default::default() }))
    }
}

pub fn pieces(download: Download) -> BoxStream<'static, Result<Bytes, Error>> {
    let next = |mut download: Download| async move { Ok(download.next().await?.map(|piece| (piece, download))) };
    stream::try_unfold(download, next).boxed()
}

pub async fn commit(staged: Staged, commit: Commit) -> S3Result<Object> {
    staged.commit(commit).await.map_err(|error| match error.kind() {
        ErrorKind::NotFound => meaning(ErrorKind::NotFound, S3ErrorCode::NoSuchUpload)(error),
        _ => meaning(ErrorKind::Conflict, S3ErrorCode::ConditionalRequestConflict)(error),
    })
}
