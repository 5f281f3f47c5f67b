//! Cutting up an `aws-chunked` body ends, and leaves a body of small chunks as it was.
#![no_main]

#[path = "../../gateway/src/chunks.rs"]
mod chunks;

use futures::{TryStreamExt, executor::block_on};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let cut = |bytes: &[u8]| block_on(chunks::pieces(bytes).try_collect::<Vec<_>>()).map(|pieces| pieces.concat());
    if let Ok(once) = cut(bytes) {
        // A size line that ends in a bare line feed gains its carriage return.
        assert!(once.len() <= bytes.len() + bytes.split(|&byte| byte == b'\n').count());
        assert_eq!(cut(&once).unwrap(), once);
    }
});
