//! Multipart uploads. Here "upload" means only these: storing an object in one go is a put.

use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{
    ContentId, Object, ObjectSpec,
    encryption::{Salt, parse_salt, plain_length},
    limits, non_empty,
};

/// A multipart upload that has begun, and has been neither completed nor aborted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upload {
    /// Becomes the content id of the finished object.
    pub id: ContentId,
    pub started_ms: u64,
    pub spec: ObjectSpec,
}

impl Upload {
    pub fn name(&self) -> UploadName {
        UploadName { key: self.spec.key.clone(), id: self.id }
    }

    /// An upload is sent and stored as an empty object.
    pub fn parse(upload: v1::Object) -> Result<Self> {
        let object = Object::parse(upload)?;
        Ok(Self { id: object.content, started_ms: object.modified_ms, spec: object.into_spec() })
    }

    pub fn message(&self) -> v1::Object {
        Object { modified_ms: self.started_ms, ..self.spec.empty_object(self.id) }.message()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UploadName {
    pub key: String,
    pub id: ContentId,
}

impl UploadName {
    pub fn parse(name: Option<v1::UploadName>) -> Result<Self> {
        let v1::UploadName { key, id } = name.unwrap_or_default();
        limits::check_key(&key)?;
        Ok(Self { key, id: ContentId::parse(&id)? })
    }

    pub fn message(&self) -> v1::UploadName {
        v1::UploadName { key: self.key.clone(), id: self.id.to_vec() }
    }
}

/// One part of an upload. Its bytes are stored and repaired as an object of their own, which has the upload's key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub number: u32,
    pub object: Object,
}

impl Part {
    pub fn parse(part: v1::Part) -> Result<Self> {
        Ok(Self { number: part.number, object: Object::parse(part.object.unwrap_or_default())? })
    }

    pub fn message(&self) -> v1::Part {
        v1::Part { number: self.number, object: Some(self.object.message()) }
    }
}

/// What a stored object remembers of a part that it was made of.
#[derive(Clone, Debug)]
pub struct ListedPart {
    /// As it is stored.
    pub size_bytes: u64,
    pub checksum: Option<String>,
    /// If it is encrypted.
    pub salt: Option<Salt>,
}

impl ListedPart {
    pub fn new(part: &Object, checksum: Option<String>) -> Self {
        Self { size_bytes: part.size_bytes, checksum, salt: part.encryption.as_ref().and_then(|own| own.salt) }
    }

    pub fn plain_bytes(&self) -> u64 {
        if self.salt.is_some() { plain_length(self.size_bytes) } else { self.size_bytes }
    }

    pub fn parse(v1::part_list::Entry { size_bytes, checksum, salt }: v1::part_list::Entry) -> Result<Self> {
        Ok(Self { size_bytes, checksum: non_empty(checksum), salt: parse_salt(&salt)? })
    }

    pub fn message(&self) -> v1::part_list::Entry {
        let (checksum, salt) = (self.checksum.clone().unwrap_or_default(), self.salt.map_or(Vec::new(), Vec::from));
        v1::part_list::Entry { size_bytes: self.size_bytes, checksum, salt }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartId {
    pub upload: ContentId,
    pub number: u32,
}

impl PartId {
    /// Records name a part by its catalog key, which is this, the upload's id and the number.
    pub const KEY_PREFIX: &[u8] = b"multipart/part/";

    pub fn parse(name: v1::PartName) -> Result<Self> {
        if !(1..=limits::MAX_PARTS).contains(&name.number) {
            return Err(Error::invalid(format!("a part's number must be from 1 to {}", limits::MAX_PARTS)));
        }
        Ok(Self { upload: UploadName::parse(name.upload)?.id, number: name.number })
    }

    pub fn message(self, key: &str) -> v1::PartName {
        v1::PartName {
            upload: Some(UploadName { key: key.to_owned(), id: self.upload }.message()),
            number: self.number,
        }
    }

    /// None for an empty key, which is how a record says that it belongs to no part.
    pub fn from_key(key: &[u8]) -> Result<Option<Self>> {
        match key.strip_prefix(Self::KEY_PREFIX).and_then(<[u8]>::split_last_chunk) {
            Some((upload, &number)) => {
                Ok(Some(Self { upload: ContentId::parse(upload)?, number: u32::from_be_bytes(number) }))
            }
            None if key.is_empty() => Ok(None),
            None => Err(Error::damaged("a part's key is malformed")),
        }
    }

    pub fn to_key(self) -> Vec<u8> {
        [Self::KEY_PREFIX, self.upload.as_bytes(), &self.number.to_be_bytes()].concat()
    }
}
