//! Converts the groups of one content.
//!
//! The groups are reworked a batch at a time, and each batch is swapped on its own. Until the last is done the record
//! says `converting_to`, and has groups at both codes. It can be read throughout, and a job that is taken over passes
//! by the groups that already have the new code.

use futures::{StreamExt, TryStreamExt, stream, stream::FuturesUnordered};
use restripe_codes::{Method, Plan, Scheme};
use restripe_common::{Error, ErrorKind, Platform, Result, blocking};
use restripe_model::{Content, ContentId, Group, Object, limits, plan_from};
use restripe_proto::v1::job_spec::{Convert, convert};

use crate::{
    catalog::{Catalog, Entry, Stored, Transaction, codes, keys},
    health::Health,
    jobs::{
        batches::{MAX_GROUPS, next_batch},
        context::Context,
    },
    locks::KeyLocks,
    membership::Membership,
    placement::Concern,
    rework::{Converting, Goal, Options},
};

/// A pass starts again when a repair, a compaction or another conversion changes something under it.
pub const MAX_PASSES: usize = 8;

pub fn keeps_changing() -> Error {
    Error::conflict("the object keeps changing. Try again")
}

fn changed() -> Error {
    Error::conflict("the object changed meanwhile")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Converted,
    /// It had the new code already.
    Unchanged,
    /// The content has been deleted. Its object may live on in a pack.
    Gone,
}

/// One running job.
pub struct InPlace<'a> {
    pub platform: &'a dyn Platform,
    pub catalog: &'a Catalog,
    pub membership: &'a Membership,
    pub health: &'a Health,
    pub locks: &'a KeyLocks,
    pub context: &'a Context,
    pub spec: &'a Convert,
    pub to: Scheme,
}

impl InPlace<'_> {
    /// Whether the job has to bring what has this plan to cheap repair.
    pub fn changes_family(&self, plan: &Plan) -> bool {
        self.spec.cheap_repair && !plan.is_rotated()
    }

    /// Whether an object is as the job would leave it.
    pub fn is_done(&self, object: &Object) -> bool {
        object.is_at(self.to) && !self.changes_family(&object.plan)
    }

    /// The plan that a record has after the job.
    pub fn plan_after(&self, plan: &Plan) -> Plan {
        if self.changes_family(plan) { plan_from(plan, self.to, true) } else { plan.clone() }
    }

    /// Whether a group's data shards have to be cut anew, if its content is to have this plan.
    pub async fn needs_recut(&self, group: &Group, plan: &Plan) -> Result<bool> {
        for stripe in group.stripes.iter().filter(|_| plan.is_rotated()) {
            if codes::get(self.catalog, stripe.code).await?.needs_recut(self.to) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `on_bytes` is told of each further part that has been converted.
    pub async fn convert(&self, id: ContentId, on_bytes: &(dyn Fn(u64) + Sync)) -> Result<Ending> {
        let key = keys::CONTENTS.key(id);
        let _lock = if self.spec.dry_run { None } else { Some(self.locks.lock(&key).await) };
        let Some(mut first) = self.catalog.get(&key).await? else { return Ok(Ending::Gone) };
        if first.value.is_at(self.to)
            && !self.changes_family(&first.value.plan)
            && let recorded = self.membership.assess_content(id).await?
            && recorded.count(|concern| matches!(concern, Concern::Narrowed(..))) == 0
        {
            self.context.progress.note_source(self.to);
            self.context.progress.add_safety(&self.health.assess_content(id).await?.0);
            return Ok(Ending::Unchanged);
        }
        let method = match self.spec.method() {
            convert::Method::Optimal => Method::Optimal,
            convert::Method::WholeShards => Method::WholeShards,
            convert::Method::Reencode => Method::Reencode,
        };
        // The first swap records this, so that any later conversion ends a change of family that was cut off.
        let plan = self.plan_after(&first.value.plan);
        first.value.plan = plan.clone();
        let options = Options {
            goal: Goal::Convert { to: self.to, method, plan: plan.clone() },
            is_direct: self.spec.direct,
            verify: self.spec.verify,
            is_dry_run: self.spec.dry_run,
            ..Options::repair(&[])
        };
        Pass { job: self, plan, options, converting: Converting::new(first), on_bytes }.repeat_until_done(id).await
    }
}

/// A walk over one content's groups.
struct Pass<'a> {
    job: &'a InPlace<'a>,
    /// That of the content afterwards.
    plan: Plan,
    options: Options,
    converting: Converting,
    on_bytes: &'a (dyn Fn(u64) + Sync),
}

