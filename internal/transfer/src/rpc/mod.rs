//! Makes, secures, meters and serves gRPC connections.

pub mod bulk;
mod coordinators;
mod dial;
mod meter;
mod security;
mod serve;
mod tls;

pub use coordinators::{CoordinatorClient, Coordinators};
pub use dial::{Dialer, Label, Link, Purpose, STREAM_WINDOW_BYTES, header, normalise_address};
pub use meter::Meter;
pub use security::{GRPC, HTTP, Security};
pub use serve::{Running, listen, serve};
