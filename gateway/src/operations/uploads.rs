//! Beginning, listing and aborting uploads in parts.

use restripe_common::{Error, ErrorKind};
use restripe_model::{ContentId, Part, Upload, UploadName, limits, non_empty, tags};

use super::listing::{Query, without_bucket};
use crate::{
    access::TESTED_HEADERS,
    checksums::{Algorithm, Kind, Method},
    dates::{http_date, time},
    encryption,
    errors::{S3Error, S3Result, s3_error, to_s3},
    gateway::{Gateway, full_key},
    headers::{attributes_and_tags, owner},
    reply::{Answer, Reply},
    request::{NewObject, Request},
    xml::Xml,
};

/// The attribute in which an upload keeps the checksum that it was begun with, such as `SHA256 COMPOSITE`.
const METHOD: &str = "restripe:checksum";

/// The attribute with the id of the key that began an upload, if that may only add.
const INITIATOR: &str = "restripe:initiator";

/// The attribute with those of its first request's headers that a policy can test, written like the query of a URL.
const BEGUN_WITH: &str = "restripe:headers";

/// For a part or a completion, which is judged as the upload's beginning would be now.
pub fn authorize_write(request: &Request, upload: &Upload) -> S3Result<()> {
    let text = upload.spec.attributes.get(BEGUN_WITH).map_or("", String::as_str);
    let header = |(name, value): (String, String)| Some((name.parse().ok()?, value.parse().ok()?));
    let headers = form_urlencoded::parse(text.as_bytes()).into_owned().filter_map(header).collect();
    request.authorize_as(NewObject { headers, tags: tags::of(&upload.spec.attributes) })?;
    check_is_own(request, upload)
}

/// A key that may only add must not spoil or end the uploads of others.
fn check_is_own(request: &Request, upload: &Upload) -> S3Result<()> {
    match !request.only_adds() || upload.spec.attributes.get(INITIATOR).map(String::as_str) == request.caller().key_id()
    {
        true => Ok(()),
        false => Err(s3_error!(AccessDenied, "this key may only add, and another has begun the upload")),
    }
}

pub fn method_of(upload: &Upload) -> Option<Method> {
    let (algorithm, kind) = upload.spec.attributes.get(METHOD)?.split_once(' ')?;
    Some(Method { algorithm: Algorithm::parse(algorithm).ok()?, kind: Kind::parse(kind).ok()? })
}

/// What the listing of uploads and that of one upload's parts both say of it.
pub fn describe(gateway: &Gateway, upload: &Upload) -> Xml {
    Xml::new()
        .text("UploadId", hex::encode(upload.id))
        .child("Initiator", owner())
        .child("Owner", owner())
        .text("StorageClass", gateway.classes.of(upload.spec.plan.written()))
        .and(method_of(upload).map(Method::to_xml).unwrap_or_default())
}

fn parse_id(text: &str) -> Option<ContentId> {
    ContentId::parse(&hex::decode(text).ok()?).ok()
}

/// An id that cannot be read is like any other that names no upload.
pub fn upload_name(Request { head, bucket, key, .. }: &Request) -> S3Result<UploadName> {
    Ok(UploadName {
        id: head.parameter("uploadId").and_then(parse_id).unwrap_or_default(),
        key: full_key(bucket, key)?,
    })
}

impl Gateway {
    /// The upload, and more than `count` of its parts after number `after` if it has so many.
    pub(super) async fn upload(&self, name: &UploadName, after: u32, count: usize) -> S3Result<(Upload, Vec<Part>)> {
        match self.client.parts(name, after, count).await {
            Ok(found) => Ok(found),
            Err(error) => Err(self.upload_error(name, error).await),
        }
    }

    /// An upload may be missing because its bucket is.
    async fn upload_error(&self, name: &UploadName, error: Error) -> S3Error {
        let bucket = name.key.split('/').next().filter(|_| error.kind() == ErrorKind::NotFound);
        let Some(bucket) = bucket else { return to_s3(error) };
        self.require_bucket(bucket).await.err().unwrap_or_else(|| to_s3(error))
    }

    /// Says when a rule will abort the upload, and which.
    pub(super) async fn with_abort_date(&self, reply: Reply, upload: &Upload) -> Reply {
        let (key, started_ms) = (&upload.spec.key, upload.started_ms);
        let (date_ms, rule) = self.earliest(key, |rule| rule.abort_ms(key, started_ms)).await.unzip();
        reply.with("x-amz-abort-date", date_ms.map(http_date)).with("x-amz-abort-rule-id", rule)
    }
}

