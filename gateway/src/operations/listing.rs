//! The three listings of objects.

use restripe_model::{ListEntry, limits};
use s3s::{S3Result, dto::*, s3_error};

use super::guard::{NULL_VERSION, check_version};
use crate::{
    checksums::{self, Method},
    dates::time,
    errors::{Answer, answer, to_s3},
    gateway::Gateway,
    headers::{etag, owner},
    request::Request,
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
pub struct Spelling {
    is_url: bool,
}

impl Spelling {
    pub fn new(encoding: Option<&EncodingType>) -> S3Result<Self> {
        match encoding.map(EncodingType::as_str) {
            None | Some(EncodingType::URL) => Ok(Self { is_url: encoding.is_some() }),
            Some(_) => Err(s3_error!(InvalidArgument, "the only encoding type is url")),
        }
    }

    pub fn text(self, text: &str) -> String {
        if self.is_url { urlencoding::encode(text).replace("%2F", "/") } else { text.to_owned() }
    }

    pub fn echo(self, text: Option<&String>) -> Option<String> {
        text.filter(|text| !text.is_empty()).map(|text| self.text(text))
    }
}

pub fn without_bucket(key: &str) -> &str {
    key.split_once('/').map_or(key, |(_, rest)| rest)
}

/// What every listing asks.
struct Query<'a> {
    bucket: &'a str,
    prefix: &'a str,
    delimiter: Option<&'a str>,
    after: &'a str,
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
    async fn page(&self, query: Query<'_>, with_owner: bool) -> S3Result<Page> {
        let Query { bucket, count, spelling, .. } = query;
        self.require_bucket(bucket).await?;
        // No key is longer than the limit. So none has a longer prefix, and a longer marker can be cut.
        let (prefix, mut after) = (format!("{bucket}/{}", query.prefix), format!("{bucket}/{}", query.after));
        after.truncate(after.floor_char_boundary(limits::MAX_KEY_BYTES));
        let (delimiter, kept) = (query.delimiter.unwrap_or_default().to_owned(), Some(checksums::PREFIX.to_owned()));
        let entries = match prefix.len() > limits::MAX_KEY_BYTES {
            true => Vec::new(),
            false => self.client.entries(prefix, after, delimiter, kept, count).await.map_err(to_s3)?,
        };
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
                    owner: with_owner.then(owner),
                    checksum_algorithm: Method::of(&entry.attributes).map(|own| vec![own.algorithm.name().into()]),
                    checksum_type: Method::of(&entry.attributes).map(|own| ChecksumType::from_static(own.kind.name())),
                    restore_status: None,
                }),
            }
        }
        Ok(page)
    }
}

pub async fn list_objects(gateway: &Gateway, request: Request<ListObjectsInput>) -> Answer<ListObjectsOutput> {
    let ListObjectsInput { bucket, delimiter, encoding_type, marker, max_keys, prefix, .. } = request.input;
    let (count, spelling) = (page_size(max_keys)?, Spelling::new(encoding_type.as_ref())?);
    let (prefix, after) = (prefix.unwrap_or_default(), marker.unwrap_or_default());
    let query =
        Query { bucket: &bucket, prefix: &prefix, delimiter: delimiter.as_deref(), after: &after, count, spelling };
    let page = gateway.page(query, true).await?;
    let fits_xml = !prefix.contains(|character: char| character.is_control() && !"\t\n\r".contains(character));
    answer(ListObjectsOutput {
        name: Some(bucket),
        // Clients do not decode this one field, so it is encoded only where their parsers would fail on it.
        prefix: Some(if fits_xml { prefix } else { spelling.text(&prefix) }),
        marker: Some(spelling.text(&after)),
        delimiter: spelling.echo(delimiter.as_ref()),
        max_keys: Some(count as i32),
        is_truncated: Some(page.next.is_some()),
        // Without a delimiter, the last key serves.
        next_marker: spelling.echo(delimiter.as_ref()).and(spelling.echo(page.next.as_ref())),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type,
        request_charged: None,
    })
}

pub async fn list_objects_v2(gateway: &Gateway, request: Request<ListObjectsV2Input>) -> Answer<ListObjectsV2Output> {
    let ListObjectsV2Input {
        bucket,
        continuation_token,
        delimiter,
        encoding_type,
        fetch_owner,
        max_keys,
        prefix,
        start_after,
        ..
    } = request.input;
    let (count, spelling) = (page_size(max_keys)?, Spelling::new(encoding_type.as_ref())?);
    let decode = |token: &String| {
        let key = hex::decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not one of this gateway's"))
    };
    let resumed = continuation_token.as_ref().map(decode).transpose()?;
    let (prefix, after) =
        (prefix.unwrap_or_default(), resumed.as_deref().max(start_after.as_deref()).unwrap_or_default());
    let query = Query { bucket: &bucket, prefix: &prefix, delimiter: delimiter.as_deref(), after, count, spelling };
    let page = gateway.page(query, fetch_owner == Some(true)).await?;
    answer(ListObjectsV2Output {
        name: Some(bucket),
        prefix: Some(spelling.text(&prefix)),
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

/// Versioning is never enabled, so each object has the one version, `null`.
pub async fn list_object_versions(
    gateway: &Gateway,
    request: Request<ListObjectVersionsInput>,
) -> Answer<ListObjectVersionsOutput> {
    let ListObjectVersionsInput {
        bucket,
        delimiter,
        encoding_type,
        key_marker,
        max_keys,
        prefix,
        version_id_marker,
        ..
    } = request.input;
    let (count, spelling) = (page_size(max_keys)?, Spelling::new(encoding_type.as_ref())?);
    check_version(version_id_marker.as_deref().filter(|marker| !marker.is_empty()))?;
    let (prefix, after) = (prefix.unwrap_or_default(), key_marker.unwrap_or_default());
    let query =
        Query { bucket: &bucket, prefix: &prefix, delimiter: delimiter.as_deref(), after: &after, count, spelling };
    let page = gateway.page(query, true).await?;
    let version = |object: Object| ObjectVersion {
        key: object.key,
        version_id: Some(NULL_VERSION.to_owned()),
        is_latest: Some(true),
        e_tag: object.e_tag,
        size: object.size,
        last_modified: object.last_modified,
        storage_class: object.storage_class.map(|class| class.as_str().to_owned().into()),
        owner: object.owner,
        checksum_algorithm: object.checksum_algorithm,
        checksum_type: object.checksum_type,
        restore_status: None,
    };
    answer(ListObjectVersionsOutput {
        name: Some(bucket),
        prefix: Some(spelling.text(&prefix)),
        key_marker: Some(spelling.text(&after)),
        version_id_marker: Some(version_id_marker.unwrap_or_default()),
        delimiter: spelling.echo(delimiter.as_ref()),
        max_keys: Some(count as i32),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: spelling.echo(page.next.as_ref()),
        next_version_id_marker: page.next.map(|_| NULL_VERSION.to_owned()),
        versions: Some(page.objects.into_iter().map(version).collect()),
        common_prefixes: Some(page.prefixes),
        encoding_type,
        ..Default::default()
    })
}
