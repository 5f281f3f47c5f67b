//! Converts objects that are in packs.
//!
//! A pack whose objects are all to be converted is converted in place, at the bound, like any object. From any other
//! pack the chosen objects are read out, and written into a new pack at the new code.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use restripe_codes::Plan;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{Content, ContentId, Object, VersionName};
use restripe_proto::v1;

use super::in_place::{InPlace, MAX_PASSES, keeps_changing};
use crate::{
    catalog::{Located, Members, Stored, Transaction, contents, keys, members},
    packs::{Repacker, bins, by_plan},
    placement::Safety,
    rework::Outcome,
};

/// Reading and writing an object moves about three times what its share of a merge does. So a pack that is mostly
/// deleted is cheaper to leave.
const REPACK_COST: u64 = 3;

/// The objects that could not be converted.
pub type Failures = BTreeMap<VersionName, Error>;

pub struct Packed<'a> {
    pub in_place: &'a InPlace<'a>,
    pub repacker: &'a Repacker,
    /// Whether the job is to convert an object.
    pub is_chosen: &'a (dyn Fn(&Stored<Object>) -> bool + Sync),
    /// The packs that this job has converted in place.
    pub converted: Mutex<BTreeSet<ContentId>>,
}

impl Packed<'_> {
    /// Of each object that has not been deleted or overwritten, this either changes the code or gives the failure.
    pub async fn convert(&self, mut pending: Vec<Located>) -> Result<Failures> {
        let (InPlace { catalog, spec, .. }, mut failures) = (self.in_place, Failures::new());
        for _ in 0..MAX_PASSES {
            pending.retain(|object| {
                !self.in_place.is_done(object.value()) && !failures.contains_key(&object.value().name())
            });
            let versions =
                BTreeMap::from_iter(pending.iter().map(|object| (object.value().name(), object.value().content)));
            if pending.is_empty() || self.pass(pending, &mut failures).await.map(|()| spec.dry_run)? {
                return Ok(failures);
            }
            // Compaction may have moved some of them to another pack at the old code.
            let now =
                members::look_up(catalog.snapshot().await?, versions.keys().cloned().collect()).try_collect().await?;
            pending = contents::locate_all(catalog, now).await?;
            pending.retain(|object| versions[&object.value().name()] == object.value().content);
        }
        for object in pending.iter().filter(|object| !self.in_place.is_done(object.value())) {
            failures.entry(object.value().name()).or_insert_with(keeps_changing);
        }
        Ok(failures)
    }

    async fn pass(&self, pending: Vec<Located>, failures: &mut Failures) -> Result<()> {
        let mut by_pack: BTreeMap<ContentId, Vec<Located>> = BTreeMap::new();
        pending.into_iter().for_each(|object| by_pack.entry(object.value().stored_in()).or_default().push(object));
        let attempts = by_pack.into_values().map(|objects| async move { (self.convert_pack(&objects).await, objects) });
        let (mut attempts, mut leaving) =
            (stream::iter(Vec::from_iter(attempts)).buffered(2 * self.in_place.context.concurrent_reworks), Vec::new());
        while let Some((outcome, objects)) = attempts.next().await {
            match outcome {
                Ok(false) => leaving.extend(objects),
                Err(error) => fail_all(failures, &objects, &error),
                // If the pack has gone, the next pass finds out where they are.
                Ok(true) => {}
            }
        }
        for (plan, objects) in by_plan(leaving, |_| self.in_place.to, self.in_place.spec.cheap_repair) {
            for bin in bins::partition(objects) {
                self.repack(bin, &plan, failures).await?;
            }
        }
        Ok(())
    }

    /// Converts the pack that `objects` are in. False if they have to leave it instead.
    async fn convert_pack(&self, objects: &[Located]) -> Result<bool> {
        let Some(pack) = &objects[0].content else { return Ok(false) };
        if self.in_place.catalog.revision_of(&keys::INLINE.key(pack.value.id)).await?.is_some() {
            return Ok(false);
        }
        if self.in_place.spec.dry_run && self.converted.lock().contains(&pack.value.id) {
            return Ok(true);
        }
        // A restored catalog finds a pack's objects by the shape of its shards, so those are never cut anew.
        let mut groups = self.in_place.catalog.scan(keys::GROUPS.under(pack.value.id));
        if let plan = self.in_place.plan_after(&pack.value.plan)
            && plan.is_rotated()
            && let Some(group) = groups.try_next().await?
            && self.in_place.needs_recut(&group.value, &plan).await?
        {
            return Ok(false);
        }
        match self.is_all_chosen(pack, objects).await {
            Ok(true) => self.in_place.convert(pack.value.id, &drop).await?,
            Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
            _ => return Ok(false),
        };
        self.converted.lock().insert(pack.value.id);
        Ok(true)
    }

    async fn is_all_chosen(&self, pack: &Stored<Content>, known: &[Located]) -> Result<bool> {
        let (catalog, id) = (self.in_place.catalog, pack.value.id);
        // Rewriting this stops a compaction that would go on to move other objects in.
        let filling = keys::FILLING.key(id);
        if !self.in_place.spec.dry_run && catalog.entry(&filling).await?.is_some() {
            _ = catalog.commit(Transaction::default().if_present(&filling).put(&filling, &v1::Filling {})).await?;
        }
        let Some(mut members) = Members::of(catalog, id).await? else { return Ok(false) };
        let known_names = BTreeSet::from_iter(known.iter().map(|object| object.value().name()));
        members.names.retain(|name| !known_names.contains(name));
        let mut size_bytes: u64 = known.iter().map(|object| object.value().size_bytes).sum();
        let mut others = members.remaining();
        while let Some(other) = others.try_next().await? {
            size_bytes += other.value.size_bytes;
            if !(self.is_chosen)(&Located::new(other, known[0].content.clone()).object) {
                return Ok(false);
            }
        }
        Ok(REPACK_COST * size_bytes >= pack.value.size_bytes)
    }

    async fn repack(&self, objects: Vec<Located>, plan: &Plan, failures: &mut Failures) -> Result<()> {
        let InPlace { context, membership, spec, to, .. } = self.in_place;
        let (reads, written_bytes) = self.repacker.estimate(objects.clone(), plan).await?;
        let read_bytes = reads.iter().map(|read| read.bytes).sum();
        objects.iter().for_each(|object| context.progress.note_source(object.value().code));
        let (fleet, mut before) = (membership.table().fleet(), Safety::default());
        for pack in BTreeSet::from_iter(objects.iter().map(|object| object.value().stored_in())) {
            before.add(&membership.assess_content(pack).await?, 1);
        }
        let add_safety = |mut after: Safety| {
            after.compare_with(&before, (plan.group_width() / to.k()) as u64, &fleet);
            context.progress.add_safety(&after);
        };
        let (outcome, stored_before_bytes) =
            Outcome::of_repack(objects.iter().map(Located::value), *to, read_bytes, written_bytes);
        if spec.dry_run {
            context.executor.rehearse_own(reads);
            add_safety(fleet.assess_code(*to));
            context.progress.add_rework(&outcome, stored_before_bytes);
            context.progress.report(|report| {
                report.written_bytes += written_bytes;
                report.repacked_objects += objects.len() as u64;
            });
            return Ok(());
        }
        let repacked = self.repacker.repack(&context.executor, objects.clone(), plan).await;
        context.progress.add_repack(&repacked);
        if let Some(pack) = repacked.pack.filter(|_| !repacked.moved.is_empty()) {
            add_safety(membership.assess_content(pack).await?);
            context.progress.add_rework(&outcome, stored_before_bytes);
        }
        // A conflict means that something has changed, and the next pass looks again.
        let is_final = |error: &Error| error.kind() != ErrorKind::Conflict;
        for (object, error) in repacked.unreadable.iter().filter(|(_, error)| is_final(error)) {
            failures.insert(object.value().name(), error.clone());
        }
        repacked.failure.iter().filter(|error| is_final(error)).for_each(|error| fail_all(failures, &objects, error));
        repacked.moved.iter().for_each(|object| _ = failures.remove(&object.value().name()));
        self.repacker.retire_packs_of(&repacked.moved).await.map(drop)
    }
}

fn fail_all(failures: &mut Failures, objects: &[Located], error: &Error) {
    failures.extend(objects.iter().map(|object| (object.value().name(), error.clone())));
}