pub async fn create(gateway: &Gateway, request @ Request { head, bucket, key, .. }: &Request) -> Answer {
    let mut spec = gateway.classes.spec(full_key(bucket, key)?, head.header("x-amz-storage-class"))?;
    (spec.attributes, spec.lock) = (attributes_and_tags(head)?, gateway.lock_in(request).await?);
    let initiator = request.caller().key_id().filter(|_| request.only_adds()).map(str::to_owned);
    spec.attributes.extend(initiator.map(|id| (INITIATOR.to_owned(), id)));
    let tested = TESTED_HEADERS.into_iter().filter_map(|name| Some((name, head.header(name)?)));
    let tested = non_empty(form_urlencoded::Serializer::new(String::new()).extend_pairs(tested).finish());
    spec.attributes.extend(tested.map(|text| (BEGUN_WITH.to_owned(), text)));
    match (Algorithm::asked_for(head)?, Kind::asked_for(head)?) {
        _ if Algorithm::given(head)?.is_some() => {
            return Err(s3_error!(InvalidRequest, "the checksum of an upload comes with its completion"));
        }
        (Some(algorithm), kind) => {
            let Method { kind, .. } = Method::new(algorithm, kind)?;
            spec.attributes.insert(METHOD.to_owned(), format!("{} {}", algorithm.name(), kind.name()));
        }
        (None, Some(_)) => return Err(s3_error!(InvalidRequest, "x-amz-checksum-type needs x-amz-checksum-algorithm")),
        (None, None) => {}
    }
    gateway.require_bucket(bucket).await?;
    let upload = gateway.client.begin_upload(&spec, &encryption::asked_for(request)?).await.map_err(to_s3)?;
    let result = Xml::new().text("Bucket", bucket).text("Key", key).text("UploadId", hex::encode(upload.id));
    let reply = Reply::xml("InitiateMultipartUploadResult", result)
        .with("x-amz-checksum-algorithm", method_of(&upload).map(|method| method.algorithm.name()))
        .with("x-amz-checksum-type", method_of(&upload).map(|method| method.kind.name()))
        .with_all(encryption::headers(head, upload.spec.encryption.as_deref()));
    Ok(gateway.with_abort_date(reply, &upload).await)
}

pub async fn abort(gateway: &Gateway, request: &Request) -> Answer {
    let name = upload_name(request)?;
    if request.only_adds() {
        check_is_own(request, &gateway.upload(&name, u32::MAX, 0).await?.0)?;
    }
    match gateway.client.abort_upload(&name).await {
        Ok(()) => Ok(Reply::no_content()),
        Err(error) => Err(gateway.upload_error(&name, error).await),
    }
}

/// One line of a listing: an upload and its key, or a prefix that stands for many.
type Entry = (String, Option<Upload>);

/// More than the query's count, if there are so many. With no id, every upload of the key `marker` is passed over.
async fn entries(gateway: &Gateway, query: &Query<'_>, marker: &str, id: Option<ContentId>) -> S3Result<Vec<Entry>> {
    let Some((prefix, after)) = query.in_catalog(marker) else { return Ok(Vec::new()) };
    let (mut entries, mut after) = (Vec::<Entry>::new(), (after, id));
    while entries.len() <= query.count {
        let page = gateway.client.uploads(&prefix, (&after.0, after.1), 0).await.map_err(to_s3)?;
        let Some(last) = page.last() else { break };
        after = (last.spec.key.clone(), Some(last.id));
        // The next page need not begin with the rest of a prefix that has been listed.
        if let Some(common) = query.common_prefix(without_bucket(&last.spec.key)) {
            let past = (format!("{}/{common}{}", query.bucket, char::MAX), None);
            if past.0.len() <= limits::MAX_KEY_BYTES && past.0 > after.0 {
                after = past;
            }
        }
        for upload in page {
            let key = without_bucket(&upload.spec.key);
            match query.common_prefix(key) {
                Some(common) if common <= entries.last().map_or(marker, |(last, _)| last) => {}
                Some(common) => entries.push((common.to_owned(), None)),
                None => entries.push((key.to_owned(), Some(upload))),
            }
        }
    }
    Ok(entries)
}

pub async fn list(gateway: &Gateway, request: &Request) -> Answer {
    let query = Query::of(request, "max-uploads")?;
    let [key_marker, id_marker] =
        ["key-marker", "upload-id-marker"].map(|name| request.head.parameter(name).unwrap_or_default());
    let wrong = || s3_error!(InvalidArgument, "upload-id-marker is no upload's id");
    let id = (!id_marker.is_empty()).then(|| parse_id(id_marker).ok_or_else(wrong)).transpose()?;
    gateway.require_bucket(query.bucket).await?;
    let mut entries = entries(gateway, &query, key_marker, id).await?;
    let is_truncated = query.count > 0 && entries.len() > query.count;
    entries.truncate(query.count);
    let describe_upload = |(key, upload): &Entry| {
        let upload = upload.as_ref()?;
        Some(describe(gateway, upload).text("Key", query.spell(key)).text("Initiated", time(upload.started_ms)))
    };
    let prefixes = entries.iter().filter(|(_, upload)| upload.is_none()).map(|(prefix, _)| prefix.as_str());
    let last_id = |(_, upload): &Entry| upload.as_ref().map(|upload| hex::encode(upload.id)).unwrap_or_default();
    let result = Xml::new()
        .text("Bucket", query.bucket)
        .text("KeyMarker", query.spell(key_marker))
        .text("UploadIdMarker", id_marker)
        .maybe("NextKeyMarker", entries.last().map(|(key, _)| query.spell(key)))
        .maybe("NextUploadIdMarker", entries.last().map(last_id))
        .text("MaxUploads", query.count)
        .and(query.echo(is_truncated))
        .children("Upload", entries.iter().filter_map(describe_upload))
        .and(query.common_prefixes(prefixes));
    Ok(Reply::xml("ListMultipartUploadsResult", result))
}
