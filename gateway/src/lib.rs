//! S3 on top of the client. It keeps nothing, so any number of gateways can serve one cluster.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod body;
mod buckets;
mod chunks;
mod classes;
mod copy;
mod errors;
mod guard;
mod headers;
mod lifecycle;
mod listing;
mod multipart;
mod objects;
mod operations;
mod server;

pub use classes::Classes;
pub use server::{Config, Server};

#[derive(Clone)]
struct Gateway {
    client: restripe_client::Client,
    classes: Classes,
    metrics: std::sync::Arc<restripe_common::metrics::Metrics>,
}
