//! What every operation has at hand, and the steps that several of them share.

use std::sync::Arc;

use restripe_client::internal::{Session, Staged};
use restripe_common::{Error, ErrorKind, Reason, audit::AuditLog, metrics::Metrics};
use restripe_model::{Bucket, Commit, Object, Precondition, Rule, RuleSet, VersionId, Versioning, Which, limits};

use crate::{
    access::Rules,
    classes::Classes,
    conditions::Conditions,
    dates,
    dates::http_date,
    encryption,
    errors::{Code, S3Error, S3Result, meaning, s3_error, to_s3},
    keys::Keys,
    recent::Recent,
    reply::Reply,
    request::{Head, Request},
};

/// How often a write looks at its key again, because another write has come between.
pub const MAX_ATTEMPTS: usize = 32;

pub struct Gateway {
    pub client: Session,
    pub classes: Classes,
    pub keys: Keys,
    /// By bucket. They serve only to tell clients when things expire.
    pub lifecycles: Recent<RuleSet>,
    /// They decide who may do what, and name versions in answers. What a write does is for the coordinator to say.
    pub buckets: Recent<Rules>,
    pub audit_log: Option<Arc<AuditLog>>,
    pub metrics: Arc<Metrics>,
}

pub fn full_key(bucket: &str, key: &str) -> S3Result<String> {
    let key = format!("{bucket}/{key}");
    limits::check_key(&key).map_err(meaning(ErrorKind::Invalid, Code::KeyTooLongError))?;
    Ok(key)
}

pub fn contended() -> S3Error {
    s3_error!(ConditionalRequestConflict, "other writes to the key keep coming between. Try again")
}

/// None after a conflict, which calls for another attempt.
pub fn unless_overtaken<T>(outcome: Result<T, Error>) -> S3Result<Option<T>> {
    match outcome {
        Err(error) if error.reason() == Some(Reason::NoSuchBucket) => Err(to_s3(error)),
        Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::NotFound) => Ok(None),
        outcome => outcome.map(Some).map_err(to_s3),
    }
}

impl Gateway {
    pub async fn require_bucket(&self, name: &str) -> S3Result<Bucket> {
        self.client.bucket(name).await.map_err(to_s3)
    }

    /// Fails if they cannot be learnt, so that nothing is allowed by rules that may have changed.
    pub async fn rules_of(&self, bucket: &str) -> S3Result<Arc<Rules>> {
        let fetch = async {
            Ok(Rules::of(if bucket.is_empty() {
                Bucket::default()
            } else {
                self.client.bucket_settings(bucket).await?
            }))
        };
        self.buckets.get(bucket, fetch).await.map_err(to_s3)
    }

    pub async fn lookup(&self, key: &str, which: Which) -> S3Result<Option<Object>> {
        match self.client.find_version(key, which).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some).map_err(to_s3),
        }
    }

    /// Checks a write's conditions, and gives what its key must still hold when it commits.
    pub async fn precondition(&self, key: &str, conditions: &Conditions) -> S3Result<Precondition> {
        if conditions.is_empty() {
            return Ok(Precondition::Anything);
        }
        conditions.require(self.lookup(key, Which::Current).await?.as_ref())
    }

    /// Commits a put or a copy, if its conditions hold at that moment.
    pub async fn commit(
        &self,
        key: &str,
        conditions: &Conditions,
        mut staged: Staged,
        mut commit: Commit,
    ) -> S3Result<Object> {
        if conditions.is_empty() {
            return staged.commit(commit).await.map_err(to_s3);
        }
        for _ in 0..MAX_ATTEMPTS {
            if let Some(object) = unless_overtaken(staged.try_commit(commit.clone()).await)? {
                return Ok(object);
            }
            commit.precondition = self.precondition(key, conditions).await?;
        }
        Err(contended())
    }

    /// The earliest of the dates that the rules for `key` give, with that rule's name as a header has it.
    pub async fn earliest(&self, key: &str, date_ms: impl Fn(&Rule) -> Option<u64>) -> Option<(u64, String)> {
        let mut dates = Vec::new();
        // A rule whose prefix has no slash belongs to no one bucket.
        for bucket in [key.split_once('/')?.0, ""] {
            let set = self.lifecycles.get(bucket, self.client.rules(bucket)).await.ok()?;
            dates.extend(set.rules.iter().filter_map(|rule| Some((date_ms(rule)?, rule.name.clone()))));
        }
        dates.into_iter().min().map(|(date_ms, name)| (date_ms, urlencoding::encode(&name).into_owned()))
    }

    /// Chooses the id of the version that long work will make, so that an early answer can name it.
    pub async fn foresee_version(&self, request: &Request, bucket: &Bucket) -> S3Result<VersionId> {
        if bucket.versioning != Versioning::Enabled {
            return Ok(VersionId::default());
        }
        let latest = self.lookup(&full_key(&bucket.name, &request.key)?, Which::Latest).await?;
        let id = latest.map(|own| own.version.id).unwrap_or_default().next(dates::now_ms() as u64, rand::random());
        request.foresee("x-amz-version-id", Some(id));
        Ok(id)
    }

    /// Adds what the answer to any write says of the object that it has made.
    pub async fn stored(&self, reply: Reply, head: &Head, object: &Object) -> Reply {
        reply
            .with("x-amz-version-id", (!object.version.is_null()).then(|| object.version.label()))
            .with("x-amz-expiration", self.expiration(object).await)
            .with_all(encryption::headers(head, object.encryption.as_deref()))
    }

    /// The value of `x-amz-expiration`.
    pub async fn expiration(&self, object: &Object) -> Option<String> {
        let (date_ms, name) =
            self.earliest(&object.key, |rule| rule.expiry_ms(object).filter(|_| object.version.is_latest())).await?;
        Some(format!("expiry-date=\"{}\", rule-id=\"{name}\"", http_date(date_ms)))
    }
}
