//! Objects, and what a put asks for.

use std::{collections::BTreeMap, ops::Range};

use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{
    ContentId, Extent, Lock, VersionId, VersionInfo, VersionName, encryption::Encryption, limits, parse_plan,
    parse_scheme, requested_plan,
};

/// Names and values that are kept with an object. The S3 gateway keeps its headers here.
pub type Attributes = BTreeMap<String, String>;

/// The attribute with the BLAKE3 hash of an object's bytes, in hex. Its colon keeps S3 clients from setting it.
pub const HASH_ATTRIBUTE: &str = "restripe:blake3";

/// All that is chosen about an object before its bytes are written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectSpec {
    pub key: String,
    pub plan: Plan,
    pub attributes: Attributes,
    pub lock: Lock,
    pub encryption: Option<Box<Encryption>>,
}

impl ObjectSpec {
    pub fn new(key: &str, plan: Plan) -> Self {
        Self { key: key.to_owned(), plan, attributes: Attributes::new(), lock: Lock::default(), encryption: None }
    }

    pub fn parse(request: v1::BeginPutRequest) -> Result<Self> {
        limits::check_key(&request.key)?;
        limits::check_attributes("", &request.attributes)?;
        Ok(Self {
            plan: requested_plan(&request)?,
            key: request.key,
            attributes: request.attributes,
            lock: Lock::parse(request.lock)?,
            encryption: Encryption::parse(request.encryption)?,
        })
    }

    pub fn message(&self) -> v1::BeginPutRequest {
        let v1::Object { key, code, plan, split_for, cheap_repair, attributes, lock, encryption, .. } =
            self.empty_object(ContentId::default()).message();
        v1::BeginPutRequest {
            key,
            code,
            plan,
            split_for,
            cheap_repair,
            attributes,
            lock,
            encryption,
            ..Default::default()
        }
    }

    /// The object as it is before it has any bytes.
    pub fn empty_object(&self, content: ContentId) -> Object {
        let (Self { key, plan, attributes, lock, encryption }, code) = (self.clone(), self.plan.written());
        Object {
            key,
            content,
            size_bytes: 0,
            modified_ms: 0,
            code,
            converting_to: None,
            plan,
            etag: None,
            attributes,
            extent: None,
            version: VersionInfo::default(),
            lock,
            encryption,
        }
    }
}

/// One stored version of a key, or of a part of an upload. Its bytes are in a [`Content`](crate::Content).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    pub key: String,
    /// Names its bytes, and its content unless it is packed or empty. An overwrite makes a new one.
    pub content: ContentId,
    /// As it is stored. Users see [`Self::plain_bytes`].
    pub size_bytes: u64,
    pub modified_ms: u64,
    /// This and the next are its content's. Its stored record has them only as they were when it was last written.
    pub code: Scheme,
    /// The code that some of its groups already have, while a conversion has begun and not ended.
    pub converting_to: Option<Scheme>,
    /// The plan that it was written with. Only a conversion to cheap repair changes it.
    pub plan: Plan,
    /// Only an object that came through S3 has one.
    pub etag: Option<String>,
    pub attributes: Attributes,
    /// None if it has groups of its own.
    pub extent: Option<Extent>,
    pub version: VersionInfo,
    pub lock: Lock,
    pub encryption: Option<Box<Encryption>>,
}

impl Object {
    pub fn name(&self) -> VersionName {
        VersionName { key: self.key.clone(), id: self.version.id }
    }

    /// When the first version of its key was stored.
    pub fn first_ms(&self) -> u64 {
        if self.version.id.is_unversioned() { self.modified_ms } else { self.version.first_ms }
    }

    /// Its size before any encryption.
    pub fn plain_bytes(&self) -> u64 {
        self.encryption.as_ref().map_or(self.size_bytes, |own| own.plain_length(self.size_bytes))
    }

    /// Whether it was encrypted in several parts, whose salts are in their list.
    pub fn needs_part_list(&self) -> bool {
        self.size_bytes > 0 && self.encryption.as_ref().is_some_and(|own| own.salt.is_none())
    }

    /// The content whose groups hold its bytes: its own, or its pack.
    pub fn stored_in(&self) -> ContentId {
        self.extent.map_or(self.content, |extent| extent.pack)
    }

    /// Whether it has a content that no other key shares.
    pub fn has_own_content(&self) -> bool {
        self.extent.is_none() && self.size_bytes > 0
    }

    /// Where its bytes are in that content.
    pub fn stored_range(&self) -> Range<u64> {
        let offset = self.extent.map_or(0, |extent| extent.offset);
        offset..offset + self.size_bytes
    }

    /// Whether all of it has this code.
    pub fn is_at(&self, code: Scheme) -> bool {
        self.code == code && self.converting_to.is_none()
    }

    /// The code that it has, or will have when its conversion ends.
    pub fn target_code(&self) -> Scheme {
        self.converting_to.unwrap_or(self.code)
    }

    pub fn into_spec(self) -> ObjectSpec {
        let Self { key, plan, attributes, lock, encryption, .. } = self;
        ObjectSpec { key, plan, attributes, lock, encryption }
    }

