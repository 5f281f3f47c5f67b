//! Converts one object, or all under a prefix.
//!
//! An object's groups are reworked a batch at a time, and each batch is swapped on its own. Until the last is done the
//! object says `converting_to`, and has groups at both codes. It can be read throughout, and a job that is taken over
//! passes by the groups that already have the new code.

use std::sync::Arc;

use derive_new::new;
use futures::{FutureExt, StreamExt, TryStreamExt, future::ready, stream, stream::FuturesUnordered};
use parking_lot::Mutex;
use restripe_codes::{Method, Scheme};
use restripe_common::{Error, ErrorKind, Host, Result, blocking};
use restripe_model::{ContentId, Group, Object, limits, parse_scheme};
use restripe_proto::v1::job_spec::{Convert, convert};

use super::{
    batches::{MAX_GROUPS, next_batch},
    context::{CONCURRENT_REWORKS, Context},
    locks::KeyLocks,
};
use crate::{
    catalog::{Catalog, Entry, Stored, Transaction, keys},
    membership::Membership,
    namespace::{Objects, Rules},
    rework::{Fence, Goal, Options},
};

/// A pass starts again when a repair or another conversion changes a group under it.
const MAX_PASSES: usize = 8;

fn gone(key: &str) -> Error {
    Error::not_found(format!("{key:?} was overwritten or deleted during its conversion"))
}

fn changed() -> Error {
    Error::conflict("the object changed meanwhile")
}

#[derive(new)]
pub struct Converter {
    host: Arc<dyn Host>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    objects: Arc<Objects>,
    rules: Arc<Rules>,
    #[new(default)]
    locks: KeyLocks,
}

impl Converter {
    /// Refuses at once what could never work. Puts the code in its usual spelling, and notes what a single key holds.
    pub async fn prepare(&self, spec: &mut Convert) -> Result<()> {
        let to = parse_scheme(&spec.to)?;
        spec.to = to.to_string();
        limits::check_prefix(&spec.key)?;
        if !spec.is_prefix {
            let object = self.objects.get(&spec.key).await?;
            spec.content = object.content.to_vec();
            if object.is_at(to) {
                return Ok(());
            }
        }
        self.membership.require_nodes(to).await
    }

    pub async fn run(&self, context: &Context, spec: &Convert) -> Result<()> {
        let (progress, to) = (&context.progress, parse_scheme(&spec.to)?);
        let (cursor, started_ms) = (progress.resume_point(), progress.snapshot().started_ms);
        // Revisions say nothing once the catalog has been recovered.
        let is_same_epoch = self.catalog.cluster().await?.value.epoch == context.started_at.epoch;
        // The revision alone also moves with a conversion, and the date alone may come from a wrong clock.
        let predates_job = |object: &Stored<Object>| {
            (is_same_epoch && object.revision <= context.started_at.revision) || object.value.modified_ms <= started_ms
        };
        if !spec.is_prefix {
            // A job of the first release names no content.
            let chosen = ContentId::parse(&spec.content).ok();
            let is_chosen =
                |object: &Stored<Object>| chosen.map_or(predates_job(object), |own| own == object.value.content);
            let object = self
                .catalog
                .get(&keys::OBJECTS.key(&spec.key))
                .await?
                .filter(is_chosen)
                .ok_or_else(|| gone(&spec.key))?;
            progress.report(|report| report.total_bytes = object.value.size_bytes);
            return self.convert(context, spec, to, &object.value).await;
        }

        let rules = if spec.by_rules { Some(self.rules.active(self.host.now_ms()).await?) } else { None };
        let is_due = |object: &Stored<Object>| {
            ready(rules.as_ref().map_or(predates_job(object), |rules| rules.due(&object.value) == Some(to)))
        };
        let objects = || self.catalog.scan(keys::OBJECTS.under(&spec.key).after(&cursor)).try_filter(is_due).boxed();
        let remaining_bytes =
            objects().try_fold(0, |total, object| ready(Ok(total + object.value.size_bytes))).boxed().await?;
        progress.report(|report| report.total_bytes = report.done_bytes + remaining_bytes);

        let convert = |object: Stored<Object>| async move {
            // An object that was deleted or overwritten meanwhile is no longer this job's to convert.
            let failure = self.convert(context, spec, to, &object.value).await.err();
            failure
                .into_iter()
                .filter(|error| error.kind() != ErrorKind::NotFound)
                .for_each(|error| progress.fail(&object.value.key, error));
            Ok(object)
        };
        // Results come in order, so that the cursor never passes an object that is not done.
        let mut converted = objects().map_ok(convert).try_buffered(2 * CONCURRENT_REWORKS).boxed();
        while let Some(object) = converted.try_next().await? {
            progress.advance(object.key.to_vec(), object.value.size_bytes);
        }
        progress.check_failures()
    }

