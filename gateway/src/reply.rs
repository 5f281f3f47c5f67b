//! What an operation answers.

use bytes::Bytes;
use futures::stream::BoxStream;
use hyper::{HeaderMap, StatusCode, header::HeaderValue};

use crate::{errors::S3Result, xml::Xml};

pub type Answer = S3Result<Reply>;

#[derive(Default)]
pub enum Content {
    #[default]
    Nothing,
    /// A document's root.
    Xml(Xml),
    Json(String),
    /// An error among these breaks the connection, so that the client sees that bytes are missing.
    Bytes(BoxStream<'static, restripe_common::Result<Bytes>>),
}

/// The default is 200, with no body.
#[derive(Default)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub content: Content,
}

impl Reply {
    pub fn no_content() -> Self {
        Self { status: StatusCode::NO_CONTENT, ..Self::default() }
    }

    pub fn xml(root: &str, content: Xml) -> Self {
        let tag = format!(r#"{root} xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#);
        Self { content: Content::Xml(Xml::new().child(&tag, content)), ..Self::default() }
    }

    /// Leaves out a header that has no value.
    pub fn with(mut self, name: &'static str, value: Option<impl ToString>) -> Self {
        value.and_then(|value| HeaderValue::try_from(value.to_string()).ok()).map(|own| self.headers.insert(name, own));
        self
    }

    pub fn with_all(mut self, headers: HeaderMap) -> Self {
        self.headers.extend(headers);
        self
    }
}
