use anyhow::Result;
use restripe_client::{Error, internal::Session};
use restripe_common::SystemPlatform;
use restripe_gateway::{Classes, Config, Server};
use restripe_transfer::rpc::{Dialer, Security};
use serde_json::json;

use super::{announce, audit::Audit};
use crate::{
    args::{
        Global,
        security::{keyring, read_text},
        services,
    },
    signals,
    units::parse,
    web::Http,
};

fn credential(name: &str) -> Result<String, Error> {
    let value = std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
    value.ok_or_else(|| {
        Error::invalid("the gateway needs credentials. Set RESTRIPE_S3_ACCESS_KEY and RESTRIPE_S3_SECRET_KEY")
    })
}

pub async fn gateway(global: &Global, args: services::Gateway) -> Result<()> {
    let classes = Classes::new(args.code, &parse::planned(args.code, &args.plan), args.cheap_repair)?;
    let tls = match (&args.serving.tls_cert, &args.serving.tls_key) {
        (Some(chain), Some(key)) => Some((read_text(chain, "the TLS certificate")?, read_text(key, "the TLS key")?)),
        (None, None) => None,
        _ => return Err(Error::invalid("a gateway with TLS needs both --tls-cert and --tls-key").into()),
    };
    let scheme = if tls.is_some() { "https" } else { "http" };
    let (access_key, secret_key) = (credential("RESTRIPE_S3_ACCESS_KEY")?, credential("RESTRIPE_S3_SECRET_KEY")?);
    let (security, stop) = (global.security()?.insecure(args.serving.insecure), signals::stop()?);
    let client = Session::with_keys(Dialer::system(security.clone()), &global.coordinator, keyring()?)?;
    let audit = Audit::open(args.audit_log.as_deref())?;
    let (domains, proxies, audit_log) = (args.domain, args.trusted_proxy, audit.0.clone());
    let server = Server::new(
        client,
        Config { classes: classes.clone(), domains, proxies, audit_log, access_key, secret_key, tls },
    )?;
    // Signatures guard this port, so it needs no token.
    let listener =
        restripe_transfer::rpc::listen(&SystemPlatform, &args.listen, &Security::default().insecure(true)).await?;
    let http = Http::bind(args.serving.http.as_deref(), &security).await?;
    let watched = server.clone();
    let http = http.map(|http| http.serve(server.metrics.clone(), move || watched.health(), None));
    let named: Vec<String> = classes.named().map(|(name, code)| format!("{name} is {code}")).collect();
    let line = format!("The S3 gateway is up at {scheme}://{}. {}.", listener.address, named.join(", "));
    announce(global, &line, json!({"address": listener.address, "http": http.as_ref().map(|http| http.0)}))?;
    server.serve(listener, stop).await;
    Ok(())
}
