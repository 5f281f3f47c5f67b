//! What lifecycle rules call for at one moment. The coordinator acts on this, and a dry run counts it.

use std::time::Duration;

use restripe_codes::Scheme;

use crate::{Expiration, Object, Rule, Transition, Upload};

/// A lone marker has no age to wait for. This only sets how often they are looked for.
const LONE_MARKER_SECONDS: u64 = 100;

/// The next conversion that the rules have for an object, and when. Small objects that agree in it can share a pack.
pub type Cohort = Option<(u64, Scheme)>;

/// When an object's age began.
fn since_ms(object: &Object) -> u64 {
    object.version.replaced_ms.unwrap_or(object.modified_ms)
}

/// When a packed object is due for a transition: its age, rounded up by at most a tenth. Objects that were put at
/// about the same time are then due at the same moment, so their pack is converted whole.
fn packed_due_ms(object: &Object, transition: &Transition) -> u64 {
    let after_ms = transition.after_seconds.saturating_mul(1000);
    since_ms(object).saturating_add(after_ms).checked_next_multiple_of((after_ms / 10).max(1)).unwrap_or(u64::MAX)
}

/// The enabled rules, at one moment.
pub struct ActiveRules {
    /// In the order of their prefixes.
    pub rules: Vec<Rule>,
    now_ms: u64,
}

impl ActiveRules {
    pub fn new(mut rules: Vec<Rule>, now_ms: u64) -> Self {
        rules.retain(|rule| !rule.disabled);
        rules.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        Self { rules, now_ms }
    }

    /// The rules whose prefix `key` starts with, found without a look at the others.
    fn reaching(&self, key: &str) -> Vec<&Rule> {
        let up_to = |start: &[u8]| self.rules.partition_point(|rule| rule.prefix.as_bytes() <= start);
        let (mut found, mut end) = (Vec::new(), up_to(key.as_bytes()));
        while let Some(rule) = self.rules[..end].last() {
            let shared = rule.prefix.bytes().zip(key.bytes()).take_while(|(own, theirs)| own == theirs).count();
            if shared == rule.prefix.len() {
                found.push(rule);
                end -= 1;
            } else {
                // Any earlier prefix of the key is no longer than what this one has in common with it.
                end = up_to(&key.as_bytes()[..shared]);
            }
        }
        found
    }

    pub fn has_expired(&self, object: &Object) -> bool {
        self.expiring(object).next().is_some()
    }

    /// The rules that delete or remove it by now.
    pub fn expiring(&self, object: &Object) -> impl Iterator<Item = &Rule> {
        self.reaching(&object.key).into_iter().filter(|rule| rule.expiry_ms(object).is_some_and(|ms| ms <= self.now_ms))
    }

    fn transitions(&self, object: &Object) -> impl Iterator<Item = &Transition> {
        let rules =
            self.reaching(&object.key).into_iter().filter(|rule| rule.covers(object) && !object.version.is_marker);
        let all = rules
            .flat_map(|rule| if object.version.is_latest() { &rule.transitions } else { &rule.noncurrent_transitions });
        all.filter(|transition| object.version.newer >= transition.keep)
    }

    /// The widest code that an object is old enough for, unless it has that or a wider one.
    pub fn due(&self, object: &Object) -> Option<Scheme> {
        let reached = self.transitions(object).filter(|transition| match object.extent {
            Some(_) => packed_due_ms(object, transition) <= self.now_ms,
            None => transition.after_seconds <= self.now_ms.saturating_sub(since_ms(object)) / 1000,
        });
        let to = reached.max_by_key(|transition| (transition.to.k(), transition.after_seconds, transition.to))?.to;
        (object.target_code().k() <= to.k() && !object.is_at(to)).then_some(to)
    }

    pub fn cohort(&self, object: &Object) -> Cohort {
        let code = object.target_code();
        let ahead =
            self.transitions(object).filter(|transition| code.k() <= transition.to.k() && code != transition.to);
        ahead.map(|transition| (packed_due_ms(object, transition).max(self.now_ms), transition.to)).min()
    }

