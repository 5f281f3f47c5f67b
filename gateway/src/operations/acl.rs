//! ACLs. The one owner has full control of everything, and all that another can have is the right to read an object.

use hyper::{
    HeaderMap,
    header::{HeaderName, HeaderValue},
};
use restripe_model::Object;

use super::{amend::Amendment, guard::no_such_acl};
use crate::{
    access::{ACL_HEADER, Ask, PUBLIC_READ, is_public},
    errors::{S3Result, s3_error},
    gateway::Gateway,
    headers::{OWNER, owner},
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml},
};

const POLICY: Schema = Schema("AccessControlPolicy", &[("Owner", 1), ("AccessControlList", 1)]);
const FULL_CONTROL: &str = "FULL_CONTROL";
const READ: &str = "READ";
const ALL_USERS: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

fn grant(kind: &str, grantee: Xml, permission: &str) -> Xml {
    let tag = format!(r#"Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{kind}""#);
    Xml::new().child(&tag, grantee).text("Permission", permission)
}

/// Whether it is everyone, and not the owner. Fails for any other.
fn is_everyone(person: &Element) -> S3Result<bool> {
    person.text("DisplayName")?;
    // Some clients give a grantee's type as an element.
    person.text("Type")?;
    match (person.text("ID")?, person.text("URI")?, person.text("EmailAddress")?) {
        (Some(OWNER), None, None) => Ok(false),
        (None, Some(ALL_USERS), None) => Ok(true),
        _ => Err(no_such_acl()),
    }
}

pub async fn get(gateway: &Gateway, request: &Request) -> Answer {
    let is_shown_public = match request.key.is_empty() {
        true => gateway.require_bucket(&request.bucket).await.map(|_| false)?,
        false => is_public(&gateway.find(request.wanted()?).await?.attributes) && !request.rules().block().ignores_acls,
    };
    let public = is_shown_public.then(|| grant("Group", Xml::new().text("URI", ALL_USERS), READ));
    let grants = Xml::new().child("Grant", grant("CanonicalUser", owner(), FULL_CONTROL)).children("Grant", public);
    Ok(Reply::xml(POLICY.0, Xml::new().child("Owner", owner()).child("AccessControlList", grants)))
}

/// Whether a request's ACL is public-read, and not private. The guard has refused every other that a header can ask for.
async fn asked_for(gateway: &Gateway, request: &Request) -> S3Result<bool> {
    let (mut has_owner, mut has_everyone) = (false, false);
    let read = |element: &Element| {
        if element.name == "Owner" {
            return if is_everyone(element)? { Err(no_such_acl()) } else { Ok(()) };
        }
        element.all("Grant").try_for_each(|grant| {
            let grantee = grant.child("Grantee")?.ok_or_else(|| grant.lacks("Grantee"))?;
            match (is_everyone(grantee)?, grant.require("Permission")?) {
                (false, FULL_CONTROL) => has_owner = true,
                (true, READ) if !request.key.is_empty() => has_everyone = true,
                _ => return Err(no_such_acl()),
            }
            Ok(())
        })
    };
    match (gateway.read_xml_if_any(request, &POLICY, read).await?, request.head.headers.contains_key(ACL_HEADER)) {
        (false, false) => Err(s3_error!(MissingSecurityHeader, "the request needs x-amz-acl, or a policy in its body")),
        (false, true) => Ok(request.asks_for_public()),
        (true, _) if !has_owner => Err(no_such_acl()),
        (true, true) if has_everyone != request.asks_for_public() => {
            Err(s3_error!(InvalidRequest, "x-amz-acl and the body give different ACLs"))
        }
        (true, _) => Ok(has_everyone),
    }
}

pub async fn put_on_bucket(gateway: &Gateway, request: &Request) -> Answer {
    asked_for(gateway, request).await?;
    gateway.require_bucket(&request.bucket).await.map(|_| Reply::default())
}

pub async fn put_on_object(gateway: &Gateway, request: &Request) -> Answer {
    let is_public = asked_for(gateway, request).await?;
    // A policy that forbids the header forbids the same ACL in a body.
    let check = |object: &Object| {
        let headers =
            HeaderMap::from_iter([(HeaderName::from_static(ACL_HEADER), HeaderValue::from_static(PUBLIC_READ))]);
        let ask = Ask { headers: Some(&headers), object: Some(&object.attributes), ..request.ask() };
        if is_public { request.require(&ask).and(request.check_may_publish()) } else { Ok(()) }
    };
    gateway
        .amend_wanted(request, &Amendment { is_public: Some(is_public), ..Default::default() }, check, Reply::default())
        .await
}
