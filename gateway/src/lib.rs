//! S3 on top of the client. It keeps nothing, so any number of gateways can serve one cluster.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod body;
mod buckets;
mod chunks;
mod classes;
mod copy;
mod errors;
mod gateway;
mod guard;
mod headers;
mod lifecycle;
mod listing;
mod multipart;
mod objects;
mod operations;
mod reference;
mod server;

pub use classes::Classes;
pub use server::{Config, Server};
