//! What happens to a request before s3s sees it, and to its answer afterwards.
//!
//! s3s refuses much that S3 takes, such as `Expires: 0` or a file's name with an accent. So it is shown only what it
//! needs to choose an operation, as an unsigned request with the bucket in its path. The real one goes along with that.

mod hosts;
mod reply;
mod signature;
mod xml;

use std::sync::Arc;

use bytes::Bytes;
pub use hosts::Domain;
use hyper::{
    Method, Request, Response,
    body::Incoming,
    header::{CONTENT_LENGTH, HeaderValue},
};
use parking_lot::Mutex;
use s3s::{
    Body, HttpError, S3Error, S3Result,
    auth::SimpleAuth,
    config::{S3Config, StaticConfigProvider},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};

use self::hosts::Address;
use crate::{
    checksums::Digests,
    errors::unsupported,
    gateway::Gateway,
    operations::{Guard, Operations},
    payload::{Payload, Wire},
    request::{Head, Signed},
};

/// The headers that s3s reads for the operations, after `x-amz-`.
const SHOWN_HEADERS: &str = "copy-source copy-source-range storage-class metadata-directive tagging-directive \
    mp-object-size object-attributes max-parts part-number-marker";

pub struct Front {
    gateway: Arc<Gateway>,
    service: S3Service,
    domains: Vec<Domain>,
    scheme: &'static str,
}

impl Front {
    pub fn new(gateway: Arc<Gateway>, domains: Vec<Domain>, scheme: &'static str) -> Self {
        let (mut builder, mut limits) = (S3ServiceBuilder::new(Operations(gateway.clone())), S3Config::default());
        limits.xml_max_body_size = xml::MAX_BYTES;
        // s3s asks the guard only if it has keys of its own, though none is ever used.
        builder.set_auth(SimpleAuth::new());
        builder.set_access(Guard);
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
        Self { gateway, service: builder.build(), domains, scheme }
    }

    pub async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, HttpError> {
        let (parts, body) = request.into_parts();
        let (path, has_body) = (parts.uri.path().to_owned(), matches!(parts.method, Method::PUT | Method::POST));
        let response = self.serve(Wire::new(body, &parts.headers), Head::new(parts)).await;
        let response = response.or_else(S3Error::to_http_response).map_err(|error| HttpError::new(error.into()))?;
        Ok(reply::finish(response, &path, has_body))
    }

    async fn serve(&self, wire: Wire, head: Head) -> S3Result<Response<Body>> {
        let kind = head.header("content-type").unwrap_or_default().to_ascii_lowercase();
        if head.method == Method::POST && head.parameters.is_empty() && kind.starts_with("multipart/form-data") {
            return Err(unsupported("uploads from forms"));
        }
        let address = Address::of(&head, &self.domains)?;
        let (caller, chain) = signature::verify(&head, &address, &self.gateway.keys).await?;
        address.check_is_plain(&self.gateway.client).await?;

        let (mut payload, mut document, mut _shares) =
            (Payload::new(wire, &head.headers, chain)?, Bytes::new(), Vec::new());
        if has_xml(&head, &address) {
            let body;
            (body, _shares) = xml::read(&mut payload).await?;
            self.gateway.keys.confirm(&caller).await?;
            Digests::check_document(&head, &body, &payload.trailers)?;
            document = xml::simplify(&body)?;
        }
        let mut shown = shown_to_s3s(&head, &address, document)?;
        let url = format!("{}://{}{}", self.scheme, head.header("host").unwrap_or_default(), head.path);
        shown.extensions_mut().insert(Arc::new(Signed { head, caller, url, payload: Mutex::new(Some(payload)) }));
        self.service.call(shown).await.map_err(|error| s3_error!(InternalError, "{error:?}"))
    }
}

/// Every body is XML but an object's own.
fn has_xml(head: &Head, address: &Address) -> bool {
    let is_object = || address.has_key() && head.parameter("tagging").or(head.parameter("acl")).is_none();
    head.method == Method::POST || (head.method == Method::PUT && !is_object())
}

fn shown_to_s3s(head: &Head, address: &Address, document: Bytes) -> S3Result<Request<Body>> {
    let is_hidden =
        |name: &str| name.starts_with("response-") || signature::PARAMETERS.split(' ').any(|own| own == name);
    let parameters = head.parameters.iter().filter(|(name, _)| !is_hidden(name));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    let mut request = Request::builder().method(&head.method).uri(format!("{}?{query}", address.path));
    for (name, value) in &head.headers {
        if name.as_str().strip_prefix("x-amz-").is_some_and(|rest| SHOWN_HEADERS.split(' ').any(|own| own == rest)) {
            request = request.header(name, in_ascii(value));
        }
    }
    request.header(CONTENT_LENGTH, document.len()).body(document.into()).map_err(|error| s3_error!(error, InvalidURI))
}

/// A copy's source should be percent-encoded, and some clients leave letters outside ASCII as they are.
fn in_ascii(value: &HeaderValue) -> String {
    let encode = |&byte: &u8| if byte.is_ascii() { char::from(byte).to_string() } else { format!("%{byte:02X}") };
    value.as_bytes().iter().map(encode).collect()
}
