//! One rule in S3's XML, and as the coordinator has it: classes are codes, and days are seconds.

use restripe_model::{Expiration, Filter, NoncurrentExpiration, Rule, Transition, limits, tags};

use crate::{
    classes::Classes,
    dates,
    errors::{S3Result, s3_error, unsupported},
    headers::invalid_tag,
    operations::tagging,
    xml::{self, Element, Schema, Xml, malformed},
};

const DAY_SECONDS: u64 = 24 * 3600;
const LONE_MARKERS: &str = "ExpiredObjectDeleteMarker";
const KEPT: &str = "NewerNoncurrentVersions";

fn seconds(parent: &Element, name: &str, least: i32) -> S3Result<u64> {
    let days = parent.parse::<i32>(name)?.filter(|&days| days >= least);
    Ok(days.ok_or_else(|| s3_error!(InvalidArgument, "{name} must be a number of days, from {least}"))? as u64
        * DAY_SECONDS)
}

/// The prefix, and the rest of a filter.
fn parse_filter(filter: &Element) -> S3Result<(&str, Filter)> {
    let names = ["And", "Prefix", "Tag", "ObjectSizeGreaterThan", "ObjectSizeLessThan"];
    if names.iter().flat_map(|name| filter.all(name)).count() > 1 {
        return Err(malformed("a filter with several conditions needs And around them"));
    }
    let all = filter.child("And")?.unwrap_or(filter);
    if filter.child("And")?.is_some() && names[1..].iter().all(|name| all.all(name).next().is_none()) {
        return Err(malformed("<And> needs conditions"));
    }
    let size = |name: &str| {
        let size = all.parse::<i64>(name)?.map(u64::try_from).transpose();
        size.map_err(|_| s3_error!(InvalidArgument, "a size cannot be negative"))
    };
    let filter = Filter {
        larger_than_bytes: size("ObjectSizeGreaterThan")?,
        smaller_than_bytes: size("ObjectSizeLessThan")?,
        tags: tags::parse(tagging::pairs_in(all)?).map_err(invalid_tag)?,
    };
    Ok((all.text("Prefix")?.unwrap_or_default(), filter))
}

/// None if it is only about delete markers.
fn parse_expiration(expiration: &Element) -> S3Result<Option<Expiration>> {
    match (expiration.parse(LONE_MARKERS)?, expiration.text("Days")?.or(expiration.text("Date")?)) {
        (Some(true), Some(_)) => Err(malformed(format!("<{LONE_MARKERS}> cannot go with Days or a Date"))),
        (Some(_), None) => Ok(None),
        _ => parse_end(expiration).map(Some),
    }
}

fn parse_end(expiration: &Element) -> S3Result<Expiration> {
    match (expiration.text("Days")?, expiration.text("Date")?) {
        (Some(_), None) => Ok(Expiration::AfterSeconds(seconds(expiration, "Days", 1)?)),
        (None, Some(date)) => {
            let date_ms = dates::parse_time(date).and_then(|ms| u64::try_from(ms).ok());
            let midnight = date_ms.filter(|ms| ms.is_multiple_of(1000 * DAY_SECONDS)).map(Expiration::On);
            midnight.ok_or_else(|| s3_error!(InvalidArgument, "an expiration's date must be a midnight, UTC"))
        }
        _ => Err(malformed("an expiration has either Days or a Date")),
    }
}

fn parse_transition(classes: &Classes, transition: &Element) -> S3Result<Transition> {
    if transition.child("Date")?.is_some() {
        return Err(unsupported("transitions on a date"));
    }
    let to = classes.class_or_code(transition.require("StorageClass")?)?;
    Ok(Transition { after_seconds: seconds(transition, "Days", 0)?, to, keep: 0 })
}

