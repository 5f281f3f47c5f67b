//! Sets, shows and removes lifecycle rules.

use std::time::Duration;

use anyhow::Result;
use restripe_client::{Client, Error};
use restripe_model::{Expiration, Filter, Rule, RuleSet, Transition, tags};
use restripe_units::format::age;
use serde_json::{Value, json};

use crate::{
    args::lifecycle::{Action, Set},
    show::{self, Table, bytes, text},
};

pub async fn run(client: &Client, action: Option<Action>, as_json: bool) -> Result<()> {
    match action.unwrap_or(Action::Ls) {
        Action::Ls => {
            let rules: Vec<Rule> = client.rule_sets().await?.into_iter().flat_map(|set| set.rules).collect();
            show::result(as_json, &json!({"rules": Vec::from_iter(rules.iter().map(fields))}), |_| describe(&rules))
        }
        Action::Set(args) => {
            let rule = rule(args)?;
            let mut set = client.rules(rule.bucket()).await?;
            set.rules.retain(|other| other.name != rule.name);
            set.rules.push(rule.clone());
            client.set_rules(&set).await?;
            show::result(as_json, &fields(&rule), |_| describe(std::slice::from_ref(&rule)))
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

fn rule(set: Set) -> Result<Rule, Error> {
    let Set { name, prefix, larger_than, smaller_than, tag, after, to, expire_after, abort_uploads_after } = set;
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
    Ok(Rule { name, prefix, filter, disabled: false, transitions, expiration, abort_uploads_after_seconds })
}

fn fields(rule: &Rule) -> Value {
    let transitions =
        rule.transitions.iter().map(|own| json!({"after_seconds": own.after_seconds, "to": own.to.to_string()}));
    json!({
        "name": rule.name,
        "prefix": rule.prefix,
        "enabled": !rule.disabled,
        "transitions": Vec::from_iter(transitions),
        "abort_uploads_after_seconds": rule.abort_uploads_after_seconds,
        "expire_after_seconds": if let Some(Expiration::AfterSeconds(seconds)) = rule.expiration { Some(seconds) } else { None },
        "expire_on_ms": if let Some(Expiration::On(date_ms)) = rule.expiration { Some(date_ms) } else { None },
        "larger_than_bytes": rule.filter.larger_than_bytes,
        "smaller_than_bytes": rule.filter.smaller_than_bytes,
        "tags": rule.filter.tags,
    })
}

fn describe_filter(Filter { larger_than_bytes, smaller_than_bytes, tags }: &Filter) -> String {
    let sizes = [
        larger_than_bytes.map(|size| format!("over {}", bytes(size))),
        smaller_than_bytes.map(|size| format!("under {}", bytes(size))),
    ];
    let all = Vec::from_iter(
        sizes.into_iter().flatten().chain(tags.iter().map(|(name, value)| text(&format!("{name}={value}")))),
    );
    if all.is_empty() { "all".to_owned() } else { all.join(", ") }
}

fn describe(rules: &[Rule]) -> String {
    let mut table = Table::new(&["RULE", "PREFIX", "OBJECTS", "STATE", "ACTIONS"]);
    for rule in rules {
        let conversions = rule.transitions.iter().map(|own| format!("to {} after {}", own.to, age(own.after_seconds)));
        let abort = rule.abort_uploads_after_seconds.map(|seconds| format!("abort uploads after {}", age(seconds)));
        let expiration = rule.expiration.map(|expiration| match expiration {
            Expiration::AfterSeconds(seconds) => format!("delete after {}", age(seconds)),
            Expiration::On(date_ms) => format!("delete from {}", show::time(date_ms)),
        });
        let state = if rule.disabled { "disabled" } else { "enabled" };
        table.row([
            text(&rule.name),
            text(&rule.prefix),
            describe_filter(&rule.filter),
            state.to_owned(),
            Vec::from_iter(conversions.chain(expiration).chain(abort)).join(", "),
        ]);
    }
    if rules.is_empty() { "No rules.".to_owned() } else { table.to_string() }
}
