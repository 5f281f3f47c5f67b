//! Converts one object, or all under a prefix.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use futures::{FutureExt, StreamExt, TryStreamExt, stream, stream::FuturesUnordered};
use parking_lot::Mutex;
use restripe_codes::{Method, Scheme};
use restripe_common::{Error, ErrorKind, Result, blocking};
use restripe_model::{ContentId, Group, limits, parse_scheme};
use restripe_proto::v1::{self, job_spec::Convert, job_spec::convert};
use tokio::sync::OwnedMutexGuard;

use super::{
    Context,
    batches::{MAX_GROUPS, next_batch},
    context::CONCURRENT_REWORKS,
};
use crate::{
    catalog::{Stored, keys, pages},
    cluster::Cluster,
    engine::{Entry, Transaction},
    rework::{Claim, Goal, Order, rework},
    uploads::plan_of,
};

/// A pass starts again when a repair or another conversion changes a group under it.
const MAX_PASSES: usize = 8;

/// Makes this coordinator's conversions of one object wait for each other, which spares them a race.
#[derive(Default)]
pub struct Turns(Mutex<BTreeMap<String, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    async fn take(&self, key: &str) -> OwnedMutexGuard<()> {
        let turn = {
            let mut turns = self.0.lock();
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(key).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(key.to_owned(), Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}

/// Refuses at once what could never work, and puts the code in its usual spelling.
pub async fn check(cluster: &Cluster, spec: &mut Convert) -> Result<()> {
    let to = parse_scheme(&spec.to)?;
    spec.to = to.to_string();
    limits::check_prefix(&spec.key)?;
    if !spec.is_prefix {
        let object = cluster.checked_object(&spec.key).await?;
        spec.content = object.content.clone();
        if object.is_at(&spec.to) {
            return Ok(());
        }
    }
    cluster.require_nodes(to).await
}

pub async fn run(context: &Arc<Context>, spec: Convert) -> Result<()> {
    let catalog = &context.cluster.catalog;
    let cursor = context.resume_point();
    let (started_at, started_ms) = (context.started_at(), context.progress.snapshot().started_ms);
    // The revision alone also moves with a conversion, and the date alone may come from a wrong clock.
    let was_put_since = move |object: &Stored<v1::Object>| {
        object.revision > started_at.revision && object.value.modified_ms > started_ms
    };
    if !spec.is_prefix {
        // A job of the first release names no content.
        let is_chosen = |object: &Stored<v1::Object>| match spec.content.is_empty() {
            true => !was_put_since(object),
            false => object.value.content == spec.content,
        };
        let object =
            catalog.get(&keys::object(&spec.key)).await?.filter(is_chosen).ok_or_else(|| gone(&spec.key))?.value;
        context.report(|report| report.total_bytes = object.size_bytes);
        return convert_object(context, &spec, &object).await;
    }

    let remaining = keys::under_after(&keys::object(&spec.key), &cursor);
    let (to, rules) =
        (parse_scheme(&spec.to)?, if spec.by_rules { Some(context.cluster.rules().await?) } else { None });
    let objects = || {
        let is_due = |object: &Stored<v1::Object>| match &rules {
            Some(rules) => rules.due(&object.value) == Some(to),
            None => !was_put_since(object),
        };
        catalog.scan(remaining.clone()).try_filter(move |object| std::future::ready(is_due(object))).boxed()
    };
    let add_size = async |total: u64, object: Stored<v1::Object>| Ok(total + object.value.size_bytes);
    let remaining_bytes = objects().try_fold(0, add_size).boxed().await?;
    context.report(|report| report.total_bytes = report.done_bytes + remaining_bytes);

    let (worker, spec) = (context.clone(), Arc::new(spec));
    let convert = move |object: Stored<v1::Object>| {
        let (context, spec) = (worker.clone(), spec.clone());
        async move {
            match convert_object(&context, &spec, &object.value).await {
                // An object that was deleted or overwritten meanwhile is no longer this job's to convert.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => context.fail(&object.value.key, error),
                Ok(()) => {}
            }
            Ok(object)
        }
    };
    // Results come in order, so that the cursor never passes an object that is not done.
    let mut converted = objects().map_ok(convert).try_buffered(2 * CONCURRENT_REWORKS).boxed();
    while let Some(object) = converted.try_next().await? {
        context.advance(object.key, object.value.size_bytes);
    }
    context.verdict()
}

fn gone(key: &str) -> Error {
    Error::not_found(format!("{key:?} was overwritten or deleted during its conversion"))
}

/// Converts the content that was `chosen`, and no other that has since taken its key.
async fn convert_object(context: &Arc<Context>, spec: &Convert, chosen: &v1::Object) -> Result<()> {
    let (cluster, to) = (&context.cluster, parse_scheme(&spec.to)?);
    let _turn = if spec.dry_run { None } else { Some(cluster.jobs.objects.take(&chosen.key).await) };
    let first = cluster.catalog.get::<v1::Object>(&keys::object(&chosen.key)).await?;
    let first = first.filter(|first| first.value.content == chosen.content).ok_or_else(|| gone(&chosen.key))?;
    let method = match spec.method() {
        convert::Method::Optimal => Method::Optimal,
        convert::Method::WholeShards => Method::WholeShards,
        convert::Method::Reencode => Method::Reencode,
    };
    let goal = Goal::Convert { to, method, plan: plan_of(&first.value)? };
    let order =
        Order { goal, is_direct: spec.direct, verify: spec.verify, is_dry_run: spec.dry_run, copies: Arc::default() };
    let pass = Pass { context, order, to, claim: Claim::new(first.clone()), counted_bytes: Mutex::new(0) };

    let is_unchanged = first.value.is_at(&spec.to);
    if is_unchanged || first.value.size_bytes == 0 {
        note_source(context, &first.value.code);
    }
    let outcome = if is_unchanged { Ok(()) } else { pass.repeat_until_done(&first.value).await };
    context.report(|report| {
        report.done_bytes += first.value.size_bytes.saturating_sub(*pass.counted_bytes.lock());
        report.objects += u64::from(outcome.is_ok() && !is_unchanged);
        report.unchanged_objects += u64::from(is_unchanged);
    });
    outcome
}

fn note_source(context: &Context, code: &str) {
    context.report(|report| {
        if !report.from.iter().any(|known| known == code) && report.from.len() < 16 {
            report.from.push(code.to_owned());
        }
    });
}

/// A walk over one object's groups.
struct Pass<'a> {
    context: &'a Arc<Context>,
    order: Order,
    to: Scheme,
    claim: Claim,
    /// How much of the object the job's progress already includes.
    counted_bytes: Mutex<u64>,
}

impl Pass<'_> {
    async fn repeat_until_done(&self, first: &v1::Object) -> Result<()> {
        for _ in 0..MAX_PASSES {
            match self.walk(ContentId::parse(&first.content)?).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
            let now = self.context.cluster.catalog.get::<v1::Object>(&keys::object(&first.key)).await?;
            let now = now.filter(|now| now.value.content == first.content).ok_or_else(|| gone(&first.key))?;
            let mut claim = self.claim.lock().await;
            let heading = if now.value.converting_to.is_empty() { &now.value.code } else { &now.value.converting_to };
            let is_as_we_left_it =
                (&now.value.code, &now.value.converting_to) == (&claim.value.code, &claim.value.converting_to);
            if !is_as_we_left_it && *heading != self.to.to_string() {
                return Err(Error::conflict(format!("another conversion, to {heading}, has taken over")));
            }
            *claim = now;
        }
        Err(Error::conflict("the object keeps changing. Try again"))
    }

    async fn walk(&self, content: ContentId) -> Result<()> {
        let cluster = &self.context.cluster;
        let entries = pages(cluster.catalog.engine().clone(), keys::under(&keys::groups(content)));
        let parse = |page: Vec<Entry>| stream::iter(page).map(|entry| Stored::<Group>::parse(&entry));
        let mut groups = entries.map_ok(parse).try_flatten().boxed().fuse();
        let (mut ahead, mut running) = (Vec::<Stored<Group>>::new(), FuturesUnordered::new());
        // After a failure, what has begun is allowed to end, so that it leaves no garbage behind.
        let (mut outcome, mut covered) = (Ok(()), 0);
        while outcome.is_ok() {
            while ahead.len() < MAX_GROUPS
                && let Some(group) = groups.try_next().await?
            {
                // Another conversion has joined or cut records between two pages.
                if group.value.offset != std::mem::replace(&mut covered, group.value.end()) {
                    return Err(Error::conflict("the object changed meanwhile"));
                }
                if !(ahead.is_empty() && group.value.scheme == self.to) {
                    ahead.push(group);
                }
            }
            let due: Vec<Group> =
                ahead.iter().map(|group| &group.value).take_while(|group| group.scheme != self.to).cloned().collect();
            if ahead.is_empty() {
                break;
            } else if due.is_empty() {
                ahead.remove(0);
                continue;
            }
            let (to, sites) = (self.to, cluster.roster.sites(&[]));
            let count = blocking(&*cluster.host, move || next_batch(&due, to, &sites)).await;
            running.push(self.convert_batch(ahead.drain(..count).collect()));
            if running.len() == CONCURRENT_REWORKS {
                outcome = running.next().await.unwrap_or(Ok(()));
            }
        }
        while let Some(next) = running.next().await {
            outcome = outcome.and(next);
        }
        outcome?;
        if self.order.is_dry_run {
            return Ok(());
        }
        cluster.host.failpoint("convert.before_finish").await;
        let object = self.claim.lock().await;
        let finished = v1::Object { code: self.to.to_string(), converting_to: String::new(), ..object.value.clone() };
        let applied = cluster.catalog.commit(Transaction::replacing(&object.key, Some(&object), &finished)).await?;
        applied.or_fail(|| Error::conflict("the object changed meanwhile"))
    }

    async fn convert_batch(&self, batch: Vec<Stored<Group>>) -> Result<()> {
        let _turn = self.context.reworks.acquire().await;
        let width: usize = batch.iter().map(|group| group.value.data.len()).sum();
        limits::at_most(
            "the number of shards in a group",
            width + width.div_ceil(self.to.k()) * self.to.r(),
            limits::MAX_GROUP_SHARDS,
        )?;
        batch.iter().for_each(|group| note_source(self.context, &group.value.scheme.to_string()));
        let done = match rework(self.context, &batch, &self.order, Some(&self.claim)).await {
            Err(error) if error.kind() == ErrorKind::Damaged && !self.order.is_dry_run => {
                return Err(self.salvage(&batch).await.unwrap_or(error));
            }
            done => done?,
        };
        self.context.record(&done, batch.iter().map(|group| group.value.stored_bytes()).sum());
        let length: u64 = batch.iter().map(|group| group.value.length()).sum();
        *self.counted_bytes.lock() += length;
        self.context.report(|report| report.done_bytes += length);
        Ok(())
    }

    /// Only a repair can gather a stripe block by block. If one does, the conflict that is returned restarts the pass.
    async fn salvage(&self, batch: &[Stored<Group>]) -> Option<Error> {
        let mut has_rebuilt = false;
        for group in batch {
            let order = Order { goal: Goal::Salvage, ..Order::mend(None) };
            if let Ok(done) = rework(self.context, std::slice::from_ref(group), &order, None).await {
                self.context.report(|report| report.rebuilt_shards += done.rebuilt_shards);
                has_rebuilt |= done.rebuilt_shards > 0;
            }
        }
        has_rebuilt.then(|| Error::conflict("the object was repaired meanwhile"))
    }
}
