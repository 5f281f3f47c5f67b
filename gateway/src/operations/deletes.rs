//! Deletes, of one object or of a batch.

use futures::{StreamExt, stream};

use super::guard::check_version;
use crate::{
    conditions::Conditions,
    dates,
    errors::{S3Error, S3Result, s3_error},
    gateway::{Gateway, MAX_ATTEMPTS, contended, full_key, unless_overtaken},
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml, malformed},
};

const BATCH: Schema = Schema("Delete", &[("Object", 1000), ("Quiet", 1)]);
const CONCURRENT_DELETES: usize = 16;

async fn delete(gateway: &Gateway, bucket: &str, key: &str, conditions: &Conditions) -> S3Result<()> {
    let key = full_key(bucket, key)?;
    for _ in 0..MAX_ATTEMPTS {
        let found = gateway.lookup(&key).await?;
        conditions.require(found.as_ref())?;
        let Some(object) = found else { return Ok(()) };
        if unless_overtaken(gateway.client.delete_version(&object).await)?.is_some() {
            return Ok(());
        }
    }
    Err(contended())
}

pub async fn delete_one(gateway: &Gateway, Request { head, bucket, key, .. }: &Request) -> Answer {
    gateway.require_bucket(bucket).await?;
    delete(gateway, bucket, key, &Conditions::of_write(head)?).await?;
    Ok(Reply::no_content().with_version(head))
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
    async fn delete(self, gateway: &Gateway, bucket: &str, is_quiet: bool) -> Xml {
        let outcome = match check_version(self.version.as_deref()) {
            Ok(()) => delete(gateway, bucket, &self.key, &self.conditions).await,
            Err(_) => Err(s3_error!(NoSuchVersion, "the only version is null")),
        };
        let names = Xml::new().text("Key", self.key).maybe("VersionId", self.version);
        match outcome {
            Ok(()) if is_quiet => Xml::new(),
            Ok(()) => Xml::new().child("Deleted", names),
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
    gateway.require_bucket(&request.bucket).await?;
    let outcomes = stream::iter(objects).map(|named| named.delete(gateway, &request.bucket, is_quiet));
    let outcomes: Vec<Xml> = outcomes.buffered(CONCURRENT_DELETES).boxed().collect().await;
    Ok(Reply::xml("DeleteResult", outcomes.into_iter().fold(Xml::new(), Xml::and)))
}
