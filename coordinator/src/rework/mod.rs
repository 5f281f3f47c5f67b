//! Replaces some of a group's shards. This is the one mechanism behind convert, repair and drain.
//!
//! `restripe convert photo --to 8+2` reaches here once for each group of `photo`. Say that a group has two 4+1 stripes,
//! with 1 MiB shards in halves a and b, and was planned for 8+2. One attempt then goes:
//!
//! 1. **Check.** The ten shards' nodes say that they are sound, and give their fingerprints ([`inventory`]).
//! 2. **Design.** Read both old parities whole, and only half b of each data shard. Write two parities ([`design`]).
//! 3. **Record** the intent to write those two ([`swap`]).
//! 4. **Execute.** Pull 6 MiB, multiply, push 2 MiB ([`execute`]). Re-encoding would have pulled 8.
//! 5. **Prove** by fingerprint that the new parities belong to the data ([`prove`]).
//! 6. **Swap** the group's record, and delete the old parities ([`swap`]).
//!
//! An attempt that fails leaves nothing but garbage, and the next one plans around the shard or node that failed.
//! A repair is the same with the code unchanged: its design computes the missing shards, and keeps the others.

mod design;
mod estimate;
mod execute;
mod grouping;
mod inventory;
mod options;
mod prove;
mod recipes;
mod records;
mod sources;
mod streams;
mod sums;
mod swap;
mod task;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
pub use execute::{Executor, TrafficLog};
pub use grouping::moves_needed;
pub use options::{Goal, Options, Outcome, Substitutes};
use restripe_common::{Error, ErrorKind, Result, blocking, timeouts};
use restripe_model::{FingerprintMap, Group, JobId, NodeId, Shard};
use restripe_proto::v1::{NodeInfo, check_request::Depth};
use restripe_transfer::{Failure, Pacer, Retries, rpc::Purpose};
pub use swap::{Converting, Swapper};
use tokio::time::Instant;

use self::{
    design::{Design, Designer},
    inventory::{Inventory, State},
    prove::Proved,
    recipes::Recipes,
    streams::Streams,
};
use crate::{
    catalog::{Catalog, Stored, codes, contents},
    garbage::Collector,
    instance::Instance,
    membership::{Membership, Room, inspect::Findings},
};

const MAX_ATTEMPTS: usize = 6;
/// If writing takes longer than this, the shards are looked for once more before the swap.
const RECHECK_AFTER: Duration = Duration::from_secs(1);

/// What one rework is asked to do.
#[derive(Clone, Copy)]
struct Order<'a> {
    executor: &'a Arc<Executor>,
    groups: &'a [Stored<Group>],
    options: &'a Options,
    converting: Option<&'a Converting>,
}

enum Attempt {
    Done(Box<Outcome>),
    /// Nothing has changed, and the next attempt should plan around these.
    Failed(Vec<Failure>),
}

#[derive(new)]
pub struct Reworker {
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    collector: Arc<Collector>,
    swapper: Swapper,
    #[new(default)]
    recipes: Arc<Recipes>,
    /// For conversions, and for everything else. They are apart so that a repair never queues behind conversions.
    #[new(default)]
    streams: [Arc<Streams>; 2],
}

impl Reworker {
    /// `rate_limit` is in bytes a second, or 0 for none.
    pub fn executor(&self, purpose: Purpose, job: JobId, rate_limit: u64, log: TrafficLog) -> Arc<Executor> {
        let peers = self.membership.peers().apart().labelled(purpose, Some(job));
        let (instance, membership) = (self.instance.clone(), self.membership.clone());
        let streams = self.streams[usize::from(purpose != Purpose::Convert)].clone();
        Arc::new(Executor::new(instance, membership, purpose, peers, Pacer::new(rate_limit), streams, log))
    }

    pub fn nodes(&self) -> Vec<NodeInfo> {
        self.membership.table().directory().nodes
    }

    /// Reworks consecutive groups of one content. A [`ErrorKind::Conflict`] means that they changed meanwhile.
    pub async fn rework(
        &self,
        executor: &Arc<Executor>,
        groups: &[Stored<Group>],
        options: &Options,
        converting: Option<&Converting>,
    ) -> Result<Outcome> {
        let failure = match self.attempts(Order { executor, groups, options, converting }).await {
            Ok(outcome) if outcome.lost_stripes == 0 || outcome.new_bytes > 0 => return Ok(outcome),
            failure => failure,
        };
        // Shards that someone else has rightly deleted look lost.
        for group in groups {
            if !contents::is_current(&self.catalog, group).await? {
                return Err(Error::conflict("the object changed meanwhile"));
            }
        }
        failure
    }

