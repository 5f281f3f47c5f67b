//! S3 on top of the client. It keeps nothing, so any number of gateways can serve one cluster.
//!
//! A request passes through [`server`] (connections), [`front`] (who signed it, and which bucket it means), and then
//! the table in [`operations`], which chooses a function and names the action that the caller must be allowed.
//! [`authorize`] puts that question to [`access`], which has the one function that decides. The operation then reads the
//! [`request`], and returns a [`reply`].
//!
//! Internal: this crate's Rust items are not a stable interface.

mod access;
mod authorize;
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
mod json;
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

pub use access::destructive_actions;
pub use classes::Classes;
pub use front::{Domain, Proxy};
pub use server::{Config, Server};
