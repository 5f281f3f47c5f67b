//! The three listings of objects, and what they share with that of uploads.

use restripe_client::internal::ListRequest;
use restripe_model::{ListEntry, Object, Which, limits};

use crate::{
    checksums::{self, Method},
    dates::time,
    errors::{S3Result, s3_error, to_s3},
    gateway::Gateway,
    headers::{etag, owner},
    reply::{Answer, Reply},
    request::{Head, Request, which},
    xml::Xml,
};

const MAX_PAGE: usize = 1000;

pub fn page_size(head: &Head, name: &str) -> S3Result<usize> {
    Ok(head.parse(name)?.unwrap_or(MAX_PAGE).min(MAX_PAGE))
}

pub fn without_bucket(key: &str) -> &str {
    key.split_once('/').map_or(key, |(_, rest)| rest)
}

/// What every listing asks.
pub struct Query<'a> {
    pub bucket: &'a str,
    prefix: &'a str,
    delimiter: Option<&'a str>,
    pub count: usize,
    is_url_encoded: bool,
}

impl<'a> Query<'a> {
    pub fn of(Request { head, bucket, .. }: &'a Request, count: &str) -> S3Result<Self> {
        let is_url_encoded = match head.parameter("encoding-type") {
            None => false,
            Some("url") => true,
            Some(_) => return Err(s3_error!(InvalidArgument, "the only encoding type is url")),
        };
        let (prefix, delimiter) = (head.parameter("prefix").unwrap_or_default(), head.parameter("delimiter"));
        let delimiter = delimiter.filter(|own| !own.is_empty());
        Ok(Self { bucket, prefix, delimiter, count: page_size(head, count)?, is_url_encoded })
    }

    /// The prefix and a marker, as whole keys. None if the prefix is longer than any key. A longer marker is cut.
    pub fn in_catalog(&self, marker: &str) -> Option<(String, String)> {
        let (prefix, mut after) = (format!("{}/{}", self.bucket, self.prefix), format!("{}/{marker}", self.bucket));
        after.truncate(after.floor_char_boundary(limits::MAX_KEY_BYTES));
        (prefix.len() <= limits::MAX_KEY_BYTES).then_some((prefix, after))
    }

    /// The start of a key that stands for it in the listing, if it has the delimiter after the prefix.
    pub fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let (_, rest) = key.strip_prefix(self.prefix)?.split_once(self.delimiter?)?;
        Some(&key[..key.len() - rest.len()])
    }

    /// Writes a key, or a part of one, as the listing was asked to.
    pub fn spell(&self, text: &str) -> String {
        if self.is_url_encoded { urlencoding::encode(text).replace("%2F", "/") } else { text.to_owned() }
    }

    pub fn echo(&self, is_truncated: bool) -> Xml {
        Xml::new()
            .text("Prefix", self.spell(self.prefix))
            .maybe("Delimiter", self.delimiter.map(|own| self.spell(own)))
            .maybe("EncodingType", self.is_url_encoded.then_some("url"))
            .text("IsTruncated", is_truncated)
    }

    pub fn common_prefixes<'p>(&self, prefixes: impl Iterator<Item = &'p str>) -> Xml {
        Xml::new().children("CommonPrefixes", prefixes.map(|prefix| Xml::new().text("Prefix", self.spell(prefix))))
    }
}

struct Page<'a> {
    gateway: &'a Gateway,
    query: Query<'a>,
    entries: Vec<ListEntry>,
    /// The last entry, if more follow.
    next: Option<String>,
}

impl<'a> Page<'a> {
    /// With `version`, it lists versions, after that one of the key `marker`.
    async fn after(gateway: &'a Gateway, request: &'a Request, marker: &str, version: Option<Which>) -> S3Result<Self> {
        let query = Query::of(request, "max-keys")?;
        gateway.require_bucket(query.bucket).await?;
        let (delimiter, kept) = (query.delimiter.unwrap_or_default().to_owned(), Some(checksums::PREFIX.to_owned()));
        let (count, mut entries) = (query.count, Vec::new());
        if let Some((prefix, after)) = query.in_catalog(marker) {
            let list = ListRequest { prefix, after, delimiter, limit: 0, attribute_prefix: kept };
            entries = match version {
                None => gateway.client.entries(list, count).await.map_err(to_s3)?,
                Some(version) => gateway.client.version_entries(list, version, count).await.map_err(to_s3)?,
            };
        }
        let next = (count > 0 && entries.len() > count).then(|| without_bucket(entries[count - 1].key()).to_owned());
        entries.truncate(count);
        Ok(Self { gateway, query, entries, next })
    }

