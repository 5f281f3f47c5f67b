//! Stores a stream of bytes, and commits only once its length and every checksum have proved right.

use std::{io, ops::Range, sync::atomic::Ordering};

use bytes::Bytes;
use futures::{StreamExt, stream};
use hyper::HeaderMap;
use restripe_client::{
    Download,
    internal::{Protection, Staged, Version},
};
use restripe_model::{Commit, ObjectSpec, PartId, is_small};
use tokio_util::io::StreamReader;

use crate::{
    checksums::{Algorithm, Claims, Digests},
    errors::{S3Error, S3Result, s3_error, to_s3, unsupported},
    gateway::Gateway,
    payload::{MAX_BODY_BYTES, Payload},
    request::Request,
};

enum Source {
    Request(Box<Payload>),
    Object(Box<Download>),
    Nothing,
}

pub struct Body<'a> {
    request: &'a Request,
    source: Source,
    /// None for the file in a form, whose length shows only at its end.
    remaining: Option<u64>,
    claims: Claims,
    digests: Digests,
    failure: Option<S3Error>,
}

impl<'a> Body<'a> {
    fn new(
        request: &'a Request,
        source: Source,
        size_bytes: Option<u64>,
        claims: Claims,
        wanted: &[Algorithm],
    ) -> S3Result<Self> {
        if size_bytes > Some(MAX_BODY_BYTES) {
            return Err(s3_error!(EntityTooLarge, "one request may carry 5 GiB. Upload more in parts"));
        }
        let digests = Digests::new(&[wanted, claims.algorithm.as_slice()].concat());
        Ok(Self { request, source, remaining: size_bytes, claims, digests, failure: None })
    }

    /// The request's own body. It will get the `wanted` checksums, beside any that it comes with.
    pub fn of(request: &'a Request, wanted: &[Algorithm]) -> S3Result<Self> {
        let payload = request.take_payload();
        // Some clients name aws-chunked as an encoding of a plain body. Only a second length shows that there is framing.
        let decoded_bytes = request.head.parse::<u64>("x-amz-decoded-content-length")?;
        if !payload.is_chunked() && decoded_bytes.is_some_and(|own| Some(own) != payload.size_bytes) {
            return Err(unsupported("aws-chunked bodies with this kind of signature"));
        }
        let size_bytes = payload.size_bytes;
        if size_bytes.is_none() && !payload.is_form() {
            return Err(s3_error!(MissingContentLength, "the body needs a length"));
        }
        Self::new(request, Source::Request(payload.into()), size_bytes, Claims::of(&request.head)?, wanted)
    }

    /// Bytes of a stored object, for a copy. None if the version has been replaced since it was looked up.
    pub async fn copied(
        gateway: &Gateway,
        request: &'a Request,
        (version, bytes): (Version, Range<u64>),
        claims: Claims,
        wanted: &[Algorithm],
    ) -> S3Result<Option<Self>> {
        let mut body = Self::new(request, Source::Nothing, Some(bytes.end - bytes.start), claims, wanted)?;
        request.long_work.notify_one();
        let Some(download) = gateway.client.download(version, bytes).await.map_err(to_s3)? else { return Ok(None) };
        body.source = Source::Object(download.into());
        Ok(Some(body))
    }

    pub fn empty(request: &'a Request) -> S3Result<Self> {
        Self::new(request, Source::Nothing, Some(0), Claims::default(), &[])
    }

    pub fn is_small(&self) -> bool {
        self.remaining.is_some_and(is_small)
    }

    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let next = match &mut self.source {
            Source::Request(payload) => payload.next().await?,
            Source::Object(download) => download.next().await.map_err(to_s3)?,
            Source::Nothing => None,
        };
        match next {
            Some(piece) if self.remaining.is_none_or(|own| piece.len() as u64 <= own) => {
                self.remaining = self.remaining.map(|own| own - piece.len() as u64);
                self.request.moved_bytes.fetch_add(piece.len() as u64, Ordering::Relaxed);
                self.digests.update(&piece);
                Ok(Some(piece))
            }
            None if self.remaining.is_none_or(|own| own == 0) => Ok(None),
            _ => Err(s3_error!(IncompleteBody, "the body does not have its declared length")),
        }
    }

    /// The bytes, ready to be made visible, and the commit that gives them their ETag and checksums.
    pub async fn stage(
        mut self,
        gateway: &Gateway,
        spec: ObjectSpec,
        part: Option<PartId>,
        protection: Protection,
    ) -> S3Result<(Staged, Commit)> {
        let (size_bytes, has_customer_key) = (self.remaining, protection.customer_key().is_some());
        let pieces = stream::try_unfold(&mut self, |body| async move {
            match body.next().await {
                Ok(piece) => Ok(piece.map(|piece| (piece, body))),
                Err(failure) => Err(io::Error::other(body.failure.insert(failure).message.clone())),
            }
        });
        let reader = StreamReader::new(pieces.fuse().boxed());
        let staged = match part {
            None => gateway.client.stage_object(spec, reader, size_bytes, protection).await,
            part => gateway.client.stage_stream(spec, part, reader, size_bytes, protection).await,
        };
        self.failure.take().map_or(Ok(()), Err)?;
        let staged = staged.map_err(to_s3)?;
        // Trailers and the last signature come after the last byte.
        while self.next().await?.is_some() {}
        let trailers = if let Source::Request(payload) = self.source { payload.trailers } else { HeaderMap::new() };
        let digests = self.digests.finish();
        self.claims.check(&digests, &self.request.head.headers, &trailers)?;
        gateway.confirm(self.request).await?;
        // As in S3, it is then no MD5 of the bytes, since listings show it to those who lack the key.
        let etag = if has_customer_key { hex::encode(rand::random::<[u8; 16]>()) } else { digests.0 };
        Ok((
            staged,
            Commit {
                etag: Some(etag),
                attributes: digests.1,
                only_adds: self.request.only_adds(),
                ..Default::default()
            },
        ))
    }
}
