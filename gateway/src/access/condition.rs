//! The conditions of a policy's statement, such as `"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}`.

use std::{borrow::Cow, net::IpAddr};

use ipnet::IpNet;
use restripe_model::tags;

use super::{
    action::Action,
    ask::{ACL_HEADER, Ask, Context, Reach, Who},
    pattern::Pattern,
};

/// After `s3:`.
pub const TESTED_HEADERS: [&str; 4] = [
    ACL_HEADER,
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
];

/// An address, or a range such as `10.0.0.0/8`.
pub fn parse_network(text: &str) -> Option<IpNet> {
    let network: IpNet = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))?;
    // Callers' addresses are never in the form `::ffff:10.0.0.1`.
    match network.addr().to_canonical() {
        address if address == network.addr() => Some(network),
        address => IpNet::new(address, network.prefix_len().checked_sub(96)?).ok(),
    }
}

/// The fact that a condition tests.
#[derive(PartialEq)]
enum Key {
    SourceIp,
    SecureTransport,
    Referer,
    Username,
    Prefix,
    Delimiter,
    Header(&'static str),
    ExistingTag(String),
    NewTag(String),
    NewTagNames,
}

impl Key {
    fn parse(name: &str) -> Option<Self> {
        let (kind, tag) = name.split_once('/').map_or((name, None), |(kind, tag)| (kind, Some(tag)));
        Some(match (kind.to_ascii_lowercase().as_str(), tag) {
            ("aws:sourceip", None) => Self::SourceIp,
            ("aws:securetransport", None) => Self::SecureTransport,
            ("aws:referer", None) => Self::Referer,
            ("aws:username", None) => Self::Username,
            ("s3:prefix", None) => Self::Prefix,
            ("s3:delimiter", None) => Self::Delimiter,
            ("s3:requestobjecttagkeys", None) => Self::NewTagNames,
            (_, Some(tag)) if tag.is_empty() || tag.contains("${") => return None,
            ("s3:existingobjecttag", Some(tag)) => Self::ExistingTag(format!("{}{tag}", tags::PREFIX)),
            ("s3:requestobjecttag", Some(tag)) => Self::NewTag(tag.to_owned()),
            (kind, None) => {
                Self::Header(TESTED_HEADERS.into_iter().find(|&own| kind.strip_prefix("s3:") == Some(own))?)
            }
            _ => return None,
        })
    }

    /// For any other action it has no value. Else a caller could meet a condition with a header that has no effect.
    fn applies_to(&self, action: Action) -> bool {
        match self {
            Self::SourceIp | Self::SecureTransport | Self::Referer | Self::Username => true,
            Self::Prefix | Self::Delimiter => action.is_listing(),
            Self::Header(ACL_HEADER) => {
                matches!(
                    action.plain(),
                    Action::PutObject | Action::PutObjectAcl | Action::PutBucketAcl | Action::CreateBucket
                )
            }
            Self::Header(_) => action == Action::PutObject,
            Self::ExistingTag(_) => action.sees_object(),
            Self::NewTag(_) | Self::NewTagNames => {
                matches!(action.plain(), Action::PutObject | Action::PutObjectTagging)
            }
        }
    }

    /// None if they are not known yet.
    fn values<'a>(&self, who: Who<'a>, ask: &Ask<'a>, context: &'a Context) -> Option<Vec<Cow<'a, str>>> {
        let only = match (self, ask.reach, who) {
            _ if !self.applies_to(ask.action) => None,
            (Self::SourceIp, ..) => Some(context.address.to_string().into()),
            (Self::SecureTransport, ..) => Some(if context.is_secure { "true" } else { "false" }.into()),
            (Self::Referer, ..) => context.referer.as_ref().map(Cow::from),
            (Self::Username, _, Who::Key(key)) => Some(Cow::from(&key.name)),
            (Self::Prefix, Reach::Listing { prefix, .. }, _) => Some(prefix.into()),
            (Self::Delimiter, Reach::Listing { delimiter, .. }, _) => delimiter.map(Cow::from),
            (Self::Username | Self::Prefix | Self::Delimiter, ..) => None,
            (Self::Header(name), ..) => ask.headers?.get(*name).map(|own| String::from_utf8_lossy(own.as_bytes())),
            (Self::ExistingTag(attribute), ..) => ask.object?.get(attribute).map(Cow::from),
            (Self::NewTag(name), ..) => ask.new_tags?.get(name).map(Cow::from),
            (Self::NewTagNames, ..) => return Some(ask.new_tags?.keys().map(Cow::from).collect()),
        };
        Some(Vec::from_iter(only))
    }
}

