//! Keeps lifecycle rules, and says what they call for.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_model::{Expiration, Filter, Object, Rule, RuleSet, Transition, Upload, limits};

use crate::catalog::{Catalog, Transaction, keys};

/// How the protocol writes the version of a bucket that has no rules.
const NO_RULES: u64 = 0;

fn check_rule(rule: &mut Rule, bucket: &str) -> Result<()> {
    limits::check_prefix(&rule.prefix)?;
    limits::at_most("the length of a rule's name", rule.name.len(), 255)?;
    limits::at_most("the number of transitions in a rule", rule.transitions.len(), 16)?;
    if rule.bucket() != bucket || rule.name.is_empty() {
        return Err(Error::invalid("a rule needs a name, and a prefix inside its bucket"));
    }
    if rule.transitions.is_empty() && rule.expiration.is_none() && rule.abort_uploads_after_seconds.is_none() {
        return Err(Error::invalid(format!("the rule {:?} does nothing", rule.name)));
    }
    check_filter(rule)?;
    if let Some(Expiration::AfterSeconds(seconds)) = rule.expiration
        && (seconds == 0 || rule.transitions.iter().any(|transition| transition.after_seconds >= seconds))
    {
        return Err(Error::invalid("a rule's expiration needs an age above zero, and above those of its transitions"));
    }
    rule.transitions.sort_by_key(|transition| transition.after_seconds);
    match rule.transitions.is_sorted_by(|a, b| a.after_seconds < b.after_seconds && a.to.k() <= b.to.k()) {
        true => Ok(()),
        false => Err(Error::invalid("a rule's transitions need different ages, and codes that never get narrower")),
    }
}

fn check_filter(Rule { filter, abort_uploads_after_seconds, .. }: &Rule) -> Result<()> {
    if abort_uploads_after_seconds.is_some() && *filter != Filter::default() {
        return Err(Error::invalid("a rule that aborts uploads cannot choose by size or tag"));
    }
    match filter.smaller_than_bytes.is_some_and(|most| most <= filter.larger_than_bytes.unwrap_or(0)) {
        true => Err(Error::invalid("no object has a size between the rule's bounds")),
        false => Ok(()),
    }
}

/// The prefixes that have to be walked to meet each object that `rules` may cover, and each only once.
pub fn outermost_prefixes<'a>(rules: impl Iterator<Item = &'a Rule>) -> Vec<&'a String> {
    let mut prefixes = Vec::from_iter(rules.map(|rule| &rule.prefix).collect::<BTreeSet<&String>>());
    prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter.as_str()));
    prefixes
}

#[derive(new)]
pub struct Rules {
    catalog: Arc<Catalog>,
}

impl Rules {
    pub fn all(&self) -> BoxStream<'static, Result<RuleSet>> {
        self.catalog.scan(keys::RULES.all()).map_ok(|set| RuleSet { version: Some(set.revision), ..set.value }).boxed()
    }

    pub async fn of(&self, bucket: String) -> Result<RuleSet> {
        limits::check_prefix(&bucket)?;
        let (revision, set) = self.catalog.get_replaceable(&keys::RULES.key(&bucket)).await?;
        Ok(RuleSet { bucket, rules: set.map_or(Vec::new(), |set| set.rules), version: revision.or(Some(NO_RULES)) })
    }

    /// A client of the first release sends back the rules that it has read without the parts that it does not know.
    pub async fn restore_unknown_parts(&self, set: &mut RuleSet) -> Result<()> {
        for stored in self.of(set.bucket.clone()).await?.rules {
            let as_seen = Rule { filter: Filter::default(), expiration: None, ..stored.clone() };
            if let Some(rule) = set.rules.iter_mut().find(|rule| **rule == as_seen) {
                *rule = stored;
            }
        }
        Ok(())
    }

    /// Replaces a bucket's rules.
    pub async fn set(&self, mut set: RuleSet) -> Result<()> {
        if !set.bucket.is_empty() {
            limits::check_bucket(&set.bucket)?;
        }
        limits::at_most("the number of rules", set.rules.len(), limits::MAX_RULES)?;
        set.rules.iter_mut().try_for_each(|rule| check_rule(rule, &set.bucket))?;
        if set.rules.iter().map(|rule| &rule.name).collect::<BTreeSet<&String>>().len() < set.rules.len() {
            return Err(Error::invalid("two rules have the same name"));
        }
        let (key, expected) = (keys::RULES.key(&set.bucket), set.version.take());
        loop {
            let revision = self.catalog.revision_of(&key).await?;
            if expected.is_some_and(|expected| expected != revision.unwrap_or(NO_RULES)) {
                return Err(Error::conflict("the rules changed meanwhile"));
            }
            let change = Transaction::default().if_as_read(&key, revision);
            let change = if set.rules.is_empty() { change.delete(&key) } else { change.put(&key, &set) };
            if self.catalog.commit(change).await?.is_applied() {
                return Ok(());
            }
        }
    }

    pub async fn active(&self, now_ms: u64) -> Result<ActiveRules> {
        let rules = self.all().map_ok(|set| set.rules).try_concat().await?;
        Ok(ActiveRules { rules: rules.into_iter().filter(|rule| !rule.disabled).collect(), now_ms })
    }
}

