//! What all of restripe uses: the error type, the interface to the machine, and metrics.
//!
//! Internal: this crate's Rust items are not a stable interface, except where `restripe-client` exports them.

mod allocator;
mod error;
mod file;
pub mod metrics;
mod platform;

pub use allocator::tune_allocator;
pub use error::{Error, ErrorKind, Result, is_bad_certificate};
pub use file::read_exact_at;
pub use platform::{Listener, Platform, Safeguard, Socket, SystemPlatform, blocking, blocking_steps};
