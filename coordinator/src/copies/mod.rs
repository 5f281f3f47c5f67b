//! Keeps copies of the catalog on the nodes. `restripe-replication` has the rules and a worked example, and this does
//! the I/O that they call for.
//!
//! The [`Claimer`] gets a coordinator from its start to serving. The [`Copier`] then appends each transaction to a log on
//! the holders. When a holder is lost, a file rots, or the log outgrows its snapshot, it begins a new generation: the log
//! goes on at once, and the snapshot is written meanwhile. Once that is complete the [`CopyTracker`] has the older files
//! dropped, which bounds the space.
//!
//! PostgreSQL and etcd keep copies of their own, so there the nodes get only a snapshot now and then, and nothing waits
//! for it. Callers wait for the [`Announcer`] instead.

mod announcer;
mod claimer;
mod copier;
mod holders;
mod search;
mod sender;
mod snapshot;
mod tracker;

pub use announcer::Announcer;
pub use claimer::Claimer;
pub use copier::Copier;
pub use search::{Findings, Search, Sink};
pub use sender::Sender;
pub use snapshot::Snapshot;
pub use tracker::CopyTracker;