/// An age from when a version was replaced, and how many of a key's newest are left alone.
fn parse_noncurrent(rule: &Element, action: &Element, least_days: i32) -> S3Result<(u64, u32)> {
    let keep = match action.parse::<i64>(KEPT)?.map(u32::try_from) {
        None => 0,
        Some(_) if rule.child("Filter")?.is_none() => {
            return Err(s3_error!(InvalidRequest, "<{KEPT}> needs a <Filter>"));
        }
        Some(Ok(keep @ 1..=limits::MAX_KEPT_VERSIONS)) => keep,
        Some(_) => return Err(s3_error!(InvalidArgument, "<{KEPT}> must be from 1 to {}", limits::MAX_KEPT_VERSIONS)),
    };
    Ok((seconds(action, "NoncurrentDays", least_days)?, keep))
}

/// In the order of their ages.
fn parse_transitions(
    rule: &Element,
    name: &str,
    parse: impl Fn(&Element) -> S3Result<Transition>,
) -> S3Result<Vec<Transition>> {
    let mut transitions: Vec<Transition> = rule.all(name).map(parse).collect::<S3Result<_>>()?;
    transitions.sort_by_key(|transition| transition.after_seconds);
    Ok(transitions)
}

/// A rule with no ID gets an empty name.
pub fn parse(classes: &Classes, bucket: &str, rule: &Element) -> S3Result<Rule> {
    let (prefix, filter) = match (rule.child("Filter")?, rule.text("Prefix")?) {
        (Some(filter), None) => parse_filter(filter)?,
        (None, Some(prefix)) => (prefix, Filter::default()),
        _ => return Err(malformed("a rule has either a Filter or a Prefix. An empty one means the whole bucket")),
    };
    let abort = rule.child("AbortIncompleteMultipartUpload")?.map(|abort| seconds(abort, "DaysAfterInitiation", 1));
    if abort.is_some() && filter != Filter::default() {
        return Err(s3_error!(InvalidRequest, "a rule that aborts uploads cannot choose by size or tag"));
    }
    let expiration = rule.child("Expiration")?;
    let removes_lone_markers = expiration.map(|own| own.parse(LONE_MARKERS)).transpose()?.flatten() == Some(true);
    if removes_lone_markers && filter != Filter::default() {
        return Err(s3_error!(InvalidRequest, "a rule that removes delete markers cannot choose by size or tag"));
    }
    let noncurrent_transition = |own: &Element| {
        let (after_seconds, keep) = parse_noncurrent(rule, own, 0)?;
        Ok(Transition { after_seconds, to: classes.class_or_code(own.require("StorageClass")?)?, keep })
    };
    let noncurrent =
        rule.child("NoncurrentVersionExpiration")?.map(|own| parse_noncurrent(rule, own, 1)).transpose()?;
    let mut parsed = Rule {
        name: rule.text("ID")?.unwrap_or_default().to_owned(),
        prefix: format!("{bucket}/{prefix}"),
        filter,
        disabled: match rule.require("Status")? {
            "Enabled" => false,
            "Disabled" => true,
            _ => return Err(malformed("a rule's status is Enabled or Disabled")),
        },
        transitions: parse_transitions(rule, "Transition", |own| parse_transition(classes, own))?,
        expiration: expiration.map(parse_expiration).transpose()?.flatten(),
        noncurrent_transitions: parse_transitions(rule, "NoncurrentVersionTransition", noncurrent_transition)?,
        noncurrent_expiration: noncurrent.map(|(after_seconds, keep)| NoncurrentExpiration { after_seconds, keep }),
        removes_lone_markers,
        abort_uploads_after_seconds: abort.transpose()?,
        xml: String::new(),
    };
    parsed.xml = Xml::new().child("Rule", rule.content_without("ID")).into();
    Ok(parsed)
}

/// What S3 can say of a rule: its ages in whole days, rounded up, and its prefix within one bucket that it reaches.
pub fn as_seen_in(bucket: &str, rule: &Rule) -> Rule {
    let round_up = |seconds: u64| seconds.div_ceil(DAY_SECONDS).min(i32::MAX as u64) * DAY_SECONDS;
    let mut seen = Rule { xml: String::new(), ..rule.clone() };
    if rule.bucket().is_empty() {
        seen.prefix = format!("{bucket}/");
    }
    let transitions =
        seen.transitions.iter_mut().chain(&mut seen.noncurrent_transitions).map(|own| &mut own.after_seconds);
    transitions
        .chain(seen.noncurrent_expiration.as_mut().map(|own| &mut own.after_seconds))
        .for_each(|age| *age = round_up(*age));
    seen.removes_lone_markers &= rule.expiration.is_none();
    seen.abort_uploads_after_seconds = rule.abort_uploads_after_seconds.map(|seconds| round_up(seconds.max(1)));
    if let Some(Expiration::AfterSeconds(seconds)) = &mut seen.expiration {
        *seconds = round_up(*seconds);
    }
    seen
}

