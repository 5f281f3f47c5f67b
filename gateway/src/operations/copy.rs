//! Copies. An object that is copied onto itself is converted in place instead.

use std::ops::Range;

use restripe_client::internal::{Protection, SwapTerms, Version};
use restripe_model::{Commit, HASH_ATTRIBUTE, Object, Right, Which, limits, tags};

use super::{amend::Amendment, parts::NewPart, reference::Reference};
use crate::{
    access::Action,
    body::Body,
    checksums::{self, Algorithm, Claims, Kind, Method},
    conditions::{Conditions, Verdict, failed},
    dates::time,
    encryption,
    errors::{Code, S3Result, s3_error, unsupported},
    gateway::{Gateway, MAX_ATTEMPTS, contended, full_key},
    headers::{attributes, etag, is_kept, tags_in},
    reply::{Answer, Reply},
    request::{Head, NewObject, Request, Wanted, which},
    xml::Xml,
};

const TAGGING_DIRECTIVE: &str = "x-amz-tagging-directive";
const SOURCE_ID: &str = "x-amz-copy-source-version-id";

/// The bucket, the key and the version in `x-amz-copy-source`. As in S3, a `+` there is a space.
fn source_of(head: &Head) -> S3Result<(String, String, Which)> {
    let wrong = || s3_error!(InvalidArgument, "x-amz-copy-source must be BUCKET/KEY, encoded as in a URL");
    let text = head.header("x-amz-copy-source").ok_or_else(wrong)?.replace('+', " ");
    let (path, version) = text.split_once("?versionId=").map_or((&*text, None), |(path, own)| (path, Some(own)));
    let path = urlencoding::decode(path).map_err(|_| wrong())?;
    match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
        Some((bucket, _)) if bucket.starts_with("arn:") => Err(unsupported("access points")),
        Some((bucket, key)) if limits::is_s3_bucket(bucket) && !key.is_empty() => {
            Ok((bucket.into(), key.into(), which(version)?))
        }
        _ => Err(wrong()),
    }
}

/// The source of a copy.
struct Source {
    version: Version,
    /// The request names no version of it.
    is_current: bool,
    /// What the answer calls it.
    id: Option<String>,
}

async fn find_source(gateway: &Gateway, request: &Request, is_contended: bool) -> S3Result<Source> {
    let (bucket, key, which) = source_of(&request.head)?;
    let wanted = Wanted { request, action: Action::GetObject, right: Right::Read, bucket: &bucket, key: &key, which };
    let mut version = gateway.version(wanted, is_contended).await.map_err(|error| match error.code {
        Code::MethodNotAllowed => s3_error!(InvalidRequest, "the source of a copy cannot be a delete marker"),
        _ => error,
    })?;
    let object = &version.object;
    let copies_tags =
        request.head.parameter("uploadId").is_none() && request.head.header(TAGGING_DIRECTIVE) != Some("REPLACE");
    if copies_tags && !tags::of(&object.attributes).is_empty() {
        gateway.authorize_version(Wanted { action: Action::GetObjectTagging, ..wanted }, Some(object)).await?;
    }
    version.customer_key =
        encryption::key_for(&gateway.client, request, encryption::SOURCE, &object.key, object.encryption.as_deref())?;
    match Conditions::of(&request.head, "x-amz-copy-source-").judge(object) {
        Verdict::Holds => {
            let id = gateway.version_id(wanted, object).await;
            request.foresee(SOURCE_ID, id.as_ref());
            Ok(Source { id, version, is_current: which == Which::Current })
        }
        _ => Err(failed()),
    }
}

fn is_replaced(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "a directive is COPY or REPLACE")),
    }
}

