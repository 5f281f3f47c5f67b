//! S3 on top of the client. It keeps nothing, so any number of gateways can serve one cluster.
//!
//! A request passes through [`server`] (connections), [`front`] (who signed it, and which bucket it means), the s3s
//! crate (which operation it is, and its XML), and then one of the [`operations`].
//!
//! Internal: this crate's Rust items are not a stable interface.

mod body;
mod checksums;
mod classes;
mod conditions;
mod dates;
mod errors;
mod front;
mod gateway;
mod headers;
mod keys;
mod operations;
mod payload;
mod recent;
mod request;
mod server;

pub use classes::Classes;
pub use front::Domain;
pub use s3s::path::check_bucket_name as is_bucket_name;
pub use server::{Config, Server};
