//! Stored bytes, apart from any name for them.

use restripe_codes::{Plan, Scheme};
use restripe_common::Result;
use restripe_proto::v1;

use crate::{ContentId, Object, non_empty, parse_plan, parse_scheme};

/// The bytes of an object, of a part or of a pack. It owns their groups, which are needed for as long as it is recorded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Content {
    pub id: ContentId,
    pub size_bytes: u64,
    pub code: Scheme,
    /// The code that some of its groups already have, while a conversion has begun and not ended.
    pub converting_to: Option<Scheme>,
    /// The plan that it was written with. Only a conversion to cheap repair changes it.
    pub plan: Plan,
    pub is_pack: bool,
}

impl Content {
    /// As it is first written.
    pub fn new(id: ContentId, size_bytes: u64, plan: Plan) -> Self {
        Self { id, size_bytes, code: plan.written(), converting_to: None, plan, is_pack: false }
    }

    /// That of an object which is in no pack.
    pub fn of(object: &Object) -> Self {
        let Object { content, size_bytes, code, converting_to, .. } = *object;
        Self { code, converting_to, ..Self::new(content, size_bytes, object.plan.clone()) }
    }

    /// Whether all of it has this code.
    pub fn is_at(&self, code: Scheme) -> bool {
        self.code == code && self.converting_to.is_none()
    }

    /// The code that it has, or will have when its conversion ends.
    pub fn target_code(&self) -> Scheme {
        self.converting_to.unwrap_or(self.code)
    }

    pub fn parse(content: v1::Content) -> Result<Self> {
        Ok(Self {
            id: ContentId::parse(&content.id)?,
            size_bytes: content.size_bytes,
            code: parse_scheme(&content.code)?,
            converting_to: non_empty(content.converting_to).as_deref().map(parse_scheme).transpose()?,
            plan: parse_plan(&content.written_code, &content.plan, &content.split_for, content.cheap_repair)?,
            is_pack: content.is_pack,
        })
    }

    pub fn message(&self) -> v1::Content {
        v1::Content {
            id: self.id.to_vec(),
            size_bytes: self.size_bytes,
            code: self.code.to_string(),
            converting_to: self.converting_to.map(|to| to.to_string()).unwrap_or_default(),
            written_code: self.plan.written().to_string(),
            plan: self.plan.targets().iter().map(Scheme::to_string).collect(),
            split_for: self.plan.split().map(|to| to.to_string()).unwrap_or_default(),
            is_pack: self.is_pack,
            cheap_repair: self.plan.is_rotated(),
        }
    }
}
