//! What happens to every request before its operation, and to every answer afterwards.

mod cors;
mod form;
mod form_policy;
mod hosts;
mod proxies;
mod query;
mod record;
mod response;
mod signature;

use std::{net::IpAddr, sync::Arc};

use futures::{FutureExt, future::BoxFuture};
pub use hosts::Domain;
use hyper::{Method, Response, body::Incoming};
use parking_lot::Mutex;
pub use proxies::Proxy;
use restripe_common::{audit::Entry, metrics::Counters};
use restripe_model::{limits, non_empty};

use self::{
    form::Form,
    hosts::Address,
    record::Record,
    response::{Body, Envelope},
};
use crate::{
    errors::{S3Result, s3_error, unsupported},
    gateway::Gateway,
    keys::Caller,
    operations::{self, Operation},
    payload::{Payload, Wire},
    reply::{Answer, Reply},
    request::{Grounds, Head, Request},
};

pub struct Front {
    pub gateway: Arc<Gateway>,
    pub domains: Vec<Domain>,
    pub proxies: Vec<Proxy>,
    pub is_tls: bool,
    pub requests: Counters,
}

/// Notes what a request is about, before anything is known of its caller. None of this may be long.
fn note_subject(entry: &mut Entry, head: &Head, bucket: &str, key: &str) {
    let short = |text: &str| text[..text.floor_char_boundary(3 * limits::MAX_KEY_BYTES)].to_owned();
    (entry.bucket, entry.object) = (non_empty(bucket.to_owned()), non_empty(short(key)));
    entry.version = head.parameter("versionId").map(short);
    let source = head.header("x-amz-copy-source");
    entry.detail = source.or(head.parameter("prefix")).map(short);
}

impl Front {
    pub async fn respond(self: Arc<Self>, request: hyper::Request<Incoming>, peer: IpAddr) -> Response<Body> {
        let (parts, body) = request.into_parts();
        let (wire, head) = (Wire::new(body, &parts.headers), Head::new(parts));
        let mut envelope = Envelope::new(&head, Record::begin(self.gateway.clone(), self.requests.clone(), peer));
        let (operation, request) = match self.admit(wire, head, peer, &mut envelope).await {
            Ok(Admitted::Request(operation, request)) => (operation, request),
            Ok(Admitted::Preflight(reply)) => return envelope.send(Ok(reply)),
            Err(error) => return envelope.send(Err(error)),
        };
        let own = request.clone();
        let mut work: BoxFuture<Answer> = async move { operation.serve(&self.gateway, &own).await }.boxed();
        let is_slow = request.long_work.notified().then(|()| tokio::time::sleep(response::PATIENCE));
        tokio::select! {
            biased;
            answer = &mut work => envelope.send(answer),
            () = is_slow => envelope.send_early(request.foreseen.lock().clone(), work),
        }
    }

    /// Finds out what is asked, and by whom. Whether that is allowed is left to the operation's terms.
    async fn admit(&self, wire: Wire, sent: Head, peer: IpAddr, envelope: &mut Envelope) -> S3Result<Admitted> {
        let (Gateway { keys, client, .. }, entry) = (&*self.gateway, &mut envelope.record.entry);
        let context = proxies::context_of(peer, self.is_tls, &sent.headers, &self.proxies)?;
        entry.address = Some(context.address);
        let (address, is_form) = (Address::of(&sent, &self.domains)?, form::is_form(&sent));
        // A wrong signature, or a bucket in the host, explains more than a wrong name does.
        let named = address.checked_bucket_and_key();
        let (bucket, mut key) = named.as_ref().cloned().unwrap_or_default();
        note_subject(entry, &sent, &bucket, &key);
        let find = |head: &Head, key: &str, is_form: bool| operations::find(head, &bucket, key, is_form);
        let mut operation = find(&sent, &key, is_form && key.is_empty()).filter(|_| named.is_ok());
        entry.operation = if sent.method == Method::OPTIONS {
            "Preflight"
        } else {
            operation.map_or(entry.operation, |own| own.name)
        };
        let rules = self.gateway.rules_of(&bucket).await?;
        envelope.cors = cors::headers(&rules.bucket, &sent);
        if sent.method == Method::OPTIONS {
            return cors::preflight(&rules.bucket, &sent).map(Admitted::Preflight);
        }

        let scheme = if context.is_secure { "https" } else { "http" };
        let url = format!("{scheme}://{}{}", sent.header("host").unwrap_or_default(), sent.path);
        let (caller, head, payload) = if is_form && !bucket.is_empty() && key.is_empty() {
            let form = Form::read(wire, &sent, &bucket).await?;
            key = form.key().to_owned();
            note_subject(entry, &sent, &bucket, &key);
            form.verify(sent, keys).await?
        } else {
            let (caller, chain) = signature::verify(&sent, &address, keys).await?;
            let head = query::settle(sent)?;
            // It may have come as a parameter.
            if head.headers.contains_key("x-amz-copy-source") {
                operation = find(&head, &key, false);
            }
            let payload = Payload::new(wire, &head.headers, chain)?;
            (caller, head, payload)
        };
        entry.key_name = caller.name();
        address.check_is_plain(client).await?;
        named?;
        let operation = operation.ok_or_else(|| match caller {
            Caller::Anonymous => s3_error!(AccessDenied, "the request is not signed"),
            _ => unsupported("this operation"),
        })?;
        entry.operation = operation.name;
        let (action, right) = operation.needs(&head);
        let request = Request {
            head,
            context,
            grounds: Mutex::new(Grounds { caller, rules }),
            action,
            right,
            new_object: Mutex::default(),
            may_overwrite: false.into(),
            entry: entry.clone(),
            moved_bytes: envelope.record.moved_bytes.clone(),
            bucket,
            key,
            url,
            payload: Mutex::new(Some(payload)),
            shares: Mutex::default(),
            long_work: Default::default(),
            foreseen: Mutex::default(),
        };
        Ok(Admitted::Request(operation, request.into()))
    }
}

enum Admitted {
    Preflight(Reply),
    Request(&'static Operation, Arc<Request>),
}
