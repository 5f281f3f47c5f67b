//! A program that was written against a release keeps working.
//!
//! Each folder here holds what one release offered, and is never changed. If a test here fails, change the product.

mod commands;
mod protocol;
#[path = "../support/mod.rs"]
mod support;

mod v1 {
    mod client;
    mod codes;
}

mod v2 {
    mod client;
    mod codes;
}

const RELEASES: [&str; 2] = ["v1", "v2"];
