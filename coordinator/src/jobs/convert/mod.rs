//! Converts one object, or all the versions under a prefix.
//!
//! This chooses the objects, and keeps the job's count. One with groups of its own goes to [`in_place`], and those in
//! packs go to [`packed`]. A prefix is walked once for each kind, in that order, because compaction can turn an object
//! of the first kind into one of the second at any moment.

mod in_place;
mod packed;

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::{FutureExt, StreamExt, TryStreamExt, future::ready};
use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Platform, Result};
use restripe_model::{ContentId, Object, Which, limits, parse_scheme, plan_for};
use restripe_proto::v1::job_spec::Convert;

use self::{
    in_place::{Ending, InPlace},
    packed::{Failures, Packed},
};
use super::context::Context;
use crate::{
    catalog::{Catalog, Located, Stored, Transaction, contents, keys, record, versions},
    health::Health,
    locks::KeyLocks,
    membership::{Membership, Room},
    namespace::{Objects, Rules},
    packs::Repacker,
};

/// Packed objects that are taken together, which bounds the memory of a job.
const ROUND_OBJECTS: usize = 4096;
/// A cursor in the second walk is this, and then a catalog key.
const SECOND_WALK: &[u8] = b"packed ";

fn gone(key: &str) -> Error {
    Error::not_found(format!("{key:?} was overwritten or deleted during its conversion"))
}

#[derive(new)]
pub struct Converter {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    health: Arc<Health>,
    objects: Arc<Objects>,
    rules: Arc<Rules>,
    repacker: Arc<Repacker>,
    #[new(default)]
    locks: KeyLocks,
}

impl Converter {
    /// Refuses at once what could never work. Puts the code in its usual spelling, and notes what a single key holds.
    pub async fn prepare(&self, spec: &mut Convert) -> Result<()> {
        let to = parse_scheme(&spec.to)?;
        spec.to = to.to_string();
        limits::check_prefix(&spec.key)?;
        plan_for(to, &[], spec.cheap_repair)?;
        if !spec.is_prefix {
            let object = self.objects.get(&spec.key).await?;
            if !spec.content.is_empty() && spec.content != object.content.as_ref() {
                return Err(gone(&spec.key));
            }
            spec.content = object.content.to_vec();
            if object.is_at(to) && !spec.cheap_repair {
                return Ok(());
            }
        }
        self.membership.require_nodes(to, Room::WithReserve).await
    }

    pub async fn run(&self, context: &Context, spec: &Convert) -> Result<()> {
        let (to, origin) = (parse_scheme(&spec.to)?, self.catalog.origin());
        let predates_job = |object: &Stored<Object>| context.comes_after(object, origin);
        let rules = if spec.by_rules { Some(self.rules.active(self.platform.now_ms()).await?) } else { None };
        let is_chosen = |object: &Stored<Object>| match (spec.is_prefix, &rules, ContentId::parse(&spec.content)) {
            (false, _, Ok(content)) => object.value.content == content,
            // A job that 0.1.0 began names no content.
            (false, _, Err(_)) => object.value.key == spec.key && predates_job(object),
            (true, ..) if !object.value.key.starts_with(&spec.key) => false,
            (true, Some(rules), _) => rules.due(&object.value) == Some(to),
            (true, None, _) => predates_job(object),
        };
        let Self { platform, catalog, membership, health, repacker, locks, .. } = self;
        let in_place = &InPlace { platform: &**platform, catalog, membership, health, locks, context, spec, to };
        let job = Job(Packed { in_place, repacker, is_chosen: &is_chosen, converted: Mutex::default() });
        let cursor = context.progress.resume_point();
        if spec.is_prefix { job.convert_prefix(&cursor).await } else { job.convert_key().await }
    }
}

struct Job<'a>(Packed<'a>);

