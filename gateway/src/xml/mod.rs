//! S3's XML, in and out. Any text of a key survives both ways.

mod read;
mod write;

pub use read::{Element, Schema, malformed, read};
pub use write::{DECLARATION, Xml};
