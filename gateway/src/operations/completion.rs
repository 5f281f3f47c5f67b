//! CompleteMultipartUpload.

use std::collections::BTreeMap;

use restripe_client::internal::SwapTerms;
use restripe_common::ErrorKind;
use restripe_model::{Attributes, Commit, Object, Part, Upload, UploadName, VersionId, Which, limits, tags};

use super::{
    amend::Amendment,
    parts::{NewPart, ONLY_PART},
    reference::Reference,
    uploads::{authorize_write, method_of, upload_name},
};
use crate::{
    access::is_public,
    body::Body,
    checksums::{self, Algorithm, Claims, Kind, Method, md5},
    classes::STANDARD,
    conditions::Conditions,
    encryption,
    errors::{S3Error, S3Result, s3_error, to_s3},
    gateway::{Gateway, MAX_ATTEMPTS, contended},
    headers::{etag, is_kept},
    reply::{Answer, Reply},
    request::{Head, Request},
    xml::{Element, Schema, Xml, malformed},
};

/// Of every part but the last, as in S3.
const MIN_PART_BYTES: u64 = 5 << 20;
const PARTS: Schema = Schema("CompleteMultipartUpload", &[("Part", limits::MAX_PARTS as usize)]);

/// A part, as a completion names it.
struct Named {
    number: u32,
    etag: String,
    checksums: Vec<(Algorithm, String)>,
}

impl Named {
    fn parse(part: &Element) -> S3Result<Self> {
        let number = part.parse("PartNumber")?.ok_or_else(|| part.lacks("PartNumber"))?;
        let mut checksums = Vec::new();
        for algorithm in Algorithm::ALL {
            let sum = part.text(&algorithm.element())?.filter(|sum| !sum.is_empty());
            checksums.extend(sum.map(|sum| (algorithm, sum.to_owned())));
        }
        Ok(Self { number, etag: part.text("ETag")?.unwrap_or_default().trim().trim_matches('"').to_owned(), checksums })
    }

    fn is(&self, Part { object, .. }: &Part) -> bool {
        object.etag.as_ref() == Some(&self.etag)
            && self.checksums.iter().all(|(algorithm, sum)| object.attributes.get(algorithm.header()) == Some(sum))
    }
}

/// The stored parts that a completion names, if it names them rightly.
fn choose(head: &Head, named: &[Named], stored: Vec<Part>) -> S3Result<Vec<Part>> {
    let mut stored = BTreeMap::from_iter(stored.into_iter().map(|part| (part.number, part)));
    if named.is_empty() {
        return Err(malformed("an upload needs at least one part"));
    }
    if !named.is_sorted_by(|a, b| a.number < b.number) {
        return Err(s3_error!(InvalidPartOrder, "the parts' numbers must rise"));
    }
    let find = |part: &Named| {
        let own = stored.remove(&part.number).filter(|own| part.is(own));
        own.ok_or_else(|| s3_error!(InvalidPart, "part {} is missing, or has another ETag or checksum", part.number))
    };
    let chosen: Vec<Part> = named.iter().map(find).collect::<S3Result<_>>()?;
    let sizes = Vec::from_iter(chosen.iter().map(|part| Reference::size_of(&part.object)));
    if sizes.iter().rev().skip(1).any(|&size_bytes| size_bytes < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "every part but the last must have at least 5 MiB"));
    }
    match head.parse::<u64>("x-amz-mp-object-size")?.is_none_or(|size| size == sizes.iter().sum::<u64>()) {
        true => Ok(chosen),
        false => Err(s3_error!(InvalidRequest, "the parts do not add up to x-amz-mp-object-size")),
    }
}

/// The checksum that the upload or its completion asks for.
fn choose_method(head: &Head, upload: &Upload, parts: &[Part]) -> S3Result<Option<Method>> {
    let (asked, kind) = (Algorithm::asked_for(head)?, Kind::asked_for(head)?);
    let in_parts = || Method::of(&parts[0].object.attributes).map(|method| method.algorithm).unwrap_or_default();
    let algorithm = match (method_of(upload), asked, kind) {
        (None, Some(algorithm), _) => algorithm,
        (None, None, Some(_)) => in_parts(),
        (begun_with, ..) => return Ok(begun_with),
    };
    // With no type given anywhere, the value shows which it is.
    let by_value = match (algorithm, head.header(algorithm.header())) {
        (Algorithm::Crc32 | Algorithm::Crc32c, Some(value)) if !value.contains('-') => Some(Kind::FullObject),
        _ => None,
    };
    Method::new(algorithm, kind.or(by_value)).map(Some)
}

