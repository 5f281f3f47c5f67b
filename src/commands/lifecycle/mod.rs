//! Sets, shows and removes lifecycle rules.

mod describe;
mod preview;

use std::time::Duration;

use anyhow::Result;
use restripe_client::{Error, internal::Session};
use restripe_model::{Expiration, Filter, Rule, RuleSet, Transition, tags};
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
            let (all_matches, dry_run, rule) = (args.all_matches, args.dry_run, rule(args)?);
            if rule.deletes_anything() && !all_matches {
                Reach::of(client, &rule.prefix).await?.check_for_good()?;
            }
            check_is_no_namesake(client, &rule).await?;
            let mut warnings = Vec::new();
            for transition in &rule.transitions {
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

fn rule(set: Set) -> Result<Rule, Error> {
    let Set { name, prefix, larger_than, smaller_than, tag, after, to, expire_after, abort_uploads_after, .. } = set;
    if after.len() != to.len() {
        return Err(Error::invalid("each --after needs its own --to"));
    }
    let transition = |(after, to): (Duration, _)| Transition { after_seconds: after.as_secs(), to };
    let transitions = after.into_iter().zip(to).map(transition).collect();
    let abort_uploads_after_seconds = abort_uploads_after.map(|age| age.as_secs());
    // A variable that is not set would otherwise make a rule that empties the cluster.
    if expire_after.is_some() && prefix.is_empty() {
        return Err(Error::invalid("a rule that deletes needs a prefix that is not empty"));
    }
    let filter = Filter { larger_than_bytes: larger_than, smaller_than_bytes: smaller_than, tags: tags::parse(tag)? };
    let expiration = expire_after.map(|age| Expiration::AfterSeconds(age.as_secs()));
    let mut rule =
        Rule { name, prefix, filter, transitions, expiration, abort_uploads_after_seconds, ..Default::default() };
    rule.check_and_sort().map(|()| rule)
}
