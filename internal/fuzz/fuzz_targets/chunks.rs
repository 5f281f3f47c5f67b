//! An `aws-chunked` body gives the same bytes, or the same refusal, wherever the network cuts it.
#![no_main]

#[path = "../../../gateway/src/payload/chunks.rs"]
#[allow(dead_code, reason = "no input could get past a signature")]
mod chunks;

use bytes::Bytes;

fn decode(body: &[u8], step: usize) -> Option<Vec<u8>> {
    let (mut decoder, mut bytes) = (chunks::Decoder::new(None), Vec::new());
    for mut input in body.chunks(step).map(Bytes::copy_from_slice) {
        while let Some(piece) = decoder.feed(&mut input).ok()? {
            bytes.extend(piece);
        }
    }
    decoder.finish().ok().map(|_| bytes)
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let whole = decode(body, usize::MAX);
    assert!(whole.as_ref().is_none_or(|bytes| bytes.len() < body.len()));
    assert_eq!(decode(body, 3), whole);
});
