//! What is read from an XML body, written out and read again, is the same.
#![no_main]
#![allow(dead_code, unused_imports, reason = "the gateway uses the rest")]

#[path = "../../../gateway/src/errors.rs"]
mod errors;
#[path = "../../../gateway/src/xml/mod.rs"]
mod xml;

use xml::{Element, Schema, Xml};

fn keys(body: &[u8]) -> Option<Vec<String>> {
    let mut keys = Vec::new();
    let take = |object: &Element| object.require("K").map(|key| keys.push(key.to_owned()));
    xml::read(body, &Schema("D", &[("O", 3)]), take).ok().map(|()| keys)
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    if let Some(read) = keys(body) {
        let objects = Xml::new().children("O", read.iter().map(|key| Xml::new().text("K", key)));
        assert_eq!(keys(String::from(Xml::new().child("D", objects)).as_bytes()), Some(read));
    }
});
