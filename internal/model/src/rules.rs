//! Lifecycle rules, which convert and delete objects as they age.

use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{Object, limits, parse_scheme, tags, tags::Tags};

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
    /// How an S3 client wrote it, or empty. It has no say in what the rule does.
    pub xml: String,
}

impl Rule {
    /// Empty if its prefix has no slash.
    pub fn bucket(&self) -> &str {
        self.prefix.split_once('/').map_or("", |(bucket, _)| bucket)
    }

    /// Whether it may cover keys in a bucket. One whose prefix has no slash reaches all whose names start with that.
    pub fn reaches(&self, bucket: &str) -> bool {
        if self.prefix.contains('/') { self.bucket() == bucket } else { bucket.starts_with(&self.prefix) }
    }

    /// Refuses a rule that makes no sense, and puts its transitions in the order of their ages.
    pub fn check_and_sort(&mut self) -> Result<()> {
        limits::check_prefix(&self.prefix)?;
        limits::at_most("the length of a rule's name", self.name.len(), 255)?;
        limits::at_most("the number of transitions in a rule", self.transitions.len(), 16)?;
        self.transitions.sort_by_key(|transition| transition.after_seconds);
        self.flaw().map_or(Ok(()), |flaw| Err(Error::invalid(format!("the rule {:?} {flaw}", self.name))))
    }

    fn flaw(&self) -> Option<&'static str> {
        let (Self { filter, transitions, expiration, .. }, aborts) = (self, self.abort_uploads_after_seconds.is_some());
        let last_seconds = transitions.last().map_or(0, |last| last.after_seconds);
        if self.name.is_empty() {
            Some("needs a name")
        } else if transitions.is_empty() && expiration.is_none() && !aborts {
            Some("does nothing")
        } else if aborts && *filter != Filter::default() {
            Some("aborts uploads, so it cannot choose by size or tag")
        } else if filter.smaller_than_bytes.is_some_and(|most| most <= filter.larger_than_bytes.unwrap_or(0)) {
            Some("covers nothing: no object has a size between its bounds")
        } else if matches!(*expiration, Some(Expiration::AfterSeconds(seconds)) if seconds <= last_seconds) {
            Some("must expire objects at an age above zero, and above those of its transitions")
        } else if !transitions.is_sorted_by(|a, b| a.after_seconds < b.after_seconds && a.to.k() <= b.to.k()) {
            Some("needs different ages for its transitions, and codes that never get narrower")
        } else {
            None
        }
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

    /// Whether it deletes objects, or the parts of uploads.
    pub fn deletes_anything(&self) -> bool {
        self.deletes_objects() || (self.abort_uploads_after_seconds.is_some() && !self.disabled)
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
        let v1::Rule { name, prefix, disabled, abort_uploads_after_seconds, xml, .. } = rule;
        let parse =
            |v1::rule::Transition { after_seconds, to }| Ok(Transition { after_seconds, to: parse_scheme(&to)? });
        let transitions = rule.transitions.into_iter().map(parse).collect::<Result<_>>()?;
        let v1::Rule { larger_than_bytes, smaller_than_bytes, .. } = rule;
        let filter = Filter { larger_than_bytes, smaller_than_bytes, tags: tags::parse(rule.tags)? };
        let expiration = rule.expiration.map(|expiration| match expiration {
            v1::rule::Expiration::ExpireAfterSeconds(seconds) => Expiration::AfterSeconds(seconds),
            v1::rule::Expiration::ExpireOnMs(date_ms) => Expiration::On(date_ms),
        });
        Ok(Self { name, prefix, filter, disabled, transitions, expiration, abort_uploads_after_seconds, xml })
    }

    fn message(&self) -> v1::Rule {
        let Self { name, prefix, filter, disabled, transitions, expiration, abort_uploads_after_seconds, xml } =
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
            xml,
            expiration: expiration.map(|expiration| match expiration {
                Expiration::AfterSeconds(seconds) => v1::rule::Expiration::ExpireAfterSeconds(seconds),
                Expiration::On(date_ms) => v1::rule::Expiration::ExpireOnMs(date_ms),
            }),
        }
    }
}

/// All the rules of one bucket.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleSet {
    pub bucket: String,
    pub rules: Vec<Rule>,
    /// An opaque version, as it was read. A write that gives it fails if the rules have changed since.
    pub version: Option<u64>,
    /// A setting that S3 clients expect to read back, and that has no effect.
    pub minimum_size: String,
}

impl RuleSet {
    pub fn parse(set: v1::RuleSet) -> Result<Self> {
        let rules = set.rules.into_iter().map(Rule::parse).collect::<Result<_>>()?;
        Ok(Self { bucket: set.bucket, rules, version: set.revision, minimum_size: set.minimum_size })
    }

    pub fn message(&self) -> v1::RuleSet {
        let rules = self.rules.iter().map(Rule::message).collect();
        let (bucket, minimum_size) = (self.bucket.clone(), self.minimum_size.clone());
        v1::RuleSet { bucket, rules, revision: self.version, knows_expiration: true, minimum_size }
    }
}
