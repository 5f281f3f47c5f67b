use anyhow::Result;
use restripe_client::{Error, internal::Session};
use restripe_common::SystemPlatform;
use restripe_gateway::{Classes, Config, Server};
use restripe_transfer::rpc::{Dialer, Security};
use serde_json::json;

use super::{announce, audit::Audit};
use crate::{
    args::{Global, security::keyring, services},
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
    let (security, stop) = (args.serving.gateway_security(global)?, signals::stop()?);
    let scheme = if security.serves_with_tls() { "https" } else { "http" };
    let (access_key, secret_key) = (credential("RESTRIPE_S3_ACCESS_KEY")?, credential("RESTRIPE_S3_SECRET_KEY")?);
    let client = Session::with_keys(Dialer::system(security.clone()), &global.coordinator, keyring()?)?;
    let audit = Audit::open(args.audit_log.as_deref())?;
    let (domains, proxies, audit_log) = (args.domain, args.trusted_proxy, audit.0.clone());
    let server = Server::new(
        client,
        Config {
            classes: classes.clone(),
            domains,
            proxies,
            audit_log,
            access_key,
            secret_key,
            security: security.clone(),
            grace: args.grace,
        },
    );
    // Signatures guard this port, so it needs no token.
    let listener =
        restripe_transfer::rpc::listen(&SystemPlatform, &args.listen, &Security::default().insecure(true)).await?;
    let http = Http::bind(&args.serving, &security).await?;
    let watched = server.clone();
    let http = http.map(|http| http.serve(server.metrics.clone(), move || watched.health(), None));
    let named: Vec<String> = classes.named().map(|(name, code)| format!("{name} is {code}")).collect();
    let line = format!("The S3 gateway is up at {scheme}://{}. {}.", listener.address, named.join(", "));
    announce(global, &line, json!({"address": listener.address, "http": http.as_ref().map(|http| http.0)}))?;
    server.serve(listener, stop).await;
    Ok(())
}
