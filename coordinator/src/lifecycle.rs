//! Lifecycle rules: keeping them, and starting the conversions that they call for.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_model::{JobId, limits, parse_scheme};
use restripe_proto::v1::{self, job_spec::Work};
use tokio::{task::JoinHandle, time::Instant};

use crate::{
    catalog::{Stored, keys},
    cluster::Cluster,
    engine::Transaction,
};

const LONGEST_INTERVAL: Duration = Duration::from_secs(600);
/// Looking for objects that are due takes at most this share of the time.
const DUTY: u32 = 20;
/// How long a conversion that failed is left alone.
const RETRY: Duration = Duration::from_secs(60);

fn check_rule(rule: &mut v1::Rule, bucket: &str) -> Result<()> {
    limits::check_prefix(&rule.prefix)?;
    limits::at_most("the length of a rule's name", rule.name.len(), 255)?;
    limits::at_most("the number of transitions in a rule", rule.transitions.len(), 16)?;
    if rule.bucket() != bucket || rule.name.is_empty() {
        return Err(Error::invalid("a rule needs a name, and a prefix inside its bucket"));
    }
    if rule.transitions.is_empty() && rule.abort_uploads_after_seconds.is_none() {
        return Err(Error::invalid(format!("the rule {:?} does nothing", rule.name)));
    }
    rule.transitions.sort_by_key(|transition| transition.after_seconds);
    let mut earlier: Option<(u64, Scheme)> = None;
    for transition in &mut rule.transitions {
        let to = parse_scheme(&transition.to)?;
        if earlier.is_some_and(|(after, code)| after == transition.after_seconds || code.k() > to.k()) {
            return Err(Error::invalid("a rule's transitions need different ages, and codes that never get narrower"));
        }
        (earlier, transition.to) = (Some((transition.after_seconds, to)), to.to_string());
    }
    Ok(())
}

/// The enabled rules, at one moment.
pub struct Rules {
    rules: Vec<v1::Rule>,
    now_ms: u64,
}

impl Rules {
    fn matching(&self, object: &v1::Object) -> impl Iterator<Item = &v1::Rule> {
        self.rules.iter().filter(|rule| object.key.starts_with(&rule.prefix))
    }

    fn is_older(&self, object: &v1::Object, seconds: u64) -> bool {
        self.now_ms.saturating_sub(object.modified_ms) / 1000 >= seconds
    }

    /// The widest code that an object is old enough for, unless it has that or a wider one.
    pub fn due(&self, object: &v1::Object) -> Option<Scheme> {
        let transitions = self.matching(object).flat_map(|rule| &rule.transitions);
        let reached = transitions.filter(|transition| self.is_older(object, transition.after_seconds));
        let codes = reached.filter_map(|transition| Some((transition.to.parse().ok()?, transition.after_seconds)));
        let (to, _): (Scheme, u64) = codes.max_by_key(|&(to, after): &(Scheme, u64)| (to.k(), after, to))?;
        let heading: Scheme = object.converting_to.parse().or_else(|_| object.code.parse()).ok()?;
        (heading.k() <= to.k() && !object.is_at(&to.to_string())).then_some(to)
    }

    fn is_abandoned(&self, upload: &v1::Object) -> bool {
        let mut ages = self.matching(upload).filter_map(|rule| rule.abort_uploads_after_seconds);
        ages.any(|seconds| self.is_older(upload, seconds))
    }

    /// Rules are applied within a tenth of their shortest age.
    fn interval(&self) -> Duration {
        let ages = self.rules.iter().flat_map(|rule| {
            rule.transitions.iter().map(|transition| transition.after_seconds).chain(rule.abort_uploads_after_seconds)
        });
        Duration::from_secs(ages.min().unwrap_or(u64::MAX) / 10).min(LONGEST_INTERVAL)
    }
}

impl Cluster {
    pub fn rule_sets(&self) -> BoxStream<'static, Result<v1::RuleSet>> {
        let with_revision = |set: Stored<v1::RuleSet>| v1::RuleSet { revision: Some(set.revision), ..set.value };
        self.catalog.scan(keys::under(keys::RULES)).map_ok(with_revision).boxed()
    }

    /// Replaces a bucket's rules.
    pub async fn set_rules(&self, mut set: v1::RuleSet) -> Result<()> {
        if !set.bucket.is_empty() {
            limits::check_bucket(&set.bucket)?;
        }
        limits::at_most("the number of rules", set.rules.len(), limits::MAX_RULES)?;
        set.rules.iter_mut().try_for_each(|rule| check_rule(rule, &set.bucket))?;
        if set.rules.iter().map(|rule| &rule.name).collect::<BTreeSet<&String>>().len() < set.rules.len() {
            return Err(Error::invalid("two rules have the same name"));
        }
        let (key, expected) = (keys::rules(&set.bucket), set.revision.take());
        loop {
            let revision = self.catalog.revision_of(&key).await?;
            if expected.is_some_and(|expected| expected != revision) {
                return Err(Error::conflict("the rules changed meanwhile"));
            }
            let change = Transaction::default().if_at(&key, revision);
            let change = if set.rules.is_empty() { change.delete(&key) } else { change.put(&key, &set) };
            if self.catalog.commit(change).await?.is_applied() {
                return Ok(());
            }
        }
    }

    pub async fn rules(&self) -> Result<Rules> {
        let rules = self.rule_sets().map_ok(|set| set.rules).try_concat().await?;
        Ok(Rules { rules: rules.into_iter().filter(|rule| !rule.disabled).collect(), now_ms: self.host.now_ms() })
    }
}

