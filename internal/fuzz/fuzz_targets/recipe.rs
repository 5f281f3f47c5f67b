//! A recipe that a node accepts writes back and runs, and no answer to it makes the coordinator panic.
#![no_main]

use bytes::Bytes;
use prost::Message;
use restripe_common::SystemPlatform;
use restripe_proto::v1;
use restripe_transfer::{BoundRecipe, Multiplier, Outcome};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(response) = v1::RunResponse::decode(bytes) {
        Outcome::parse(response, &BoundRecipe::default()).ok();
    }
    let Some(work) = v1::RunRequest::decode(bytes).ok().and_then(|request| BoundRecipe::parse(&request).ok()) else {
        return;
    };
    assert_eq!(BoundRecipe::parse(&work.message()).unwrap().message(), work.message());
    let inputs = vec![Bytes::from_static(&[3; 70]); work.reads.iter().map(|read| read.subsymbols.len()).sum()];
    assert_eq!(Multiplier::new(&work.rows).apply(&SystemPlatform, &inputs, 70).len(), work.rows.len());
});
