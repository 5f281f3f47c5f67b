//! The policy that a form is signed with. It says what each of the form's fields may be, and until when.

use std::{collections::BTreeMap, ops::RangeInclusive};

use serde_json::Value;

use crate::{
    dates,
    errors::{S3Error, S3Result, s3_error},
    json,
};

/// The fields that no condition has to cover, beside those that start with `x-ignore-`.
const UNSIGNED: [&str; 4] = ["policy", "x-amz-signature", "signature", "awsaccesskeyid"];

fn invalid(problem: impl std::fmt::Display) -> S3Error {
    s3_error!(InvalidPolicyDocument, "Invalid Policy: {problem}")
}

fn refused(problem: impl std::fmt::Display) -> S3Error {
    s3_error!(AccessDenied, "Invalid according to Policy: {problem}")
}

struct Condition {
    /// In lower case.
    field: String,
    value: String,
    is_prefix: bool,
}

impl Condition {
    fn holds(&self, given: &str) -> bool {
        match self.is_prefix {
            false => given == self.value,
            // A browser takes the last of several types, as in `image/png,text/html`.
            true if self.field == "content-type" => given.split(',').all(|own| own.trim().starts_with(&self.value)),
            true => given.starts_with(&self.value),
        }
    }
}

pub struct FormPolicy {
    expires_ms: i64,
    conditions: Vec<Condition>,
    pub sizes: RangeInclusive<u64>,
}

impl FormPolicy {
    pub fn parse(text: &[u8]) -> S3Result<Self> {
        let value = json::parse(text).map_err(|error| invalid(format!("it is not valid JSON: {error}")))?;
        let expires_ms = value["expiration"].as_str().and_then(dates::parse_time);
        let (Some(expires_ms), Some(conditions), Some(2)) =
            (expires_ms, value["conditions"].as_array(), value.as_object().map(|own| own.len()))
        else {
            return Err(invalid("it must have only an expiration, in ISO 8601, and a list of conditions"));
        };
        let mut policy = Self { expires_ms, conditions: Vec::new(), sizes: 0..=u64::MAX };
        conditions
            .iter()
            .try_for_each(|own| policy.add(own).ok_or_else(|| invalid(format!("cannot read the condition {own}"))))?;
        Ok(policy)
    }

    fn add(&mut self, condition: &Value) -> Option<()> {
        if let Some(fields) = condition.as_object().filter(|own| !own.is_empty()) {
            return fields.iter().try_for_each(|(field, value)| self.require(field, json::text_of(value)?, false));
        }
        let texts: Vec<String> = condition.as_array()?.iter().map(json::text_of).collect::<Option<_>>()?;
        let [operator, first, second] = texts.try_into().ok()?;
        match operator.to_ascii_lowercase().as_str() {
            "eq" => self.require(first.strip_prefix('$')?, second, false),
            "starts-with" => self.require(first.strip_prefix('$')?, second, true),
            "content-length-range" => {
                // Python writes 10e6 as 10000000.0.
                let [least, most] =
                    [first, second].map(|own| own.strip_suffix(".0").unwrap_or(&own).parse::<u64>().ok());
                let (least, most) = least.zip(most)?;
                self.sizes = least.max(*self.sizes.start())..=most.min(*self.sizes.end());
                (least <= most).then_some(())
            }
            _ => None,
        }
    }

    fn require(&mut self, field: &str, value: String, is_prefix: bool) -> Option<()> {
        self.conditions.push(Condition { field: field.to_ascii_lowercase(), value, is_prefix });
        (!field.is_empty()).then_some(())
    }

    /// `fields` has the bucket too. One that the policy does not mention is refused, since its signer did not foresee it.
    pub fn check(&self, fields: &BTreeMap<String, String>, now_ms: i64) -> S3Result<()> {
        if now_ms > self.expires_ms {
            return Err(refused("Policy expired."));
        }
        if let Some(Condition { field, value, is_prefix }) =
            self.conditions.iter().find(|own| !own.holds(fields.get(&own.field).map_or("", String::as_str)))
        {
            let operator = if *is_prefix { "starts-with" } else { "eq" };
            return Err(refused(format!("Policy Condition failed: [\"{operator}\", \"${field}\", {value:?}]")));
        }
        let is_covered = |name: &String| {
            UNSIGNED.contains(&name.as_str())
                || name.starts_with("x-ignore-")
                || self.conditions.iter().any(|own| own.field == *name)
        };
        fields
            .keys()
            .find(|name| !is_covered(name))
            .map_or(Ok(()), |name| Err(refused(format!("Extra input fields: {name}"))))
    }
}