impl Pass<'_> {
    async fn repeat_until_done(&self, id: ContentId) -> Result<Ending> {
        for _ in 0..MAX_PASSES {
            match self.walk(id).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome.map(|()| Ending::Converted),
            }
            let Some(now) = self.job.catalog.get(&keys::CONTENTS.key(id)).await? else { return Ok(Ending::Gone) };
            let mut converting = self.converting.lock().await;
            let is_as_we_left_it =
                (now.value.code, now.value.converting_to) == (converting.value.code, converting.value.converting_to);
            if !is_as_we_left_it && now.value.target_code() != self.job.to {
                return Err(Error::conflict(format!(
                    "another conversion, to {}, has taken over",
                    now.value.target_code()
                )));
            }
            *converting = now;
            converting.value.plan = self.job.plan_after(&converting.value.plan);
        }
        Err(keeps_changing())
    }

    async fn walk(&self, content: ContentId) -> Result<()> {
        let InPlace { platform, catalog, membership, .. } = self.job;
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
            let mut due = Vec::<Group>::new();
            for Stored { value: group, .. } in &ahead {
                // A conversion that was cut off may have left groups that are cut in different ways.
                if due.first().is_some_and(|first| first.data[0].alpha != group.data[0].alpha)
                    || (group.is_at(self.job.to) && !self.job.needs_recut(group, &self.plan).await?)
                {
                    break;
                }
                due.push(group.clone());
            }
            if ahead.is_empty() {
                break;
            } else if due.is_empty() {
                self.job.context.progress.add_safety(&membership.assess(&ahead.remove(0).value).await?);
                continue;
            }
            let (to, fleet) = (self.job.to, membership.table().fleet());
            let count = blocking(*platform, move || next_batch(&due, to, &fleet)).await;
            running.push(self.convert_batch(ahead.drain(..count).collect()));
            if running.len() >= self.job.context.concurrent_reworks {
                outcome = running.next().await.unwrap_or(Ok(()));
            }
        }
        while let Some(next) = running.next().await {
            outcome = outcome.and(next);
        }
        if outcome.is_err() || self.options.is_dry_run {
            return outcome;
        }
        platform.failpoint("convert.before_finish").await;
        let record = self.converting.lock().await;
        let finished = Content { code: self.job.to, converting_to: None, ..record.value.clone() };
        catalog.commit(Transaction::replacing(&record.key, Some(&record), &finished)).await?.or_fail(changed)
    }

    async fn convert_batch(&self, batch: Vec<Stored<Group>>) -> Result<()> {
        let (_turn, groups) = (self.job.context.reworks.acquire().await, || batch.iter().map(|group| &group.value));
        let width: usize = groups().map(|group| group.data.len()).sum();
        let shard_count = width + width.div_ceil(self.job.to.k()) * self.job.to.r();
        limits::at_most("the number of shards in a group", shard_count, limits::MAX_GROUP_SHARDS)?;
        groups().for_each(|group| {
            self.job.context.progress.note_source(if group.is_narrowed() {
                group.scheme_of(&group.stripes[0])
            } else {
                group.scheme
            })
        });
        let outcome = match self.job.context.rework(&batch, &self.options, Some(&self.converting)).await {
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
        self.job.context.progress.add_rework(&outcome, groups().map(Group::stored_bytes).sum());
        (self.on_bytes)(groups().map(Group::length).sum());
        Ok(())
    }

    /// Only a repair can gather a stripe block by block, or rebuild a shard that is to be cut anew. Returns whether one
    /// did.
    async fn salvage(&self, batch: &[Stored<Group>]) -> bool {
        let mut rebuilt_shards = 0;
        for group in batch.chunks(1) {
            let options = match self.job.needs_recut(&group[0].value, &self.plan).await {
                Ok(true) => Options::repair(&[]),
                _ => Options { goal: Goal::Salvage, ..Options::repair(&[]) },
            };
            rebuilt_shards +=
                self.job.context.rework(group, &options, None).await.map_or(0, |outcome| outcome.rebuilt_shards);
        }
        self.job.context.progress.report(|report| report.rebuilt_shards += rebuilt_shards);
        rebuilt_shards > 0
    }
}
