//! Sizes, counts and durations, as people type them and as they like to read them.
//!
//! Internal: this crate's Rust items are not a stable interface.

pub mod format;
pub mod parse;
