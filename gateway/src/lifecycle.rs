//! S3's lifecycle rules as the coordinator's: classes become codes, and days become seconds.

use restripe_model::{self as model, Rule, RuleSet};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use crate::{
    errors::{Answer, answer, to_s3, unsupported},
    gateway::Gateway,
};

const DAY_SECONDS: u64 = 24 * 3600;

fn seconds(days: Option<i32>, least: i32) -> S3Result<u64> {
    let days = days.filter(|&days| days >= least);
    Ok(days.ok_or_else(|| s3_error!(InvalidArgument, "an age must be a number of days, from {least}"))? as u64
        * DAY_SECONDS)
}

fn days(seconds: u64) -> Option<i32> {
    Some(seconds.div_ceil(DAY_SECONDS).try_into().unwrap_or(i32::MAX))
}

impl Gateway {
    fn rule(&self, bucket: &str, index: usize, rule: LifecycleRule) -> S3Result<Rule> {
        if rule.expiration.is_some()
            || rule.noncurrent_version_expiration.is_some()
            || rule.noncurrent_version_transitions.is_some()
        {
            return Err(unsupported("expiration or versions in lifecycle rules"));
        }
        let prefix = match rule.filter.unwrap_or_default() {
            LifecycleRuleFilter {
                prefix,
                and: None,
                tag: None,
                object_size_greater_than: None,
                object_size_less_than: None,
                ..
            } => prefix,
            _ => return Err(unsupported("lifecycle filters other than a prefix")),
        };
        let transition = |transition: Transition| match transition {
            Transition { date: None, days, storage_class: Some(class) } => {
                Ok(model::Transition { after_seconds: seconds(days, 0)?, to: self.classes.code(Some(class.as_str()))? })
            }
            Transition { date: None, .. } => Err(s3_error!(MalformedXML, "a transition needs a storage class")),
            _ => Err(unsupported("transitions on a date")),
        };
        let abort = rule.abort_incomplete_multipart_upload.map(|abort| seconds(abort.days_after_initiation, 1));
        Ok(Rule {
            name: rule.id.filter(|id| !id.is_empty()).unwrap_or_else(|| format!("rule-{}", index + 1)),
            prefix: format!("{bucket}/{}", prefix.or(rule.prefix).unwrap_or_default()),
            disabled: match rule.status.as_str() {
                ExpirationStatus::ENABLED => false,
                ExpirationStatus::DISABLED => true,
                _ => return Err(s3_error!(MalformedXML, "a rule's status is Enabled or Disabled")),
            },
            transitions: rule.transitions.into_iter().flatten().map(transition).collect::<S3Result<_>>()?,
            abort_uploads_after_seconds: abort.transpose()?,
        })
    }

    fn describe_rule(&self, rule: Rule) -> LifecycleRule {
        let transition = |model::Transition { after_seconds, to }| Transition {
            days: days(after_seconds),
            storage_class: Some(self.classes.name(to).map_or(to.to_string(), str::to_owned).into()),
            date: None,
        };
        let prefix = rule.prefix.split_once('/').map(|(_, prefix)| prefix.to_owned());
        let abort = |seconds: u64| AbortIncompleteMultipartUpload { days_after_initiation: days(seconds) };
        let status = if rule.disabled { ExpirationStatus::DISABLED } else { ExpirationStatus::ENABLED };
        LifecycleRule {
            id: Some(rule.name),
            filter: Some(LifecycleRuleFilter { prefix, ..Default::default() }),
            status: ExpirationStatus::from_static(status),
            transitions: Some(rule.transitions.into_iter().map(transition).collect()),
            abort_incomplete_multipart_upload: rule.abort_uploads_after_seconds.map(abort),
            expiration: None,
            noncurrent_version_expiration: None,
            noncurrent_version_transitions: None,
            prefix: None,
        }
    }

    async fn set_rules(&self, bucket: String, rules: Vec<Rule>) -> S3Result<()> {
        self.require_bucket(&bucket).await?;
        self.client.set_rules(&RuleSet { bucket, rules, version: None }).await.map_err(to_s3)
    }
}

pub async fn put_bucket_lifecycle_configuration(
    gateway: &Gateway,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> Answer<PutBucketLifecycleConfigurationOutput> {
    let PutBucketLifecycleConfigurationInput { bucket, lifecycle_configuration, .. } = request.input;
    let rules = lifecycle_configuration.map(|configuration| configuration.rules).filter(|rules| !rules.is_empty());
    let rules = rules.ok_or_else(|| s3_error!(MalformedXML, "a configuration needs at least one rule"))?;
    let rules = rules.into_iter().enumerate().map(|(index, rule)| gateway.rule(&bucket, index, rule));
    gateway.set_rules(bucket.clone(), rules.collect::<S3Result<_>>()?).await?;
    answer(PutBucketLifecycleConfigurationOutput::default())
}

pub async fn get_bucket_lifecycle_configuration(
    gateway: &Gateway,
    request: S3Request<GetBucketLifecycleConfigurationInput>,
) -> Answer<GetBucketLifecycleConfigurationOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    let rules = gateway.client.rules(&request.input.bucket).await.map_err(to_s3)?.rules;
    if rules.is_empty() {
        return Err(s3_error!(NoSuchLifecycleConfiguration, "the bucket has no rules"));
    }
    let rules = Some(rules.into_iter().map(|rule| gateway.describe_rule(rule)).collect());
    answer(GetBucketLifecycleConfigurationOutput { rules, ..Default::default() })
}

pub async fn delete_bucket_lifecycle(
    gateway: &Gateway,
    request: S3Request<DeleteBucketLifecycleInput>,
) -> Answer<DeleteBucketLifecycleOutput> {
    gateway.set_rules(request.input.bucket, Vec::new()).await?;
    answer(DeleteBucketLifecycleOutput {})
}
