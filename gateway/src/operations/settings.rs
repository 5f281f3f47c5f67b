//! A bucket's versioning, its object lock and its default encryption.

use restripe_model::{BucketSetting, LockMode, ObjectLock, Period, Versioning};

use crate::{
    encryption::{ALGORITHM, check_algorithm, no_kms},
    errors::{Code, S3Result, s3_error, to_s3, unsupported},
    gateway::Gateway,
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml, malformed},
};

const VERSIONING: Schema = Schema("VersioningConfiguration", &[("Status", 1), ("MfaDelete", 1), ("MFADelete", 1)]);
const OBJECT_LOCK: Schema = Schema("ObjectLockConfiguration", &[("ObjectLockEnabled", 1), ("Rule", 1)]);
const ENCRYPTION: Schema = Schema("ServerSideEncryptionConfiguration", &[("Rule", 1)]);
const STATES: [(Versioning, &str); 2] = [(Versioning::Enabled, "Enabled"), (Versioning::Suspended, "Suspended")];

pub async fn configure(gateway: &Gateway, request: &Request, setting: BucketSetting) -> Answer {
    gateway.client.configure_bucket(&request.bucket, setting).await.map_err(to_s3)?;
    gateway.buckets.forget(&request.bucket);
    Ok(Reply::default())
}

/// An empty answer says that versioning has never been enabled.
pub async fn get_versioning(gateway: &Gateway, request: &Request) -> Answer {
    let versioning = gateway.require_bucket(&request.bucket).await?.versioning;
    let status = STATES.into_iter().find(|(state, _)| *state == versioning).map(|(_, name)| name);
    Ok(Reply::xml(VERSIONING.0, Xml::new().maybe("Status", status)))
}

pub async fn put_versioning(gateway: &Gateway, request: &Request) -> Answer {
    let mut state = None;
    let read = |element: &Element| {
        match (element.name.as_str(), element.value().trim()) {
            ("Status", name) => {
                let known = STATES.into_iter().find(|(_, own)| *own == name);
                state = Some(known.ok_or_else(|| malformed("<Status> is Enabled or Suspended"))?.0);
            }
            (_, "Disabled") => {}
            _ => return Err(unsupported("MFA delete")),
        }
        Ok(())
    };
    gateway.read_xml(request, &VERSIONING, read).await?;
    let state =
        state.ok_or_else(|| s3_error!(IllegalVersioningConfigurationException, "the configuration needs <Status>"))?;
    configure(gateway, request, BucketSetting::Versioning(state)).await
}

pub async fn get_object_lock(gateway: &Gateway, request: &Request) -> Answer {
    let lock = gateway.require_bucket(&request.bucket).await?.object_lock;
    let lock =
        lock.ok_or_else(|| s3_error!(ObjectLockConfigurationNotFoundError, "the bucket does not have object lock"))?;
    let rule = |(mode, period): (LockMode, Period)| {
        let (unit, count) = match period {
            Period::Days(days) => ("Days", days),
            Period::Years(years) => ("Years", years),
        };
        Xml::new().child("DefaultRetention", Xml::new().text("Mode", mode.name()).text(unit, count))
    };
    Ok(Reply::xml(
        OBJECT_LOCK.0,
        Xml::new().text("ObjectLockEnabled", "Enabled").children("Rule", lock.default.map(rule)),
    ))
}

fn parse_default_retention(rule: &Element) -> S3Result<(LockMode, Period)> {
    let default = rule.child("DefaultRetention")?.ok_or_else(|| rule.lacks("DefaultRetention"))?;
    let mode = LockMode::from_name(default.require("Mode")?.trim());
    let mode = mode.ok_or_else(|| malformed("<Mode> is GOVERNANCE or COMPLIANCE"))?;
    // The coordinator refuses a count of none, and names the limits.
    let count = |name: &str| Ok(default.parse::<i64>(name)?.map(|count| count.try_into().unwrap_or(0)));
    match [count("Days"), count("Years")] {
        [Err(error), _] | [_, Err(error)] => Err(error),
        [Ok(Some(days)), Ok(None)] => Ok((mode, Period::Days(days))),
        [Ok(None), Ok(Some(years))] => Ok((mode, Period::Years(years))),
        _ => Err(malformed("a default retention has either Days or Years")),
    }
}

pub async fn put_object_lock(gateway: &Gateway, request: &Request) -> Answer {
    let (mut is_enabled, mut lock) = (false, ObjectLock::default());
    let read = |element: &Element| {
        match element.name.as_str() {
            "Rule" => lock.default = Some(parse_default_retention(element)?),
            _ => is_enabled = element.value().trim() == "Enabled",
        }
        Ok(())
    };
    gateway.read_xml(request, &OBJECT_LOCK, read).await?;
    if !is_enabled {
        return Err(malformed("<ObjectLockEnabled> must be Enabled, since object lock cannot be turned off"));
    }
    configure(gateway, request, BucketSetting::ObjectLock(lock)).await
}

pub async fn get_encryption(gateway: &Gateway, request: &Request) -> Answer {
    if !gateway.require_bucket(&request.bucket).await?.encrypts {
        return Err(s3_error!(ServerSideEncryptionConfigurationNotFoundError, "the bucket has no default encryption"));
    }
    let rule = Xml::new().child("ApplyServerSideEncryptionByDefault", Xml::new().text("SSEAlgorithm", ALGORITHM));
    Ok(Reply::xml(ENCRYPTION.0, Xml::new().child("Rule", rule.text("BucketKeyEnabled", false))))
}

fn check_encryption(rule: &Element) -> S3Result<()> {
    let name = "ApplyServerSideEncryptionByDefault";
    let default = rule.child(name)?.ok_or_else(|| rule.lacks(name))?;
    // It only saves calls to KMS.
    rule.parse::<bool>("BucketKeyEnabled")?;
    let mut blocked = rule.all("BlockedEncryptionTypes").flat_map(|types| types.all("EncryptionType"));
    if blocked.any(|kind| kind.value().trim() != "NONE") {
        return Err(unsupported("blocking SSE-C"));
    } else if default.text("KMSMasterKeyID")?.is_some_and(|id| !id.is_empty()) {
        return Err(no_kms());
    }
    check_algorithm(default.require("SSEAlgorithm")?.trim())
        .map_err(|error| if error.code == Code::InvalidArgument { malformed(error.message) } else { error })
}

pub async fn put_encryption(gateway: &Gateway, request: &Request) -> Answer {
    let mut has_rule = false;
    gateway.read_xml(request, &ENCRYPTION, |rule| check_encryption(rule).map(|()| has_rule = true)).await?;
    if !has_rule {
        return Err(malformed("the configuration needs a <Rule>"));
    }
    gateway.require_bucket(&request.bucket).await?;
    // Without the key, the bucket could take no object from then on.
    gateway.client.admitted_keys().await.map_err(to_s3)?;
    configure(gateway, request, BucketSetting::Encrypts(true)).await
}

pub async fn delete_encryption(gateway: &Gateway, request: &Request) -> Answer {
    configure(gateway, request, BucketSetting::Encrypts(false)).await.map(|_| Reply::no_content())
}