/// Also returns the id of its source.
async fn copy(gateway: &Gateway, request: &Request) -> S3Result<(Object, Option<String>)> {
    let (head, key) = (&request.head, full_key(&request.bucket, &request.key)?);
    let class = head.header("x-amz-storage-class");
    let mut spec = gateway.classes.spec(key.clone(), class)?;
    let headers = is_replaced(head.header("x-amz-metadata-directive"))?.then(|| attributes(head)).transpose()?;
    let tags = is_replaced(head.header(TAGGING_DIRECTIVE))?.then(|| tags_in(head)).transpose()?;
    let (conditions, asked) = (Conditions::of_write(head)?, Algorithm::asked_for(head)?);
    let (protection, touch) = (encryption::asked_for(request)?, headers.is_some() || tags.is_some());
    spec.lock = gateway.lock_in(request).await?;
    let bucket = gateway.require_bucket(&request.bucket).await?;
    let new_id = gateway.foresee_version(request, &bucket).await?;
    let terms = SwapTerms { touch, is_copy: true, lock: spec.lock, version: new_id };
    // As in S3, a copy is private unless it asks to be public.
    let amendment = Amendment { headers, tags, is_public: Some(request.asks_for_public()), terms };
    for attempt in 0..MAX_ATTEMPTS {
        let Source { version, is_current, id } = find_source(gateway, request, attempt > 0).await?;
        let (source, has) = (version.object.clone(), Method::of(&version.object.attributes));
        let tags = tags::of(&amendment.apply(source.attributes.clone()));
        request.authorize_as(NewObject { headers: head.headers.clone(), tags })?;
        // Only a pass over the bytes can give an object a new checksum, or check one.
        let is_same_checksum = asked.is_none_or(|algorithm| has == Some(Method { algorithm, kind: Kind::FullObject }));
        let is_onto_itself = source.key == key && is_current;
        let keeps_encryption = protection.customer_key().is_none()
            && gateway.keeps_encryption(&source, protection == Protection::ClusterKey)
            && (source.encryption.is_some() || !bucket.encrypts);
        if is_onto_itself && keeps_encryption && is_same_checksum && Algorithm::given(head)?.is_none() {
            if class.is_none() && asked.is_none() && !touch && protection == Protection::AsBucketSays {
                return Err(s3_error!(
                    InvalidRequest,
                    "a copy onto itself must change the class, metadata, tags, checksum or encryption"
                ));
            }
            if !request.only_adds() {
                conditions.require(Some(&source))?;
                match gateway.change_in_place(request, source, class, &amendment).await? {
                    Some(object) => return Ok((object, id)),
                    None => continue,
                }
            }
        }
        let precondition = gateway.precondition(&key, &conditions).await?;
        let (own_tags, size_bytes) = (tags::of(&source.attributes), source.plain_bytes());
        // An object does not lose the cluster's encryption to a change that did not mention it.
        let stays_encrypted = is_onto_itself && source.encryption.is_some_and(|own| !own.has_customer_key());
        let protection = match &protection {
            Protection::AsBucketSays if stays_encrypted => Protection::ClusterKey,
            asked => asked.clone(),
        };
        spec.attributes =
            source.attributes.into_iter().filter(|(name, _)| is_kept(name) || name == HASH_ATTRIBUTE).collect();
        tags::replace(&mut spec.attributes, &own_tags);
        spec.attributes = amendment.apply(spec.attributes);
        let algorithm = asked.or(has.map(|method| method.algorithm)).unwrap_or_default();
        let (whole, claims) = ((version, 0..size_bytes), Claims::of_copy(head)?);
        let Some(body) = Body::copied(gateway, request, whole, claims, &[algorithm]).await? else { continue };
        let (staged, proof) = body.stage(gateway, spec, None, protection).await?;
        return Ok((
            gateway.commit(&key, &conditions, staged, Commit { precondition, version: new_id, ..proof }).await?,
            id,
        ));
    }
    Err(contended())
}

fn describe(object: &Object) -> Xml {
    Xml::new().text("ETag", etag(object)).text("LastModified", time(object.modified_ms))
}

pub async fn copy_object(gateway: &Gateway, request: &Request) -> Answer {
    let (object, source_id) = copy(gateway, request).await?;
    let result = describe(&object).and(checksums::to_xml_with_type(&object.attributes));
    let reply = Reply::xml("CopyObjectResult", result).with(SOURCE_ID, source_id);
    Ok(gateway.stored(reply, &request.head, &object).await)
}

fn source_range(text: Option<&str>, size_bytes: u64) -> S3Result<Range<u64>> {
    let Some(text) = text else { return Ok(0..size_bytes) };
    let parse = || {
        let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
    };
    let bytes = parse().filter(|own| !own.is_empty() && own.end <= size_bytes);
    bytes.ok_or_else(|| s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST, inside the source"))
}

async fn store_part(gateway: &Gateway, request: &Request, part: &NewPart) -> S3Result<(Object, Option<String>)> {
    for is_contended in [false, true] {
        let Source { version, is_current, id } = find_source(gateway, request, is_contended).await?;
        let (source, range) = (&version.object, request.head.header("x-amz-copy-source-range"));
        let bytes = source_range(range, source.plain_bytes())?;
        let keeps_encryption = part.protection.customer_key().is_none()
            && gateway.keeps_encryption(source, part.spec.encryption.is_some());
        if source.key == part.spec.key
            && is_current
            && keeps_encryption
            && part.shown.is_empty()
            && !request.only_adds()
        {
            let reference = Reference { content: source.content, bytes };
            return Ok((part.store(gateway, Body::empty(request)?, |_| reference.to_commit()).await?, id));
        }
        let claims = Claims::of_copy(&request.head)?;
        if let Some(body) = Body::copied(gateway, request, (version, bytes), claims, &part.checksums()).await? {
            return Ok((part.store(gateway, body, |proof| proof).await?, id));
        }
    }
    Err(contended())
}

pub async fn copy_part(gateway: &Gateway, request: &Request) -> Answer {
    let new = NewPart::find(gateway, request).await?;
    let (part, source_id) = store_part(gateway, request, &new).await?;
    Ok(Reply::xml("CopyPartResult", describe(&part).and(checksums::to_xml(&new.shown_of(&part))))
        .with(SOURCE_ID, source_id)
        .with_all(encryption::headers(&request.head, part.encryption.as_deref())))
}