/// A prefix, and the code that some of its objects are due for.
type Task = (String, Scheme);
type Failures = Arc<Mutex<BTreeMap<Task, Instant>>>;

#[derive(Default)]
pub struct Lifecycle {
    applied: Vec<v1::Rule>,
    next_pass: Option<Instant>,
    converting: Option<JoinHandle<Option<()>>>,
    failed: Failures,
}

impl Lifecycle {
    /// Applies the rules, if they have changed or it is time to.
    pub async fn tend(&mut self, cluster: &Arc<Cluster>, rate_limit: u64) -> Result<()> {
        let (rules, began) = (cluster.rules().await?, Instant::now());
        let is_too_soon = rules.rules == self.applied && self.next_pass.is_some_and(|next| began < next);
        if rules.rules.is_empty() || is_too_soon {
            return Ok(());
        }
        cluster.abort_uploads("", |upload| rules.is_abandoned(upload)).await?;
        if self.converting.as_ref().is_none_or(JoinHandle::is_finished) {
            let tasks = find_tasks(cluster, &rules).await?;
            self.converting =
                Some(cluster.spawn(convert_in_turn(cluster.clone(), tasks, rate_limit, self.failed.clone())));
        }
        self.next_pass = Some(Instant::now() + rules.interval().max(began.elapsed() * DUTY).min(LONGEST_INTERVAL));
        self.applied = rules.rules;
        Ok(())
    }
}

async fn convert_in_turn(cluster: Arc<Cluster>, tasks: BTreeSet<Task>, rate_limit: u64, failed: Failures) {
    failed.lock().retain(|_, when| when.elapsed() < RETRY);
    for task in tasks {
        if !failed.lock().contains_key(&task)
            && let Err(error) = convert(&cluster, &task, rate_limit).await
        {
            tracing::warn!("a lifecycle rule cannot convert {:?} to {}: {error}", task.0, task.1);
            failed.lock().insert(task, Instant::now());
        }
    }
}

async fn find_tasks(cluster: &Cluster, rules: &Rules) -> Result<BTreeSet<Task>> {
    let converting = rules.rules.iter().filter(|rule| !rule.transitions.is_empty());
    let mut prefixes = Vec::from_iter(converting.map(|rule| &rule.prefix).collect::<BTreeSet<&String>>());
    prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter.as_str()));
    let mut tasks = BTreeSet::new();
    for prefix in prefixes {
        let mut objects = cluster.catalog.scan::<v1::Object>(keys::under(&keys::object(prefix)));
        while let Some(object) = objects.try_next().await? {
            tasks.extend(rules.due(&object.value).map(|to| (prefix.clone(), to)));
        }
    }
    Ok(tasks)
}

/// Runs one job to its end, unless some coordinator is already running one for the rules.
async fn convert(cluster: &Arc<Cluster>, (prefix, to): &Task, rate_limit: u64) -> Result<()> {
    let is_by_rules = |job: &Stored<v1::Job>| matches!(&job.value.spec, Some(v1::JobSpec { work: Some(Work::Convert(convert)), .. }) if convert.by_rules);
    if cluster.catalog.all(keys::JOBS).await?.iter().any(is_by_rules) {
        return Ok(());
    }
    let (key, to, id) = (prefix.clone(), to.to_string(), JobId::random(&*cluster.host));
    let convert =
        v1::job_spec::Convert { key, to, is_prefix: true, direct: true, by_rules: true, ..Default::default() };
    cluster.start_job(id, v1::JobSpec { work: Some(Work::Convert(convert)), rate_limit, automatic: true }).await?;
    let job = cluster.watch_job(id).try_fold(None, async |_, update| Ok(update.job)).await?.unwrap_or_default();
    match job.state() {
        v1::job::State::Done => Ok(()),
        v1::job::State::Cancelled => Err(Error::conflict("the job was cancelled")),
        _ => Err(Error::other(job.error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_goes_to_the_widest_code_that_is_due_and_never_back() {
        let rule = |prefix: &str, after_seconds, to: &str| v1::Rule {
            prefix: prefix.to_owned(),
            transitions: vec![v1::rule::Transition { after_seconds, to: to.to_owned() }],
            ..Default::default()
        };
        let rules = Rules { rules: vec![rule("a/", 20, "12+3"), rule("a/cold", 10, "24+4")], now_ms: 100_000 };
        for (key, age, code, converting_to, expected) in [
            ("a/x", 19, "6+3", "", None),
            ("a/x", 20, "6+3", "", Some("12+3")),
            ("b/x", 99, "6+3", "", None),
            ("a/cold", 30, "6+3", "", Some("24+4")),
            ("a/x", 30, "12+3", "", None),
            ("a/x", 30, "6+3", "12+3", Some("12+3")),
            ("a/x", 30, "24+4", "", None),
            ("a/x", 30, "6+3", "24+4", None),
        ] {
            let (key, code, converting_to) = (key.to_owned(), code.to_owned(), converting_to.to_owned());
            let object = v1::Object { key, code, converting_to, modified_ms: (100 - age) * 1000, ..Default::default() };
            assert_eq!(rules.due(&object).map(|to| to.to_string()).as_deref(), expected, "{object:?}");
        }
    }
}
