//! The actions that a policy can name, which are those that some operation asks for.

macro_rules! actions {
    (buckets: $($bucket:ident)*; objects: $($object:ident)*;) => {
        /// Each is spelled as S3 spells it, after `s3:`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(clippy::upper_case_acronyms, reason = "the names are read from policies")]
        pub enum Action { $($bucket,)* $($object,)* }

        impl Action {
            pub const ALL: &[Self] = &[$(Self::$bucket,)* $(Self::$object,)*];

            /// Whether its resource is an object, and not a bucket.
            pub fn is_on_object(self) -> bool {
                matches!(self, $(Self::$object)|*)
            }

            pub fn name(self) -> &'static str {
                match self { $(Self::$bucket => stringify!($bucket),)* $(Self::$object => stringify!($object),)* }
            }
        }
    };
}

actions! {
    buckets: ListAllMyBuckets CreateBucket DeleteBucket GetBucketLocation ListBucket ListBucketVersions
        ListBucketMultipartUploads GetBucketVersioning PutBucketVersioning GetEncryptionConfiguration
        PutEncryptionConfiguration GetBucketObjectLockConfiguration PutBucketObjectLockConfiguration GetBucketTagging
        PutBucketTagging GetBucketAcl PutBucketAcl GetLifecycleConfiguration PutLifecycleConfiguration GetBucketCORS
        PutBucketCORS GetBucketPolicy PutBucketPolicy DeleteBucketPolicy GetBucketPolicyStatus
        GetBucketPublicAccessBlock PutBucketPublicAccessBlock;
    objects: GetObject GetObjectVersion GetObjectAttributes GetObjectVersionAttributes PutObject DeleteObject
        DeleteObjectVersion AbortMultipartUpload ListMultipartUploadParts GetObjectTagging GetObjectVersionTagging
        PutObjectTagging PutObjectVersionTagging DeleteObjectTagging DeleteObjectVersionTagging GetObjectAcl
        GetObjectVersionAcl PutObjectAcl PutObjectVersionAcl GetObjectRetention PutObjectRetention GetObjectLegalHold
        PutObjectLegalHold BypassGovernanceRetention;
}

use Action::*;

const OF_VERSIONS: [(Action, Action); 8] = [
    (GetObject, GetObjectVersion),
    (GetObjectAttributes, GetObjectVersionAttributes),
    (DeleteObject, DeleteObjectVersion),
    (GetObjectTagging, GetObjectVersionTagging),
    (PutObjectTagging, PutObjectVersionTagging),
    (DeleteObjectTagging, DeleteObjectVersionTagging),
    (GetObjectAcl, GetObjectVersionAcl),
    (PutObjectAcl, PutObjectVersionAcl),
];

impl Action {
    /// What takes its place in a request that names a version.
    pub fn of_version(self) -> Self {
        OF_VERSIONS.iter().find(|(plain, _)| *plain == self).map_or(self, |&(_, own)| own)
    }

    /// The other way round.
    pub fn plain(self) -> Self {
        OF_VERSIONS.iter().find(|(_, own)| *own == self).map_or(self, |&(plain, _)| plain)
    }

    pub fn is_listing(self) -> bool {
        matches!(self, ListBucket | ListBucketVersions | ListBucketMultipartUploads)
    }

    /// Whether it can remove a version from a bucket that keeps them, at once or through a setting or a rule.
    pub fn can_destroy_history(self) -> bool {
        matches!(self, DeleteObjectVersion | PutBucketVersioning | PutLifecycleConfiguration | PutBucketPolicy)
            || matches!(self.plain(), PutObjectTagging | DeleteObjectTagging)
    }

    pub fn is_on_policy(self) -> bool {
        matches!(self, GetBucketPolicy | PutBucketPolicy | DeleteBucketPolicy)
    }

    /// Whether its operation looks a stored version up, and so has it decided with that version's tags.
    pub fn sees_object(self) -> bool {
        self.is_on_object()
            && !matches!(
                self.plain(),
                PutObject | DeleteObject | AbortMultipartUpload | ListMultipartUploadParts | BypassGovernanceRetention
            )
    }
}

/// A set of actions.
#[derive(Clone, Copy)]
pub struct Actions(u64);

const _: () = assert!(Action::ALL.len() <= 64);

impl Actions {
    pub fn such_that(is_wanted: impl Fn(Action) -> bool) -> Self {
        Self(Action::ALL.iter().filter(|&&own| is_wanted(own)).map(|&own| 1 << own as u32).sum())
    }

    pub fn has(self, action: Action) -> bool {
        self.0 >> action as u32 & 1 == 1
    }

    pub fn any(self, is_wanted: impl Fn(Action) -> bool) -> bool {
        Action::ALL.iter().any(|&own| self.has(own) && is_wanted(own))
    }
}
