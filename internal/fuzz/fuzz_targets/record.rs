//! No catalog entry makes its check panic, and one that passes reads the same once it has a checksum.
#![no_main]

use restripe_coordinator::{engine::Entry, record};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&length, rest)) = bytes.split_first() else { return };
    let Some((key, value)) = rest.split_at_checked(length.into()) else { return };
    let entry = Entry { key: key.to_vec(), value: value.to_vec(), revision: 1 };
    if record::check(&entry).is_ok() {
        let body = record::body(key, value).unwrap();
        let mut value = record::wrap(key, &body);
        assert_eq!(record::body(key, &value).unwrap(), body);
        *value.last_mut().unwrap() ^= 3;
        assert!(record::body(key, &value).is_err());
    }
});
