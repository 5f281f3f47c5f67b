//! No file makes the check panic, and no file that passes still passes with a byte more.
#![no_main]

use std::io::Write;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let passes = |extra: &[u8]| {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&[bytes, extra].concat()).unwrap();
        restripe_node::check_file(Box::new(file)).is_ok()
    };
    assert!(!(passes(&[]) && passes(&[0])));
});