/// The next conversion that the rules have for an object, and when. Small objects that agree in it can share a pack.
pub type Cohort = Option<(u64, Scheme)>;

/// When a packed object is due for a transition: its age, rounded up by at most a tenth. Objects that were put at
/// about the same time are then due at the same moment, so their pack is converted whole.
fn packed_due_ms(object: &Object, transition: &Transition) -> u64 {
    let after_ms = transition.after_seconds.saturating_mul(1000);
    object.modified_ms.saturating_add(after_ms).checked_next_multiple_of((after_ms / 10).max(1)).unwrap_or(u64::MAX)
}

/// The enabled rules, at one moment.
pub struct ActiveRules {
    pub rules: Vec<Rule>,
    now_ms: u64,
}

impl ActiveRules {
    fn transitions(&self, object: &Object) -> impl Iterator<Item = &Transition> {
        self.rules.iter().filter(|rule| rule.covers(object)).flat_map(|rule| &rule.transitions)
    }

    /// The widest code that an object is old enough for, unless it has that or a wider one.
    pub fn due(&self, object: &Object) -> Option<Scheme> {
        let reached = self.transitions(object).filter(|transition| match object.extent {
            Some(_) => packed_due_ms(object, transition) <= self.now_ms,
            None => transition.after_seconds <= self.now_ms.saturating_sub(object.modified_ms) / 1000,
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
        self.rules
            .iter()
            .any(|rule| rule.abort_ms(&upload.spec.key, upload.started_ms).is_some_and(|ms| ms <= self.now_ms))
    }

    pub fn shortest_age(&self) -> Duration {
        let transitions =
            self.rules.iter().flat_map(|rule| &rule.transitions).map(|transition| transition.after_seconds);
        let aborts = self.rules.iter().filter_map(|rule| rule.abort_uploads_after_seconds);
        let expirations = self.rules.iter().filter_map(|rule| rule.expiration).map(|expiration| match expiration {
            Expiration::AfterSeconds(seconds) => seconds,
            Expiration::On(date_ms) => date_ms.saturating_sub(self.now_ms) / 1000,
        });
        Duration::from_secs(transitions.chain(aborts).chain(expirations).min().unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_goes_to_the_widest_code_that_is_due_and_never_back() {
        let rule = |prefix: &str, after_seconds, to: &str| Rule {
            prefix: prefix.to_owned(),
            transitions: vec![Transition { after_seconds, to: to.parse().unwrap() }],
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
            let (plan, attributes) = (restripe_codes::Plan::pairs(code.parse().unwrap()), Default::default());
            let mut object =
                restripe_model::ObjectSpec { key: key.into(), plan, attributes }.empty_object(Default::default());
            (object.converting_to, object.modified_ms) = (converting_to.parse().ok(), (100 - age) * 1000);
            assert_eq!(rules.due(&object).map(|to| to.to_string()).as_deref(), expected, "{object:?}");
        }
    }
}
