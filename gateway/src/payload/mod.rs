//! A request's body, without its framing, and checked against what its signature says of it.

mod chunks;
mod multipart;

use std::{ops::RangeInclusive, time::Duration};

use bytes::Bytes;
pub use chunks::Chain;
use http_body_util::BodyExt;
use hyper::{
    HeaderMap,
    body::{Body, Incoming},
};
pub use multipart::{Fields, Multipart};
use ring::digest::{Context, SHA256};
use tokio::time::timeout;

use self::chunks::{Decoder, Flaw};
use crate::errors::{S3Error, S3Result, s3_error, unsupported};

/// Of one put, part or copy, as in S3.
pub const MAX_BODY_BYTES: u64 = 5 << 30;
/// A sender that is silent for this long has gone.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the rest of a body that has been refused is still taken in.
const LINGER: Duration = Duration::from_secs(10);

/// A body as it comes from the socket.
pub struct Wire {
    body: Option<Incoming>,
    /// Its sender waits to be asked for it.
    is_withheld: bool,
}

impl Wire {
    pub fn new(body: Incoming, headers: &HeaderMap) -> Self {
        Self { body: Some(body), is_withheld: headers.contains_key("expect") }
    }

    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        self.is_withheld = false;
        let Some(mut body) = self.body.take() else { return Ok(None) };
        let frame = timeout(IDLE_TIMEOUT, body.frame()).await;
        let Some(frame) = frame.map_err(|_| s3_error!(RequestTimeout, "the body stopped coming"))? else {
            return Ok(None);
        };
        let frame = frame.map_err(|_| s3_error!(IncompleteBody, "the body was cut off"))?;
        self.body = Some(body);
        Ok(Some(frame.into_data().unwrap_or_default()))
    }

    /// Reads a form up to its file.
    pub async fn fields(&mut self, form: &mut Multipart) -> S3Result<Fields> {
        let read = async {
            loop {
                form.feed(
                    &self
                        .next()
                        .await?
                        .ok_or_else(|| s3_error!(MalformedPOSTRequest, "the form ends before its file"))?,
                );
                if let Some(fields) = form.fields()? {
                    return Ok(fields);
                }
            }
        };
        timeout(IDLE_TIMEOUT, read).await.map_err(|_| s3_error!(RequestTimeout, "the form's fields took too long"))?
    }
}

/// A socket that is closed with bytes unread is reset, and its sender then never sees why it was refused.
impl Drop for Wire {
    fn drop(&mut self) {
        let unread = self.body.take().filter(|body| !self.is_withheld && !body.is_end_stream());
        if let (Some(mut body), Ok(runtime)) = (unread, tokio::runtime::Handle::try_current()) {
            runtime.spawn(timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
        }
    }
}

impl From<Flaw> for S3Error {
    fn from(flaw: Flaw) -> Self {
        match flaw {
            Flaw::Framing => s3_error!(IncompleteBody, "the body was cut off or badly framed"),
            Flaw::Signature => s3_error!(SignatureDoesNotMatch, "the signature of a chunk or of the trailers is wrong"),
        }
    }
}

enum Framing {
    Plain,
    /// With the SHA-256 that the signature covers.
    Hashed(Box<Context>, Vec<u8>),
    /// With the input that the decoder has not yet taken.
    Chunked(Box<Decoder>, Bytes),
    /// The file in a form, with the sizes that it may have, and its size so far.
    Form(Box<Multipart>, RangeInclusive<u64>, u64),
}

pub struct Payload {
    wire: Wire,
    framing: Framing,
    /// As its headers give it.
    pub size_bytes: Option<u64>,
    /// Empty until the body has ended.
    pub trailers: HeaderMap,
}

impl Payload {
    /// `chain` is there if the request's signature is of a kind that chunks can follow.
    pub fn new(wire: Wire, headers: &HeaderMap, chain: Option<Chain>) -> S3Result<Self> {
        let header = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let chunked = |chain: Option<Chain>| Framing::Chunked(Decoder::new(chain).into(), Bytes::new());
        let framing = match header("x-amz-content-sha256") {
            None | Some("UNSIGNED-PAYLOAD") => Framing::Plain,
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => chunked(None),
            Some("STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")
                if chain.is_some() =>
            {
                chunked(chain)
            }
            Some(other) if other.starts_with("STREAMING-") => return Err(unsupported("this kind of signed chunks")),
            Some(hash) => {
                let hash = hex::decode(hash).ok().filter(|hash| hash.len() == SHA256.output_len());
                let wrong = || s3_error!(InvalidArgument, "x-amz-content-sha256 is not a SHA-256 in hex");
                Framing::Hashed(Context::new(&SHA256).into(), hash.ok_or_else(wrong)?)
            }
        };
        let length = if let Framing::Chunked(..) = framing { "x-amz-decoded-content-length" } else { "content-length" };
        Ok(Self {
            wire,
            framing,
            size_bytes: header(length).and_then(|text| text.parse().ok()),
            trailers: HeaderMap::new(),
        })
    }

    /// For a form whose fields have been read.
    pub fn of_form(wire: Wire, form: Multipart, sizes: RangeInclusive<u64>) -> Self {
        let sizes = *sizes.start()..=MAX_BODY_BYTES.min(*sizes.end());
        Self { wire, framing: Framing::Form(form.into(), sizes, 0), size_bytes: None, trailers: HeaderMap::new() }
    }

    pub fn is_form(&self) -> bool {
        matches!(self.framing, Framing::Form(..))
    }

    pub fn is_chunked(&self) -> bool {
        matches!(self.framing, Framing::Chunked(..))
    }

    /// The next bytes. They can be trusted only once this has returned None.
    pub async fn next(&mut self) -> S3Result<Option<Bytes>> {
        loop {
            if let Framing::Chunked(decoder, input) = &mut self.framing
                && let Some(piece) = decoder.feed(input)?
            {
                return Ok(Some(piece));
            }
            if let Framing::Form(form, sizes, size_bytes) = &mut self.framing
                && let piece = form.file()?
                && !piece.is_empty()
            {
                *size_bytes += piece.len() as u64;
                let too_large = || s3_error!(EntityTooLarge, "the file may have at most {} bytes", sizes.end());
                return (*size_bytes <= *sizes.end()).then_some(Some(piece)).ok_or_else(too_large);
            }
            let Some(piece) = self.wire.next().await? else { return self.finish().map(|()| None) };
            match &mut self.framing {
                Framing::Plain => return Ok(Some(piece)),
                Framing::Hashed(hash, _) => {
                    hash.update(&piece);
                    return Ok(Some(piece));
                }
                Framing::Chunked(_, input) => *input = piece,
                Framing::Form(form, ..) => form.feed(&piece),
            }
        }
    }

    fn finish(&mut self) -> S3Result<()> {
        match std::mem::replace(&mut self.framing, Framing::Plain) {
            Framing::Plain => {}
            Framing::Chunked(mut decoder, _) => self.trailers = decoder.finish()?,
            Framing::Form(form, sizes, size_bytes) => {
                form.finish()?;
                if size_bytes < *sizes.start() {
                    return Err(s3_error!(EntityTooSmall, "the file must have at least {} bytes", sizes.start()));
                }
            }
            Framing::Hashed(hash, signed) => {
                if hash.finish().as_ref() != signed {
                    return Err(s3_error!(XAmzContentSHA256Mismatch, "the body does not match x-amz-content-sha256"));
                }
            }
        }
        Ok(())
    }
}
