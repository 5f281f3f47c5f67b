//! The operations that are served, and how a request is matched with one.

mod acl;
mod amend;
mod buckets;
mod completion;
mod copy;
mod cors;
mod deletes;
mod document;
mod guard;
mod lifecycle;
mod listing;
mod locking;
mod objects;
mod parts;
mod policies;
mod range;
mod reads;
mod reference;
mod settings;
mod tagging;
mod uploads;

use futures::future::BoxFuture;
use hyper::Method;
use restripe_model::Right;
pub use tagging::tags_as_header;
use tokio::time::Instant;

use self::guard::{Target, Terms};
use crate::{
    access::Action,
    gateway::Gateway,
    reply::Answer,
    request::{Head, Request},
};

pub struct Operation {
    pub name: &'static str,
    terms: Terms,
    /// What a key's grant has to be.
    right: Right,
    /// What a policy calls it.
    action: Action,
    run: for<'a> fn(&'a Gateway, &'a Request) -> BoxFuture<'a, Answer>,
}

/// Each line gives the fields of [`Terms`] in their order, the right and the action, and the operation's function.
macro_rules! operations {
    ($($name:ident: $method:ident $target:ident $needs:literal, $takes:literal, $right:ident $action:ident => $run:path;)*) => {
        static OPERATIONS: &[Operation] = &[$(Operation {
            name: stringify!($name),
            terms: Terms { method: Method::$method, target: Target::$target, needs: $needs, takes: $takes },
            right: Right::$right,
            action: Action::$action,
            run: |gateway, request| Box::pin($run(gateway, request)),
        }),*];
    };
}

