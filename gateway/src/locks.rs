//! An object's lock, as headers and XML have it.

use hyper::HeaderMap;
use restripe_model::{Bucket, Lock, LockMode, Retention};

use crate::{
    authorize::{LEGAL_HOLD, LOCK_MODE as MODE, LOCK_UNTIL as UNTIL},
    dates,
    errors::{S3Result, s3_error},
    gateway::Gateway,
    reply::Reply,
    request::Request,
};

pub fn hold_name(is_on: bool) -> &'static str {
    if is_on { "ON" } else { "OFF" }
}

pub fn parse_hold(name: &str) -> Option<bool> {
    [true, false].into_iter().find(|&is_on| hold_name(is_on) == name)
}

pub fn retention(mode: LockMode, date: &str) -> S3Result<Retention> {
    match dates::parse_time(date) {
        None => {
            Err(s3_error!(InvalidArgument, "the retain-until date must be in ISO 8601, such as 2030-01-01T00:00:00Z"))
        }
        Some(until_ms) if until_ms <= dates::now_ms() => {
            Err(s3_error!(InvalidArgument, "the retain-until date must be in the future"))
        }
        Some(until_ms) => Ok(Retention::new(mode, until_ms as u64)),
    }
}

pub fn require_object_lock(bucket: &Bucket) -> S3Result<()> {
    bucket.require_object_lock().map(drop).map_err(|error| s3_error!(InvalidRequest, "{error}"))
}

pub fn headers(lock: &Lock) -> HeaderMap {
    Reply::default()
        .with(MODE, lock.retention.map(|own| own.mode.name()))
        .with(UNTIL, lock.retention.map(|own| dates::time(own.until.wall_ms)))
        .with(LEGAL_HOLD, lock.legal_hold.map(hold_name))
        .headers
}

impl Gateway {
    /// The lock that a write asks for.
    pub async fn lock_in(&self, Request { head, bucket, .. }: &Request) -> S3Result<Lock> {
        // A value that is no text is a wrong one, and must not pass for none.
        let given =
            [MODE, UNTIL, LEGAL_HOLD].map(|name| head.headers.get(name).map(|own| own.to_str().unwrap_or_default()));
        if given == [None; 3] {
            return Ok(Lock::default());
        }
        require_object_lock(&self.require_bucket(bucket).await?)?;
        let retention = match given {
            [None, None, _] => None,
            [Some(mode), Some(date), _] => {
                let wrong = || s3_error!(InvalidArgument, "{MODE} is GOVERNANCE or COMPLIANCE");
                Some(retention(LockMode::from_name(mode).ok_or_else(wrong)?, date)?)
            }
            _ => return Err(s3_error!(InvalidArgument, "{MODE} and {UNTIL} must be given together")),
        };
        let hold = |name| parse_hold(name).ok_or_else(|| s3_error!(InvalidArgument, "{LEGAL_HOLD} is ON or OFF"));
        Ok(Lock { retention, legal_hold: given[2].map(hold).transpose()? })
    }
}
