//! Listings of objects and of unfinished uploads.

use restripe_model::{ListEntry, Upload};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use crate::{
    errors::{Answer, answer, to_s3, unsupported},
    gateway::{Gateway, parse_upload_id},
    headers::{etag, owner, time},
};

const MAX_PAGE: usize = 1000;

pub fn page_size(wanted: Option<i32>) -> S3Result<usize> {
    let wanted = wanted.map_or(Ok(MAX_PAGE), usize::try_from);
    wanted
        .map(|wanted| wanted.min(MAX_PAGE))
        .map_err(|_| s3_error!(InvalidArgument, "a page's size cannot be negative"))
}

/// Writes keys as a listing was asked to.
#[derive(Clone, Copy)]
struct Spelling {
    is_url: bool,
}

impl Spelling {
    fn new(encoding: Option<&EncodingType>) -> S3Result<Self> {
        match encoding.map(EncodingType::as_str) {
            None | Some(EncodingType::URL) => Ok(Self { is_url: encoding.is_some() }),
            Some(_) => Err(s3_error!(InvalidArgument, "the only encoding type is url")),
        }
    }

    fn text(self, text: &str) -> String {
        if self.is_url { urlencoding::encode(text).replace("%2F", "/") } else { text.to_owned() }
    }

    fn echo(self, text: Option<&String>) -> Option<String> {
        text.map(|text| self.text(text))
    }
}

fn without_bucket(key: &str) -> &str {
    key.split_once('/').map_or(key, |(_, rest)| rest)
}

/// What both versions of the listing ask.
struct Query<'a> {
    bucket: &'a str,
    prefix: Option<&'a str>,
    delimiter: Option<&'a str>,
    after: Option<&'a str>,
    count: usize,
    spelling: Spelling,
}

struct Page {
    objects: Vec<Object>,
    prefixes: Vec<CommonPrefix>,
    /// The last entry, if more follow.
    next: Option<String>,
}

impl Gateway {
    async fn page(&self, query: Query<'_>) -> S3Result<Page> {
        let Query { bucket, count, spelling, .. } = query;
        self.require_bucket(bucket).await?;
        let in_bucket = |text: Option<&str>| format!("{bucket}/{}", text.unwrap_or_default());
        let delimiter = query.delimiter.unwrap_or_default().to_owned();
        let entries = self
            .client
            .entries(in_bucket(query.prefix), in_bucket(query.after), delimiter, count)
            .await
            .map_err(to_s3)?;
        let next = (count > 0 && entries.len() > count).then(|| without_bucket(entries[count - 1].key()).to_owned());
        let mut page = Page { objects: Vec::new(), prefixes: Vec::new(), next };
        for entry in entries.iter().take(count) {
            let key = Some(spelling.text(without_bucket(entry.key())));
            match entry {
                ListEntry::Prefix(_) => page.prefixes.push(CommonPrefix { prefix: key }),
                ListEntry::Object(entry) => page.objects.push(Object {
                    key,
                    e_tag: Some(etag(entry)),
                    size: Some(entry.size_bytes as i64),
                    last_modified: Some(time(entry.modified_ms)),
                    storage_class: Some(ObjectStorageClass::from_static(self.classes.of(entry.code))),
                    owner: Some(owner()),
                    ..Default::default()
                }),
            }
        }
        Ok(page)
    }
}

pub async fn list_objects(gateway: &Gateway, request: S3Request<ListObjectsInput>) -> Answer<ListObjectsOutput> {
    let ListObjectsInput { bucket, delimiter, encoding_type, marker, max_keys, prefix, .. } = request.input;
    let (count, spelling) = (page_size(max_keys)?, Spelling::new(encoding_type.as_ref())?);
    let query = Query {
        bucket: &bucket,
        prefix: prefix.as_deref(),
        delimiter: delimiter.as_deref(),
        after: marker.as_deref(),
        count,
        spelling,
    };
    let page = gateway.page(query).await?;
    answer(ListObjectsOutput {
        name: Some(bucket),
        // S3 does not encode this one field, and clients do not decode it.
        prefix: Some(prefix.unwrap_or_default()),
        marker: Some(spelling.text(&marker.unwrap_or_default())),
        delimiter: spelling.echo(delimiter.as_ref()),
        max_keys: Some(count as i32),
        is_truncated: Some(page.next.is_some()),
        next_marker: spelling.echo(page.next.as_ref()),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type,
        request_charged: None,
    })
}

