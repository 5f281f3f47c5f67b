//! S3's lifecycle rules as the coordinator's: classes become codes, and days become seconds.

use restripe_model::{self as model, Expiration, Filter, Rule, RuleSet};
use s3s::{S3Error, S3ErrorCode, S3Result, dto::*, s3_error};

use super::tagging;
use crate::{
    dates,
    errors::{Answer, answer, to_s3, unsupported},
    gateway::Gateway,
    request::Request,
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

fn malformed(message: &'static str) -> S3Error {
    S3Error::with_message(S3ErrorCode::MalformedXML, message)
}

/// The prefix, and the rest of a filter.
fn parse_filter(filter: LifecycleRuleFilter) -> S3Result<(Option<String>, Filter)> {
    let LifecycleRuleFilter { and, object_size_greater_than, object_size_less_than, prefix, tag, .. } = filter;
    let given = [
        and.is_some(),
        object_size_greater_than.is_some(),
        object_size_less_than.is_some(),
        prefix.is_some(),
        tag.is_some(),
    ];
    if given.into_iter().filter(|&is_given| is_given).count() > 1 {
        return Err(malformed("a filter with several conditions needs And around them"));
    }
    let tags = tag.map(|tag| vec![tag]);
    let all = and.unwrap_or(LifecycleRuleAndOperator { object_size_greater_than, object_size_less_than, prefix, tags });
    let size = |size: Option<i64>| {
        size.map(u64::try_from).transpose().map_err(|_| s3_error!(InvalidArgument, "a size cannot be negative"))
    };
    let filter = Filter {
        larger_than_bytes: size(all.object_size_greater_than)?,
        smaller_than_bytes: size(all.object_size_less_than)?,
        tags: tagging::from_xml(all.tags.unwrap_or_default())?,
    };
    Ok((all.prefix, filter))
}

fn describe_filter(
    prefix: String,
    Filter { larger_than_bytes, smaller_than_bytes, tags }: Filter,
) -> LifecycleRuleFilter {
    let [object_size_greater_than, object_size_less_than] =
        [larger_than_bytes, smaller_than_bytes].map(|size| size.map(|size| size.try_into().unwrap_or(i64::MAX)));
    let others = larger_than_bytes.iter().chain(&smaller_than_bytes).count() + tags.len();
    let (prefix, mut tags) = (Some(prefix).filter(|prefix| others == 0 || !prefix.is_empty()), tagging::to_xml(tags));
    if others + usize::from(prefix.is_some()) == 1 {
        return LifecycleRuleFilter {
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tag: tags.pop(),
            and: None,
        };
    }
    let and = LifecycleRuleAndOperator { object_size_greater_than, object_size_less_than, prefix, tags: Some(tags) };
    LifecycleRuleFilter { and: Some(and), ..Default::default() }
}

fn parse_expiration(expiration: LifecycleExpiration) -> S3Result<Expiration> {
    match expiration {
        LifecycleExpiration { expired_object_delete_marker: Some(true), .. } => Err(unsupported("delete markers")),
        LifecycleExpiration { date: None, days: days @ Some(_), .. } => Ok(Expiration::AfterSeconds(seconds(days, 1)?)),
        LifecycleExpiration { date: Some(date), days: None, .. } => {
            let date_ms = dates::to_ms(&date).and_then(|ms| u64::try_from(ms).ok());
            let midnight = date_ms.filter(|ms| ms.is_multiple_of(1000 * DAY_SECONDS)).map(Expiration::On);
            midnight.ok_or_else(|| s3_error!(InvalidArgument, "an expiration's date must be a midnight, UTC"))
        }
        _ => Err(malformed("an expiration has either Days or a Date")),
    }
}

fn describe_expiration(expiration: Expiration) -> LifecycleExpiration {
    match expiration {
        Expiration::AfterSeconds(seconds) => LifecycleExpiration { days: days(seconds), ..Default::default() },
        Expiration::On(date_ms) => LifecycleExpiration { date: Some(dates::time(date_ms)), ..Default::default() },
    }
}

impl Gateway {
    fn rule(&self, bucket: &str, index: usize, rule: LifecycleRule) -> S3Result<Rule> {
        if rule.noncurrent_version_expiration.is_some() || rule.noncurrent_version_transitions.is_some() {
            return Err(unsupported("versions in lifecycle rules"));
        }
        if rule.filter.is_some() && rule.prefix.is_some() {
            return Err(malformed("a rule has either a Filter or a Prefix"));
        }
        let (prefix, filter) = parse_filter(rule.filter.unwrap_or_default())?;
        if rule.abort_incomplete_multipart_upload.is_some() && filter != Filter::default() {
            return Err(s3_error!(InvalidRequest, "a rule that aborts uploads cannot choose by size or tag"));
        }
        let transition = |transition: Transition| match transition {
            Transition { date: None, days, storage_class: Some(class) } => {
                Ok(model::Transition { after_seconds: seconds(days, 0)?, to: self.classes.code(Some(class.as_str()))? })
            }
            Transition { date: None, .. } => Err(malformed("a transition needs a storage class")),
            _ => Err(unsupported("transitions on a date")),
        };
        let abort = rule.abort_incomplete_multipart_upload.map(|abort| seconds(abort.days_after_initiation, 1));
        Ok(Rule {
            name: rule.id.filter(|id| !id.is_empty()).unwrap_or_else(|| format!("rule-{}", index + 1)),
            prefix: format!("{bucket}/{}", prefix.or(rule.prefix).unwrap_or_default()),
            filter,
            expiration: rule.expiration.map(parse_expiration).transpose()?,
            disabled: match rule.status.as_str() {
                ExpirationStatus::ENABLED => false,
                ExpirationStatus::DISABLED => true,
                _ => return Err(malformed("a rule's status is Enabled or Disabled")),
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
        let prefix = rule.prefix.split_once('/').map_or("", |(_, prefix)| prefix).to_owned();
        let abort = |seconds: u64| AbortIncompleteMultipartUpload { days_after_initiation: days(seconds) };
        let status = if rule.disabled { ExpirationStatus::DISABLED } else { ExpirationStatus::ENABLED };
        LifecycleRule {
            id: Some(rule.name),
            filter: Some(describe_filter(prefix, rule.filter)),
            status: ExpirationStatus::from_static(status),
            transitions: Some(rule.transitions.into_iter().map(transition).collect()),
            abort_incomplete_multipart_upload: rule.abort_uploads_after_seconds.map(abort),
            expiration: rule.expiration.map(describe_expiration),
            noncurrent_version_expiration: None,
            noncurrent_version_transitions: None,
            prefix: None,
        }
    }

    async fn set_rules(&self, bucket: String, rules: Vec<Rule>) -> S3Result<()> {
        self.require_bucket(&bucket).await?;
        let set = RuleSet { bucket, rules, version: None };
        self.client.set_rules(&set).await.map(|()| self.rules.forget(&set.bucket)).map_err(to_s3)
    }
}

pub async fn put_bucket_lifecycle_configuration(
    gateway: &Gateway,
    request: Request<PutBucketLifecycleConfigurationInput>,
) -> Answer<PutBucketLifecycleConfigurationOutput> {
    let PutBucketLifecycleConfigurationInput { bucket, lifecycle_configuration, .. } = request.input;
    let rules = lifecycle_configuration.map(|configuration| configuration.rules).filter(|rules| !rules.is_empty());
    let rules = rules.ok_or_else(|| malformed("a configuration needs at least one rule"))?;
    let rules = rules.into_iter().enumerate().map(|(index, rule)| gateway.rule(&bucket, index, rule));
    gateway.set_rules(bucket.clone(), rules.collect::<S3Result<_>>()?).await?;
    answer(PutBucketLifecycleConfigurationOutput::default())
}

pub async fn get_bucket_lifecycle_configuration(
    gateway: &Gateway,
    request: Request<GetBucketLifecycleConfigurationInput>,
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
    request: Request<DeleteBucketLifecycleInput>,
) -> Answer<DeleteBucketLifecycleOutput> {
    gateway.set_rules(request.input.bucket, Vec::new()).await?;
    answer(DeleteBucketLifecycleOutput {})
}
