//! The causes of failure that some caller acts on, so that none has to read an error's text.

/// Tells failures of one [`ErrorKind`](crate::ErrorKind) apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    NoSuchBucket,
    NoSuchUpload,
    BucketNotEmpty,
    TooManyBuckets,
    /// The coordinator's `--survive` rules a code out, even with every node up.
    WouldNotSurvive,
    /// The catalog takes no objects' bytes just now, so they have to go into shards.
    NotInline,
    /// The commit of a pack had no room for this object, which has to be put again.
    PackFull,
    /// A retention or a legal hold forbids it.
    Locked,
    /// The caller may only add, and this would lose something.
    WouldLose,
    /// The bucket's versioning or object lock rules it out.
    BucketState,
    /// The bucket takes only what is encrypted.
    NeedsEncryption,
    /// The key that encrypts or decrypts it is missing, or is another.
    WrongKey,
    /// The write would take its bucket past its quota.
    OverQuota,

    // The rest are about a connection of this process. They would mislead its callers, and so are never sent.
    /// Nothing listens at the address.
    ConnectionRefused,
    /// The peer's certificate cannot be used, which waiting will not cure.
    BadCertificate,
    /// The connection failed in some other way.
    NoConnection,
    /// The peer is of a release that does not have this call.
    UnknownCall,
    /// A read was given up because its node is far slower than the others. Nothing is wrong with its shard.
    Lagging,
    /// etcd no longer has the revision that a read asked for.
    RevisionGone,
    /// etcd has reached its quota.
    QuotaReached,
}

/// The names that gRPC metadata and the catalog's records carry. They never change.
const NAMES: [(Reason, &str); 13] = [
    (Reason::NoSuchBucket, "no-such-bucket"),
    (Reason::NoSuchUpload, "no-such-upload"),
    (Reason::BucketNotEmpty, "bucket-not-empty"),
    (Reason::TooManyBuckets, "too-many-buckets"),
    (Reason::WouldNotSurvive, "would-not-survive"),
    (Reason::NotInline, "not-inline"),
    (Reason::PackFull, "pack-full"),
    (Reason::Locked, "locked"),
    (Reason::WouldLose, "would-lose"),
    (Reason::BucketState, "bucket-state"),
    (Reason::NeedsEncryption, "needs-encryption"),
    (Reason::WrongKey, "wrong-key"),
    (Reason::OverQuota, "over-quota"),
];

impl Reason {
    /// None for one that is never sent.
    pub fn name(self) -> Option<&'static str> {
        NAMES.iter().find(|(own, _)| *own == self).map(|&(_, name)| name)
    }

    /// None for a name that a later release has added.
    pub fn from_name(name: &str) -> Option<Self> {
        NAMES.iter().find(|(_, own)| *own == name).map(|&(reason, _)| reason)
    }
}
