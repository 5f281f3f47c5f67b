//! Sets, shows and removes lifecycle rules.

mod describe;
mod preview;

use std::time::Duration;

use anyhow::Result;
use restripe_client::{Error, internal::Session};
use restripe_codes::Scheme;
use restripe_model::{Expiration, Filter, NoncurrentExpiration, Rule, RuleSet, Transition, tags};
use serde_json::json;

use self::describe::{describe, fields};
use super::prefix::Reach;
use crate::{
    args::lifecycle::{Action, Set},
    show::{self, text},
};

pub async fn run(client: &Session, action: Option<Action>, as_json: bool) -> Result<()> {
    match action.unwrap_or(Action::Ls) {
        Action::Ls => {
            let rules: Vec<Rule> = client.rule_sets().await?.into_iter().flat_map(|set| set.rules).collect();
            show::result(as_json, &json!({"rules": Vec::from_iter(rules.iter().map(fields))}), |_| describe(&rules))
        }
        Action::Set(args) => {
            let (all_matches, dry_run, rule) = (args.all_matches, args.dry_run, rule(*args)?);
            if rule.deletes_anything() && !all_matches {
                Reach::of(client, &rule.prefix).await?.check_for_good()?;
            }
            check_is_no_namesake(client, &rule).await?;
            let mut warnings = Vec::new();
            for transition in rule.all_transitions() {
                warnings.extend(client.assess_code(transition.to, None).await?);
            }
            if dry_run {
                return preview::show(client, &rule, &warnings, as_json).await;
            }
            let mut set = client.rules(rule.bucket()).await?;
            set.rules.retain(|other| other.name != rule.name);
            set.rules.push(rule.clone());
            client.set_rules(&set).await?;
            let mut result = fields(&rule);
            result["warnings"] = json!(warnings);
            show::result(as_json, &result, |_| {
                describe(std::slice::from_ref(&rule)) + &show::safety::warnings(&warnings)
            })
        }
        Action::Rm { name, bucket } => {
            let holds = |set: &RuleSet| {
                bucket.as_ref().is_none_or(|bucket| *bucket == set.bucket)
                    && set.rules.iter().any(|rule| rule.name == name)
            };
            let mut holders = client.rule_sets().await?.into_iter().filter(holds);
            let mut set = holders.next().ok_or_else(|| Error::not_found(format!("there is no rule {name:?}")))?;
            if holders.next().is_some() {
                return Err(Error::invalid(format!("several buckets have a rule {name:?}. Pass --bucket")).into());
            }
            set.rules.retain(|rule| rule.name != name);
            client.set_rules(&set).await?;
            show::result(as_json, &json!({"name": name}), |_| format!("Removed the rule {}.", text(&name)))
        }
    }
}

/// Rules are replaced within a bucket. So one that is meant to narrow a rule for several buckets would leave that one.
async fn check_is_no_namesake(client: &Session, rule: &Rule) -> Result<(), Error> {
    let shared = if rule.bucket().is_empty() { Vec::new() } else { client.rules("").await?.rules };
    match shared.iter().find(|own| own.name == rule.name && own.deletes_anything() && own.reaches(rule.bucket())) {
        Some(Rule { name, prefix, .. }) => Err(Error::invalid(format!(
            "the rule {name:?} for the prefix {prefix:?} would go on deleting beside this one. To replace it, first \
             remove it with `restripe lifecycle rm`. To keep both, choose another name"
        ))),
        None => Ok(()),
    }
}

/// `flags` is what the names of the two flags begin with.
fn transitions(flags: &str, after: &[Duration], to: &[Scheme]) -> Result<Vec<Transition>, Error> {
    let transition = |(after, &to): (&Duration, _)| Transition { after_seconds: after.as_secs(), to, keep: 0 };
    match after.len() == to.len() {
        true => Ok(after.iter().zip(to).map(transition).collect()),
        false => Err(Error::invalid(format!("each {flags}after needs its own {flags}to"))),
    }
}

fn rule(set: Set) -> Result<Rule, Error> {
    let (keep, tags) = (set.keep_noncurrent.unwrap_or(0), tags::parse(set.tag)?);
    let mut rule = Rule {
        name: set.name,
        prefix: set.prefix,
        filter: Filter { larger_than_bytes: set.larger_than, smaller_than_bytes: set.smaller_than, tags },
        transitions: transitions("--", &set.after, &set.to)?,
        expiration: set.expire_after.map(|age| Expiration::AfterSeconds(age.as_secs())),
        abort_uploads_after_seconds: set.abort_uploads_after.map(|age| age.as_secs()),
        noncurrent_transitions: transitions("--noncurrent-", &set.noncurrent_after, &set.noncurrent_to)?,
        noncurrent_expiration: set
            .expire_noncurrent_after
            .map(|age| NoncurrentExpiration { after_seconds: age.as_secs(), keep }),
        removes_lone_markers: set.remove_lone_markers,
        ..Default::default()
    };
    // A variable that is not set would otherwise make a rule that empties the cluster.
    if rule.deletes_objects() && rule.prefix.is_empty() {
        return Err(Error::invalid("a rule that deletes needs a prefix that is not empty"));
    }
    rule.check_and_sort().map(|()| rule)
}

/// The name of each rule that removes old versions in a bucket, and after how many seconds it does.
pub async fn expiries_of_old_versions(client: &Session, bucket: &str) -> Result<Vec<(String, u64)>> {
    let rules = [client.rules(bucket).await?.rules, client.rules("").await?.rules].concat();
    let reaching = rules.into_iter().filter(|rule| rule.reaches(bucket) && !rule.disabled);
    Ok(reaching.filter_map(|rule| Some((rule.name, rule.noncurrent_expiration?.after_seconds))).collect())
}
