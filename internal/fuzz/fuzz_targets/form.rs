//! A form gives the same fields and file, or a refusal, wherever the network cuts it. No policy of a form panics.
#![no_main]
#![allow(dead_code, unused_imports, reason = "the gateway uses the rest")]

#[path = "../../../gateway/src/dates.rs"]
mod dates;
#[path = "../../../gateway/src/errors.rs"]
mod errors;
#[path = "../../../gateway/src/front/form_policy.rs"]
mod form_policy;
#[path = "../../../gateway/src/json.rs"]
mod json;
#[path = "../../../gateway/src/payload/multipart.rs"]
mod multipart;

use multipart::{Fields, Multipart};

fn read(body: &[u8], step: usize) -> Option<(Fields, Vec<u8>)> {
    let (mut form, mut fields, mut file) =
        (Multipart::new("multipart/form-data; boundary=b").unwrap(), None, Vec::new());
    for piece in body.chunks(step) {
        form.feed(piece);
        if fields.is_none() {
            fields = form.fields().ok()?;
        }
        if fields.is_some() {
            file.extend(form.file().ok()?);
        }
    }
    form.finish().ok().and(fields.map(|fields| (fields, file)))
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    assert_eq!(read(body, usize::MAX), read(body, 3));
    if let Ok(policy) = form_policy::FormPolicy::parse(body) {
        assert!(policy.check(&[("key".to_owned(), "x".to_owned())].into(), i64::MAX).is_err());
    }
});