    /// `own` is what only this kind of listing says, and `describe` gives the element of an object.
    fn reply(&self, root: &str, own: Xml, describe: impl Fn(&Object) -> Xml) -> Reply {
        let (query, mut objects, mut prefixes) = (&self.query, Xml::new(), Vec::new());
        for entry in &self.entries {
            match entry {
                ListEntry::Prefix(prefix) => prefixes.push(without_bucket(prefix)),
                ListEntry::Object(object) => objects = objects.and(describe(object)),
            }
        }
        let start =
            Xml::new().text("Name", query.bucket).text("MaxKeys", query.count).and(query.echo(self.next.is_some()));
        Reply::xml(root, start.and(own).and(objects).and(query.common_prefixes(prefixes.into_iter())))
    }

    fn name(&self, object: &Object) -> Xml {
        Xml::new()
            .text("Key", self.query.spell(without_bucket(&object.key)))
            .text("LastModified", time(object.modified_ms))
    }

    fn contents(&self, object: &Object, with_owner: bool) -> Xml {
        Xml::new().child("Contents", self.describe(object).children("Owner", with_owner.then(owner)))
    }

    fn describe(&self, object: &Object) -> Xml {
        self.name(object)
            .text("ETag", etag(object))
            .and(Method::of(&object.attributes).map(Method::to_xml).unwrap_or_default())
            .text("Size", object.plain_bytes())
            .text("StorageClass", self.gateway.classes.of(object.code))
    }

    fn spelled_next(&self) -> Option<String> {
        self.next.as_ref().map(|next| self.query.spell(next))
    }
}

pub async fn list_v1(gateway: &Gateway, request: &Request) -> Answer {
    let marker = request.head.parameter("marker").unwrap_or_default();
    let page = Page::after(gateway, request, marker, None).await?;
    // Without a delimiter, the last key serves.
    let next = page.query.delimiter.and(page.spelled_next());
    let own = Xml::new().text("Marker", page.query.spell(marker)).maybe("NextMarker", next);
    Ok(page.reply("ListBucketResult", own, |object| page.contents(object, true)))
}

pub async fn list_v2(gateway: &Gateway, request: &Request) -> Answer {
    let [version, token, start_after, fetch_owner] =
        ["list-type", "continuation-token", "start-after", "fetch-owner"].map(|name| request.head.parameter(name));
    if version != Some("2") {
        return Err(s3_error!(InvalidArgument, "the only list-type is 2"));
    }
    let decode = |token: &str| {
        let key = hex::decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not one of this gateway's"))
    };
    let resumed = token.map(decode).transpose()?;
    let page = Page::after(gateway, request, resumed.as_deref().max(start_after).unwrap_or_default(), None).await?;
    let own = Xml::new()
        .text("KeyCount", page.entries.len())
        .maybe("StartAfter", start_after.filter(|key| !key.is_empty()).map(|key| page.query.spell(key)))
        .maybe("ContinuationToken", token)
        .maybe("NextContinuationToken", page.next.as_ref().map(hex::encode));
    let with_owner = fetch_owner.is_some_and(|own| own.eq_ignore_ascii_case("true"));
    Ok(page.reply("ListBucketResult", own, |object| page.contents(object, with_owner)))
}

pub async fn list_versions(gateway: &Gateway, request: &Request) -> Answer {
    let [marker, version] =
        ["key-marker", "version-id-marker"].map(|name| request.head.parameter(name).unwrap_or_default());
    if marker.is_empty() && !version.is_empty() {
        return Err(s3_error!(InvalidArgument, "version-id-marker needs key-marker"));
    }
    let page = Page::after(gateway, request, marker, Some(which(Some(version).filter(|own| !own.is_empty()))?)).await?;
    let next_version = match page.entries.last().filter(|_| page.next.is_some()) {
        Some(ListEntry::Object(last)) => Some(last.version.label()),
        _ => None,
    };
    let own = Xml::new()
        .text("KeyMarker", page.query.spell(marker))
        .text("VersionIdMarker", version)
        .maybe("NextKeyMarker", page.spelled_next())
        .maybe("NextVersionIdMarker", next_version);
    let describe = |object @ Object { version, .. }: &Object| {
        let (tag, start) =
            if version.is_marker { ("DeleteMarker", page.name(object)) } else { ("Version", page.describe(object)) };
        let fields = start.text("VersionId", version.label()).text("IsLatest", version.is_latest());
        Xml::new().child(tag, fields.child("Owner", owner()))
    };
    Ok(page.reply("ListVersionsResult", own, describe))
}