fn describe_filter(prefix: &str, Filter { larger_than_bytes, smaller_than_bytes, tags }: &Filter) -> Xml {
    let others = larger_than_bytes.iter().chain(smaller_than_bytes).count() + tags.len();
    let prefix = Some(prefix).filter(|prefix| others == 0 || !prefix.is_empty());
    let conditions = Xml::new()
        .maybe("Prefix", prefix)
        .and(tagging::to_xml(tags))
        .maybe("ObjectSizeGreaterThan", larger_than_bytes.map(|size| size.min(i64::MAX as u64)))
        .maybe("ObjectSizeLessThan", smaller_than_bytes.map(|size| size.min(i64::MAX as u64)));
    if others + usize::from(prefix.is_some()) == 1 { conditions } else { Xml::new().child("And", conditions) }
}

/// The rule in the form that it was put in, since Terraform and its like wait until they read back what they wrote.
/// None if that form does not mean this rule here, as when this gateway has other classes.
fn as_it_was_put(classes: &Classes, bucket: &str, rule: &Rule) -> Option<Xml> {
    let mut content = None;
    let compare = |element: &Element| {
        let is_same = Rule { name: rule.name.clone(), ..parse(classes, bucket, element)? } == *rule;
        content = is_same.then(|| element.content_without("ID"));
        Ok(())
    };
    xml::read(format!("<Kept>{}</Kept>", rule.xml).as_bytes(), &Schema("Kept", &[("Rule", 1)]), compare).ok()?;
    content
}

pub fn describe(classes: &Classes, bucket: &str, rule: &Rule) -> Xml {
    let id = Xml::new().text("ID", &rule.name);
    if let Some(content) = as_it_was_put(classes, bucket, rule) {
        return id.and(content);
    }
    let seen = as_seen_in(bucket, rule);
    let Rule { prefix, filter, disabled, transitions, expiration, abort_uploads_after_seconds, .. } = seen;
    let days = |name: &str, seconds: u64| Xml::new().text(name, seconds / DAY_SECONDS);
    let age =
        |name: &str, seconds: u64, keep: u32| days(name, seconds).maybe(KEPT, Some(keep).filter(|&keep| keep > 0));
    let transition = |name: &str, Transition { after_seconds, to, keep }| {
        age(name, after_seconds, keep).text("StorageClass", classes.name(to).map_or(to.to_string(), str::to_owned))
    };
    let expiration = expiration.map(|expiration| match expiration {
        Expiration::AfterSeconds(seconds) => days("Days", seconds),
        Expiration::On(date_ms) => Xml::new().text("Date", dates::time(date_ms)),
    });
    id.child("Filter", describe_filter(prefix.split_once('/').map_or("", |(_, rest)| rest), &filter))
        .text("Status", if disabled { "Disabled" } else { "Enabled" })
        .children("Transition", transitions.into_iter().map(|own| transition("Days", own)))
        .children("Expiration", expiration.or(seen.removes_lone_markers.then(|| Xml::new().text(LONE_MARKERS, true))))
        .children(
            "NoncurrentVersionTransition",
            seen.noncurrent_transitions.into_iter().map(|own| transition("NoncurrentDays", own)),
        )
        .children(
            "NoncurrentVersionExpiration",
            seen.noncurrent_expiration.map(|own| age("NoncurrentDays", own.after_seconds, own.keep)),
        )
        .children(
            "AbortIncompleteMultipartUpload",
            abort_uploads_after_seconds.map(|own| days("DaysAfterInitiation", own)),
        )
}