    async fn attempts(&self, order: Order<'_>) -> Result<Outcome> {
        let recorded = self.read_codes(order.groups, order.options).await?;
        let mut retries = Retries::new(timeouts::REWORK_SLICE, timeouts::LAST_REWORK_SLICE);
        let mut depth = match order.options {
            Options { is_dry_run: true, .. } => Depth::Presence,
            Options { verify: true, .. } => Depth::Contents,
            _ => Depth::Header,
        };
        for _ in 0..MAX_ATTEMPTS {
            let failures = match self.attempt(order, &recorded, depth, &mut retries).await? {
                Attempt::Done(outcome) => return Ok(*outcome),
                Attempt::Failed(failures) => failures,
            };
            for failure in failures {
                // With no shard to blame, an input may be rotten, and only reading them all can tell which.
                if failure.shard.is_none() && failure.error.kind() == ErrorKind::Damaged {
                    depth = Depth::Contents;
                }
                let error = retries.record(&order.executor.peers, failure);
                tracing::warn!(%error, "planning around a fault");
            }
        }
        let error = retries.latest_error().cloned().unwrap_or_else(|| Error::other("no attempt succeeded"));
        Err(error.within(format!("gave up after {MAX_ATTEMPTS} attempts")))
    }

    /// The steps at the top of this file, once.
    async fn attempt(
        &self,
        order: Order<'_>,
        recorded: &Inventory,
        depth: Depth,
        retries: &mut Retries,
    ) -> Result<Attempt> {
        let Order { executor, options, .. } = order;
        let findings = self.check(executor, recorded, depth, retries).await;
        let mut inventory = recorded.clone();
        inventory.recut.retain(|_, copy| retries.error_of(copy).is_none());
        let (inventory, checked) = (inventory.with_findings(&findings, &options.goal), Instant::now());
        let is_salvageable = inventory.states.values().any(|&state| state == State::Salvageable);
        if matches!(options.goal, Goal::Salvage) && !is_salvageable {
            return Ok(Attempt::Done(Box::default()));
        }
        let designed = self.design(inventory, options, [findings.silent, retries.nodes_to_avoid()].concat()).await;
        if self.give_second_chance(&designed, options, retries).await? {
            return Ok(Attempt::Failed(Vec::new()));
        }
        let design = designed.map_err(|error| retries.latest_error().into_iter().fold(error, Error::after))?;
        if options.is_dry_run || (design.tasks.is_empty() && !options.goal.is_conversion()) {
            executor.rehearse(&design.tasks);
            return Ok(Attempt::Done(design.outcome.into()));
        }
        self.carry_out(order, design, (findings.sound, checked), retries.slice_timeout()).await
    }

    /// If a design falls short for want of nodes or room that may be there by now, looks again, once. Returns whether
    /// it did.
    async fn give_second_chance(
        &self,
        designed: &Result<Design>,
        options: &Options,
        retries: &mut Retries,
    ) -> Result<bool> {
        let problem = designed.as_ref().map_or_else(Some, |design| design.outcome.shortfall.as_ref());
        let is_full = problem.is_some_and(|error| error.kind() == ErrorKind::Full);
        let may_recover = is_full || retries.latest_error().is_some() || !self.membership.table().outages().is_empty();
        if retries.is_second_chance() || !may_recover || designed.as_ref().is_ok_and(|design| !design.falls_short()) {
            return Ok(false);
        }
        retries.give_second_chance();
        match is_full && !options.is_dry_run {
            true => self.collector.make_room().await?,
            false => self.membership.probe_disks().await?,
        }
        Ok(true)
    }

