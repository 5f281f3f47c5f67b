//! gRPC framing for the two calls that carry payload. The wire format is the ordinary one.
//!
//! tonic copies each message into a buffer to send it and out of one to receive it, which takes a quarter of a
//! read's processor time. Here a slice's pieces pass between the disk's buffers and HTTP/2 as they are.

use std::io::IoSlice;

use bytes::{Buf, BufMut, Bytes};
use bytes_utils::SegmentedBuf;
use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use http::{HeaderMap, HeaderValue, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, fixed32},
};
use restripe_common::{Error, Result};
use restripe_model::limits;
use restripe_proto::{v1, v1::write_request::Step};
use tonic::{Code, Status, body::Body};
use tower::ServiceExt;

use crate::rpc::Link;

pub const READ: &str = "/restripe.v1.Node/Read";
pub const WRITE: &str = "/restripe.v1.Node/Write";

const PREFIX_BYTES: usize = 5;
/// Copying a piece smaller than this costs less than a frame of its own.
const SHARED_PIECE_BYTES: usize = 8 << 10;
const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");

/// Chunks that read as one buffer. Bytes that lie inside one chunk come out without a copy.
type Received = SegmentedBuf<Bytes>;
pub type Messages<M> = BoxStream<'static, Result<M>>;

pub trait Bulk: Message + Sized + 'static {
    /// Its encoding after `head`, in chunks.
    fn chunks(self, mut head: Vec<u8>) -> Vec<Bytes> {
        self.encode_raw(&mut head);
        vec![head.into()]
    }
}

impl Bulk for v1::ReadRequest {}
impl Bulk for v1::Fingerprints {}

impl Bulk for v1::Slice {
    fn chunks(self, mut head: Vec<u8>) -> Vec<Bytes> {
        let mut chunks = Vec::new();
        fixed32::encode_packed(2, &self.checksums, &mut head);
        for piece in self.pieces {
            begin_field(1, piece.len(), &mut head);
            match piece.len() < SHARED_PIECE_BYTES {
                true => head.extend_from_slice(&piece),
                false => chunks.extend([std::mem::take(&mut head).into(), piece]),
            }
        }
        chunks.extend((!head.is_empty()).then(|| head.into()));
        chunks
    }
}

impl Bulk for v1::WriteRequest {
    fn chunks(self, mut head: Vec<u8>) -> Vec<Bytes> {
        let Some(Step::Slice(slice)) = self.step else { return vec![[head, self.encode_to_vec()].concat().into()] };
        begin_field(2, slice.encoded_len(), &mut head);
        slice.chunks(head)
    }
}

fn begin_field(number: u32, length: usize, head: &mut Vec<u8>) {
    encode_key(number, WireType::LengthDelimited, head);
    encode_varint(length as u64, head);
}

fn frames(message: impl Bulk) -> Vec<Frame<Bytes>> {
    let mut prefix = vec![0];
    prefix.put_u32(message.encoded_len() as u32);
    message.chunks(prefix).into_iter().map(Frame::data).collect()
}

fn body(frames: impl Stream<Item = Vec<Frame<Bytes>>> + Send + 'static) -> Body {
    Body::new(StreamBody::new(frames.flat_map(stream::iter).map(Ok::<_, Status>)))
}

/// Whether these headers end the call, if they do not end it with an error.
fn has_status(headers: &HeaderMap) -> Result<bool> {
    match Status::from_header_map(headers) {
        Some(status) if status.code() != Code::Ok => Err(status.into()),
        status => Ok(status.is_some()),
    }
}

/// The first message in `received`, if all of it has come.
fn take_message<M: Message + Default>(received: &mut Received) -> Result<Option<M>> {
    let mut chunks = [IoSlice::new(&[]); PREFIX_BYTES];
    received.chunks_vectored(&mut chunks);
    let mut bytes = chunks.iter().flat_map(|chunk| chunk.iter().copied());
    if received.remaining() < PREFIX_BYTES {
        return Ok(None);
    }
    let [compression, length @ ..] = [(); PREFIX_BYTES].map(|()| bytes.next().unwrap_or(0));
    let length = u32::from_be_bytes(length) as usize;
    limits::at_most("a message's size in bytes", length, limits::MAX_MESSAGE_BYTES)?;
    if compression != 0 {
        return Err(Error::invalid("messages cannot be compressed"));
    }
    if received.remaining() < PREFIX_BYTES + length {
        return Ok(None);
    }
    received.advance(PREFIX_BYTES);
    M::decode(received.take(length)).map(Some).map_err(Error::invalid)
}

