//! A pack's manifest that is accepted writes back as the same manifest.
#![no_main]

use restripe_model::manifest::{decode, encode};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(manifest) = decode(bytes) {
        assert_eq!(decode(&encode(&manifest)), Ok(manifest));
    }
});
