//! Keeps lifecycle rules.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use restripe_common::{Error, Result};
use restripe_model::{ActiveRules, Filter, Rule, RuleSet, limits};

use crate::catalog::{Catalog, Transaction, keys};

/// How the protocol writes the version of a bucket that has no rules.
const NO_RULES: u64 = 0;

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
        Ok(RuleSet { bucket, version: revision.or(Some(NO_RULES)), ..set.unwrap_or_default() })
    }

    /// A client of the first release sends back the rules that it has read without the parts that it does not know.
    pub async fn restore_unknown_parts(&self, set: &mut RuleSet) -> Result<()> {
        for stored in self.of(set.bucket.clone()).await?.rules {
            let as_seen = Rule { filter: Filter::default(), expiration: None, xml: String::new(), ..stored.clone() };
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
        set.rules.iter_mut().try_for_each(Rule::check_and_sort)?;
        if set.rules.iter().any(|rule| rule.bucket() != set.bucket) {
            return Err(Error::invalid("a rule needs a prefix inside its bucket"));
        }
        limits::at_most("the length of the minimum size", set.minimum_size.len(), 64)?;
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
        Ok(ActiveRules::new(rules, now_ms))
    }
}