    pub fn is_abandoned(&self, upload: &Upload) -> bool {
        self.reaching(&upload.spec.key)
            .iter()
            .any(|rule| rule.abort_ms(&upload.spec.key, upload.started_ms).is_some_and(|ms| ms <= self.now_ms))
    }

    pub fn shortest_age(&self) -> Duration {
        let transitions = self.rules.iter().flat_map(Rule::all_transitions).map(|transition| transition.after_seconds);
        let noncurrent = self.rules.iter().filter_map(|rule| Some(rule.noncurrent_expiration?.after_seconds));
        let markers = self.rules.iter().filter(|rule| rule.removes_lone_markers).map(|_| LONE_MARKER_SECONDS);
        let aborts = self.rules.iter().filter_map(|rule| rule.abort_uploads_after_seconds);
        let expirations = self.rules.iter().filter_map(|rule| rule.expiration).map(|expiration| match expiration {
            Expiration::AfterSeconds(seconds) => seconds,
            Expiration::On(date_ms) => date_ms.saturating_sub(self.now_ms) / 1000,
        });
        Duration::from_secs(
            transitions.chain(aborts).chain(expirations).chain(noncurrent).chain(markers).min().unwrap_or(u64::MAX),
        )
    }
}

/// Fills in how many noncurrent objects of its key are newer than each, in a walk from the newest.
#[derive(Default)]
pub struct Ranking {
    key: String,
    count: u32,
}

impl Ranking {
    pub fn rank(&mut self, object: &mut Object) {
        if object.version.is_latest() {
            return;
        } else if self.key != object.key {
            *self = Self { key: object.key.clone(), count: 0 };
        }
        object.version.newer = self.count;
        self.count += u32::from(!object.version.is_marker);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rules_that_reach_a_key_are_those_that_a_look_at_all_would_find() {
        let texts = ["", "a", "a", "aa", "aab", "ab", "aba", "abb", "b", "bé", "bê"];
        let rule = |prefix: &&str| Rule { prefix: (*prefix).to_owned(), ..Default::default() };
        for skipped in 0..texts.len() {
            let rules = ActiveRules::new(texts[skipped..].iter().rev().map(rule).collect(), 0);
            for key in texts.iter().flat_map(|text| ["", "a", "z"].map(|end| format!("{text}{end}"))) {
                let expected = Vec::from_iter(rules.rules.iter().rev().filter(|rule| key.starts_with(&rule.prefix)));
                assert_eq!(rules.reaching(&key), expected, "{key}");
            }
        }
    }

    #[test]
    fn an_object_goes_to_the_widest_code_that_is_due_and_never_back() {
        let rule = |prefix: &str, after_seconds, to: &str| Rule {
            prefix: prefix.to_owned(),
            transitions: vec![Transition { after_seconds, to: to.parse().unwrap(), keep: 0 }],
            ..Default::default()
        };
        let rules = ActiveRules { rules: vec![rule("a/", 20, "12+3"), rule("a/cold", 10, "24+4")], now_ms: 100_000 };
        for (key, age, code, converting_to, expected) in [
            ("a/x", 19, "6+3", "", None),
            ("a/x", 20, "6+3", "", Some("12+3")),
            ("b/x", 99, "6+3", "", None),
            ("a/cold", 30, "6+3", "", Some("24+4")),
            ("a/x", 30, "12+3", "", None),
            ("a/x", 30, "6+3", "12+3", Some("12+3")),
            ("a/x", 30, "24+4", "", None),
            ("a/x", 30, "6+3", "24+4", None),
        ] {
            let plan = restripe_codes::Plan::pairs(code.parse().unwrap());
            let mut object = crate::ObjectSpec::new(key, plan).empty_object(Default::default());
            (object.converting_to, object.modified_ms) = (converting_to.parse().ok(), (100 - age) * 1000);
            assert_eq!(rules.due(&object).map(|to| to.to_string()).as_deref(), expected, "{object:?}");
        }
    }
}