/// Fails unless an object's checksum is what the completion says. A composite one may come without its number of parts.
fn check_checksum(head: &Head, attributes: &Attributes) -> S3Result<()> {
    let method = Method::of(attributes);
    if Kind::asked_for(head)?.is_some_and(|kind| method.is_none_or(|method| method.kind != kind)) {
        return Err(s3_error!(BadDigest, "the upload was begun with another checksum type"));
    }
    let Some(name) = Algorithm::asked_for(head)?.map(Algorithm::header) else { return Ok(()) };
    let own =
        attributes.get(name).ok_or_else(|| s3_error!(InvalidRequest, "the upload has another checksum than {name}"))?;
    let mut given = head.headers.get_all(name).into_iter();
    match given.all(|given| given == own || own.split('-').next().is_some_and(|bare| given == bare)) {
        true => Ok(()),
        false => Err(s3_error!(BadDigest, "the parts do not match {name}")),
    }
}

/// The MD5 of the parts' MD5s, a dash, and their number.
fn etag_of_parts<'a>(etags: impl Iterator<Item = Option<&'a str>>) -> String {
    let digests = Vec::from_iter(etags.map(|etag| hex::decode(etag.unwrap_or_default()).unwrap_or_default()));
    format!("{}-{}", md5(&digests.concat()), digests.len())
}

fn source_replaced() -> S3Error {
    s3_error!(InvalidPart, "the object that parts were copied from has been replaced")
}

struct Completion<'a> {
    gateway: &'a Gateway,
    request: &'a Request,
    conditions: Conditions,
    upload: Upload,
    parts: Vec<Part>,
    method: Option<Method>,
    version: VersionId,
}

impl Completion<'_> {
    async fn run(mut self) -> S3Result<Object> {
        let key = &self.upload.spec.key;
        let precondition = self.gateway.precondition(key, &self.conditions).await?;
        let references = Vec::from_iter(self.parts.iter().filter_map(|part| Reference::of(&part.object)));
        if !references.is_empty() {
            let is_source = |object: &Object| references.iter().all(|reference| reference.content == object.content);
            let source =
                self.gateway.lookup(key, Which::Current).await?.filter(is_source).ok_or_else(source_replaced)?;
            let follow = |end: u64, next: &Reference| (next.bytes.start == end).then_some(next.bytes.end);
            let is_whole = references.len() == self.parts.len()
                && references.iter().try_fold(0, follow) == Some(source.plain_bytes());
            if is_whole && self.method.is_none() && !self.request.only_adds() {
                return self.change_in_place(source).await;
            }
            self.copy_references().await?;
        }
        let (only_adds, version) = (self.request.only_adds(), self.version);
        self.assemble(Commit { precondition, only_adds, version, ..self.etag_and_checksum()? }).await
    }

    async fn change_in_place(&self, source: Object) -> S3Result<Object> {
        let (Self { gateway, conditions, upload, .. }, attributes) = (self, &self.upload.spec.attributes);
        let headers = Attributes::from_iter(attributes.clone().into_iter().filter(|(name, _)| is_kept(name)));
        let (headers, class) =
            (Some(headers).filter(|own| !own.is_empty()), gateway.classes.of(upload.spec.plan.written()));
        // An upload has no directive to say what it is for, and some clients repeat the headers in a change of class.
        let is_repeated = |own: &Attributes| own.iter().eq(source.attributes.iter().filter(|(name, _)| is_kept(name)));
        let is_change_of_class = class != gateway.classes.of(source.code)
            && headers.as_ref().is_none_or(|own| class != STANDARD && is_repeated(own));
        let tags = Some(tags::of(attributes)).filter(|tags| !tags.is_empty());
        let terms =
            SwapTerms { touch: !is_change_of_class, is_copy: true, lock: upload.spec.lock, version: self.version };
        let amendment = Amendment { headers, tags, is_public: Some(is_public(attributes)), terms };
        conditions.require(Some(&source))?;
        let Some(object) = gateway.change_in_place(self.request, source, Some(class), &amendment).await? else {
            return gateway.precondition(&upload.spec.key, conditions).await.and(Err(source_replaced()));
        };
        gateway.client.abort_upload(&upload.name()).await.map(|()| object).map_err(to_s3)
    }

    /// Gives each part that is a reference its bytes.
    async fn copy_references(&mut self) -> S3Result<()> {
        let client = &self.gateway.client;
        for Part { number, object } in &mut self.parts {
            let Some(reference) = Reference::of(object) else { continue };
            let version = client
                .version(&object.key, Which::Current, false)
                .await
                .ok()
                .filter(|own| own.object.content == reference.content);
            let source = (version.ok_or_else(source_replaced)?, reference.bytes);
            let new = NewPart::of(&self.upload, *number, self.method.map(|method| method.algorithm));
            let body = Body::copied(self.gateway, self.request, source, Claims::default(), &new.checksums()).await?;
            let body = body.ok_or_else(source_replaced)?;
            *object = new.store(self.gateway, body, |proof| Commit { etag: object.etag.clone(), ..proof }).await?;
        }
        Ok(())
    }

    fn etag_and_checksum(&self) -> S3Result<Commit> {
        let etag = etag_of_parts(self.parts.iter().map(|part| part.object.etag.as_deref()));
        let method = self.method.unwrap_or(Method { algorithm: Algorithm::default(), kind: Kind::FullObject });
        let (name, mut attributes) = (method.algorithm.header(), Attributes::new());
        match method.join(self.parts.iter().map(|part| (part.object.plain_bytes(), &part.object.attributes))) {
            Some(whole) => _ = attributes.insert(name.to_owned(), whole),
            None if self.method.is_some() => {
                return Err(s3_error!(
                    InvalidRequest,
                    "every part needs {name}. Name the algorithm when the upload begins"
                ));
            }
            None => {}
        }
        if let [only] = &self.parts[..] {
            attributes.extend(only.object.attributes.get(name).map(|sum| (ONLY_PART.to_owned(), sum.clone())));
        }
        check_checksum(&self.request.head, &attributes)?;
        Ok(Commit { etag: Some(etag), attributes, ..Default::default() })
    }

    async fn assemble(&self, mut commit: Commit) -> S3Result<Object> {
        let (name, checksum) =
            (self.upload.name(), self.method.map(|method| method.algorithm).unwrap_or_default().header());
        self.request.long_work.notify_one();
        for _ in 0..MAX_ATTEMPTS {
            match self.gateway.client.assemble(&name, &self.parts, checksum, commit.clone()).await {
                Err(error) if error.kind() == ErrorKind::Conflict && !self.conditions.is_empty() => {}
                outcome => return outcome.map_err(to_s3),
            }
            commit.precondition = self.gateway.precondition(&name.key, &self.conditions).await?;
        }
        Err(contended())
    }
}

