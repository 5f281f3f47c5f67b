//! Sizes, counts and durations, as people type them and as they like to read them.

pub mod format;
pub mod parse;
