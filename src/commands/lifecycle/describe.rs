//! Rules as a table, and as JSON.

use restripe_model::{Expiration, Filter, Rule};
use serde_json::{Value, json};

use crate::{
    show::{self, Table, bytes, text},
    units::format::age,
};

pub fn fields(rule: &Rule) -> Value {
    let transitions =
        rule.transitions.iter().map(|own| json!({"after_seconds": own.after_seconds, "to": own.to.to_string()}));
    let noncurrent = rule
        .noncurrent_transitions
        .iter()
        .map(|own| json!({"after_seconds": own.after_seconds, "to": own.to.to_string(), "keep": own.keep}));
    json!({
        "name": rule.name,
        "prefix": rule.prefix,
        "enabled": !rule.disabled,
        "transitions": Vec::from_iter(transitions),
        "abort_uploads_after_seconds": rule.abort_uploads_after_seconds,
        "expire_after_seconds": if let Some(Expiration::AfterSeconds(seconds)) = rule.expiration { Some(seconds) } else { None },
        "expire_on_ms": if let Some(Expiration::On(date_ms)) = rule.expiration { Some(date_ms) } else { None },
        "noncurrent_transitions": Vec::from_iter(noncurrent),
        "expire_noncurrent_after_seconds": rule.noncurrent_expiration.map(|own| own.after_seconds),
        "keep_noncurrent": rule.noncurrent_expiration.map(|own| own.keep),
        "remove_lone_markers": rule.removes_lone_markers,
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

/// What a rule does to old versions and delete markers.
fn describe_history(rule: &Rule) -> impl Iterator<Item = String> {
    let when = |seconds: u64, keep: u32| match keep {
        0 => format!("after {}", age(seconds)),
        _ => format!("after {} but for {keep}", age(seconds)),
    };
    let conversions = rule
        .noncurrent_transitions
        .iter()
        .map(move |own| format!("old versions to {} {}", own.to, when(own.after_seconds, own.keep)));
    let expiration =
        rule.noncurrent_expiration.map(|own| format!("remove old versions {}", when(own.after_seconds, own.keep)));
    conversions.chain(expiration).chain(rule.removes_lone_markers.then(|| "remove lone markers".to_owned()))
}

pub fn describe(rules: &[Rule]) -> String {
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
            Vec::from_iter(conversions.chain(expiration).chain(describe_history(rule)).chain(abort)).join(", "),
        ]);
    }
    if rules.is_empty() { "No rules.".to_owned() } else { table.to_string() }
}
