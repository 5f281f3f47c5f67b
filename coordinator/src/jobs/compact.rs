//! Gathers small objects into full packs: those in thin packs, in tiny packs, and in none.
//!
//! Each pass counts what is left in every pack, and then walks the objects in the order of their keys. Those that have
//! the same code and plan, and that the lifecycle rules will convert at the same moment, may share a pack.

use std::{collections::BTreeMap, sync::Arc};

use derive_new::new;
use futures::{StreamExt, TryStreamExt, future::ready, stream};
use restripe_codes::Plan;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ContentId, is_small, limits};

use super::context::Context;
use crate::{
    catalog::{Catalog, Census, Located, PackUsage, census, contents, keys},
    garbage::{Collector, Sweeper},
    membership::Membership,
    namespace::Rules,
    packs::{Flusher, Repacker, bins, by_cohort},
};

/// A pass can leave a pack thin, where only some of its objects were worth moving. The next one sees to that.
const MAX_PASSES: usize = 3;
/// Objects that are sorted into packs together, which bounds the memory of a pass.
const ROUND_OBJECTS: usize = 16_384;
/// Each holds a few copies of a pack in memory.
const CONCURRENT_PACKS: usize = 2;
/// With room for fewer new packs than this, old ones are emptied one at a time.
const AMPLE_PACKS: u64 = 8;

/// Which packs have to go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The thin ones.
    Routine,
    /// Every one that holds any deleted bytes.
    Purge,
}

impl Mode {
    fn covers(self, usage: &PackUsage) -> bool {
        usage.is_thin() || (self == Self::Purge && usage.written_bytes > usage.object_bytes)
    }
}

#[derive(new)]
pub struct Compactor {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    collector: Arc<Collector>,
    sweeper: Arc<Sweeper>,
    rules: Arc<Rules>,
    repacker: Arc<Repacker>,
    pub flusher: Arc<Flusher>,
    /// Two at once would be safe, but would copy the same objects.
    #[new(default)]
    turn: tokio::sync::Mutex<()>,
}

impl Compactor {
    /// Does all that it can, and returns the first reason why some of it could not be done.
    pub async fn run(&self, context: &Context, mode: Mode) -> Result<()> {
        let (_turn, mut outcome, mut to_purge) = (self.turn.lock().await, Ok(()), None);
        let flushed = self.flusher.flush(&context.executor, |repacked| context.progress.add_repack(repacked)).await;
        let flushed = flushed.map(|collected| context.progress.add_collected(collected));
        for _ in 0..MAX_PASSES {
            let counted = census::take(&self.catalog).await?;
            let is_to_purge = |usage: &PackUsage| mode == Mode::Purge && usage.may_hold_deleted_bytes();
            to_purge.get_or_insert_with(|| {
                Vec::from_iter(counted.packs.iter().filter(|(_, usage)| is_to_purge(usage)).map(|(&pack, _)| pack))
            });
            let empty =
                Vec::from_iter(counted.packs.iter().filter(|(_, usage)| usage.objects == 0).map(|(&pack, _)| pack));
            context.progress.add_collected(self.collector.retire_empty(empty).await?);
            let pass = self.pass(context, mode, counted).await?;
            outcome = pass.problem.map_or(Ok(()), Err);
            if !pass.has_tried {
                break;
            }
        }
        flushed.and(outcome)?;
        self.check_purged(context, to_purge.unwrap_or_default()).await
    }

    async fn check_purged(&self, context: &Context, packs: Vec<ContentId>) -> Result<()> {
        for pack in packs {
            context.progress.add_collected(self.collector.retire_if_empty(pack).await?);
            if self.catalog.entry(&keys::CONTENTS.key(pack)).await?.is_some() {
                return Err(Error::conflict(format!(
                    "pack {pack} still holds deleted bytes. See whether `restripe status` names a damaged record, and try again"
                )));
            }
        }
        Ok(())
    }

