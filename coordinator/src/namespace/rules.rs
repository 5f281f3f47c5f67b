//! Keeps lifecycle rules.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use derive_new::new;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_model::{ActiveRules, Rule, RuleSet, limits};
use restripe_proto::v1;

use crate::{
    catalog::{Catalog, Key, Transaction, keys, record},
    membership::Membership,
};

/// How the protocol writes the version of a bucket that has no rules.
const NO_RULES: u64 = 0;

/// Each change to any rule rewrites this record, so that one read tells whether there has been any.
fn marker() -> Key<v1::Schedule> {
    keys::SCHEDULES.key("rules")
}

/// The prefixes that have to be walked to meet each version that `rules` may cover, and each only once. Those with no
/// versions are left out, and a run of them costs one read of each table.
pub async fn occupied_prefixes<'a>(catalog: &Catalog, rules: Vec<&'a Rule>) -> Result<Vec<&'a String>> {
    let mut prefixes = Vec::from_iter(BTreeSet::from_iter(rules.into_iter().map(|rule| &rule.prefix)));
    prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter.as_str()));
    let mut occupied = BTreeSet::new();
    for under in [|prefix: &str| keys::OBJECTS.under(prefix), keys::versions_under] {
        let mut next_record = Vec::new();
        for &prefix in &prefixes {
            let range = under(prefix).raw;
            if next_record < range.start {
                let Some(next) = catalog.entries(range.start.clone()..under("").raw.end, 1).await?.pop() else { break };
                // A damaged name says nothing of where the next record is.
                next_record = if record::check(&next).is_ok() { next.key } else { range.start.clone() };
            }
            occupied.extend(range.contains(&next_record).then_some(prefix));
        }
    }
    Ok(Vec::from_iter(occupied))
}

type Version = (u64, Option<u64>);

fn targets(rules: &[Rule]) -> impl Iterator<Item = (Scheme, &Rule)> {
    let enabled = rules.iter().filter(|rule| !rule.disabled);
    enabled.flat_map(|rule| rule.all_transitions().map(move |transition| (transition.to, rule)))
}

#[derive(new)]
pub struct Rules {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    /// The answer of [`Rules::codes`], and the version that it is for.
    #[new(default)]
    codes: Mutex<Option<(Version, BTreeMap<Scheme, String>)>>,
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

    /// Differs after any change to a rule.
    pub async fn version(&self) -> Result<Version> {
        Ok((self.catalog.origin(), self.catalog.revision_of(&marker()).await?))
    }

    /// Each code that a rule converts to, with the name of one such rule.
    pub async fn codes(&self) -> Result<BTreeMap<Scheme, String>> {
        let version = self.version().await?;
        if let Some((_, codes)) = self.codes.lock().as_ref().filter(|(own, _)| *own == version) {
            return Ok(codes.clone());
        }
        let (mut sets, mut codes) = (self.all(), BTreeMap::new());
        while let Some(set) = sets.try_next().await? {
            codes.extend(targets(&set.rules).map(|(code, rule)| (code, rule.name.clone())));
        }
        Ok(self.codes.lock().insert((version, codes)).1.clone())
    }

    /// Fails for a new transition that `--survive` would never let run. Old ones may stay, or no rule beside them could
    /// be changed.
    async fn check_codes(&self, set: &RuleSet) -> Result<()> {
        let (fleet, old) = (self.membership.table().fleet(), self.of(set.bucket.clone()).await?.rules);
        let old = BTreeSet::from_iter(targets(&old).map(|(code, rule)| (code, &rule.name, &rule.prefix)));
        let new = targets(&set.rules).filter(|&(code, rule)| !old.contains(&(code, &rule.name, &rule.prefix)));
        let codes = BTreeSet::from_iter(new.map(|(code, _)| code));
        codes.into_iter().find_map(|code| fleet.refusal(code)).map_or(Ok(()), Err)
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
        self.check_codes(&set).await?;
        let (key, expected) = (keys::RULES.key(&set.bucket), set.version.take());
        loop {
            let revision = self.catalog.revision_of(&key).await?;
            if expected.is_some_and(|expected| expected != revision.unwrap_or(NO_RULES)) {
                return Err(Error::conflict("the rules changed meanwhile"));
            }
            let change = Transaction::default().if_as_read(&key, revision).put(&marker(), &v1::Schedule::default());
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
