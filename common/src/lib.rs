//! What all of restripe uses: the error type, the interface to the machine, and metrics.
//!
//! Internal: this crate's Rust items are not a stable interface, except where `restripe-client` exports them.

mod allocator;
mod error;
mod file;
mod host;
pub mod metrics;

pub use allocator::tune_allocator;
pub use error::{Error, ErrorKind, Result, is_bad_certificate};
pub use file::read_exact_at;
pub use host::{Host, Listener, Safeguard, Socket, SystemHost, blocking, blocking_steps};
