//! A request, as the operations see it.

use std::{
    str::FromStr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use hyper::{HeaderMap, Method, header::HeaderName, http::request::Parts};
use parking_lot::Mutex;
use restripe_common::audit::Entry;
use restripe_model::{Right, Which, tags::Tags};
use tokio::sync::{Notify, SemaphorePermit};

use crate::{
    access::{Action, Context, Rules},
    errors::{S3Result, s3_error, to_s3},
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

/// What decides whether a request is allowed, as it was last looked up.
#[derive(Clone)]
pub struct Grounds {
    pub caller: Caller,
    /// Those of the request's own bucket.
    pub rules: Arc<Rules>,
}

/// What a policy may ask about an object that is being written.
pub struct NewObject {
    pub headers: HeaderMap,
    pub tags: Tags,
}

/// A request that is unsigned, or whose signature has proved right.
pub struct Request {
    pub head: Head,
    pub context: Context,
    pub grounds: Mutex<Grounds>,
    /// These two are what its operation asks for.
    pub action: Action,
    pub right: Right,
    /// For a copy or a part: how its object is to be stored, once that has been looked up.
    pub new_object: Mutex<Option<Arc<NewObject>>>,
    /// See [`Self::only_adds`].
    pub may_overwrite: AtomicBool,
    /// Its line in the audit log, so far.
    pub entry: Entry,
    /// The bytes of objects that it has taken in or copied.
    pub moved_bytes: Arc<AtomicU64>,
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
    /// What such an early answer says in its headers, which cannot wait for the work to end.
    pub foreseen: Mutex<HeaderMap>,
}

/// The version that a `versionId` names, or else the current one.
pub fn which(version_id: Option<&str>) -> S3Result<Which> {
    version_id.map_or(Ok(Which::Current), |id| id.parse().map_err(to_s3))
}

/// A version that a request asks for.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub request: &'a Request,
    /// What it must be allowed to do to that version.
    pub action: Action,
    pub right: Right,
    pub bucket: &'a str,
    pub key: &'a str,
    pub which: Which,
}

impl Request {
    pub fn foresee(&self, name: &'static str, value: Option<impl ToString>) {
        self.foreseen.lock().extend(
            value.and_then(|own| own.to_string().try_into().ok()).map(|own| (HeaderName::from_static(name), own)),
        );
    }

    pub fn wanted(&self) -> S3Result<Wanted<'_>> {
        let Self { action, right, ref bucket, ref key, .. } = *self;
        Ok(Wanted { request: self, action, right, bucket, key, which: which(self.head.parameter("versionId"))? })
    }

    /// Whether its key may write only what loses nothing. The coordinator sees to that, as it commits the write.
    pub fn only_adds(&self) -> bool {
        !self.may_overwrite.load(Ordering::Relaxed)
    }

    pub fn caller(&self) -> Caller {
        self.grounds.lock().caller.clone()
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.grounds.lock().rules.clone()
    }

    pub fn take_payload(&self) -> Payload {
        self.payload.lock().take().expect("a request has one body, which is taken once")
    }
}
