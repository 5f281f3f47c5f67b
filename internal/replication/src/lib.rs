//! The rules by which the catalog is copied, fenced and recovered. There is no I/O here: the services drive these types,
//! and so does the model checker in `tests/model`.
//!
//! A copy is a snapshot of the catalog, and a log of the transactions since. It is kept on one node more than the most
//! parities of any stripe, so whatever losses the data survives, a copy survives too. With 2+1 objects that is two
//! *holders*, A and B:
//!
//! 1. A coordinator starts on a catalog that has reached revision 50 of epoch 7. It asks the nodes what they have seen,
//!    and they have seen no more. So its [`Trust`] lets it *fence* them, which has them refuse older epochs, and begin
//!    epoch 8. The catalog's [`History`] now reads "7 up to 50, then 8".
//! 2. A put commits at revision 90. The [`Writer`] has it appended to the log on A and B, each a [`Holder`]. Only then
//!    is the put acknowledged, and only then is the object that it replaced deleted.
//! 3. The coordinator's folder is reverted to revision 50, and it starts again. Now A has seen "8 up to 90", which this
//!    history lacks. The catalog is *behind*, and serves nothing.
//! 4. A recovery puts A's files together into a [`Candidate`]. That holds all that the reverted catalog does, so
//!    [`choose`] takes it. Had each held something that the other lacks, an operator would have had to choose.
//!
//! How does the recovery know that A's copy is the newest? The log lists the cluster's nodes, and any later write would
//! be on two of those. If only one is silent, there was none. With two silent, it stops and names them.
//!
//! There is one writer in each epoch, so no consensus is needed.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod history;
mod holder;
mod recovery;
mod trust;
mod writer;

pub use history::{History, Position, Relation, next_epoch};
pub use holder::{File, FileName, Holder};
pub use recovery::{Candidate, Outline, Piece, Quorum, Refusal, Survey, choose};
pub use trust::{Access, Standing, Step, Trust};
pub use writer::Writer;