    pub fn parse(object: v1::Object) -> Result<Self> {
        Ok(Self {
            content: ContentId::parse(&object.content)?,
            size_bytes: object.size_bytes,
            modified_ms: object.modified_ms,
            code: parse_scheme(&object.code)?,
            converting_to: non_empty(object.converting_to).as_deref().map(parse_scheme).transpose()?,
            plan: parse_plan(&object.written_code, &object.plan, &object.split_for, object.cheap_repair)?,
            etag: non_empty(object.etag),
            attributes: object.attributes,
            extent: object.extent.map(Extent::parse).transpose()?,
            version: VersionInfo::parse(object.version)?,
            lock: Lock::parse(object.lock)?,
            encryption: Encryption::parse(object.encryption)?,
            key: object.key,
        })
    }

    pub fn message(&self) -> v1::Object {
        v1::Object {
            key: self.key.clone(),
            content: self.content.to_vec(),
            size_bytes: self.size_bytes,
            modified_ms: self.modified_ms,
            code: self.code.to_string(),
            converting_to: self.converting_to.map(|to| to.to_string()).unwrap_or_default(),
            written_code: self.plan.written().to_string(),
            plan: self.plan.targets().iter().map(Scheme::to_string).collect(),
            split_for: self.plan.split().map(|to| to.to_string()).unwrap_or_default(),
            etag: self.etag.clone().unwrap_or_default(),
            attributes: self.attributes.clone(),
            extent: self.extent.map(Extent::message),
            safety: None,
            cheap_repair: self.plan.is_rotated(),
            version: self.version.message(),
            lock: self.lock.message(),
            encryption: self.encryption.as_deref().map(Encryption::message),
        }
    }
}

/// Protobuf writes an absent string as an empty one.
pub fn non_empty(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

/// One line of a listing.
#[derive(Clone, Debug)]
pub enum ListEntry {
    Object(Box<Object>),
    /// Stands for all the keys that begin with it, as a folder does.
    Prefix(String),
}

impl ListEntry {
    pub fn key(&self) -> &str {
        match self {
            Self::Object(object) => &object.key,
            Self::Prefix(key) => key,
        }
    }

    pub fn parse(entry: v1::Object) -> Result<Self> {
        Ok(if entry.content.is_empty() { Self::Prefix(entry.key) } else { Self::Object(Object::parse(entry)?.into()) })
    }

    pub fn message(&self) -> v1::Object {
        match self {
            Self::Object(object) => object.message(),
            Self::Prefix(key) => v1::Object { key: key.clone(), ..Default::default() },
        }
    }
}

/// What a key must hold for a write to it to go ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Precondition {
    #[default]
    Anything,
    Nothing,
    Content(ContentId),
    /// With the time that it must still have, since a touch changes only that.
    Untouched(ContentId, u64),
}

impl Precondition {
    pub fn check(self, found: Option<&Object>) -> Result<()> {
        let holds = match self {
            Self::Anything => true,
            Self::Nothing => found.is_none(),
            Self::Content(content) => found.is_some_and(|own| own.content == content),
            Self::Untouched(content, ms) => found.is_some_and(|own| (own.content, own.modified_ms) == (content, ms)),
        };
        holds.then_some(()).ok_or_else(Self::unmet)
    }

    pub fn unmet() -> Error {
        Error::conflict("the key was written or deleted meanwhile")
    }

    pub fn parse(replaces: Option<&[u8]>) -> Result<Self> {
        match replaces {
            None => Ok(Self::Anything),
            Some([]) => Ok(Self::Nothing),
            Some(bytes) => match bytes.split_last_chunk().filter(|_| bytes.len() == 24) {
                Some((content, ms)) => Ok(Self::Untouched(ContentId::parse(content)?, u64::from_be_bytes(*ms))),
                None => ContentId::parse(bytes).map(Self::Content),
            },
        }
    }

    pub fn message(self) -> Option<Vec<u8>> {
        match self {
            Self::Anything => None,
            Self::Nothing => Some(Vec::new()),
            Self::Content(content) => Some(content.to_vec()),
            Self::Untouched(content, ms) => Some([content.as_ref(), &ms.to_be_bytes()].concat()),
        }
    }
}

/// What the last step of a put adds to the object, once its bytes are known.
#[derive(Clone, Debug, Default)]
pub struct Commit {
    pub etag: Option<String>,
    /// Beside those in its [`ObjectSpec`].
    pub attributes: Attributes,
    pub precondition: Precondition,
    /// It fails if the key holds an object and versioning is not enabled, or if any version would be removed.
    pub only_adds: bool,
    /// The id that the new version gets if that is the highest of its key.
    pub version: VersionId,
}

impl Commit {
    pub fn parse(
        etag: String,
        attributes: Attributes,
        replaces: Option<Vec<u8>>,
        only_adds: bool,
        version: &[u8],
    ) -> Result<Self> {
        Ok(Self {
            etag: non_empty(etag),
            attributes,
            precondition: Precondition::parse(replaces.as_deref())?,
            only_adds,
            version: VersionId::parse(version)?,
        })
    }
}
