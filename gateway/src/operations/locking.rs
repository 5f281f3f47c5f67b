//! The retention and the legal hold of a version.

use restripe_model::{LockMode, Object};

use crate::{
    dates::time,
    errors::{S3Error, S3Result, s3_error, to_s3},
    gateway::Gateway,
    locks::{self, hold_name, parse_hold, require_object_lock},
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml, malformed},
};

const RETENTION: Schema = Schema("Retention", &[("Mode", 1), ("RetainUntilDate", 1)]);
const LEGAL_HOLD: Schema = Schema("LegalHold", &[("Status", 1)]);

async fn find(gateway: &Gateway, request: &Request) -> S3Result<Object> {
    require_object_lock(&gateway.require_bucket(&request.bucket).await?)?;
    gateway.find(request.wanted()?).await
}

fn lacks(what: &str) -> S3Error {
    s3_error!(NoSuchObjectLockConfiguration, "the version has no {what}")
}

pub async fn get_retention(gateway: &Gateway, request: &Request) -> Answer {
    let retention = find(gateway, request).await?.lock.retention.ok_or_else(|| lacks("retention"))?;
    let fields = Xml::new().text("Mode", retention.mode.name()).text("RetainUntilDate", time(retention.until.wall_ms));
    Ok(Reply::xml(RETENTION.0, fields))
}

pub async fn put_retention(gateway: &Gateway, request: &Request) -> Answer {
    let (mut mode, mut date) = (None, None);
    let read = |element: &Element| {
        *(if element.name == "Mode" { &mut mode } else { &mut date }) = Some(element.value().trim().to_owned());
        Ok(())
    };
    gateway.read_xml(request, &RETENTION, read).await?;
    let retention = match (mode.as_deref().map(LockMode::from_name), date) {
        (None, None) => None,
        (Some(Some(mode)), Some(date)) => Some(locks::retention(mode, &date)?),
        _ => return Err(malformed("a retention has a <Mode> of GOVERNANCE or COMPLIANCE, and a <RetainUntilDate>")),
    };
    let (key, which) = (find(gateway, request).await?.key, request.wanted()?.which);
    let locked = gateway.client.set_retention(&key, which, retention, request.bypasses_governance(&request.key)).await;
    Ok(Reply::default().with("x-amz-version-id", Some(locked.map_err(to_s3)?.version.label())))
}

pub async fn get_legal_hold(gateway: &Gateway, request: &Request) -> Answer {
    let is_on = find(gateway, request).await?.lock.legal_hold.ok_or_else(|| lacks("legal hold"))?;
    Ok(Reply::xml(LEGAL_HOLD.0, Xml::new().text("Status", hold_name(is_on))))
}

pub async fn put_legal_hold(gateway: &Gateway, request: &Request) -> Answer {
    let mut is_on = None;
    let read = |status: &Element| {
        is_on = parse_hold(status.value().trim());
        Ok(())
    };
    gateway.read_xml(request, &LEGAL_HOLD, read).await?;
    let is_on = is_on.ok_or_else(|| malformed("a legal hold has a <Status> of ON or OFF"))?;
    let (key, which) = (find(gateway, request).await?.key, request.wanted()?.which);
    let locked = gateway.client.set_legal_hold(&key, which, is_on).await;
    Ok(Reply::default().with("x-amz-version-id", Some(locked.map_err(to_s3)?.version.label())))
}
