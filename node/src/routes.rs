//! Sends reads and writes through the framing that does not copy, and every other call through tonic's.

use std::{
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use futures::{FutureExt, StreamExt, TryStreamExt, future::BoxFuture, stream};
use restripe_common::{Error, Result};
use restripe_proto::v1::node_server::NodeServer;
use restripe_transfer::rpc::bulk;
use tonic::{Request, Status, body::Body, codegen::http, server::NamedService};

use crate::service::Service;

#[derive(Clone)]
pub struct Routes(pub Arc<Service>);

impl NamedService for Routes {
    const NAME: &'static str = NodeServer::<Service>::NAME;
}

async fn read(service: Arc<Service>, request: Request<Body>) -> Result<http::Response<Body>> {
    let (metadata, extensions, body) = request.into_parts();
    let mut messages = bulk::receive(body);
    let message = messages.try_next().await?.ok_or_else(|| Error::invalid("the read names nothing"))?;
    // Reading to the end spares the stream a reset.
    messages.next().await;
    Ok(bulk::respond(service.read_shard(Request::from_parts(metadata, extensions, message)).await?))
}

async fn write(service: Arc<Service>, request: Request<Body>) -> Result<http::Response<Body>> {
    let fingerprints = service.write_shard(request.map(bulk::receive)).await?;
    Ok(bulk::respond(stream::iter([Ok(fingerprints)]).boxed()))
}

impl tonic::codegen::Service<http::Request<Body>> for Routes {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let answer = match request.uri().path() {
            bulk::READ => read(self.0.clone(), Request::from_http(request)).boxed(),
            bulk::WRITE => write(self.0.clone(), Request::from_http(request)).boxed(),
            _ => return NodeServer::from_arc(self.0.clone()).call(request),
        };
        answer.map(|answer| Ok(answer.unwrap_or_else(|error| Status::from(error).into_http()))).boxed()
    }
}
