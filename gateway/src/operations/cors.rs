//! A bucket's CORS rules. `front/cors.rs` applies them.

use hyper::header::HeaderName;
use restripe_model::BucketSetting;
use restripe_proto::v1::{Cors, cors::Rule};

use super::settings::configure;
use crate::{
    errors::{S3Result, s3_error},
    gateway::Gateway,
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml, malformed},
};

const CONFIGURATION: Schema = Schema("CORSConfiguration", &[("CORSRule", 100)]);
const METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];

fn parse(rule: &Element) -> S3Result<Rule> {
    let all = |name: &str, is_right: fn(&str) -> bool, expected: &str| {
        let parse = |element: &Element| match element.value().trim() {
            text if is_right(text) => Ok(text.to_owned()),
            text => Err(s3_error!(InvalidRequest, "the {name} {text:?} is not {expected}")),
        };
        rule.all(name).map(parse).collect::<S3Result<Vec<String>>>()
    };
    let is_pattern = |text: &str| {
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) && text.matches('*').count() < 2
    };
    let parsed = Rule {
        id: rule.text("ID")?.map(str::to_owned),
        origins: all("AllowedOrigin", is_pattern, "an origin, with at most one *")?,
        methods: all("AllowedMethod", |text| METHODS.contains(&text), "GET, PUT, POST, DELETE or HEAD")?,
        headers: all("AllowedHeader", is_pattern, "a header's name, with at most one *")?,
        exposed_headers: all("ExposeHeader", |text| HeaderName::try_from(text).is_ok(), "a header's name")?,
        max_age_seconds: rule.parse("MaxAgeSeconds")?,
    };
    match parsed.origins.is_empty() || parsed.methods.is_empty() {
        true => Err(malformed("a <CORSRule> needs an <AllowedOrigin> and an <AllowedMethod>")),
        false => Ok(parsed),
    }
}

fn describe(rule: &Rule) -> Xml {
    let lists = [
        ("AllowedHeader", &rule.headers),
        ("AllowedMethod", &rule.methods),
        ("AllowedOrigin", &rule.origins),
        ("ExposeHeader", &rule.exposed_headers),
    ];
    let items = lists.into_iter().flat_map(|(name, all)| all.iter().map(move |own| (name, own)));
    items
        .fold(Xml::new().maybe("ID", rule.id.as_ref()), |xml, (name, own)| xml.text(name, own))
        .maybe("MaxAgeSeconds", rule.max_age_seconds)
}

pub async fn get(gateway: &Gateway, request: &Request) -> Answer {
    let access = gateway.require_bucket(&request.bucket).await?.access;
    let cors =
        access.cors.as_ref().ok_or_else(|| s3_error!(NoSuchCORSConfiguration, "the bucket has no CORS rules"))?;
    Ok(Reply::xml(CONFIGURATION.0, Xml::new().children("CORSRule", cors.rules.iter().map(describe))))
}

pub async fn put(gateway: &Gateway, request: &Request) -> Answer {
    let mut rules = Vec::new();
    gateway.read_xml(request, &CONFIGURATION, |rule| parse(rule).map(|rule| rules.push(rule))).await?;
    if rules.is_empty() {
        return Err(malformed("the configuration needs a <CORSRule>"));
    }
    configure(gateway, request, BucketSetting::Cors(Cors { rules })).await
}

pub async fn delete(gateway: &Gateway, request: &Request) -> Answer {
    configure(gateway, request, BucketSetting::Cors(Cors::default())).await.map(|_| Reply::no_content())
}
