//! Turns an answer into HTTP, with what S3 puts in every one.

use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryStreamExt, future::BoxFuture, stream};
use http_body_util::{BodyExt, Empty, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    HeaderMap, Method, Response,
    body::Frame,
    header::{CONNECTION, CONTENT_TYPE, HeaderValue, SERVER},
};
use restripe_common::Error;
use tokio::time::timeout;

use crate::{
    errors::{Code, S3Error, s3_error},
    reply::{Answer, Content, Reply},
    request::Head,
    xml::{DECLARATION, Xml},
};

/// The longest that a client hears nothing during long work. Some give up after a second.
pub const PATIENCE: Duration = Duration::from_millis(500);
const XML: HeaderValue = HeaderValue::from_static("application/xml");

pub type Body = UnsyncBoxBody<Bytes, Error>;

/// What an answer has to know of its request.
#[derive(Clone)]
pub struct Envelope {
    id: String,
    path: String,
    has_body: bool,
}

impl Envelope {
    pub fn new(head: &Head) -> Self {
        let has_body = matches!(head.method, Method::PUT | Method::POST);
        Self { id: format!("{:016X}", rand::random::<u64>()), path: head.path.clone(), has_body }
    }

    pub fn send(&self, answer: Answer) -> Response<Body> {
        self.to_http(self.conclude(answer))
    }

    /// Answers 200 at once, as S3 does for a copy or a completion. Spaces follow until the result or the error does.
    pub fn send_early(&self, headers: HeaderMap, work: BoxFuture<'static, Answer>) -> Response<Body> {
        let foreseen = headers.clone();
        let check = move |reply: Reply| match foreseen.iter().all(|(name, own)| reply.headers.get(name) == Some(own)) {
            true => Ok(reply),
            false => {
                Err(s3_error!(InternalError, "another write has overtaken the version ids in this answer. Try again"))
            }
        };
        let work = work.map(|answer| answer.and_then(check)).boxed();
        let wait = async |pending: Option<(Self, BoxFuture<'static, Answer>)>| {
            let (envelope, mut work) = pending?;
            let Ok(answer) = timeout(PATIENCE, &mut work).await else {
                return Some((Ok(Bytes::from(" ")), Some((envelope, work))));
            };
            match envelope.conclude(answer).content {
                Content::Xml(document) => Some((Ok(String::from(document).into()), None)),
                _ => Some((Err(Error::other("long work must end in a document")), None)),
            }
        };
        let pieces = stream::iter([Ok(DECLARATION.into())]).chain(stream::unfold(Some((self.clone(), work)), wait));
        let mut reply = Reply { content: Content::Bytes(pieces.boxed()), headers, ..Reply::default() };
        reply.headers.insert(CONTENT_TYPE, XML);
        self.to_http(reply)
    }

    fn conclude(&self, answer: Answer) -> Reply {
        let is_own_failure = answer
            .as_ref()
            .is_err_and(|error| error.code.status().is_server_error() && error.code != Code::NotImplemented);
        let (Self { id, path, .. }, reply) = (self, answer.unwrap_or_else(|error| self.describe(error)));
        match is_own_failure {
            true => tracing::warn!(request = id, path, status = reply.status.as_u16(), "a request failed"),
            false => tracing::debug!(request = id, path, status = reply.status.as_u16(), "answered"),
        }
        reply
    }

    fn describe(&self, S3Error { code, message, details, headers }: S3Error) -> Reply {
        let fields = Xml::new().text("Code", format!("{code:?}")).text("Message", message);
        let fields = details.into_iter().fold(fields, |xml, (name, value)| xml.text(name, value));
        let document = Xml::new().child("Error", fields.text("Resource", &self.path).text("RequestId", &self.id));
        let content = if code == Code::NotModified { Content::Nothing } else { Content::Xml(document) };
        Reply { status: code.status(), headers: *headers, content }
    }

    fn to_http(&self, Reply { status, mut headers, content }: Reply) -> Response<Body> {
        let body = match content {
            Content::Nothing => Empty::new().map_err(|never| match never {}).boxed_unsync(),
            Content::Bytes(pieces) => StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync(),
            Content::Xml(document) => {
                headers.insert(CONTENT_TYPE, XML);
                let text = DECLARATION.to_owned() + &String::from(document);
                Full::from(text).map_err(|never| match never {}).boxed_unsync()
            }
        };
        // The request's body may be unread, and must not pass for the next request.
        if self.has_body && !status.is_success() {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let id = HeaderValue::try_from(&self.id).expect("hex digits suit a header");
        headers.insert(SERVER, HeaderValue::from_static("restripe"));
        headers.insert("x-amz-id-2", id.clone());
        headers.insert("x-amz-request-id", id);
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}
