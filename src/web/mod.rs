//! What the services serve over HTTP: `/healthz`, `/metrics`, and the operator's page.

mod endpoints;
pub mod pages;

pub use endpoints::{Http, Sockets};
