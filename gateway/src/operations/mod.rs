//! The operations that are served, and how a request is matched with one.

mod acl;
mod amend;
mod buckets;
mod completion;
mod copy;
mod deletes;
mod document;
mod guard;
mod lifecycle;
mod listing;
mod locking;
mod objects;
mod parts;
mod range;
mod reads;
mod reference;
mod settings;
mod tagging;
mod uploads;

use futures::future::BoxFuture;
use hyper::Method;
use restripe_model::Right::{Append, Read, Write};
use tokio::time::Instant;

use self::guard::{Target, Terms};
use crate::{errors::unsupported, gateway::Gateway, reply::Answer, request::Request};

struct Operation {
    name: &'static str,
    terms: Terms,
    run: for<'a> fn(&'a Gateway, &'a Request) -> BoxFuture<'a, Answer>,
}

/// Each line gives the fields of [`Terms`] in their order, and the operation's function.
macro_rules! operations {
    ($($name:ident: $method:ident $target:ident $needs:literal, $right:ident, $takes:literal => $run:path;)*) => {
        static OPERATIONS: &[Operation] = &[$(Operation {
            name: stringify!($name),
            terms: Terms { method: Method::$method, target: Target::$target, needs: $needs, right: $right, takes: $takes },
            run: |gateway, request| Box::pin($run(gateway, request)),
        }),*];
    };
}

operations! {
    ListBuckets: GET Service "", Read, "" => buckets::list;
    CreateBucket: PUT Bucket "", Append, "" => buckets::create;
    HeadBucket: HEAD Bucket "", Read, "" => buckets::head;
    DeleteBucket: DELETE Bucket "", Write, "" => buckets::delete;
    GetBucketLocation: GET Bucket "location", Read, "" => buckets::get_location;

    GetBucketVersioning: GET Bucket "versioning", Read, "" => settings::get_versioning;
    PutBucketVersioning: PUT Bucket "versioning", Write, "" => settings::put_versioning;
    GetBucketEncryption: GET Bucket "encryption", Read, "" => settings::get_encryption;
    PutBucketEncryption: PUT Bucket "encryption", Write, "" => settings::put_encryption;
    DeleteBucketEncryption: DELETE Bucket "encryption", Write, "" => settings::delete_encryption;
    GetObjectLockConfiguration: GET Bucket "object-lock", Read, "" => settings::get_object_lock;
    PutObjectLockConfiguration: PUT Bucket "object-lock", Write, "" => settings::put_object_lock;

    GetObjectRetention: GET Object "retention", Read, "versionId" => locking::get_retention;
    PutObjectRetention: PUT Object "retention", Write, "versionId" => locking::put_retention;
    GetObjectLegalHold: GET Object "legal-hold", Read, "versionId" => locking::get_legal_hold;
    PutObjectLegalHold: PUT Object "legal-hold", Write, "versionId" => locking::put_legal_hold;

    PutObject: PUT Object "", Append, "if LOCK SSE SSE-C" => objects::put;
    GetObject: GET Object "", Read, "if partNumber versionId SSE-C" => reads::get;
    HeadObject: HEAD Object "", Read, "if partNumber versionId SSE-C" => reads::head;
    GetObjectAttributes: GET Object "attributes", Read, "if versionId SSE-C" => reads::get_attributes;
    CopyObject: PUT Object "x-amz-copy-source", Append, "if LOCK SSE SSE-C" => copy::copy_object;
    DeleteObject: DELETE Object "", Append, "if versionId" => deletes::delete_one;
    DeleteObjects: POST Bucket "delete", Append, "" => deletes::delete_batch;

    ListObjects: GET Bucket "", Read, "" => listing::list_v1;
    ListObjectsV2: GET Bucket "list-type", Read, "" => listing::list_v2;
    ListObjectVersions: GET Bucket "versions", Read, "" => listing::list_versions;

    CreateMultipartUpload: POST Object "uploads", Append, "LOCK SSE SSE-C" => uploads::create;
    ListMultipartUploads: GET Bucket "uploads", Read, "" => uploads::list;
    AbortMultipartUpload: DELETE Object "uploadId", Append, "" => uploads::abort;
    UploadPart: PUT Object "uploadId partNumber", Append, "SSE-C" => parts::upload;
    ListParts: GET Object "uploadId", Read, "SSE-C" => parts::list;
    UploadPartCopy: PUT Object "uploadId partNumber x-amz-copy-source", Append, "SSE-C" => copy::copy_part;
    CompleteMultipartUpload: POST Object "uploadId", Append, "if SSE SSE-C" => completion::complete;

    GetObjectTagging: GET Object "tagging", Read, "versionId" => tagging::get_of_object;
    PutObjectTagging: PUT Object "tagging", Write, "if versionId" => tagging::put_on_object;
    DeleteObjectTagging: DELETE Object "tagging", Write, "if versionId" => tagging::delete_from_object;
    GetBucketTagging: GET Bucket "tagging", Read, "" => tagging::get_of_bucket;
    PutBucketTagging: PUT Bucket "tagging", Write, "" => tagging::put_on_bucket;
    DeleteBucketTagging: DELETE Bucket "tagging", Write, "" => tagging::delete_from_bucket;

    GetBucketAcl: GET Bucket "acl", Read, "" => acl::get;
    PutBucketAcl: PUT Bucket "acl", Write, "" => acl::put;
    GetObjectAcl: GET Object "acl", Read, "versionId" => acl::get;
    PutObjectAcl: PUT Object "acl", Write, "versionId" => acl::put;

    GetBucketLifecycleConfiguration: GET Bucket "lifecycle", Read, "" => lifecycle::get;
    PutBucketLifecycleConfiguration: PUT Bucket "lifecycle", Write, "" => lifecycle::put;
    DeleteBucketLifecycle: DELETE Bucket "lifecycle", Write, "" => lifecycle::delete;
}

/// Of the operations that fit a request, the one that needs the most is meant. Its terms refuse what it would ignore.
pub async fn serve(gateway: &Gateway, request: &Request) -> Answer {
    let fitting = OPERATIONS.iter().filter(|operation| operation.terms.fit(request));
    let operation = fitting.max_by_key(|operation| operation.terms.needs.split_whitespace().count());
    let Operation { name, terms, run } = operation.ok_or_else(|| unsupported("this operation"))?;
    terms.check(request)?;
    let (began, answer) = (Instant::now(), run(gateway, request).await);
    gateway.metrics.time_call(name, began.elapsed());
    answer
}
