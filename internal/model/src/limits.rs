//! Limits that both ends of a call know. docs/guarantees.md lists them.

use std::{collections::BTreeMap, time::Duration};

use restripe_common::{Error, Result};

pub const MAX_MESSAGE_BYTES: usize = 4 << 20;
pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_SHARD_BYTES: u64 = 1 << 30;
/// The largest object that is packed. docs/packs.md says why.
pub const MAX_SMALL_BYTES: u64 = 256 << 10;
/// The objects in a pack, and the whole pack with its manifest and gaps.
pub const FULL_PACK_BYTES: u64 = 4 << 20;
pub const MAX_PACK_BYTES: u64 = 8 << 20;
/// A request to store a pack inline, and all the inline packs that a catalog holds.
pub const MAX_INLINE_PACK_BYTES: usize = 256 << 10;
pub const MAX_INLINE_BYTES: u64 = 16 << 20;
/// Objects that enter a pack in one catalog transaction. Each may take two of its operations.
pub const MAX_PACK_COMMIT: usize = 60;
/// Keys that are looked up in one call. Their records have to fit in its answer.
pub const MAX_BATCHED_KEYS: usize = 128;
/// The payload of one slice, over all its subsymbols.
pub const MAX_SLICE_BYTES: usize = 1 << 20;
/// Shards named in one check, delete or page of a listing.
pub const MAX_LISTED_SHARDS: usize = 2048;
/// Bad blocks that a node lists for one shard. A shard with more counts as lost whole.
pub const MAX_BAD_BLOCKS: usize = 256;
/// Data shards in a group as it is written.
pub const MAX_GROUP_WIDTH: usize = 1024;
/// Subsymbols in a group's data. Each can add a byte of padding, and this keeps that under 2% of 1 MiB.
pub const MAX_GROUP_SUBSYMBOLS: usize = 20_000;
/// Data and parity shards in one catalog record, which has to fit in a request to etcd.
pub const MAX_GROUP_SHARDS: usize = 16_384;
/// Non-zero entries of a matrix that a node is asked to run.
pub const MAX_MATRIX_TERMS: usize = 500_000;
/// Subsymbols that such a matrix reads and writes. Each takes at least a block of memory.
pub const MAX_RECIPE_SUBSYMBOLS: usize = 8192;
pub const MAX_STREAMS_PER_CONNECTION: u32 = 4096;
/// Reads, writes and recipes that a node serves at once.
pub const MAX_NODE_STREAMS: usize = 2048;
pub const MAX_NODES: usize = 4096;
pub const MAX_BUCKETS: usize = 10_000;
pub const MAX_PARTS: u32 = 10_000;
/// Versions of one key that share the same bytes, through rewinds and copies onto itself.
pub const MAX_SHARERS: usize = 10_000;
/// The noncurrent versions of a key that a rule can spare. Removing one expects all those in its transaction.
pub const MAX_KEPT_VERSIONS: u32 = 100;
/// Lifecycle rules of one bucket.
pub const MAX_RULES: usize = 1000;
/// Room for S3's headers and tags. A pack's commit has to fit that for each of its objects.
pub const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;
pub const MAX_ACCESS_KEYS: usize = 10_000;
/// Buckets and folders that one access key names.
pub const MAX_GRANTS: usize = 1000;
/// These two are as in S3.
pub const MAX_POLICY_BYTES: usize = 20 << 10;
pub const MAX_CORS_BYTES: usize = 64 << 10;
pub const MIN_RATE_LIMIT: u64 = 16 << 10;
/// How long the record of a write in progress, or of a reader's hold, lasts unless it is renewed.
pub const LEASE_LIFETIME: Duration = Duration::from_secs(30);
pub const LEASE_RENEWAL: Duration = Duration::from_secs(5);
/// Clocks may differ by this much. A date further ahead came from a wrong one.
pub const CLOCK_SKEW: Duration = Duration::from_secs(60);
/// How often a node tells the coordinator where it is.
pub const REGISTRATION_INTERVAL: Duration = Duration::from_secs(5);
/// A node gives up a write whose sender has been silent for this long.
pub const IDLE_WRITER: Duration = Duration::from_secs(300);

pub fn check_key(key: &str) -> Result<()> {
    if key.is_empty() {
        return Err(Error::invalid("a key cannot be empty"));
    }
    check_prefix(key)
}

pub fn check_prefix(prefix: &str) -> Result<()> {
    at_most("a key's length in bytes", prefix.len(), MAX_KEY_BYTES)
}

pub fn at_most<T: PartialOrd + std::fmt::Display>(what: &str, value: T, limit: T) -> Result<()> {
    match value > limit {
        true => Err(Error::invalid(format!("{what} is {value}, and the limit is {limit}"))),
        false => Ok(()),
    }
}

/// Either name may be empty. A host's may be as long as a DNS name, since that is its default.
pub fn check_location(host: &str, zone: &str) -> Result<()> {
    if host != host.trim() {
        return Err(Error::invalid("a host's name cannot begin or end with a space, which would make it another host"));
    }
    for (what, name, longest) in [("a host's name", host, 253), ("a zone's name", zone, 64)] {
        if name.chars().any(char::is_control) {
            return Err(Error::invalid(format!("{what} cannot hold control characters")));
        }
        at_most(&format!("the length of {what}"), name.len(), longest)?;
    }
    Ok(())
}

pub fn check_bucket(name: &str) -> Result<()> {
    if name.is_empty() || name.contains('/') {
        return Err(Error::invalid("a bucket's name cannot be empty or hold a slash"));
    }
    at_most("the length of a bucket's name", name.len(), 255)
}

/// Whether S3 can name this bucket. Keys that the command line stores may begin with any name.
pub fn is_s3_bucket(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    (3..=63).contains(&name.len())
        && name.chars().all(|c| is_plain(c) || c == '.' || c == '-')
        && name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && !name.contains("..")
        && !name.starts_with("xn--")
        && name.parse::<std::net::Ipv4Addr>().is_err()
}

pub fn check_attributes(etag: &str, attributes: &BTreeMap<String, String>) -> Result<()> {
    let size_bytes = attributes.iter().map(|(name, value)| name.len() + value.len() + 1).sum();
    at_most("the length of an ETag", etag.len(), 64)?;
    at_most("the size of an object's attributes", size_bytes, MAX_ATTRIBUTE_BYTES)
}
