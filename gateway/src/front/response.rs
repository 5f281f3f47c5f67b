//! Turns an answer into HTTP, with what S3 puts in every one.

use std::{sync::atomic::Ordering, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryStreamExt, future::BoxFuture, stream};
use http_body_util::{BodyExt, Empty, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    HeaderMap, Method, Response, StatusCode,
    body::Frame,
    header::{CONNECTION, CONTENT_TYPE, HeaderValue, SERVER},
};
use restripe_common::Error;
use tokio::time::timeout;

use super::record::Record;
use crate::{
    errors::{Code, S3Error, s3_error},
    reply::{Answer, Content, Reply},
    request::Head,
    xml::{DECLARATION, Xml},
};

/// The longest that a client hears nothing during long work. Some give up after a second.
pub const PATIENCE: Duration = Duration::from_millis(500);
const XML: HeaderValue = HeaderValue::from_static("application/xml");

const JSON: HeaderValue = HeaderValue::from_static("application/json");

pub type Body = UnsyncBoxBody<Bytes, Error>;

/// What an answer has to know of its request.
pub struct Envelope {
    pub record: Record,
    /// For every answer, be it an error or not.
    pub cors: HeaderMap,
    path: String,
    has_body: bool,
}

impl Envelope {
    pub fn new(head: &Head, record: Record) -> Self {
        let has_body = matches!(head.method, Method::PUT | Method::POST);
        Self { record, cors: HeaderMap::new(), path: head.path.clone(), has_body }
    }

    pub fn send(mut self, answer: Answer) -> Response<Body> {
        let Reply { status, mut headers, content } = self.conclude(answer);
        let whole = |text: String| Full::from(text).map_err(|never| match never {}).boxed_unsync();
        if matches!(content, Content::Xml(_) | Content::Json(_)) {
            headers.insert(CONTENT_TYPE, if let Content::Xml(_) = content { XML } else { JSON });
        }
        self.head(status, headers).map(|()| match content {
            Content::Nothing => Empty::new().map_err(|never| match never {}).boxed_unsync(),
            Content::Xml(document) => whole(DECLARATION.to_owned() + &String::from(document)),
            Content::Json(text) => whole(text),
            Content::Bytes(pieces) => {
                StreamBody::new(pieces.map(move |piece| self.count(piece)).map_ok(Frame::data)).boxed_unsync()
            }
        })
    }

    /// A download that breaks off is recorded as the failure that it is, though its status has been sent.
    fn count(&mut self, piece: Result<Bytes, Error>) -> Result<Bytes, Error> {
        match &piece {
            Ok(piece) => _ = self.record.moved_bytes.fetch_add(piece.len() as u64, Ordering::Relaxed),
            Err(_) => (self.record.entry.status, self.record.entry.error) = (500, Some("InternalError".to_owned())),
        }
        piece
    }

    /// Answers 200 at once, as S3 does for a copy or a completion. Spaces follow until the result or the error does.
    pub fn send_early(mut self, mut headers: HeaderMap, work: BoxFuture<'static, Answer>) -> Response<Body> {
        let foreseen = headers.clone();
        let check = move |reply: Reply| match foreseen.iter().all(|(name, own)| reply.headers.get(name) == Some(own)) {
            true => Ok(reply),
            false => {
                Err(s3_error!(InternalError, "another write has overtaken the version ids in this answer. Try again"))
            }
        };
        let work = work.map(|answer| answer.and_then(check)).boxed();
        let wait = async |pending: Option<(Self, BoxFuture<'static, Answer>)>| {
            let (mut envelope, mut work) = pending?;
            let Ok(answer) = timeout(PATIENCE, &mut work).await else {
                return Some((Ok(Bytes::from(" ")), Some((envelope, work))));
            };
            match envelope.conclude(answer).content {
                Content::Xml(document) => Some((Ok(String::from(document).into()), None)),
                _ => Some((Err(Error::other("long work must end in a document")), None)),
            }
        };
        headers.insert(CONTENT_TYPE, XML);
        let head = self.head(StatusCode::OK, headers);
        let pieces = stream::iter([Ok(DECLARATION.into())]).chain(stream::unfold(Some((self, work)), wait));
        head.map(|()| StreamBody::new(pieces.boxed().map_ok(Frame::data)).boxed_unsync())
    }

    fn conclude(&mut self, answer: Answer) -> Reply {
        let code = answer.as_ref().err().map(|error| error.code);
        let is_own_failure = code.is_some_and(|code| code.status().is_server_error() && code != Code::NotImplemented);
        let reply = answer.unwrap_or_else(|error| self.describe(error, is_own_failure));
        let (Self { record, path, .. }, status) = (self, reply.status.as_u16());
        match is_own_failure {
            true => tracing::warn!(request = record.entry.request_id, path, status, "a request failed"),
            false => tracing::debug!(request = record.entry.request_id, path, status, "answered"),
        }
        let version = reply.headers.get("x-amz-version-id").and_then(|own| own.to_str().ok()).map(str::to_owned);
        record.entry.version = version.or(record.entry.version.take());
        (record.entry.status, record.entry.error) = (status, code.map(|code| format!("{code:?}")));
        reply
    }

    fn describe(&self, S3Error { code, mut message, details, headers }: S3Error, is_own_failure: bool) -> Reply {
        // The cause may name nodes, or other objects. The gateway's log has it.
        if is_own_failure && self.record.entry.key_name.is_none() {
            message = "the request cannot be served just now".to_owned();
        }
        let fields = Xml::new().text("Code", format!("{code:?}")).text("Message", message);
        let fields = details.into_iter().fold(fields, |xml, (name, value)| xml.text(name, value));
        let document = Xml::new()
            .child("Error", fields.text("Resource", &self.path).text("RequestId", &self.record.entry.request_id));
        let content = if code == Code::NotModified { Content::Nothing } else { Content::Xml(document) };
        Reply { status: code.status(), headers: *headers, content }
    }

    fn head(&mut self, status: StatusCode, mut headers: HeaderMap) -> Response<()> {
        headers.extend(std::mem::take(&mut self.cors));
        // The request's body may be unread, and must not pass for the next request.
        if self.has_body && !status.is_success() {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let id = HeaderValue::try_from(&self.record.entry.request_id).expect("hex digits suit a header");
        headers.insert(SERVER, HeaderValue::from_static("restripe"));
        headers.insert("x-amz-id-2", id.clone());
        headers.insert("x-amz-request-id", id);
        let mut response = Response::new(());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}
