//! A bucket's policy, and its public access block.

use std::collections::BTreeSet;

use restripe_model::{BucketSetting, limits};
use restripe_proto::v1::PublicAccessBlock;

use super::settings::configure;
use crate::{
    access::{Action, Policy, Rules},
    errors::{S3Result, s3_error, to_s3},
    gateway::Gateway,
    keys::Caller,
    reply::{Answer, Content, Reply},
    request::Request,
    xml::{Element, Schema, Xml, malformed},
};

const BLOCK: Schema = Schema(
    "PublicAccessBlockConfiguration",
    &[("BlockPublicAcls", 1), ("IgnorePublicAcls", 1), ("BlockPublicPolicy", 1), ("RestrictPublicBuckets", 1)],
);

/// In the order of [`BLOCK`].
fn flags(block: &mut PublicAccessBlock) -> [&mut bool; 4] {
    [&mut block.blocks_acls, &mut block.ignores_acls, &mut block.blocks_policies, &mut block.restricts_policies]
}

async fn with_policy(gateway: &Gateway, request: &Request) -> S3Result<Rules> {
    let bucket = Some(gateway.require_bucket(&request.bucket).await?).filter(|own| !own.access.policy.is_empty());
    bucket.map(Rules::of).ok_or_else(|| s3_error!(NoSuchBucketPolicy, "the bucket has no policy"))
}

pub async fn get(gateway: &Gateway, request: &Request) -> Answer {
    let text = with_policy(gateway, request).await?.bucket.access.policy.clone();
    Ok(Reply { content: Content::Json(text), ..Reply::default() })
}

pub async fn get_status(gateway: &Gateway, request: &Request) -> Answer {
    Ok(Reply::xml(
        "PolicyStatus",
        Xml::new().text("IsPublic", with_policy(gateway, request).await?.has_public_policy()),
    ))
}

/// A Deny with a misspelt name would deny nothing.
async fn check_keys_exist(gateway: &Gateway, policy: &Policy) -> S3Result<()> {
    let mut unknown = BTreeSet::from_iter(policy.named_keys());
    if !unknown.is_empty() {
        let keys = gateway.client.access_keys().await.map_err(to_s3)?;
        keys.iter().flat_map(|key| [&key.name, &key.id]).for_each(|name| _ = unknown.remove(name.as_str()));
    }
    unknown
        .first()
        .map_or(Ok(()), |name| Err(s3_error!(MalformedPolicy, "Invalid principal in policy: there is no key {name:?}")))
}

pub async fn put(gateway: &Gateway, request: &Request) -> Answer {
    let body = gateway.read_document(request).await?;
    let parse = || {
        limits::at_most("the policy's size in bytes", body.len(), limits::MAX_POLICY_BYTES)
            .map_err(|error| error.to_string())?;
        let text = str::from_utf8(&body).map_err(|_| "the policy is not UTF-8")?.trim_start_matches('\u{feff}');
        Policy::parse(text, &request.bucket).map(|policy| (text.to_owned(), policy))
    };
    let (text, policy) = parse().map_err(|problem: String| s3_error!(MalformedPolicy, "{problem}"))?;
    let block = gateway.require_bucket(&request.bucket).await?.access.block.unwrap_or_default();
    if block.blocks_policies && policy.is_public() {
        return Err(s3_error!(
            AccessDenied,
            "the policy is public, and the bucket's public access block has BlockPublicPolicy"
        ));
    } else if policy.mentions_allowing(Action::BypassGovernanceRetention)
        && !matches!(request.caller(), Caller::Owner { .. })
    {
        return Err(s3_error!(AccessDenied, "only the gateway's own key may allow s3:BypassGovernanceRetention"));
    }
    check_keys_exist(gateway, &policy).await?;
    configure(gateway, request, BucketSetting::Policy(text)).await.map(|_| Reply::no_content())
}

pub async fn delete(gateway: &Gateway, request: &Request) -> Answer {
    configure(gateway, request, BucketSetting::Policy(String::new())).await.map(|_| Reply::no_content())
}

pub async fn get_block(gateway: &Gateway, request: &Request) -> Answer {
    let block = gateway.require_bucket(&request.bucket).await?.access.block;
    let mut block = block
        .ok_or_else(|| s3_error!(NoSuchPublicAccessBlockConfiguration, "the bucket has no public access block"))?;
    let fields =
        BLOCK.1.iter().zip(flags(&mut block)).fold(Xml::new(), |xml, ((name, _), is_on)| xml.text(name, is_on));
    Ok(Reply::xml(BLOCK.0, fields))
}

pub async fn put_block(gateway: &Gateway, request: &Request) -> Answer {
    let mut block = PublicAccessBlock::default();
    let read = |element: &Element| {
        let is_on = element.value().trim().to_ascii_lowercase().parse();
        let is_on = is_on.map_err(|_| malformed(format!("<{}> is true or false", element.name)))?;
        BLOCK
            .1
            .iter()
            .zip(flags(&mut block))
            .filter(|((name, _), _)| *name == element.name)
            .for_each(|(_, own)| *own = is_on);
        Ok(())
    };
    gateway.read_xml(request, &BLOCK, read).await?;
    configure(gateway, request, BucketSetting::Block(Some(block))).await
}

pub async fn delete_block(gateway: &Gateway, request: &Request) -> Answer {
    configure(gateway, request, BucketSetting::Block(None)).await.map(|_| Reply::no_content())
}
