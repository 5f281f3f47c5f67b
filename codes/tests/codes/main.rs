//! The codes, on real bytes.

mod conversions;
mod flow;
mod local;
mod parsing;
mod rotated;
mod stored;
