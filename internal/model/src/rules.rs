//! Lifecycle rules, which convert and delete objects as they age.

use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{Object, VersionInfo, limits, parse_scheme, tags, tags::Tags};

const DAY_MS: u64 = 24 * 3600 * 1000;

/// As in S3, an age in whole days runs on to the next midnight, UTC.
fn end_of(start_ms: u64, seconds: u64) -> Option<u64> {
    let age_ms = seconds.checked_mul(1000)?;
    start_ms.checked_add(age_ms)?.checked_next_multiple_of(if age_ms.is_multiple_of(DAY_MS) { DAY_MS } else { 1 })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transition {
    pub after_seconds: u64,
    pub to: Scheme,
    /// For noncurrent versions: this many of a key's newest are left alone.
    pub keep: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoncurrentExpiration {
    /// From when the version was replaced.
    pub after_seconds: u64,
    /// This many of a key's newest are left alone.
    pub keep: u32,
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
    pub noncurrent_transitions: Vec<Transition>,
    pub noncurrent_expiration: Option<NoncurrentExpiration>,
    /// Removes a delete marker at once if it is all that is left of its key.
    pub removes_lone_markers: bool,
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
        for transitions in [&mut self.transitions, &mut self.noncurrent_transitions] {
            limits::at_most("the number of transitions in a rule", transitions.len(), 16)?;
            transitions.sort_by_key(|transition| transition.after_seconds);
        }
        let kept = self.all_transitions().map(|own| own.keep).chain(self.noncurrent_expiration.map(|own| own.keep));
        limits::at_most(
            "the number of versions that a rule keeps",
            kept.max().unwrap_or(0),
            limits::MAX_KEPT_VERSIONS,
        )?;
        self.flaw().map_or(Ok(()), |flaw| Err(Error::invalid(format!("the rule {:?} {flaw}", self.name))))
    }

    fn flaw(&self) -> Option<&'static str> {
        let (Self { filter, expiration, .. }, aborts) = (self, self.abort_uploads_after_seconds.is_some());
        let seconds = if let Some(Expiration::AfterSeconds(seconds)) = *expiration { Some(seconds) } else { None };
        let chains = [
            (&self.transitions, seconds),
            (&self.noncurrent_transitions, self.noncurrent_expiration.map(|own| own.after_seconds)),
        ];
        let expires_early = |(transitions, seconds): (&Vec<Transition>, Option<u64>)| {
            seconds.is_some_and(|seconds| seconds <= transitions.last().map_or(0, |last| last.after_seconds))
        };
        let is_in_order = |a: &Transition, b: &Transition| a.after_seconds < b.after_seconds && a.to.k() <= b.to.k();
        if self.name.is_empty() {
            Some("needs a name")
        } else if self.all_transitions().next().is_none() && !self.expires_anything() && !aborts {
            Some("does nothing")
        } else if aborts && *filter != Filter::default() {
            Some("aborts uploads, so it cannot choose by size or tag")
        } else if self.removes_lone_markers && *filter != Filter::default() {
            Some("removes delete markers, so it cannot choose by size or tag")
        } else if filter.smaller_than_bytes.is_some_and(|most| most <= filter.larger_than_bytes.unwrap_or(0)) {
            Some("covers nothing: no object has a size between its bounds")
        } else if chains.into_iter().any(expires_early) {
            Some("must expire objects at an age above zero, and above those of its transitions")
        } else if !chains.iter().all(|(transitions, _)| transitions.is_sorted_by(is_in_order)) {
            Some("needs different ages for its transitions, and codes that never get narrower")
        } else {
            None
        }
    }

    pub fn all_transitions(&self) -> impl Iterator<Item = &Transition> {
        self.transitions.iter().chain(&self.noncurrent_transitions)
    }

    fn expires_anything(&self) -> bool {
        self.expiration.is_some() || self.noncurrent_expiration.is_some() || self.removes_lone_markers
    }

    /// A delete marker has neither a size nor tags to choose it by.
    pub fn covers(&self, object: &Object) -> bool {
        !self.disabled
            && object.key.starts_with(&self.prefix)
            && self.filter.larger_than_bytes.is_none_or(|least| object.plain_bytes() > least)
            && self.filter.smaller_than_bytes.is_none_or(|most| object.plain_bytes() < most)
            && (!object.version.is_marker || self.filter == Filter::default())
            && tags::has_all(&object.attributes, &self.filter.tags)
    }

    pub fn deletes_objects(&self) -> bool {
        self.expires_anything() && !self.disabled
    }

    /// Whether it deletes objects, or the parts of uploads.
    pub fn deletes_anything(&self) -> bool {
        self.deletes_objects() || (self.abort_uploads_after_seconds.is_some() && !self.disabled)
    }

    /// When this rule deletes an object, or removes a noncurrent version. For a marker that is its key's latest version,
    /// this holds only if it is the only one.
    pub fn expiry_ms(&self, object: &Object) -> Option<u64> {
        let VersionInfo { replaced_ms, is_marker, newer, .. } = self.covers(object).then_some(object.version)?;
        if let Some(replaced_ms) = replaced_ms {
            return end_of(replaced_ms, self.noncurrent_expiration.filter(|own| newer >= own.keep)?.after_seconds);
        }
        match self.expiration {
            _ if is_marker && self.removes_lone_markers => Some(0),
            Some(Expiration::On(date_ms)) => Some(date_ms),
            Some(Expiration::AfterSeconds(seconds)) => end_of(object.modified_ms, seconds),
            None => None,
        }
    }

    /// When this rule aborts an upload of `key`.
    pub fn abort_ms(&self, key: &str, started_ms: u64) -> Option<u64> {
        let seconds = self.abort_uploads_after_seconds.filter(|_| !self.disabled && key.starts_with(&self.prefix))?;
        started_ms.checked_add(seconds.checked_mul(1000)?)
    }

    fn parse(rule: v1::Rule) -> Result<Self> {
        let parse = |v1::rule::Transition { after_seconds, to, keep }| {
            Ok(Transition { after_seconds, to: parse_scheme(&to)?, keep })
        };
        let v1::Rule { larger_than_bytes, smaller_than_bytes, .. } = rule;
        Ok(Self {
            name: rule.name,
            prefix: rule.prefix,
            filter: Filter { larger_than_bytes, smaller_than_bytes, tags: tags::parse(rule.tags)? },
            disabled: rule.disabled,
            transitions: rule.transitions.into_iter().map(parse).collect::<Result<_>>()?,
            expiration: rule.expiration.map(|expiration| match expiration {
                v1::rule::Expiration::ExpireAfterSeconds(seconds) => Expiration::AfterSeconds(seconds),
                v1::rule::Expiration::ExpireOnMs(date_ms) => Expiration::On(date_ms),
            }),
            abort_uploads_after_seconds: rule.abort_uploads_after_seconds,
            noncurrent_transitions: rule.noncurrent_transitions.into_iter().map(parse).collect::<Result<_>>()?,
            noncurrent_expiration: rule
                .noncurrent_expiration
                .map(|own| NoncurrentExpiration { after_seconds: own.after_seconds, keep: own.keep }),
            removes_lone_markers: rule.removes_lone_markers,
            xml: rule.xml,
        })
    }

    fn message(&self) -> v1::Rule {
        let Self { name, prefix, filter, disabled, expiration, abort_uploads_after_seconds, xml, .. } = self.clone();
        let message = |&Transition { after_seconds, to, keep }: &Transition| v1::rule::Transition {
            after_seconds,
            to: to.to_string(),
            keep,
        };
        v1::Rule {
            name,
            prefix,
            disabled,
            transitions: self.transitions.iter().map(message).collect(),
            noncurrent_transitions: self.noncurrent_transitions.iter().map(message).collect(),
            noncurrent_expiration: self
                .noncurrent_expiration
                .map(|own| v1::rule::NoncurrentExpiration { after_seconds: own.after_seconds, keep: own.keep }),
            removes_lone_markers: self.removes_lone_markers,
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
