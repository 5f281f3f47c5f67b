//! Asks a service's `/healthz`, for containers that have no curl.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use restripe_common::Error;
use restripe_transfer::rpc::{HTTP, Security, normalise_address};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::local::reachable;

pub async fn run(address: &str, tls: Option<Security>) -> Result<()> {
    ensure!(tls.as_ref().is_none_or(Security::dials_with_tls), Error::invalid("--http-tls needs --tls-ca"));
    let address = normalise_address(address)?;
    let address = address.parse().map_or(address, |socket| reachable(socket).to_string());
    let ask = async {
        let socket = Box::new(TcpStream::connect(&address).await?);
        let (mut socket, mut status) = (tls.unwrap_or_default().connect(socket, &address, HTTP).await?, [0; 12]);
        socket.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await?;
        socket.read_exact(&mut status).await.map(|_| status)
    };
    let status = tokio::time::timeout(Duration::from_secs(3), ask).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    ensure!(
        status.with_context(|| format!("cannot reach {address}"))?.ends_with(b" 200"),
        "the service at {address} is not ready"
    );
    Ok(())
}
