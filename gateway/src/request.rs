//! A request as it came, which the operations read in place of the little that s3s is shown.

use std::sync::Arc;

use hyper::{HeaderMap, Method, http::request::Parts};
use parking_lot::Mutex;

use crate::{keys::Caller, payload::Payload};

/// All of a request but its body.
pub struct Head {
    pub method: Method,
    /// Still percent-encoded.
    pub path: String,
    /// Decoded.
    pub parameters: Vec<(String, String)>,
    pub headers: HeaderMap,
}

impl Head {
    pub fn new(Parts { method, uri, headers, .. }: Parts) -> Self {
        let parameters = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        Self { method, path: uri.path().to_owned(), parameters, headers }
    }

    /// None also if it is not text.
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }
}

/// A request whose signature has proved right.
pub struct Signed {
    pub head: Head,
    pub caller: Caller,
    /// Where it was sent, without its parameters.
    pub url: String,
    /// The body of a put or a part, which s3s never sees.
    pub payload: Mutex<Option<Payload>>,
}

pub struct Request<T> {
    pub input: T,
    pub signed: Arc<Signed>,
}

impl<T> Request<T> {
    pub fn head(&self) -> &Head {
        &self.signed.head
    }
}
