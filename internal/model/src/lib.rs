//! The data model: ids, objects, and the groups, stripes and shards that hold their bytes.
//!
//! Messages from the network and records from the catalog are parsed into these types at the edge, so that the rest
//! of the code never meets an empty field or a malformed id.
//!
//! Internal: this crate's Rust items are not a stable interface.

mod access_key;
mod active_rules;
mod bucket;
mod content;
pub mod copies;
pub mod encryption;
mod fingerprints;
mod ids;
mod job;
mod layout;
mod legacy;
pub mod limits;
mod lock;
pub mod manifest;
mod object;
mod pack;
mod plans;
mod rules;
pub mod tags;
mod upload;
mod version;

pub use access_key::{AccessKey, Right, Secret};
pub use active_rules::{ActiveRules, Cohort, Ranking};
pub use bucket::{Bucket, BucketSetting, ObjectLock, Period, Versioning, bucket_of};
pub use content::Content;
pub use fingerprints::{FingerprintMap, Fingerprints, is_data_of, wrong_parities};
pub use ids::{ClusterId, CodeId, ContentId, JobId, Lineage, NodeId, PackPrefix, RecordId, ShardId};
pub use job::{JobKind, is_dry_run};
pub use layout::{Group, Owner, Shard, Stripe};
pub use legacy::Window;
pub use lock::{Lock, LockMode, Moment, Retention};
pub use object::{Attributes, Commit, HASH_ATTRIBUTE, ListEntry, Object, ObjectSpec, Precondition, non_empty};
pub use pack::{Extent, InlinePack, PackLayout, is_small, part_of_pack};
pub use plans::{
    check_plan, code_error, max_written_shards, parse_plan, parse_scheme, plan_for, plan_from, requested_plan,
};
pub use rules::{Expiration, Filter, NoncurrentExpiration, Rule, RuleSet, Transition};
pub use upload::{ListedPart, Part, PartId, Upload, UploadName};
pub use version::{NULL_VERSION, VersionId, VersionInfo, VersionName, Which};