    /// The object's record as it is now, unless other contents have taken its key.
    async fn reread(&self, object: &Object) -> Result<Stored<Object>> {
        let now = self.catalog.get(&keys::OBJECTS.key(&object.key)).await?;
        now.filter(|now| now.value.content == object.content).ok_or_else(|| gone(&object.key))
    }

    async fn convert(&self, context: &Context, spec: &Convert, to: Scheme, chosen: &Object) -> Result<()> {
        let _lock = if spec.dry_run { None } else { Some(self.locks.lock(&chosen.key).await) };
        let first = self.reread(chosen).await?;
        let method = match spec.method() {
            convert::Method::Optimal => Method::Optimal,
            convert::Method::WholeShards => Method::WholeShards,
            convert::Method::Reencode => Method::Reencode,
        };
        let goal = Goal::Convert { to, method, plan: chosen.plan.clone() };
        let options = Options {
            goal,
            is_direct: spec.direct,
            verify: spec.verify,
            is_dry_run: spec.dry_run,
            ..Options::repair(None)
        };
        let (is_unchanged, code) = (first.value.is_at(to), first.value.code);
        let pass =
            Pass { converter: self, context, options, to, fence: Fence::new(first), counted_bytes: Mutex::new(0) };
        if is_unchanged || chosen.size_bytes == 0 {
            pass.note_source(code);
        }
        let outcome = if is_unchanged { Ok(()) } else { pass.repeat_until_done(chosen).await };
        context.progress.report(|report| {
            report.done_bytes += chosen.size_bytes.saturating_sub(*pass.counted_bytes.lock());
            report.objects += u64::from(outcome.is_ok() && !is_unchanged);
            report.unchanged_objects += u64::from(is_unchanged);
        });
        outcome
    }
}

/// A walk over one object's groups.
struct Pass<'a> {
    converter: &'a Converter,
    context: &'a Context,
    options: Options,
    to: Scheme,
    fence: Fence,
    /// How much of the object the job's progress already includes.
    counted_bytes: Mutex<u64>,
}

