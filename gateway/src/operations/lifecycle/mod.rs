//! A bucket's lifecycle rules.
//!
//! The command line can say more than S3 can: ages of less than a day, and *shared* rules, whose prefix has no slash and
//! reaches several buckets. Both are shown. Clients change one rule by reading all and putting them back, so a rule that
//! comes back as it was shown stays as it was stored.

mod rule;

use std::collections::BTreeMap;

use restripe_model::{Rule, RuleSet, limits};

use crate::{
    errors::{S3Result, s3_error, to_s3},
    gateway::{Gateway, MAX_ATTEMPTS, contended, unless_overtaken},
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml, malformed},
};

/// Has room for the bucket's own rules, and for the shared ones.
const CONFIGURATION: Schema = Schema("LifecycleConfiguration", &[("Rule", 2 * limits::MAX_RULES)]);
const MINIMUM_SIZE: &str = "x-amz-transition-default-minimum-object-size";
/// The first is S3's default.
const MINIMUM_SIZES: [&str; 2] = ["all_storage_classes_128K", "varies_by_storage_class"];
/// Beyond this, the rules' forms are not kept, since the rules might no longer fit in their record.
const MAX_KEPT_XML_BYTES: usize = 512 << 10;

/// Every rule that reaches a bucket.
struct Reaching {
    own: RuleSet,
    /// By the ID that each is shown with.
    shared: BTreeMap<String, Rule>,
}

impl Reaching {
    async fn of(gateway: &Gateway, bucket: &str) -> S3Result<Self> {
        gateway.require_bucket(bucket).await?;
        let (own, mut shared) = (gateway.client.rules(bucket).await.map_err(to_s3)?, BTreeMap::new());
        for rule in gateway.client.rules("").await.map_err(to_s3)?.rules.into_iter().filter(|rule| rule.reaches(bucket))
        {
            let mut id = rule.name.clone();
            while own.rules.iter().any(|other| other.name == id) || shared.contains_key(&id) {
                id += " (shared)";
            }
            shared.insert(id, rule);
        }
        Ok(Self { own, shared })
    }

    /// The bucket's own rules, once `given` have replaced all that it was shown.
    fn replaced_by(mut self, given: &[Rule]) -> S3Result<RuleSet> {
        let (stored, bucket) = (std::mem::take(&mut self.own.rules), &self.own.bucket);
        let stored = BTreeMap::from_iter(stored.iter().map(|own| (&own.name, own)));
        for new in given {
            let is_shown_so = |own: &Rule| {
                rule::as_seen_in(bucket, &Rule { name: new.name.clone(), ..own.clone() })
                    == rule::as_seen_in(bucket, new)
            };
            if self.shared.get(&new.name).is_some_and(is_shown_so) {
                self.shared.remove(&new.name);
            } else {
                let kept = stored.get(&new.name).filter(|own| is_shown_so(own));
                self.own.rules.push(kept.map_or(new.clone(), |&own| Rule { xml: new.xml.clone(), ..own.clone() }));
            }
        }
        // The caller would think that it has stopped a rule that goes on deleting.
        if let Some(Rule { name, prefix, .. }) = self.shared.values().find(|rule| rule.deletes_anything()) {
            return Err(s3_error!(
                InvalidRequest,
                "the rule {name:?} deletes in every bucket whose name starts with {prefix:?}, so one bucket cannot drop \
                 or change it. Put it back as it was read, or remove it with `restripe lifecycle rm`"
            ));
        }
        if self.own.rules.iter().map(|rule| rule.xml.len()).sum::<usize>() > MAX_KEPT_XML_BYTES {
            self.own.rules.iter_mut().for_each(|rule| rule.xml.clear());
        }
        Ok(self.own)
    }
}

async fn replace(gateway: &Gateway, bucket: &str, given: &[Rule], minimum_size: &str) -> S3Result<()> {
    for _ in 0..MAX_ATTEMPTS {
        let set = Reaching::of(gateway, bucket).await?.replaced_by(given)?;
        let set = RuleSet { minimum_size: minimum_size.to_owned(), ..set };
        if unless_overtaken(gateway.client.set_rules(&set).await)?.is_some() {
            gateway.lifecycles.forget(bucket);
            return Ok(());
        }
    }
    Err(contended())
}

pub async fn put(gateway: &Gateway, request: &Request) -> Answer {
    let (bucket, minimum_size) = (&request.bucket, request.head.header(MINIMUM_SIZE).unwrap_or(MINIMUM_SIZES[0]));
    if !MINIMUM_SIZES.contains(&minimum_size) {
        return Err(s3_error!(InvalidArgument, "{MINIMUM_SIZE} is {}", MINIMUM_SIZES.join(" or ")));
    }
    let mut rules = Vec::new();
    let read = |element: &Element| {
        let mut rule = rule::parse(&gateway.classes, bucket, element)?;
        if rule.name.is_empty() {
            rule.name = format!("rule-{}", rules.len() + 1);
        }
        rules.push(rule);
        Ok(())
    };
    gateway.read_xml(request, &CONFIGURATION, read).await?;
    if rules.is_empty() {
        return Err(malformed("a configuration needs at least one rule"));
    }
    replace(gateway, bucket, &rules, minimum_size).await?;
    Ok(Reply::default().with(MINIMUM_SIZE, Some(minimum_size)))
}

pub async fn get(gateway: &Gateway, Request { bucket, .. }: &Request) -> Answer {
    let Reaching { own, shared } = Reaching::of(gateway, bucket).await?;
    let rules =
        Vec::from_iter(own.rules.into_iter().chain(shared.into_iter().map(|(name, rule)| Rule { name, ..rule })));
    if rules.is_empty() {
        return Err(s3_error!(NoSuchLifecycleConfiguration, "the bucket has no rules"));
    }
    let rules = Xml::new().children("Rule", rules.iter().map(|rule| rule::describe(&gateway.classes, bucket, rule)));
    let minimum_size = MINIMUM_SIZES.into_iter().find(|known| *known == own.minimum_size).unwrap_or(MINIMUM_SIZES[0]);
    Ok(Reply::xml(CONFIGURATION.0, rules).with(MINIMUM_SIZE, Some(minimum_size)))
}

pub async fn delete(gateway: &Gateway, request: &Request) -> Answer {
    replace(gateway, &request.bucket, &[], "").await.map(|()| Reply::no_content())
}
