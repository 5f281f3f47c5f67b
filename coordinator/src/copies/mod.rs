//! Keeps copies of the catalog on the nodes, and gets it back from them.
//!
//! A copy is a snapshot of the catalog, and a log of the transactions since. It is kept on one node more than the most
//! parities of any stripe, so whatever losses the data survives, a copy survives too. With 4+2 objects that is three
//! *holders*, A, B and C:
//!
//! 1. A put commits, at revision 90. The [`Copier`] appends all that is new to the log on A, B and C, with one sync on
//!    each. Only then is the put acknowledged, and only then is the object that it replaced deleted.
//! 2. B dies. The copier begins a new *generation* on A, C and D. Its log goes on from revision 90 at once, and its
//!    snapshot is written meanwhile. When that is complete, the older files are removed. A log that outgrows its
//!    snapshot also ends its generation, which bounds the space.
//! 3. The coordinator's disk dies, and so do A and C. [`Recovery`] loads D's snapshot, and replays its log.
//!
//! How does the recovery know that D's copy is the newest? The log lists the cluster's nodes, and any later write
//! would be on three of those. Only two are silent, so there was none. With three silent, it stops and names them.
//!
//! There is one writer, so no consensus is needed. A recovery begins a new epoch, and has each node refuse the old one
//! before it reads that node's files for the last time. A coordinator that sees such a *fence* stops serving.
//!
//! etcd keeps copies of its own, so there the nodes get only a snapshot now and then, and nothing waits for it.

mod copier;
pub mod format;
mod holders;
mod recovery;
mod search;
mod tracker;
mod writer;

pub use copier::Copier;
pub use recovery::Recovery;
pub use tracker::CopyTracker;