    async fn pass(&self, context: &Context, mode: Mode, census: Census) -> Result<Pass> {
        let is_wanted = |usage: &PackUsage| usage.objects > 0 && (mode.covers(usage) || usage.is_tiny());
        let wanted: BTreeMap<ContentId, PackUsage> =
            census.packs.into_iter().filter(|(_, usage)| is_wanted(usage)).collect();
        let mut pass =
            Pass { left: wanted.iter().map(|(&pack, usage)| (pack, usage.objects)).collect(), ..Pass::default() };
        if wanted.is_empty() && census.loose_objects == 0 {
            return Ok(pass);
        }
        let spared = |error: Error| error.within("the packs are left as they are");
        self.sweeper.check_no_copy_needs_them().await.map_err(spared)?;
        let rules = self.rules.active(self.catalog.platform.now_ms()).await?;
        let is_candidate = |object: &Located| match object.value().extent {
            Some(extent) => ready(wanted.contains_key(&extent.pack) && object.content.is_some()),
            None => ready(is_small(object.value().size_bytes) && object.content.is_some()),
        };
        let must_leave = |pack: ContentId| wanted.get(&pack).is_some_and(|usage| mode.covers(usage));
        let mut rounds =
            contents::scan_objects(&self.catalog, "", &[]).try_filter(is_candidate).try_chunks(ROUND_OBJECTS).boxed();
        while let Some(round) = rounds.try_next().await.map_err(|failure| failure.1)? {
            let (mut chosen, mut urgent) = (Vec::new(), Vec::new());
            for (plan, mut objects) in by_cohort(round, &rules) {
                if self.is_short_of_room(&plan) {
                    objects.retain(|object| must_leave(object.value().stored_in()));
                    urgent.extend(bins::by_source(objects).into_iter().map(|bin| (plan.clone(), bin)));
                    continue;
                }
                let worthwhile = bins::partition(objects).into_iter().map(|bin| bins::worthwhile(bin, must_leave));
                chosen.extend(worthwhile.filter(|bin| !bin.is_empty()).map(|bin| (plan.clone(), bin)));
            }
            // Each of these frees the room for the next.
            for bin in urgent {
                self.gather(context, vec![bin], &mut pass).await?;
                self.membership.probe_disks().await?;
            }
            self.gather(context, chosen, &mut pass).await?;
        }
        Ok(pass)
    }

    /// Whether the nodes might fill up before a round has emptied any pack.
    fn is_short_of_room(&self, plan: &Plan) -> bool {
        let ample_bytes = AMPLE_PACKS * limits::FULL_PACK_BYTES / plan.written().k() as u64;
        let outcome = self.membership.table().candidates(&[]).with_room_for(ample_bytes).require(plan.written());
        outcome.is_err_and(|error| error.kind() == ErrorKind::Full)
    }

    async fn gather(&self, context: &Context, bins: Vec<(Plan, Vec<Located>)>, pass: &mut Pass) -> Result<()> {
        let size_of = |bin: &[Located]| bin.iter().map(|object| object.value().size_bytes).sum::<u64>();
        context.progress.report(|report| report.total_bytes += bins.iter().map(|(_, bin)| size_of(bin)).sum::<u64>());
        let repacks = bins.into_iter().map(|(plan, bin)| async move {
            let _turn = context.reworks.acquire().await;
            (size_of(&bin), self.repacker.repack(&context.executor, bin, &plan).await)
        });
        let mut repacks = stream::iter(Vec::from_iter(repacks)).buffered(CONCURRENT_PACKS);
        let mut emptied = Vec::new();
        while let Some((size_bytes, repacked)) = repacks.next().await {
            context.progress.add_repack(&repacked);
            context.progress.report(|report| report.done_bytes += size_bytes);
            let mut problems = repacked.problems().peekable();
            pass.has_tried |=
                !repacked.moved.is_empty() || problems.peek().is_none_or(|error| error.kind() == ErrorKind::Conflict);
            pass.problem = pass.problem.take().or(problems.find(|error| error.kind() != ErrorKind::Conflict));
            emptied.extend(repacked.moved.iter().filter_map(|object| pass.note_departure(object.value().stored_in())));
        }
        context.progress.add_collected(self.collector.retire_empty(emptied).await?);
        Ok(())
    }
}

#[derive(Default)]
struct Pass {
    /// How many objects are still in each pack that is being emptied.
    left: BTreeMap<ContentId, u64>,
    /// Some objects were moved, or changed as they were about to be. Either may have left work for another pass.
    has_tried: bool,
    problem: Option<Error>,
}

impl Pass {
    /// Returns the pack if that was its last object.
    fn note_departure(&mut self, pack: ContentId) -> Option<ContentId> {
        let left = self.left.get_mut(&pack)?;
        *left = left.saturating_sub(1);
        (*left == 0).then_some(pack)
    }
}
