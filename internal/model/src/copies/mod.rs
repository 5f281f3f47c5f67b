//! The files that hold the catalog away from its store: snapshots and logs on the nodes, and backups, which are
//! snapshots too. `restripe-replication` has the rules for them.

mod backup;
pub mod frames;
mod messages;
pub mod old_backup;
mod summary;

pub use backup::{BackupReader, Head};
pub use messages::{Wire, history_in};
pub use summary::{Summariser, Summary};
