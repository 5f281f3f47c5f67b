//! Deletes, of one object or of a batch.

use futures::{StreamExt, stream};
use restripe_common::audit::{AuditLog, Entry};
use restripe_model::{Bucket, Object, Precondition, Right, Which};

use crate::{
    access::{Action, Ask, Reach},
    conditions::Conditions,
    dates,
    errors::{S3Error, S3Result, s3_error},
    gateway::{Gateway, MAX_ATTEMPTS, contended, full_key, unless_overtaken},
    lookup::{no_ids, with_marker},
    reply::{Answer, Reply},
    request::{Request, which},
    xml::{Element, Schema, Xml, malformed},
};

const BATCH: Schema = Schema("Delete", &[("Object", 1000), ("Quiet", 1)]);
const CONCURRENT_DELETES: usize = 16;

/// Returns the delete marker that it has added or removed, if any.
async fn delete(
    gateway: &Gateway,
    request: &Request,
    bucket: &Bucket,
    (key, which): (&str, Which),
    conditions: &Conditions,
) -> S3Result<Option<Object>> {
    let (action, right) = if which == Which::Current {
        (Action::DeleteObject, Right::Append)
    } else {
        (Action::DeleteObjectVersion, Right::Write)
    };
    let ask = Ask::new(action, right, &bucket.name, Reach::Object(key));
    request.require(&ask)?;
    let (only_adds, bypasses) =
        (request.require(&Ask { right: Right::Write, ..ask }).is_err(), request.bypasses_governance(key));
    let key = full_key(&bucket.name, key)?;
    // Such a delete uses up the object's record, and so spares the catalog a receipt.
    let is_plain = !bucket.is_versioned() && !only_adds;
    if is_plain && matches!(which, Which::Id(_)) {
        return Err(no_ids());
    }
    for _ in 0..MAX_ATTEMPTS {
        let (mut found, mut precondition) = (None, Precondition::Anything);
        if is_plain || !conditions.is_empty() {
            found = gateway.lookup(&key, if is_plain { Which::Current } else { which }).await?;
            precondition = conditions.require(found.as_ref())?;
        }
        let outcome = match found {
            None if is_plain => return Ok(None),
            Some(object) if is_plain => gateway.client.delete_exactly(&object).await.map(|()| (None, None)),
            _ => gateway.client.remove(&key, which, precondition, only_adds, bypasses).await,
        };
        if let Some((removed, marker)) = unless_overtaken(outcome)? {
            return Ok(marker.or(removed.filter(|removed| removed.version.is_marker)));
        }
    }
    Err(contended())
}

pub async fn delete_one(gateway: &Gateway, request @ Request { head, key, .. }: &Request) -> Answer {
    let (bucket, named) = (gateway.require_bucket(&request.bucket).await?, (key.as_str(), request.wanted()?.which));
    let marker = delete(gateway, request, &bucket, named, &Conditions::of_write(head)?).await?;
    Ok(marker.iter().fold(Reply::no_content().with("x-amz-version-id", head.parameter("versionId")), with_marker))
}

/// Each object of a batch gets a line in the audit log, also if the caller leaves while it is being deleted.
struct Line<'a>(Option<(&'a AuditLog, Entry)>);

impl<'a> Line<'a> {
    fn begin(gateway: &'a Gateway, request: &Request, Named { key, version, .. }: &Named) -> Self {
        let entry = || Entry {
            operation: "DeleteObject",
            object: Some(key.clone()),
            version: version.clone(),
            ..request.entry.clone()
        };
        Self(gateway.audit_log.as_deref().map(|log| (log, entry())))
    }

    fn end(&mut self, outcome: &S3Result<Option<Object>>) {
        let Some((_, entry)) = &mut self.0 else { return };
        match outcome {
            Ok(marker) => {
                (entry.status, entry.version) =
                    (204, entry.version.take().or(marker.as_ref().map(|own| own.version.label())))
            }
            Err(S3Error { code, .. }) => {
                (entry.status, entry.error) = (code.status().as_u16(), Some(format!("{code:?}")))
            }
        }
    }
}

impl Drop for Line<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|(log, entry)| log.write(entry));
    }
}

/// One object of a batch.
struct Named {
    key: String,
    version: Option<String>,
    conditions: Conditions,
}

impl Named {
    fn parse(object: &Element) -> S3Result<Self> {
        let time = |text: &str| {
            dates::parse_http(text)
                .or(dates::parse_time(text))
                .ok_or_else(|| malformed("cannot read <LastModifiedTime>"))
        };
        let conditions = Conditions {
            matches: object.parse("ETag")?,
            size_bytes: object.parse("Size")?,
            modified_ms: object.text("LastModifiedTime")?.map(time).transpose()?,
            ..Default::default()
        };
        Ok(Self { key: object.require("Key")?.to_owned(), version: object.parse("VersionId")?, conditions })
    }

    /// What the answer says of it.
    async fn delete(self, gateway: &Gateway, request: &Request, bucket: &Bucket, is_quiet: bool) -> Xml {
        let mut line = Line::begin(gateway, request, &self);
        let outcome = match which(self.version.as_deref()) {
            Ok(which) => delete(gateway, request, bucket, (&self.key, which), &self.conditions).await,
            Err(error) => Err(s3_error!(NoSuchVersion, "{}", error.message)),
        };
        line.end(&outcome);
        let names = Xml::new().text("Key", self.key).maybe("VersionId", self.version);
        match outcome {
            Ok(_) if is_quiet => Xml::new(),
            Ok(None) => Xml::new().child("Deleted", names),
            Ok(Some(marker)) => Xml::new().child(
                "Deleted",
                names.text("DeleteMarker", true).text("DeleteMarkerVersionId", marker.version.label()),
            ),
            Err(S3Error { code, message, .. }) => {
                Xml::new().child("Error", names.text("Code", format!("{code:?}")).text("Message", message))
            }
        }
    }
}

pub async fn delete_batch(gateway: &Gateway, request: &Request) -> Answer {
    let (mut objects, mut is_quiet) = (Vec::new(), false);
    let read = |element: &Element| {
        match element.name.as_str() {
            "Quiet" => is_quiet = element.value().trim().eq_ignore_ascii_case("true"),
            _ => objects.push(Named::parse(element)?),
        }
        Ok(())
    };
    gateway.read_xml(request, &BATCH, read).await?;
    if objects.is_empty() {
        return Err(malformed("a batch names at least one key"));
    }
    let bucket = gateway.require_bucket(&request.bucket).await?;
    let outcomes = stream::iter(objects).map(|named| named.delete(gateway, request, &bucket, is_quiet));
    let outcomes: Vec<Xml> = outcomes.buffered(CONCURRENT_DELETES).boxed().collect().await;
    Ok(Reply::xml("DeleteResult", outcomes.into_iter().fold(Xml::new(), Xml::and)))
}