operations! {
    ListBuckets: GET Service "", "", Read ListAllMyBuckets => buckets::list;
    CreateBucket: PUT Bucket "", "", Append CreateBucket => buckets::create;
    HeadBucket: HEAD Bucket "", "", Read ListBucket => buckets::head;
    DeleteBucket: DELETE Bucket "", "", Write DeleteBucket => buckets::delete;
    GetBucketLocation: GET Bucket "location", "", Read GetBucketLocation => buckets::get_location;

    GetBucketVersioning: GET Bucket "versioning", "", Read GetBucketVersioning => settings::get_versioning;
    PutBucketVersioning: PUT Bucket "versioning", "", Write PutBucketVersioning => settings::put_versioning;
    GetBucketEncryption: GET Bucket "encryption", "", Read GetEncryptionConfiguration => settings::get_encryption;
    PutBucketEncryption: PUT Bucket "encryption", "", Write PutEncryptionConfiguration => settings::put_encryption;
    DeleteBucketEncryption: DELETE Bucket "encryption", "",
        Write PutEncryptionConfiguration => settings::delete_encryption;
    GetObjectLockConfiguration: GET Bucket "object-lock", "",
        Read GetBucketObjectLockConfiguration => settings::get_object_lock;
    PutObjectLockConfiguration: PUT Bucket "object-lock", "",
        Write PutBucketObjectLockConfiguration => settings::put_object_lock;

    GetObjectRetention: GET Object "retention", "versionId", Read GetObjectRetention => locking::get_retention;
    PutObjectRetention: PUT Object "retention", "versionId", Write PutObjectRetention => locking::put_retention;
    GetObjectLegalHold: GET Object "legal-hold", "versionId", Read GetObjectLegalHold => locking::get_legal_hold;
    PutObjectLegalHold: PUT Object "legal-hold", "versionId", Write PutObjectLegalHold => locking::put_legal_hold;

    PutObject: PUT Object "", "if LOCK SSE SSE-C PUBLIC", Append PutObject => objects::put;
    PostObject: POST Form "", "LOCK SSE SSE-C PUBLIC", Append PutObject => objects::post;
    GetObject: GET Object "", "if partNumber versionId SSE-C", Read GetObject => reads::get;
    HeadObject: HEAD Object "", "if partNumber versionId SSE-C", Read GetObject => reads::head;
    GetObjectAttributes: GET Object "attributes", "if versionId SSE-C",
        Read GetObjectAttributes => reads::get_attributes;
    CopyObject: PUT Object "x-amz-copy-source", "if LOCK SSE SSE-C PUBLIC", Append PutObject => copy::copy_object;
    DeleteObject: DELETE Object "", "if versionId", Append DeleteObject => deletes::delete_one;
    DeleteObjects: POST Bucket "delete", "", Append DeleteObject => deletes::delete_batch;

    ListObjects: GET Bucket "", "", Read ListBucket => listing::list_v1;
    ListObjectsV2: GET Bucket "list-type", "", Read ListBucket => listing::list_v2;
    ListObjectVersions: GET Bucket "versions", "", Read ListBucketVersions => listing::list_versions;

    CreateMultipartUpload: POST Object "uploads", "LOCK SSE SSE-C PUBLIC", Append PutObject => uploads::create;
    ListMultipartUploads: GET Bucket "uploads", "", Read ListBucketMultipartUploads => uploads::list;
    AbortMultipartUpload: DELETE Object "uploadId", "", Append AbortMultipartUpload => uploads::abort;
    UploadPart: PUT Object "uploadId partNumber", "SSE-C", Append PutObject => parts::upload;
    ListParts: GET Object "uploadId", "SSE-C", Read ListMultipartUploadParts => parts::list;
    UploadPartCopy: PUT Object "uploadId partNumber x-amz-copy-source", "SSE-C", Append PutObject => copy::copy_part;
    CompleteMultipartUpload: POST Object "uploadId", "if SSE SSE-C", Append PutObject => completion::complete;

    GetObjectTagging: GET Object "tagging", "versionId", Read GetObjectTagging => tagging::get_of_object;
    PutObjectTagging: PUT Object "tagging", "if versionId", Write PutObjectTagging => tagging::put_on_object;
    DeleteObjectTagging: DELETE Object "tagging", "if versionId",
        Write DeleteObjectTagging => tagging::delete_from_object;
    GetBucketTagging: GET Bucket "tagging", "", Read GetBucketTagging => tagging::get_of_bucket;
    PutBucketTagging: PUT Bucket "tagging", "", Write PutBucketTagging => tagging::put_on_bucket;
    DeleteBucketTagging: DELETE Bucket "tagging", "", Write PutBucketTagging => tagging::delete_from_bucket;

    GetBucketAcl: GET Bucket "acl", "", Read GetBucketAcl => acl::get;
    PutBucketAcl: PUT Bucket "acl", "", Write PutBucketAcl => acl::put_on_bucket;
    GetObjectAcl: GET Object "acl", "versionId", Read GetObjectAcl => acl::get;
    PutObjectAcl: PUT Object "acl", "versionId PUBLIC", Write PutObjectAcl => acl::put_on_object;

    GetBucketLifecycleConfiguration: GET Bucket "lifecycle", "", Read GetLifecycleConfiguration => lifecycle::get;
    PutBucketLifecycleConfiguration: PUT Bucket "lifecycle", "", Write PutLifecycleConfiguration => lifecycle::put;
    DeleteBucketLifecycle: DELETE Bucket "lifecycle", "", Write PutLifecycleConfiguration => lifecycle::delete;

    GetBucketPolicy: GET Bucket "policy", "", Read GetBucketPolicy => policies::get;
    PutBucketPolicy: PUT Bucket "policy", "", Write PutBucketPolicy => policies::put;
    DeleteBucketPolicy: DELETE Bucket "policy", "", Write DeleteBucketPolicy => policies::delete;
    GetBucketPolicyStatus: GET Bucket "policyStatus", "", Read GetBucketPolicyStatus => policies::get_status;
    GetPublicAccessBlock: GET Bucket "publicAccessBlock", "", Read GetBucketPublicAccessBlock => policies::get_block;
    PutPublicAccessBlock: PUT Bucket "publicAccessBlock", "", Write PutBucketPublicAccessBlock => policies::put_block;
    DeletePublicAccessBlock: DELETE Bucket "publicAccessBlock", "",
        Write PutBucketPublicAccessBlock => policies::delete_block;
    GetBucketCors: GET Bucket "cors", "", Read GetBucketCORS => cors::get;
    PutBucketCors: PUT Bucket "cors", "", Write PutBucketCORS => cors::put;
    DeleteBucketCors: DELETE Bucket "cors", "", Write PutBucketCORS => cors::delete;
}

/// Of the operations that fit a request, the one that needs the most is meant. Its terms refuse what it would ignore.
pub fn find(head: &Head, bucket: &str, key: &str, is_form: bool) -> Option<&'static Operation> {
    let target = match (bucket.is_empty(), key.is_empty()) {
        (true, _) => Target::Service,
        _ if is_form => Target::Form,
        (false, true) => Target::Bucket,
        (false, false) => Target::Object,
    };
    let fitting = OPERATIONS.iter().filter(|operation| operation.terms.fit(head, target));
    fitting.max_by_key(|operation| operation.terms.needs.split_whitespace().count())
}

impl Operation {
    /// What a request has to be allowed.
    pub fn needs(&self, head: &Head) -> (Action, Right) {
        match head.parameter("versionId").map_or(self.action, |_| self.action.of_version()) {
            Action::DeleteObjectVersion => (Action::DeleteObjectVersion, Right::Write),
            action => (action, self.right),
        }
    }

    pub async fn serve(&self, gateway: &Gateway, request: &Request) -> Answer {
        request.authorize()?;
        self.terms.check(&request.head)?;
        let (began, answer) = (Instant::now(), (self.run)(gateway, request).await);
        gateway.metrics.time_call(self.name, began.elapsed());
        answer
    }
}
