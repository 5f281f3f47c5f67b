//! Reads and writes the bytes of a content, by where the coordinator says that its shards are.
//!
//! A client does this for every get and put. The coordinator does it to move small objects between packs, and a node
//! to serve a packed object to a client of 0.1.0.

mod fetch;
mod group_data;
mod group_writer;
mod lag;
mod layouts;
mod store;
mod unit;

pub use fetch::Fetch;
pub use group_data::{CHUNK_BYTES, GroupData, Input};
pub use group_writer::GroupWriter;
pub use layouts::{GroupPage, Layouts, RemoteLayouts, replaced};
pub use store::ContentStore;
pub use unit::Unit;