    /// Records, executes, proves and swaps. `sound` has the fingerprints that the check found, at the time `checked`.
    async fn carry_out(
        &self,
        Order { executor, groups, options, converting }: Order<'_>,
        design: Design,
        (sound, checked): (FingerprintMap, Instant),
        slice_timeout: Duration,
    ) -> Result<Attempt> {
        let scheme = match options.goal {
            Goal::Convert { to, .. } if !options.keeps_code => to,
            _ => groups[0].value.scheme,
        };
        let pending = self.swapper.begin(groups, &design, scheme).await?;
        let written = executor.run_all(&design.tasks, slice_timeout).await;
        self.instance.platform.failpoint("rework.after_write").await;
        let proved =
            written.and_then(|written| Proved::new(&design, sound, written).map_err(|error| vec![error.into()]));
        let failures = match &proved {
            Ok(proved) => self.recheck(executor, proved, options, checked).await,
            Err(failures) => failures.clone(),
        };
        let Some(proved) = proved.ok().filter(|_| failures.is_empty()) else {
            pending.abandon().await;
            return Ok(Attempt::Failed(failures));
        };
        let may_defer = options.goal.is_conversion() && executor.pacer.rate().is_none();
        pending.swap(&proved, converting, may_defer).await.map(|()| Attempt::Done(design.outcome.into()))
    }

    async fn read_codes(&self, groups: &[Stored<Group>], options: &Options) -> Result<Inventory> {
        let (groups, mut codes) = (Vec::from_iter(groups.iter().map(|group| group.value.clone())), BTreeMap::new());
        for stripe in groups.iter().flat_map(|group| &group.stripes) {
            codes.insert(stripe.code, codes::get(&self.catalog, stripe.code).await?);
        }
        Ok(Inventory::new(&groups, &codes, options))
    }

    /// Asks the nodes about every shard. One that failed in an earlier attempt is not believed.
    async fn check(&self, executor: &Executor, inventory: &Inventory, depth: Depth, retries: &Retries) -> Findings {
        let mut findings = self.membership.inspect(&executor.peers, inventory.shards().copied().collect(), depth).await;
        if depth != Depth::Presence {
            inventory.distrust_wrong_parities(&mut findings);
        }
        for shard in inventory.shards().filter(|shard| retries.error_of(shard).is_some()) {
            findings.sound.remove(&shard.id);
            if retries.nodes_to_avoid().contains(&shard.node) {
                findings.bad_blocks.remove(&shard.id);
            }
        }
        self.instance.platform.failpoint("rework.after_check").await;
        findings
    }

    async fn design(&self, inventory: Inventory, options: &Options, mut avoid: Vec<NodeId>) -> Result<Design> {
        if let Goal::Repair { evict } = &options.goal {
            avoid.extend(evict);
        }
        let (platform, recipes, options) = (self.instance.platform.clone(), self.recipes.clone(), options.clone());
        let longest = inventory.shards().map(Shard::size_bytes).max().unwrap_or(0);
        let frees_space = matches!(options.goal, Goal::Convert { to, .. } if inventory.shrinks_at(to));
        let room = if frees_space { Room::WithReserve } else { Room::Free };
        let candidates = self
            .membership
            .table()
            .candidates_with(room, &avoid)
            .with_room_for(longest)
            .shuffled(platform.random() as u64);
        let can_derive = self.membership.table().can_derive();
        let design = move || {
            Designer {
                inventory: &inventory,
                options: &options,
                candidates: &candidates,
                recipes: &recipes,
                platform: &*platform,
                can_derive,
            }
            .design()
        };
        blocking(&*self.instance.platform, design).await
    }

    /// Nodes may have gone during a slow rework, and a merge would add up the losses of stripes that are each readable.
    /// So a conversion needs all its shards to be there, and a repair those that it wrote.
    async fn recheck(&self, executor: &Executor, proved: &Proved, options: &Options, checked: Instant) -> Vec<Failure> {
        let needed: Vec<Shard> = match options.goal {
            _ if checked.elapsed() <= RECHECK_AFTER => return Vec::new(),
            Goal::Convert { .. } => proved.stripes().iter().flat_map(|stripe| stripe.shards.clone()).collect(),
            _ => proved.new_shards().to_vec(),
        };
        let findings = self.membership.inspect(&executor.peers, needed.clone(), Depth::Presence).await;
        let missing = needed.into_iter().filter(|shard| !findings.is_sound(shard));
        missing
            .map(|shard| Failure { shard: Some(shard), error: Error::unreachable("a shard went missing meanwhile") })
            .collect()
    }
}
