//! What the services serve over HTTP: `/healthz`, `/metrics`, and the operator's page.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod endpoints;
pub mod pages;

pub use endpoints::{Http, Sockets};
