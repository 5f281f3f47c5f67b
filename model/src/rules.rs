//! Lifecycle rules, which convert and delete objects as they age.

use restripe_codes::Scheme;
use restripe_common::Result;
use restripe_proto::v1;

use crate::{Object, parse_scheme, tags, tags::Tags};

const DAY_MS: u64 = 24 * 3600 * 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transition {
    pub after_seconds: u64,
    pub to: Scheme,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiration {
    AfterSeconds(u64),
    /// In milliseconds since 1970.
    On(u64),
}

/// Which of the objects under a prefix a rule covers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    pub larger_than_bytes: Option<u64>,
    pub smaller_than_bytes: Option<u64>,
    pub tags: Tags,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    /// Of the whole key, bucket included.
    pub prefix: String,
    pub filter: Filter,
    pub disabled: bool,
    pub transitions: Vec<Transition>,
    pub expiration: Option<Expiration>,
    pub abort_uploads_after_seconds: Option<u64>,
}

impl Rule {
    /// Empty if its prefix has no slash.
    pub fn bucket(&self) -> &str {
        self.prefix.split_once('/').map_or("", |(bucket, _)| bucket)
    }

    pub fn covers(&self, object: &Object) -> bool {
        !self.disabled
            && object.key.starts_with(&self.prefix)
            && self.filter.larger_than_bytes.is_none_or(|least| object.size_bytes > least)
            && self.filter.smaller_than_bytes.is_none_or(|most| object.size_bytes < most)
            && tags::has_all(&object.attributes, &self.filter.tags)
    }

    pub fn deletes_objects(&self) -> bool {
        self.expiration.is_some() && !self.disabled
    }

    /// When this rule deletes an object. As in S3, an age in whole days runs on to the next midnight, UTC.
    pub fn expiry_ms(&self, object: &Object) -> Option<u64> {
        match self.expiration.filter(|_| self.covers(object))? {
            Expiration::On(date_ms) => Some(date_ms),
            Expiration::AfterSeconds(seconds) => {
                let age_ms = seconds.checked_mul(1000)?;
                let step_ms = if age_ms.is_multiple_of(DAY_MS) { DAY_MS } else { 1 };
                object.modified_ms.checked_add(age_ms)?.checked_next_multiple_of(step_ms)
            }
        }
    }

    /// When this rule aborts an upload of `key`.
    pub fn abort_ms(&self, key: &str, started_ms: u64) -> Option<u64> {
        let seconds = self.abort_uploads_after_seconds.filter(|_| !self.disabled && key.starts_with(&self.prefix))?;
        started_ms.checked_add(seconds.checked_mul(1000)?)
    }

    fn parse(rule: v1::Rule) -> Result<Self> {
        let v1::Rule { name, prefix, disabled, abort_uploads_after_seconds, .. } = rule;
        let parse =
            |v1::rule::Transition { after_seconds, to }| Ok(Transition { after_seconds, to: parse_scheme(&to)? });
        let transitions = rule.transitions.into_iter().map(parse).collect::<Result<_>>()?;
        let v1::Rule { larger_than_bytes, smaller_than_bytes, .. } = rule;
        let filter = Filter { larger_than_bytes, smaller_than_bytes, tags: tags::parse(rule.tags)? };
        let expiration = rule.expiration.map(|expiration| match expiration {
            v1::rule::Expiration::ExpireAfterSeconds(seconds) => Expiration::AfterSeconds(seconds),
            v1::rule::Expiration::ExpireOnMs(date_ms) => Expiration::On(date_ms),
        });
        Ok(Self { name, prefix, filter, disabled, transitions, expiration, abort_uploads_after_seconds })
    }

    fn message(&self) -> v1::Rule {
        let Self { name, prefix, filter, disabled, transitions, expiration, abort_uploads_after_seconds } =
            self.clone();
        let message = |Transition { after_seconds, to }| v1::rule::Transition { after_seconds, to: to.to_string() };
        v1::Rule {
            name,
            prefix,
            disabled,
            transitions: transitions.into_iter().map(message).collect(),
            abort_uploads_after_seconds,
            larger_than_bytes: filter.larger_than_bytes,
            smaller_than_bytes: filter.smaller_than_bytes,
            tags: filter.tags,
            expiration: expiration.map(|expiration| match expiration {
                Expiration::AfterSeconds(seconds) => v1::rule::Expiration::ExpireAfterSeconds(seconds),
                Expiration::On(date_ms) => v1::rule::Expiration::ExpireOnMs(date_ms),
            }),
        }
    }
}

/// All the rules of one bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSet {
    pub bucket: String,
    pub rules: Vec<Rule>,
    /// An opaque version, as it was read. A write that gives it fails if the rules have changed since.
    pub version: Option<u64>,
}

impl RuleSet {
    pub fn parse(set: v1::RuleSet) -> Result<Self> {
        let rules = set.rules.into_iter().map(Rule::parse).collect::<Result<_>>()?;
        Ok(Self { bucket: set.bucket, rules, version: set.revision })
    }

    pub fn message(&self) -> v1::RuleSet {
        let rules = self.rules.iter().map(Rule::message).collect();
        v1::RuleSet { bucket: self.bucket.clone(), rules, revision: self.version, knows_expiration: true }
    }
}
