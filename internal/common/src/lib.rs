//! What all of restripe uses: errors, the interface to the machine, timeouts, background workers, metrics, the audit log and MD5.
//!
//! Internal: this crate's Rust items are not a stable interface, except where `restripe-client` exports them.

mod allocator;
pub mod audit;
mod error;
mod file;
mod md5;
pub mod metrics;
mod platform;
mod reason;
pub mod timeouts;
mod workers;

pub use allocator::tune_allocator;
pub use error::{Error, ErrorKind, Result};
pub use file::read_exact_at;
pub use md5::Md5;
pub use platform::{
    Listener, Platform, Safeguard, Socket, SystemPlatform, blocking, blocking_in_place, blocking_steps,
};
pub use reason::Reason;
pub use workers::Workers;
