//! A bucket's policy, in Amazon's JSON. Whatever would not be evaluated is an error, since it might be meant to deny.

use restripe_model::AccessKey;
use serde_json::{Map, Value};

use super::{
    action::{Action, Actions},
    ask::{Ask, Context, Reach, Who},
    condition::Condition,
    pattern::Pattern,
};
use crate::json;

type Fields = Map<String, Value>;

const MAX_SLOW_BYTES: usize = 128;
const RESOURCE_PREFIX: &str = "arn:aws:s3:::";

fn fields(value: Value, what: &str) -> Result<Fields, String> {
    if let Value::Object(fields) = value { Ok(fields) } else { Err(format!("{what} must be an object")) }
}

fn check_all_taken(left: &Fields) -> Result<(), String> {
    left.keys().next().map_or(Ok(()), |name| Err(format!("restripe does not evaluate the field {name:?}")))
}

fn one_or_more(value: Value) -> Vec<Value> {
    if let Value::Array(all) = value { all } else { vec![value] }
}

fn texts(value: Value, what: &str) -> Result<Vec<String>, String> {
    let all: Option<Vec<String>> = one_or_more(value).iter().map(json::text_of).collect();
    let all = all.filter(|all| !all.is_empty()).ok_or_else(|| format!("{what} must be a string, or a list of some"))?;
    match all.iter().find(|own| own.contains("${")) {
        Some(text) => Err(format!("restripe does not evaluate variables, as in {text:?}")),
        None => Ok(all),
    }
}

/// The field `name` or its opposite, and whether it is the opposite.
fn either(fields: &mut Fields, name: &str) -> Result<(Value, bool), String> {
    match (fields.remove(name), fields.remove(&format!("Not{name}"))) {
        (Some(value), None) => Ok((value, false)),
        (None, Some(value)) => Ok((value, true)),
        _ => Err(format!("it needs either {name} or Not{name}")),
    }
}

enum Principal {
    Anyone,
    /// The account, of which there is only one. It is the owner, and denying it denies every key too.
    Root,
    Key(String),
}

impl Principal {
    fn parse_all(value: Value) -> Result<Vec<Self>, String> {
        if value == "*" {
            return Ok(vec![Self::Anyone]);
        }
        let mut kinds = fields(value, "a principal other than \"*\"")?;
        let names = kinds.remove("AWS").unwrap_or_default();
        check_all_taken(&kinds)?;
        texts(names, "a principal's AWS")?.iter().map(|name| Self::parse(name)).collect()
    }

    fn parse(text: &str) -> Result<Self, String> {
        let in_account = text.strip_prefix("arn:aws:iam::").and_then(|rest| rest.split_once(':')).map(|(_, own)| own);
        match (in_account, in_account.and_then(|own| own.strip_prefix("user/"))) {
            _ if text == "*" => Ok(Self::Anyone),
            (Some("root"), _) => Ok(Self::Root),
            (_, Some(name)) => Ok(Self::Key(name.to_owned())),
            _ if !text.starts_with("arn:") => Ok(Self::Key(text.to_owned())),
            _ => Err(format!("the principal {text:?} is not \"*\", or a key such as arn:aws:iam:::user/NAME")),
        }
    }
}

struct Statement {
    is_deny: bool,
    principals: Vec<Principal>,
    spares_principals: bool,
    actions: Actions,
    /// Of `bucket` or `bucket/key`.
    resources: Vec<Pattern>,
    spares_resources: bool,
    conditions: Vec<Condition>,
}

