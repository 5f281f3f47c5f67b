//! What users name: objects, the puts and multipart uploads that make them, buckets with their rules, and access keys.
//!
//! A key points to a *content*, and the content's groups point to shards:
//!
//! ```text
//! object/photo  ->  content/c7
//! group/c7/0..32 MiB, group/c7/32..64 MiB  ->  shards on nodes
//! ```
//!
//! A put builds a new content that no key points to yet, and its commit moves the pointer. So readers see all of the
//! old object or all of the new one, and a put that fails leaves the key as it was. A small object may point into
//! a pack instead, which is a content that many share.
//!
//! Each change to a key takes three steps: [`Versions`] reads its [`KeyState`], that says which [`Edit`] the change
//! calls for, and [`Versions`] commits the edit.

mod access_keys;
mod amendments;
mod buckets;
mod damage;
mod deletes;
mod edit;
mod expiry;
mod groups;
mod headcount;
mod holds;
mod inline;
mod key_state;
mod known_keys;
mod listings;
mod objects;
mod packs;
mod puts;
mod quota;
mod rules;
mod uploads;
mod versions;
mod whole;

pub use access_keys::AccessKeys;
pub use amendments::{Amendment, Amendments};
pub use buckets::Buckets;
pub use damage::DamagedRecords;
pub use deletes::{Deletes, Deletion};
pub use edit::Edit;
pub use expiry::Expiry;
pub use groups::{Allocation, NewGroups};
pub use holds::Holds;
pub use inline::{Inline, InlinePut};
pub use key_state::KeyState;
pub use known_keys::KnownKeys;
pub use listings::Listings;
pub use objects::Objects;
pub use packs::{PackCommit, Packs};
pub use puts::Puts;
pub use rules::{Rules, occupied_prefixes};
pub use uploads::Uploads;
pub use versions::{Applied, Turn, Versions};
pub use whole::Wholeness;