/// The messages of a request. A stream that was cancelled looks like one that ended.
pub fn receive<M: Message + Default + 'static>(body: Body) -> Messages<M> {
    messages(body, false)
}

fn messages<M: Message + Default + 'static>(body: Body, needs_status: bool) -> Messages<M> {
    let next = move |(mut body, mut received): (Body, Received)| async move {
        loop {
            if let Some(message) = take_message(&mut received)? {
                return Ok(Some((message, (body, received))));
            }
            let is_clean_end = match body.frame().await.transpose()?.map(Frame::into_data) {
                Some(Ok(bytes)) => {
                    if !bytes.is_empty() {
                        received.push(bytes);
                    }
                    continue;
                }
                Some(Err(frame)) => frame.trailers_ref().map_or(Ok(false), has_status)?,
                None => !needs_status,
            };
            return match is_clean_end && !received.has_remaining() {
                true => Ok(None),
                false => Err(Error::unreachable("the connection ended in mid-call")),
            };
        }
    };
    stream::try_unfold((body, Received::default()), next).boxed()
}

/// A server's answer: the messages, then the first error or success.
pub fn respond<M: Bulk>(messages: Messages<M>) -> http::Response<Body> {
    let next = |messages: Option<Messages<M>>| async move {
        let mut messages = messages?;
        let status = match messages.try_next().await {
            Ok(Some(message)) => return Some((frames(message), Some(messages))),
            Ok(None) => Status::ok(""),
            Err(error) => error.into(),
        };
        let mut trailers = HeaderMap::new();
        status.add_header(&mut trailers).ok()?;
        Some((vec![Frame::trailers(trailers)], None))
    };
    let mut response = http::Response::new(body(stream::unfold(Some(messages), next)));
    response.headers_mut().insert(header::CONTENT_TYPE, GRPC);
    response
}

pub async fn call<Q: Bulk, A: Message + Default + 'static>(
    link: Link,
    path: &'static str,
    requests: impl Stream<Item = Q> + Send + 'static,
) -> Result<Messages<A>> {
    let request = http::Request::post(path).version(http::Version::HTTP_2).header(header::CONTENT_TYPE, GRPC);
    let request = request.header(header::TE, "trailers").body(body(requests.map(frames))).map_err(Error::other)?;
    let response = link.oneshot(request).await.map_err(|error| Status::from_error(error.into()))?;
    Ok(match has_status(response.headers())? {
        true => stream::empty().boxed(),
        false => messages(Body::new(response.into_body()), true),
    })
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_is_ordinary_protobuf_wherever_frames_are_cut(
            lengths in prop::collection::vec(prop_oneof![0usize..50, 8000usize..20_000], 0..4), cut in 1usize..9000,
        ) {
            let pieces = lengths.iter().map(|&length| (0..length).map(|at| (at % 251) as u8).collect()).collect();
            let sent = v1::WriteRequest { step: Some(Step::Slice(v1::Slice::new(pieces))) };
            let wire = Vec::from_iter(frames(sent.clone()).into_iter().map(|frame| frame.into_data().unwrap())).concat();
            prop_assert_eq!(&v1::WriteRequest::decode(&wire[PREFIX_BYTES..]).unwrap(), &sent);

            let (mut received, mut read) = (Received::default(), Vec::<v1::WriteRequest>::new());
            for chunk in wire.repeat(2).chunks(cut) {
                received.push(Bytes::copy_from_slice(chunk));
                read.extend(std::iter::from_fn(|| take_message(&mut received).unwrap()));
            }
            prop_assert_eq!(read, [sent.clone(), sent]);
        }
    }

    #[test]
    fn an_oversized_message_is_refused_at_its_prefix() {
        let mut received = Received::default();
        received.push(Bytes::from_static(&[0, 0, 0x40, 0, 1]));
        assert!(take_message::<v1::Slice>(&mut received).unwrap_err().to_string().contains("the limit is 4194304"));
    }
}