/// It passes if any of its values fits.
enum Test {
    Equals(Vec<String>),
    /// In lower case.
    EqualsInAnyCase(Vec<String>),
    Like(Vec<Pattern>),
    Within(Vec<IpNet>),
    /// Whether the key has no value.
    Null(bool),
}

impl Test {
    fn passes(&self, value: &str) -> bool {
        match self {
            Self::Equals(all) => all.iter().any(|own| own == value),
            Self::EqualsInAnyCase(all) => all.contains(&value.to_lowercase()),
            Self::Like(all) => all.iter().any(|own| own.matches(value)),
            Self::Within(all) => {
                value.parse().is_ok_and(|address: IpAddr| all.iter().any(|own| own.contains(&address)))
            }
            Self::Null(is_null) => !is_null,
        }
    }
}

pub struct Condition {
    key: Key,
    test: Test,
    is_negated: bool,
    /// Each of the key's values has to pass, and not just one.
    is_for_all: bool,
    /// Whether it holds where the key has no value.
    if_absent: bool,
}

impl Condition {
    pub fn parse(operator: &str, name: &str, values: Vec<String>) -> Result<Self, String> {
        let key = Key::parse(name).ok_or_else(|| format!("restripe does not evaluate the condition key {name:?}"))?;
        let (set, rest) = operator.split_once(':').map_or((None, operator), |(set, rest)| (Some(set), rest));
        let (base, if_exists) = rest.strip_suffix("IfExists").map_or((rest, false), |base| (base, true));
        let lower = Vec::from_iter(values.iter().map(|own| own.to_lowercase()));
        let unfit = || format!("{operator} cannot test {name} against {values:?}");
        let test = match base {
            "IpAddress" | "NotIpAddress" if key == Key::SourceIp => {
                Test::Within(values.iter().map(|own| parse_network(own)).collect::<Option<_>>().ok_or_else(unfit)?)
            }
            "IpAddress" | "NotIpAddress" => return Err(unfit()),
            "Null" | "Bool" if lower != ["true"] && lower != ["false"] => return Err(unfit()),
            "Null" if operator == base => Test::Null(lower == ["true"]),
            "Bool" if key == Key::SecureTransport => Test::Equals(lower),
            "StringEquals" | "StringNotEquals"
                if key == Key::SecureTransport && (lower == ["true"] || lower == ["false"]) =>
            {
                Test::Equals(lower)
            }
            "Bool" => return Err(unfit()),
            // As text, a range or a `False` would never fit.
            _ if key == Key::SourceIp || key == Key::SecureTransport => return Err(unfit()),
            "StringEquals" | "StringNotEquals" => Test::Equals(values),
            "StringEqualsIgnoreCase" | "StringNotEqualsIgnoreCase" => Test::EqualsInAnyCase(lower),
            "StringLike" | "StringNotLike" => Test::Like(values.iter().map(|own| Pattern::new(own)).collect()),
            _ => return Err(format!("restripe does not evaluate the operator {operator:?}")),
        };
        let is_negated = base.contains("Not");
        let (is_for_all, if_absent) = match (set, &test) {
            (None, Test::Null(is_null)) => (false, *is_null),
            (None, _) => (is_negated, is_negated || if_exists),
            (Some("ForAllValues"), _) => (true, true),
            (Some("ForAnyValue"), _) => (false, if_exists),
            _ => return Err(format!("restripe does not evaluate the operator {operator:?}")),
        };
        Ok(Self { key, test, is_negated, is_for_all, if_absent })
    }

    /// None if that is not known yet.
    pub fn holds(&self, who: Who<'_>, ask: &Ask<'_>, context: &Context) -> Option<bool> {
        let (values, passes) =
            (self.key.values(who, ask, context)?, |own: &Cow<'_, str>| self.test.passes(own) != self.is_negated);
        Some(match self.is_for_all {
            _ if values.is_empty() => self.if_absent,
            true => values.iter().all(passes),
            false => values.iter().any(passes),
        })
    }

    pub fn applies_to(&self, action: Action) -> bool {
        self.key.applies_to(action)
    }

    pub fn patterns(&self) -> &[Pattern] {
        if let Test::Like(all) = &self.test { all } else { &[] }
    }

    pub fn is_on_stored_tags(&self) -> bool {
        matches!(self.key, Key::ExistingTag(_))
    }

    /// Whether it keeps the public out. As in S3, a range of addresses has to be no wider than /8, or /32 in IPv6.
    pub fn is_private(&self) -> bool {
        let is_narrow = |network: &IpNet| network.prefix_len() >= if network.addr().is_ipv4() { 8 } else { 32 };
        match (&self.key, &self.test) {
            _ if self.is_negated => false,
            (Key::SourceIp, Test::Within(all)) => all.iter().all(is_narrow),
            (Key::Username, _) => !self.if_absent,
            _ => false,
        }
    }
}
