//! Payload framing reads the same wherever HTTP/2 cuts it, and agrees with plain protobuf.
#![no_main]

use bytes::Bytes;
use futures::{StreamExt, executor::block_on, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use prost::Message;
use restripe_proto::v1::WriteRequest;
use restripe_transfer::rpc::bulk;
use tonic::{Status, body::Body};

/// The messages before the first error, and whether there was none.
fn receive(bytes: &[u8], frame_bytes: usize) -> (Vec<WriteRequest>, bool) {
    let frames = bytes.chunks(frame_bytes).map(|chunk| Ok(Frame::data(Bytes::copy_from_slice(chunk))));
    let body = Body::new(StreamBody::new(stream::iter(frames.collect::<Vec<Result<Frame<Bytes>, Status>>>())));
    let results: Vec<_> = block_on(bulk::receive(body).collect());
    let is_clean = results.iter().all(Result::is_ok);
    (results.into_iter().flatten().collect(), is_clean)
}

fn reference(mut bytes: &[u8]) -> (Vec<WriteRequest>, bool) {
    let mut messages = Vec::new();
    while let Some(([0, length @ ..], rest)) = bytes.split_first_chunk::<5>()
        && let Some((body, rest)) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)
        && let Ok(message) = WriteRequest::decode(body)
    {
        messages.push(message);
        bytes = rest;
    }
    (messages, bytes.is_empty())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&cut, bytes)) = bytes.split_first() else { return };
    assert_eq!(receive(bytes, usize::from(cut) + 1), reference(bytes));
});
