//! S3 on top of the client. It keeps nothing, so any number of gateways can serve one cluster.
//!
//! A request passes through [`server`] (connections), [`front`] (who signed it, and which bucket it means), and then
//! the table in [`operations`], which chooses a function and checks the caller's right to it. That function reads the
//! [`request`], and returns a [`reply`].
//!
//! Internal: this crate's Rust items are not a stable interface.

mod body;
mod checksums;
mod classes;
mod conditions;
mod dates;
mod encryption;
mod errors;
mod front;
mod gateway;
mod headers;
mod interim;
mod keys;
mod locks;
mod lookup;
mod operations;
mod payload;
mod recent;
mod reply;
mod request;
mod server;
mod xml;

pub use classes::Classes;
pub use front::Domain;
pub use server::{Config, Server};
