//! What people type: codes, addresses, sizes, rates, ranges, durations and token files.
#![no_main]

use restripe_codes::Scheme;
use restripe_transfer::rpc::{Security, normalise_address};

#[allow(dead_code)]
#[path = "../../../src/units/parse.rs"]
mod parse;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(text) = parse::decode_text(bytes) else { return };
    for code in Scheme::parse_list(&text).into_iter().flatten().chain(text.parse()) {
        assert_eq!(code.to_string().parse(), Ok(code));
    }
    if let Ok(address) = normalise_address(&text) {
        assert_eq!(normalise_address(&address), Ok(address));
    }
    assert_ne!(parse::size(&text), Ok(0));
    assert_ne!(parse::rate(&text), Ok(0));
    assert!(parse::range(&text).iter().all(|range| range.first <= range.last));
    assert!(parse::period(&text).iter().flat_map(|period| period.0).all(|period| !period.is_zero()));
    Security::default().with_token(&text).ok();
});