/// The actions that each name or pattern stands for.
fn parse_actions(value: Value, is_allowed: bool) -> Result<Vec<Actions>, String> {
    let parse = |text: &String| {
        let lower = text.to_ascii_lowercase();
        let name = lower.strip_prefix("s3:").unwrap_or(if lower == "*" { "*" } else { "" });
        let pattern = Pattern::new(name);
        // Else any key that may write a policy could get past locks with `s3:*`.
        let is_spared =
            |own: Action| is_allowed && own == Action::BypassGovernanceRetention && name.contains(['*', '?']);
        let actions = Actions::such_that(|own| {
            own != Action::ListAllMyBuckets && !is_spared(own) && pattern.matches(&own.name().to_ascii_lowercase())
        });
        actions.any(|_| true).then_some(actions).ok_or_else(|| format!("restripe has no action {text:?} on a bucket"))
    };
    texts(value, "Action")?.iter().map(parse).collect()
}

fn parse_resource(text: &str, bucket: &str) -> Result<String, String> {
    let path = text.strip_prefix(RESOURCE_PREFIX).or((text == "*").then_some(text));
    let path = path.filter(|path| Pattern::new(path.split('/').next().unwrap_or(path)).matches(bucket));
    path.map(str::to_owned)
        .ok_or_else(|| format!("the resource {text:?} is not {RESOURCE_PREFIX}{bucket}, or inside that"))
}

fn parse_conditions(value: Value) -> Result<Vec<Condition>, String> {
    let mut conditions = Vec::new();
    for (operator, tests) in fields(value, "Condition")? {
        let tests = fields(tests, &operator)?;
        if tests.is_empty() {
            return Err(format!("{operator} tests nothing"));
        }
        for (key, values) in tests {
            conditions.push(Condition::parse(&operator, &key, texts(values, &key)?)?);
        }
    }
    Ok(conditions)
}

impl Statement {
    fn parse(value: Value, bucket: &str) -> Result<Self, String> {
        let mut fields = fields(value, "it")?;
        fields.remove("Sid");
        let is_deny = match fields.remove("Effect").as_ref().and_then(Value::as_str) {
            Some("Allow") => false,
            Some("Deny") => true,
            _ => return Err("its Effect must be Allow or Deny".to_owned()),
        };
        let (principals, spares_principals) = either(&mut fields, "Principal")?;
        let (actions, spares_actions) = either(&mut fields, "Action")?;
        let (resources, spares_resources) = either(&mut fields, "Resource")?;
        let conditions = fields.remove("Condition").map(parse_conditions).transpose()?.unwrap_or_default();
        check_all_taken(&fields)?;
        if spares_principals && !is_deny {
            return Err("NotPrincipal goes only with Deny".to_owned());
        }

        let mut named = parse_actions(actions, !is_deny && !spares_actions)?;
        if spares_actions {
            let is_left = |action| {
                (is_deny || action != Action::BypassGovernanceRetention) && !named.iter().any(|own| own.has(action))
            };
            named = vec![Actions::such_that(is_left)];
        }
        let actions = Actions::such_that(|action| named.iter().any(|own| own.has(action)));
        let paths: Vec<String> =
            texts(resources, "Resource")?.iter().map(|own| parse_resource(own, bucket)).collect::<Result<_, _>>()?;
        let can_reach = |path: &String, action: Action| {
            if action.is_on_object() { path.contains(['/', '*']) } else { !path.contains('/') }
        };
        if !spares_resources && !actions.any(|action| paths.iter().any(|path| can_reach(path, action))) {
            return Err(format!("its actions do not apply to its resources. Objects are {RESOURCE_PREFIX}{bucket}/*"));
        }
        for condition in &conditions {
            // S3 does not look at an object's tags to delete or replace it, though many expect that.
            let must_apply = if condition.is_on_stored_tags() { &named[..] } else { &[actions] };
            if !must_apply.iter().all(|own| own.any(|action| condition.applies_to(action))) {
                return Err("it has a condition that is never evaluated for its actions".to_owned());
            }
        }
        let (principals, resources) =
            (Principal::parse_all(principals)?, paths.iter().map(|own| Pattern::new(own)).collect());
        Ok(Self { is_deny, principals, spares_principals, actions, resources, spares_resources, conditions })
    }

