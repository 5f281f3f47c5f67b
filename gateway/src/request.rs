//! A request, as the operations see it.

use std::str::FromStr;

use hyper::{HeaderMap, Method, http::request::Parts};
use parking_lot::Mutex;
use tokio::sync::{Notify, SemaphorePermit};

use crate::{
    errors::{S3Result, s3_error},
    keys::Caller,
    payload::Payload,
};

/// All of a request but its body.
#[derive(Clone)]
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

    /// A parameter, or a header if the name starts with `x-amz-`.
    pub fn parse<T: FromStr>(&self, name: &str) -> S3Result<Option<T>> {
        let text = if name.starts_with("x-amz-") { self.header(name) } else { self.parameter(name) };
        text.map(|text| text.parse().map_err(|_| s3_error!(InvalidArgument, "cannot read {name}"))).transpose()
    }
}

/// A request whose signature has proved right.
pub struct Request {
    pub head: Head,
    pub caller: Caller,
    /// Each is empty if the request names none.
    pub bucket: String,
    pub key: String,
    /// Where it was sent, without its parameters.
    pub url: String,
    pub payload: Mutex<Option<Payload>>,
    /// Pay for what has been made of an XML body, which lives as long as the request.
    pub shares: Mutex<Vec<SemaphorePermit<'static>>>,
    /// An operation rings this when its checks have passed and long work begins. From then on the answer may be begun
    /// with 200, to keep the client waiting, and a failure then comes in its body.
    pub long_work: Notify,
}

impl Request {
    pub fn take_payload(&self) -> Payload {
        self.payload.lock().take().expect("a request has one body, which is taken once")
    }
}