async fn attempt(gateway: &Gateway, request: &Request, name: &UploadName, named: &[Named]) -> S3Result<Object> {
    let (upload, stored) = gateway.upload(name, 0, usize::MAX).await?;
    authorize_write(request, &upload)?;
    // A completion reads no bytes, so it needs no key. But one that it gives has to be right.
    if encryption::has_customer_key(&request.head) {
        encryption::key_for(&gateway.client, request, encryption::OWN, &name.key, upload.spec.encryption.as_deref())?;
    }
    let (parts, conditions) = (choose(&request.head, named, stored)?, Conditions::of_write(&request.head)?);
    let method = choose_method(&request.head, &upload, &parts)?;
    let version = gateway.foresee_version(request, &request.rules().bucket).await?;
    Completion { gateway, request, conditions, upload, parts, method, version }.run().await
}

pub async fn complete(gateway: &Gateway, request: &Request) -> Answer {
    let (name, mut named) = (upload_name(request)?, Vec::new());
    gateway.read_xml(request, &PARTS, |part| Named::parse(part).map(|part| named.push(part))).await?;
    let object = match attempt(gateway, request, &name, &named).await {
        Ok(object) => object,
        // A client repeats a completion whose answer it missed, perhaps while the first is still running.
        Err(error) => {
            let etag = etag_of_parts(named.iter().map(|part| Some(part.etag.as_str())));
            let is_same = |object: &Object| object.content == name.id && object.etag.as_ref() == Some(&etag);
            let object = gateway.lookup(&name.key, Which::Current).await?.filter(is_same).ok_or(error)?;
            check_checksum(&request.head, &object.attributes).map(|()| object)?
        }
    };
    let result = Xml::new()
        .text("Location", &request.url)
        .text("Bucket", &request.bucket)
        .text("Key", &request.key)
        .text("ETag", etag(&object))
        .and(checksums::to_xml_with_type(&object.attributes));
    Ok(gateway.stored(Reply::xml("CompleteMultipartUploadResult", result), &request.head, &object).await)
}