pub async fn list_objects_v2(gateway: &Gateway, request: S3Request<ListObjectsV2Input>) -> Answer<ListObjectsV2Output> {
    let ListObjectsV2Input {
        bucket, continuation_token, delimiter, encoding_type, max_keys, prefix, start_after, ..
    } = request.input;
    let (count, spelling) = (page_size(max_keys)?, Spelling::new(encoding_type.as_ref())?);
    let decode = |token: &String| {
        let key = hex::decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not one of this gateway's"))
    };
    let resumed = continuation_token.as_ref().map(decode).transpose()?;
    let after = resumed.as_deref().max(start_after.as_deref());
    let query =
        Query { bucket: &bucket, prefix: prefix.as_deref(), delimiter: delimiter.as_deref(), after, count, spelling };
    let page = gateway.page(query).await?;
    answer(ListObjectsV2Output {
        name: Some(bucket),
        prefix: Some(spelling.text(&prefix.unwrap_or_default())),
        start_after: spelling.echo(start_after.as_ref()),
        delimiter: spelling.echo(delimiter.as_ref()),
        max_keys: Some(count as i32),
        key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(hex::encode),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        continuation_token,
        encoding_type,
        request_charged: None,
    })
}

pub async fn list_multipart_uploads(
    gateway: &Gateway,
    request: S3Request<ListMultipartUploadsInput>,
) -> Answer<ListMultipartUploadsOutput> {
    let ListMultipartUploadsInput {
        bucket,
        delimiter,
        encoding_type,
        key_marker,
        max_uploads,
        prefix,
        upload_id_marker,
        ..
    } = request.input;
    let (count, spelling) = (page_size(max_uploads)?, Spelling::new(encoding_type.as_ref())?);
    if delimiter.is_some_and(|delimiter| !delimiter.is_empty()) {
        return Err(unsupported("a delimiter in a listing of uploads"));
    }
    gateway.require_bucket(&bucket).await?;
    let in_bucket = |text: &Option<String>| format!("{bucket}/{}", text.as_deref().unwrap_or_default());
    let id = upload_id_marker.as_deref().filter(|id| !id.is_empty());
    let id = id.map(|id| parse_upload_id(id).ok_or_else(|| s3_error!(InvalidArgument))).transpose()?;
    let uploads =
        gateway.client.uploads(&in_bucket(&prefix), (&in_bucket(&key_marker), id), count).await.map_err(to_s3)?;
    let describe = |upload: &Upload| MultipartUpload {
        key: Some(spelling.text(without_bucket(&upload.spec.key))),
        upload_id: Some(hex::encode(upload.id.as_bytes())),
        initiated: Some(time(upload.started_ms)),
        storage_class: Some(StorageClass::from_static(gateway.classes.of(upload.spec.plan.written()))),
        owner: Some(owner()),
        ..Default::default()
    };
    let listed: Vec<MultipartUpload> = uploads.iter().take(count).map(describe).collect();
    answer(ListMultipartUploadsOutput {
        is_truncated: Some(count > 0 && uploads.len() > count),
        next_key_marker: listed.last().and_then(|last| last.key.clone()),
        next_upload_id_marker: listed.last().and_then(|last| last.upload_id.clone()),
        uploads: Some(listed),
        max_uploads: Some(count as i32),
        key_marker: spelling.echo(key_marker.as_ref()),
        prefix: spelling.echo(prefix.as_ref()),
        bucket: Some(bucket),
        upload_id_marker,
        encoding_type,
        ..Default::default()
    })
}
