//! Every ACL is private: the one owner has full control, and nobody else has anything. Rights come from keys.

use crate::{
    errors::{S3Result, s3_error, unsupported},
    gateway::Gateway,
    headers::{OWNER, owner},
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml},
};

const POLICY: Schema = Schema("AccessControlPolicy", &[("Owner", 1), ("AccessControlList", 1)]);
const GRANTEE: &str = r#"Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser""#;
const FULL_CONTROL: &str = "FULL_CONTROL";

async fn require_target(gateway: &Gateway, request: &Request) -> S3Result<()> {
    if request.key.is_empty() {
        gateway.require_bucket(&request.bucket).await.map(drop)
    } else {
        gateway.find(request.wanted()?).await.map(drop)
    }
}

fn require_private(is_private: bool) -> S3Result<()> {
    is_private.then_some(()).ok_or_else(|| unsupported("ACLs other than private. See `restripe key create`"))
}

fn require_owner(person: &Element) -> S3Result<()> {
    person.text("DisplayName")?;
    // Some clients give a grantee's type as an element.
    person.text("Type")?;
    require_private(person.text("ID")? == Some(OWNER) && person.text("URI")?.or(person.text("EmailAddress")?).is_none())
}

pub async fn get(gateway: &Gateway, request: &Request) -> Answer {
    require_target(gateway, request).await?;
    let grants = Xml::new().child("Grant", Xml::new().child(GRANTEE, owner()).text("Permission", FULL_CONTROL));
    Ok(Reply::xml(POLICY.0, Xml::new().child("Owner", owner()).child("AccessControlList", grants)))
}

/// The guard has already refused every canned ACL and grant header that is not private.
pub async fn put(gateway: &Gateway, request: &Request) -> Answer {
    let mut has_grant = false;
    let check = |element: &Element| {
        if element.name == "Owner" {
            return require_owner(element);
        }
        element.all("Grant").try_for_each(|grant| {
            has_grant = true;
            require_owner(grant.child("Grantee")?.ok_or_else(|| grant.lacks("Grantee"))?)?;
            require_private(grant.require("Permission")? == FULL_CONTROL)
        })
    };
    if gateway.read_xml_if_any(request, &POLICY, check).await? {
        require_private(has_grant)?;
    } else if !request.head.headers.contains_key("x-amz-acl") {
        return Err(s3_error!(MissingSecurityHeader, "the request needs x-amz-acl, or a policy in its body"));
    }
    require_target(gateway, request).await.map(|()| Reply::default())
}
