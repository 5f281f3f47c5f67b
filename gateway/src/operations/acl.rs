//! Every ACL is private: the one owner has full control, and nobody else has anything. Rights come from keys.

use s3s::{S3Result, dto::*, s3_error};

use crate::{
    errors::{Answer, answer, unsupported},
    gateway::Gateway,
    headers::{OWNER, owner},
    request::{Head, Request},
};

fn private() -> Option<Vec<Grant>> {
    let Owner { id, display_name } = owner();
    let type_ = Type::from_static(Type::CANONICAL_USER);
    let grantee = Some(Grantee { id, display_name, type_, email_address: None, uri: None });
    Some(vec![Grant { grantee, permission: Some(Permission::from_static(Permission::FULL_CONTROL)) }])
}

/// The guard has already refused every canned ACL and grant header that is not private.
fn check_is_private(head: &Head, policy: Option<&AccessControlPolicy>) -> S3Result<()> {
    let is_owner = |id: &Option<String>| id.as_deref() == Some(OWNER);
    let is_private = |Grant { grantee, permission }: &Grant| {
        grantee
            .as_ref()
            .is_some_and(|grantee| is_owner(&grantee.id) && grantee.uri.is_none() && grantee.email_address.is_none())
            && permission.as_ref().is_some_and(|permission| permission.as_str() == Permission::FULL_CONTROL)
    };
    match policy {
        None if head.headers.contains_key("x-amz-acl") => Ok(()),
        None => Err(s3_error!(MissingSecurityHeader, "the request needs x-amz-acl, or a policy in its body")),
        Some(AccessControlPolicy { grants: Some(grants), owner })
            if !grants.is_empty() && grants.iter().all(is_private) && owner.iter().all(|owner| is_owner(&owner.id)) =>
        {
            Ok(())
        }
        Some(_) => Err(unsupported("ACLs other than private. See `restripe key create`")),
    }
}

pub async fn get_bucket_acl(gateway: &Gateway, request: Request<GetBucketAclInput>) -> Answer<GetBucketAclOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    answer(GetBucketAclOutput { grants: private(), owner: Some(owner()) })
}

pub async fn put_bucket_acl(gateway: &Gateway, request: Request<PutBucketAclInput>) -> Answer<PutBucketAclOutput> {
    check_is_private(request.head(), request.input.access_control_policy.as_ref())?;
    gateway.require_bucket(&request.input.bucket).await?;
    answer(PutBucketAclOutput {})
}

pub async fn get_object_acl(gateway: &Gateway, request: Request<GetObjectAclInput>) -> Answer<GetObjectAclOutput> {
    gateway.find(&request.input.bucket, &request.input.key).await?;
    answer(GetObjectAclOutput { grants: private(), owner: Some(owner()), request_charged: None })
}

pub async fn put_object_acl(gateway: &Gateway, request: Request<PutObjectAclInput>) -> Answer<PutObjectAclOutput> {
    check_is_private(request.head(), request.input.access_control_policy.as_ref())?;
    gateway.find(&request.input.bucket, &request.input.key).await?;
    answer(PutObjectAclOutput::default())
}
