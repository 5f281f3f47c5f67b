//! Long work that outlives its client and its coordinator: convert, repair, scrub, gc, drain, rebalance, compact,
//! widen and rewind.
//!
//! A job is a catalog record. The coordinator that owns it rewrites the record every second, which saves its progress
//! and renews its lease. If coordinator A is killed a third of the way through `convert --prefix logs/`, B sees the
//! record stand still for six seconds, takes it over, and carries on from the last key that A saved.
//!
//! If A was only paused, both may work for a moment. That wastes effort and harms nothing, because every change that a
//! job makes to the catalog expects the records that it read.

mod batches;
mod compact;
mod context;
mod convert;
mod gc;
mod kinds;
mod progress;
mod rebalance;
pub mod records;
mod relink;
mod repair;
mod rewind;
mod scheduler;
mod scrub;
mod traffic;
mod widen;

pub use compact::Compactor;
pub use convert::Converter;
pub use gc::Gc;
pub use kinds::Kinds;
pub use repair::Repairer;
pub use rewind::Rewinder;
pub use scheduler::Scheduler;
