//! The aws command copies a large object in parts, even onto itself. So a part that is copied from its upload's own key
//! stores only a reference, and the bytes are copied at completion if the references do not add up to the whole object.

use std::ops::Range;

use restripe_model::{Attributes, Commit, ContentId, Object};

use crate::checksums::md5;

const ATTRIBUTE: &str = "restripe-reference";

/// Bytes of one version of the upload's own key.
pub struct Reference {
    pub content: ContentId,
    pub bytes: Range<u64>,
}

impl Reference {
    pub fn of(part: &Object) -> Option<Self> {
        let [content, start, end] = part.attributes.get(ATTRIBUTE)?.split(' ').collect::<Vec<&str>>()[..] else {
            return None;
        };
        Some(Self { content: content.parse().ok()?, bytes: start.parse().ok()?..end.parse().ok()? })
    }

    /// Of a part, be it a reference or not.
    pub fn size_of(part: &Object) -> u64 {
        Self::of(part).map_or(part.plain_bytes(), |reference| reference.bytes.end - reference.bytes.start)
    }

    /// Turns an empty part into this reference.
    pub fn to_commit(&self) -> Commit {
        let text = format!("{} {} {}", hex::encode(self.content.as_bytes()), self.bytes.start, self.bytes.end);
        let etag = Some(md5(text.as_bytes()));
        Commit { etag, attributes: Attributes::from([(ATTRIBUTE.to_owned(), text)]), ..Default::default() }
    }
}