    fn names(&self, who: Who<'_>) -> bool {
        self.principals.iter().any(|principal| match (principal, who) {
            (Principal::Anyone, _) | (Principal::Root, Who::Owner) => true,
            (Principal::Root, Who::Key(_)) => self.is_deny && !self.spares_principals,
            (Principal::Key(name), Who::Key(key)) => *name == key.name || *name == key.id,
            _ => false,
        })
    }

    /// What is not known yet counts in the caller's favour.
    fn applies(&self, who: Who<'_>, ask: &Ask<'_>, path: Option<&str>, context: &Context) -> bool {
        let covers = |path| self.resources.iter().any(|own| own.matches(path)) != self.spares_resources;
        self.actions.has(ask.action)
            && self.names(who) != self.spares_principals
            && path.map_or(!self.is_deny, covers)
            && self.conditions.iter().all(|own| own.holds(who, ask, context).unwrap_or(!self.is_deny))
    }
}

/// The default says nothing.
#[derive(Default)]
pub struct Policy(Vec<Statement>);

impl Policy {
    pub fn parse(text: &str, bucket: &str) -> Result<Self, String> {
        let value = json::parse(text.as_bytes()).map_err(|error| format!("the policy is not valid JSON: {error}"))?;
        let mut fields = fields(value, "a policy")?;
        fields.remove("Id");
        if fields.remove("Version").is_some_and(|own| own != "2012-10-17" && own != "2008-10-17") {
            return Err("a policy's Version is 2012-10-17".to_owned());
        }
        let statements = fields.remove("Statement").map(one_or_more).unwrap_or_default();
        check_all_taken(&fields)?;
        if statements.is_empty() {
            return Err("a policy needs a Statement".to_owned());
        }
        let parse = |(number, own): (u32, Value)| {
            Statement::parse(own, bucket).map_err(|problem| format!("statement {number}: {problem}"))
        };
        let statements: Vec<Statement> = (1..).zip(statements).map(parse).collect::<Result<_, _>>()?;
        let patterns = statements
            .iter()
            .flat_map(|own| own.resources.iter().chain(own.conditions.iter().flat_map(Condition::patterns)));
        match patterns.map(Pattern::slow_bytes).sum::<usize>() <= MAX_SLOW_BYTES {
            true => Ok(Self(statements)),
            false => {
                Err(format!("the parts of patterns that have a ? between two * may have {MAX_SLOW_BYTES} bytes in all"))
            }
        }
    }

    /// True if it allows, false if it denies, and None if it does neither.
    pub fn judge(&self, who: Who<'_>, ask: &Ask<'_>, context: &Context) -> Option<bool> {
        let path = match ask.reach {
            _ if self.0.is_empty() => return None,
            Reach::Object(key) => Some([ask.bucket, key].join("/")),
            _ if ask.action.is_on_object() => None,
            _ => Some(ask.bucket.to_owned()),
        };
        self.0.iter().filter(|own| own.applies(who, ask, path.as_deref(), context)).map(|own| !own.is_deny).min()
    }

    /// Whether it allows something to those who have no key, from any address.
    pub fn is_public(&self) -> bool {
        self.0
            .iter()
            .any(|own| !own.is_deny && own.names(Who::Anonymous) && !own.conditions.iter().any(Condition::is_private))
    }

    pub fn mentions_allowing(&self, action: Action) -> bool {
        self.0.iter().any(|own| !own.is_deny && own.actions.has(action))
    }

    /// The actions that it allows `key` somewhere, under some conditions.
    pub fn may_allow(&self, key: &AccessKey) -> Actions {
        let own = Vec::from_iter(self.0.iter().filter(|own| !own.is_deny && own.names(Who::Key(key))));
        Actions::such_that(|action| own.iter().any(|own| own.actions.has(action)))
    }

    /// Each is a key's name or its id.
    pub fn named_keys(&self) -> impl Iterator<Item = &str> {
        let principals = self.0.iter().flat_map(|own| &own.principals);
        principals.filter_map(|own| if let Principal::Key(name) = own { Some(name.as_str()) } else { None })
    }
}
