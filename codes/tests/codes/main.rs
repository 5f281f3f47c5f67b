//! The codes, on real bytes.

mod conversions;
mod flow;
mod parsing;
mod stored;
