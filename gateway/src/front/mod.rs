//! What happens to every request before its operation, and to every answer afterwards.

mod hosts;
mod query;
mod response;
mod signature;

use std::sync::Arc;

use futures::{FutureExt, future::BoxFuture};
pub use hosts::Domain;
use hyper::{Method, Response, body::Incoming};
use parking_lot::Mutex;

use self::{
    hosts::Address,
    response::{Body, Envelope},
};
use crate::{
    errors::{S3Result, unsupported},
    gateway::Gateway,
    operations,
    payload::{Payload, Wire},
    reply::Answer,
    request::{Head, Request},
};

pub struct Front {
    pub gateway: Gateway,
    pub domains: Vec<Domain>,
    pub scheme: &'static str,
}

impl Front {
    pub async fn respond(self: Arc<Self>, request: hyper::Request<Incoming>) -> Response<Body> {
        let (parts, body) = request.into_parts();
        let (wire, head) = (Wire::new(body, &parts.headers), Head::new(parts));
        let envelope = Envelope::new(&head);
        let request = match self.admit(wire, head).await {
            Ok(request) => Arc::new(request),
            Err(error) => return envelope.send(Err(error)),
        };
        let own = request.clone();
        let mut work: BoxFuture<Answer> = async move { operations::serve(&self.gateway, &own).await }.boxed();
        let is_slow = request.long_work.notified().then(|()| tokio::time::sleep(response::PATIENCE));
        tokio::select! {
            biased;
            answer = &mut work => envelope.send(answer),
            () = is_slow => envelope.send_early(request.foreseen.lock().clone(), work),
        }
    }

    async fn admit(&self, wire: Wire, sent: Head) -> S3Result<Request> {
        let kind = sent.header("content-type").unwrap_or_default().to_ascii_lowercase();
        if sent.method == Method::POST && sent.parameters.is_empty() && kind.starts_with("multipart/form-data") {
            return Err(unsupported("uploads from forms"));
        }
        let address = Address::of(&sent, &self.domains)?;
        let (caller, chain) = signature::verify(&sent, &address, &self.gateway.keys).await?;
        address.check_is_plain(&self.gateway.client).await?;
        let (bucket, key) = address.checked_bucket_and_key()?;
        let head = query::settle(sent)?;
        let url = format!("{}://{}{}", self.scheme, head.header("host").unwrap_or_default(), head.path);
        let payload = Mutex::new(Some(Payload::new(wire, &head.headers, chain)?));
        Ok(Request {
            head,
            caller,
            bucket,
            key,
            url,
            payload,
            shares: Mutex::default(),
            long_work: Default::default(),
            foreseen: Mutex::default(),
        })
    }
}
