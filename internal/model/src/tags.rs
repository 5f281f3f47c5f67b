//! Tags: names and values that users give an object, and that lifecycle rules choose by. They are kept as attributes.

use std::collections::BTreeMap;

use restripe_common::{Error, Result};

use crate::{Attributes, limits};

pub type Tags = BTreeMap<String, String>;

/// No header's name has a colon, so tags cannot be confused with those.
pub const PREFIX: &str = "tag:";

/// The tags of an object, or of a rule.
pub fn parse(pairs: impl IntoIterator<Item = (String, String)>) -> Result<Tags> {
    parse_at_most(10, pairs)
}

pub fn parse_for_bucket(pairs: impl IntoIterator<Item = (String, String)>) -> Result<Tags> {
    parse_at_most(50, pairs)
}

/// Within S3's limits, which count UTF-16 units.
fn parse_at_most(count: usize, pairs: impl IntoIterator<Item = (String, String)>) -> Result<Tags> {
    let mut tags = Tags::new();
    for (name, value) in pairs {
        limits::at_most("the length of a tag's name", name.encode_utf16().count(), 128)?;
        limits::at_most("the length of a tag's value", value.encode_utf16().count(), 256)?;
        if name.is_empty() || name.starts_with("aws:") {
            return Err(Error::invalid("a tag's name cannot be empty, or start with aws:"));
        }
        if tags.contains_key(&name) {
            return Err(Error::invalid(format!("the tag {name:?} is given twice")));
        }
        tags.insert(name, value);
    }
    limits::at_most("the number of tags", tags.len(), count).map(|()| tags)
}

pub fn of(attributes: &Attributes) -> Tags {
    attributes.iter().filter_map(|(name, value)| Some((name.strip_prefix(PREFIX)?.to_owned(), value.clone()))).collect()
}

pub fn replace(attributes: &mut Attributes, tags: &Tags) {
    attributes.retain(|name, _| !name.starts_with(PREFIX));
    attributes.extend(tags.iter().map(|(name, value)| (format!("{PREFIX}{name}"), value.clone())));
}

pub fn has_all(attributes: &Attributes, tags: &Tags) -> bool {
    tags.iter().all(|(name, value)| attributes.get(&format!("{PREFIX}{name}")) == Some(value))
}