impl Pass<'_> {
    async fn repeat_until_done(&self, object: &Object) -> Result<()> {
        for _ in 0..MAX_PASSES {
            match self.walk(object.content).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
            let (now, mut fence) = (self.converter.reread(object).await?, self.fence.lock().await);
            let is_as_we_left_it =
                (now.value.code, now.value.converting_to) == (fence.value.code, fence.value.converting_to);
            if !is_as_we_left_it && now.value.target_code() != self.to {
                return Err(Error::conflict(format!(
                    "another conversion, to {}, has taken over",
                    now.value.target_code()
                )));
            }
            *fence = now;
        }
        Err(Error::conflict("the object keeps changing. Try again"))
    }

    async fn walk(&self, content: ContentId) -> Result<()> {
        let Converter { host, catalog, membership, .. } = self.converter;
        let parse = |page: Vec<Entry>| stream::iter(page).map(|entry| Stored::<Group>::parse(&entry));
        let mut groups = catalog.pages(keys::GROUPS.under(content).raw).map_ok(parse).try_flatten().boxed().fuse();
        let (mut ahead, mut running) = (Vec::<Stored<Group>>::new(), FuturesUnordered::new());
        // After a failure, what has begun is allowed to end, so that it leaves no garbage behind.
        let (mut outcome, mut covered) = (Ok(()), 0);
        while outcome.is_ok() {
            while ahead.len() < MAX_GROUPS
                && let Some(group) = groups.try_next().await?
            {
                // Another conversion has joined or cut records between two pages.
                if group.value.offset != std::mem::replace(&mut covered, group.value.end()) {
                    return Err(changed());
                }
                ahead.push(group);
            }
            let Some(first) = ahead.first() else { break };
            if first.value.scheme == self.to {
                ahead.remove(0);
                continue;
            }
            let due: Vec<Group> =
                ahead.iter().map(|group| &group.value).take_while(|group| group.scheme != self.to).cloned().collect();
            let (to, candidates) = (self.to, membership.table().candidates(&[]));
            let count = blocking(&**host, move || next_batch(&due, to, &candidates)).await;
            running.push(self.convert_batch(ahead.drain(..count).collect()));
            if running.len() == CONCURRENT_REWORKS {
                outcome = running.next().await.unwrap_or(Ok(()));
            }
        }
        while let Some(next) = running.next().await {
            outcome = outcome.and(next);
        }
        if outcome.is_err() || self.options.is_dry_run {
            return outcome;
        }
        host.failpoint("convert.before_finish").await;
        let object = self.fence.lock().await;
        let finished = Object { code: self.to, converting_to: None, ..object.value.clone() };
        catalog.commit(Transaction::replacing(&object.key, Some(&object), &finished)).await?.or_fail(changed)
    }

    async fn convert_batch(&self, batch: Vec<Stored<Group>>) -> Result<()> {
        let (_turn, groups) = (self.context.reworks.acquire().await, || batch.iter().map(|group| &group.value));
        let width: usize = groups().map(|group| group.data.len()).sum();
        let shard_count = width + width.div_ceil(self.to.k()) * self.to.r();
        limits::at_most("the number of shards in a group", shard_count, limits::MAX_GROUP_SHARDS)?;
        groups().for_each(|group| self.note_source(group.scheme));
        let outcome = match self.context.rework(&batch, &self.options, Some(&self.fence)).await {
            Err(error) if error.kind() == ErrorKind::Damaged && !self.options.is_dry_run => {
                // The conflict makes the pass start again, on the repaired groups.
                return Err(if self.salvage(&batch).await {
                    Error::conflict("the object was repaired meanwhile")
                } else {
                    error
                });
            }
            outcome => outcome?,
        };
        self.context.progress.add_rework(&outcome, groups().map(Group::stored_bytes).sum());
        let length: u64 = groups().map(Group::length).sum();
        *self.counted_bytes.lock() += length;
        self.context.progress.report(|report| report.done_bytes += length);
        Ok(())
    }

    /// Only a repair can gather a stripe block by block. Returns whether one did.
    async fn salvage(&self, batch: &[Stored<Group>]) -> bool {
        let (options, mut rebuilt_shards) = (Options { goal: Goal::Salvage, ..Options::repair(None) }, 0);
        for group in batch.chunks(1) {
            rebuilt_shards +=
                self.context.rework(group, &options, None).await.map_or(0, |outcome| outcome.rebuilt_shards);
        }
        self.context.progress.report(|report| report.rebuilt_shards += rebuilt_shards);
        rebuilt_shards > 0
    }

    fn note_source(&self, code: Scheme) {
        self.context.progress.report(|report| {
            if !report.from.contains(&code.to_string()) && report.from.len() < 16 {
                report.from.push(code.to_string());
            }
        });
    }
}
