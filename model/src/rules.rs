//! Lifecycle rules, which convert objects as they age.

use restripe_codes::Scheme;
use restripe_common::Result;
use restripe_proto::v1;

use crate::parse_scheme;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transition {
    pub after_seconds: u64,
    pub to: Scheme,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    /// Of the whole key, bucket included.
    pub prefix: String,
    pub disabled: bool,
    pub transitions: Vec<Transition>,
    pub abort_uploads_after_seconds: Option<u64>,
}

impl Rule {
    /// Empty if its prefix has no slash.
    pub fn bucket(&self) -> &str {
        self.prefix.split_once('/').map_or("", |(bucket, _)| bucket)
    }

    fn parse(v1::Rule { name, prefix, disabled, transitions, abort_uploads_after_seconds }: v1::Rule) -> Result<Self> {
        let parse =
            |v1::rule::Transition { after_seconds, to }| Ok(Transition { after_seconds, to: parse_scheme(&to)? });
        let transitions = transitions.into_iter().map(parse).collect::<Result<_>>()?;
        Ok(Self { name, prefix, disabled, transitions, abort_uploads_after_seconds })
    }

    fn message(&self) -> v1::Rule {
        let Self { name, prefix, disabled, transitions, abort_uploads_after_seconds } = self.clone();
        let message = |Transition { after_seconds, to }| v1::rule::Transition { after_seconds, to: to.to_string() };
        let transitions = transitions.into_iter().map(message).collect();
        v1::Rule { name, prefix, disabled, transitions, abort_uploads_after_seconds }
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
        v1::RuleSet { bucket: self.bucket.clone(), rules, revision: self.version }
    }
}