impl Job<'_> {
    async fn convert_key(&self) -> Result<()> {
        let InPlace { catalog, context, spec, .. } = self.0.in_place;
        let find = async || {
            let found = contents::locate(catalog, &spec.key, Which::Current).await?;
            found.filter(|found| (self.0.is_chosen)(&found.object)).ok_or_else(|| gone(&spec.key))
        };
        let found = find().await?;
        context.progress.report(|report| report.total_bytes = found.value().size_bytes);
        if self.convert_unpacked(found.object).await? != Ending::Gone {
            return Ok(());
        }
        let failure = self.convert_packed(vec![find().await?]).await?.into_values().next();
        failure.map_or(Ok(()), Err).and(find().await.map(drop))
    }

    async fn convert_prefix(&self, cursor: &[u8]) -> Result<()> {
        let InPlace { catalog, context: Context { progress, .. }, spec, .. } = self.0.in_place;
        // By the rules, an object is no longer due once its pack has been converted, and still has to be counted.
        let is_ours = |object: &Located| {
            (self.0.is_chosen)(&object.object)
                || (spec.by_rules && self.0.converted.lock().contains(&object.value().stored_in()))
        };
        // A job that has come to the second walk has nothing left of the first.
        let (cursor, packed_cursor) = cursor.strip_prefix(SECOND_WALK).map_or((cursor, &[][..]), |own| (&[0xff], own));
        let ours_after = |cursor: &[u8]| {
            contents::scan_objects(catalog, &spec.key, cursor).try_filter(|object| ready(is_ours(object)))
        };
        let walk = |is_packed: bool| {
            let objects = ours_after(if is_packed { packed_cursor } else { cursor });
            objects.try_filter(move |object| ready(object.value().extent.is_some() == is_packed)).boxed()
        };
        let add = |total: u64, Located { object, .. }: Located| {
            let is_ahead = object.value.extent.is_some() || *object.key > *cursor;
            ready(Ok(total + if is_ahead { object.value.size_bytes } else { 0 }))
        };
        let remaining_bytes = ours_after(packed_cursor).try_fold(0, add).boxed().await?;
        progress.report(|report| report.total_bytes = report.done_bytes + remaining_bytes);

        let convert = |Located { object, .. }: Located| async move {
            // An object that was deleted or overwritten meanwhile is no longer this job's to convert.
            let failure =
                self.convert_unpacked(object.clone()).await.err().filter(|error| error.kind() != ErrorKind::NotFound);
            failure.into_iter().for_each(|error| progress.fail(&object.value.key, error));
            Ok(object)
        };
        // Results come in order, so that the cursor never passes an object that is not done.
        let mut converted =
            walk(false).map_ok(convert).try_buffered(2 * self.0.in_place.context.concurrent_reworks).boxed();
        while let Some(object) = converted.try_next().await? {
            progress.advance(object.key.to_vec(), object.value.size_bytes);
        }

        let mut rounds = walk(true).try_chunks(ROUND_OBJECTS).boxed();
        while let Some(round) = rounds.try_next().await.map_err(|failure| failure.1)? {
            let cursor = [SECOND_WALK, &round[round.len() - 1].object.key].concat();
            let size_bytes = round.iter().map(|object| object.value().size_bytes).sum();
            self.convert_packed(round).await?.into_iter().for_each(|(name, error)| progress.fail(&name.key, error));
            progress.advance(cursor, size_bytes);
        }
        progress.check_failures()
    }

    /// Ends in [`Ending::Gone`] only for an object that is in a pack now.
    async fn convert_unpacked(&self, object: Stored<Object>) -> Result<Ending> {
        let (progress, counted_bytes) = (&self.0.in_place.context.progress, Mutex::new(0));
        let on_bytes = |bytes: u64| {
            *counted_bytes.lock() += bytes;
            progress.report(|report| report.done_bytes += bytes);
        };
        let ending = match &object.value {
            Object { extent: Some(_), .. } => Ok(Ending::Gone),
            Object { size_bytes: 0, .. } => self.relabel(&object).await,
            Object { content, .. } => match self.0.in_place.convert(*content, &on_bytes).await {
                Ok(Ending::Gone) => self.check_is_packed(&object).await.map(|()| Ending::Gone),
                ending => ending,
            },
        };
        if ending != Ok(Ending::Gone) {
            progress.report(|report| {
                report.done_bytes += object.value.size_bytes.saturating_sub(*counted_bytes.lock());
                report.objects += u64::from(ending == Ok(Ending::Converted));
                report.unchanged_objects += u64::from(ending == Ok(Ending::Unchanged));
            });
        }
        ending
    }

    async fn reread(&self, object: &Stored<Object>) -> Result<Stored<Object>> {
        let now =
            versions::find(self.0.in_place.catalog, &object.value.key, Which::Id(object.value.version.id)).await?;
        now.filter(|now| now.value.content == object.value.content).ok_or_else(|| gone(&object.value.key))
    }

    /// For an object whose own content is not there.
    async fn check_is_packed(&self, object: &Stored<Object>) -> Result<()> {
        let missing = || record::damaged(&keys::CONTENTS.key(object.value.content), "it is missing");
        self.reread(object).await?.value.extent.map(drop).ok_or_else(missing)
    }

    /// An empty object has no content, so its own record has its code.
    async fn relabel(&self, object: &Stored<Object>) -> Result<Ending> {
        let InPlace { catalog, context, spec, to, .. } = *self.0.in_place;
        loop {
            let before = self.reread(object).await?;
            context.progress.note_source(before.value.code);
            if self.0.in_place.is_done(&before.value) {
                return Ok(Ending::Unchanged);
            }
            let plan = self.0.in_place.plan_after(&before.value.plan);
            let after = Object { code: to, converting_to: None, plan, ..before.value.clone() };
            if spec.dry_run
                || catalog.commit(Transaction::replacing(&before.key, Some(&before), &after)).await?.is_applied()
            {
                return Ok(Ending::Converted);
            }
        }
    }

    async fn convert_packed(&self, objects: Vec<Located>) -> Result<Failures> {
        let InPlace { context: Context { progress, .. }, health, to, .. } = self.0.in_place;
        let is_unchanged = |object: &&Located| {
            self.0.in_place.is_done(object.value()) && !self.0.converted.lock().contains(&object.value().stored_in())
        };
        let (count, unchanged) = (objects.len(), objects.iter().filter(is_unchanged).count());
        if unchanged > 0 {
            progress.note_source(*to);
        }
        for pack in BTreeSet::from_iter(objects.iter().filter(is_unchanged).map(|object| object.value().stored_in())) {
            progress.add_safety(&health.assess_content(pack).await?.0);
        }
        let size_bytes: u64 = objects.iter().map(|object| object.value().size_bytes).sum();
        let failures = self.0.convert(objects).await?;
        progress.report(|report| {
            report.done_bytes += size_bytes;
            report.objects += (count - unchanged - failures.len()) as u64;
            report.unchanged_objects += unchanged as u64;
        });
        Ok(failures)
    }
}
