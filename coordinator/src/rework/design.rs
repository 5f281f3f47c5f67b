//! Decides what a rework will read, write and move. A plain function of values, apart from drawing ids.
//!
//! For two 4+1 stripes going to 8+2:
//!
//! 1. [`grouping`] puts their eight data shards in one new stripe.
//! 2. [`Recipes`] gives the matrix that makes its two parities from the old ones and half of each data shard.
//! 3. [`Placer`] leaves the data where it is, puts parity 0 where the old parities were, and finds a node for parity 1.
//! 4. Each shard is kept, copied or computed: here eight are kept, and two computed by one [`Task`].
//! 5. [`estimate`] notes that the bound is 8 shards of traffic, where re-encoding would take 10.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::{Code, Family, Method, Recipe, Scheme, Slot, Stripe};
use restripe_common::{Error, Platform, Result};
use restripe_model::{NodeId, Shard, ShardId};
use restripe_transfer::BoundRecipe;

use super::{
    Goal, Options, Outcome,
    estimate::{self, Cause},
    grouping::{self, FullStripe},
    inventory::{Inventory, State},
    recipes::{Recipes, Request},
    sources::{Source, sources},
    sums::with_sums,
    task::{Task, TaskKind},
};
use crate::placement::{Candidates, Placer, Safety, ShardSlot};

#[derive(Debug, Default)]
pub struct Design {
    pub stripes: Vec<FullStripe>,
    pub tasks: Vec<Task>,
    /// The digest that a new shard must turn out to have, where it stands in for an old one.
    pub expected_digests: BTreeMap<ShardId, Option<u32>>,
    /// The data shards that are cut anew, each with its new form, which is what the other tasks read.
    pub recuts: BTreeMap<Shard, Shard>,
    pub outcome: Outcome,
    lowers_safety: bool,
}

impl Design {
    pub fn new_shards(&self) -> impl Iterator<Item = &Shard> {
        self.tasks.iter().flat_map(|task| &task.recipe.writes)
    }

    pub fn falls_short(&self) -> bool {
        self.outcome.lost_stripes > 0 || self.outcome.shortfall.is_some()
    }

    fn network_bytes(&self) -> u64 {
        self.tasks.iter().map(Task::network_bytes).sum()
    }
}

#[derive(Clone, Copy)]
pub struct Designer<'a> {
    pub inventory: &'a Inventory,
    pub options: &'a Options,
    pub candidates: &'a Candidates,
    pub recipes: &'a Recipes,
    pub platform: &'a dyn Platform,
    /// The nodes can add up sums and cut shards anew.
    pub can_derive: bool,
}

impl Designer<'_> {
    pub fn design(self) -> Result<Design> {
        let Goal::Convert { method, .. } = self.options.goal else { return self.repair() };
        let mut design = self.cheapest(method)?;
        // A report shows what faults have added, so its planned figures are those of a design without any.
        if !self.inventory.states.is_empty()
            && let inventory = &(Inventory { states: BTreeMap::new(), ..self.inventory.clone() })
            && let Ok(faultless) = (Designer { inventory, ..self }).cheapest(method)
        {
            design.outcome.estimate.adopt_plan_of(faultless.outcome.estimate);
        }
        Ok(design)
    }

    /// A rebalance's moves are chosen by counting shards. With local parities they may lose what counting cannot see.
    fn repair(self) -> Result<Design> {
        let design = self.design_by(Method::Optimal);
        if !self.options.moves.is_empty() && design.as_ref().ok().is_none_or(|design| design.lowers_safety) {
            let options = &Options { moves: Default::default(), ..self.options.clone() };
            return Designer { options, ..self }.design_by(Method::Optimal);
        }
        design
    }

    /// Reading the data may be the least reading. But old parities may need no network at all.
    fn cheapest(self, method: Method) -> Result<Design> {
        let design = self.design_by(method)?;
        if method == Method::Optimal
            && self.options.is_direct
            && [Cause::Data, Cause::UnplannedRaise]
                .iter()
                .any(|cause| design.outcome.estimate.readings.contains_key(cause))
            && let Ok(by_parities) = self.design_by(Method::Parities)
            && by_parities.network_bytes() < design.network_bytes()
        {
            return Ok(by_parities);
        }
        Ok(design)
    }

    fn design_by(self, method: Method) -> Result<Design> {
        let (mut design, stripes) = (Design::default(), &self.inventory.stripes);
        self.check_can_recut()?;
        let staying =
            self.inventory.shards().filter(|shard| self.is_there(shard) && !self.options.goal.evicts(shard.node));
        let mut placer = Placer::new(self.candidates, staying.map(|shard| shard.node));
        for set in grouping::connected_sets(stripes.len(), &self.new_members()) {
            let old: Vec<&FullStripe> = set.old.iter().map(|&index| &stripes[index]).collect();
            let request = self.request(&old, set.members, method);
            if !self.options.goal.is_conversion() && !old[0].code.survives(&self.unreadable(old[0])) {
                design.outcome.lost_stripes += 1;
                design.stripes.push(old[0].clone());
            } else {
                self.design_set(&mut design, &mut placer, &old, request)?;
            }
        }
        for shard in design.stripes.iter_mut().flat_map(|stripe| &mut stripe.shards) {
            *shard = self.inventory.recorded.get(&shard.id).copied().unwrap_or(*shard);
            design.outcome.stored_after_bytes += shard.size_bytes();
        }
        design.outcome.new_bytes = design.new_shards().map(Shard::size_bytes).sum();
        design.outcome.estimate.planned_bytes = design.network_bytes();
        Ok(design)
    }

    /// The data shards of each new stripe. A repair keeps the stripes that there are.
    fn new_members(self) -> Vec<Vec<Slot>> {
        let stripes = self.inventory.stripes.iter();
        let Goal::Convert { to, .. } = self.options.goal else {
            return stripes
                .enumerate()
                .map(|(stripe, old)| (0..old.code.k()).map(|shard| Slot { stripe, shard }).collect())
                .collect();
        };
        let node = |shard: &Shard| (self.inventory.state(shard) == State::Sound).then_some(shard.node);
        let nodes: Vec<Vec<Option<NodeId>>> = stripes.map(|old| old.data().iter().map(node).collect()).collect();
        grouping::regroup(&nodes, to, self.candidates.fleet()).0
    }

    /// If the data shards have to be cut anew for a rotated code, the stand-in for an old stripe's code.
    fn recut_code(self, stripe: &FullStripe) -> Option<Code> {
        let Goal::Convert { to, plan, .. } = &self.options.goal else { return None };
        // A short stripe may be rotated already, where the others were too wide. It is cut as they are.
        let stripes = self.inventory.stripes.iter().filter(|_| plan.is_rotated());
        stripes.map(|own| &own.code).find(|code| code.needs_recut(*to)).and_then(|_| stripe.code.recut_for(*to))
    }

    fn check_can_recut(self) -> Result<()> {
        let Some(code) = self.recut_code(&self.inventory.stripes[0]) else { return Ok(()) };
        if !self.can_derive {
            return Err(Error::refused("a change to cheap repair needs nodes of 0.3.0 or later. Upgrade them"));
        }
        for shard in self.inventory.stripes.iter().flat_map(FullStripe::data) {
            Shard::check_shape(code.alpha(), shard.recut(code.alpha()).subsymbol_bytes)?;
            if !self.is_there(shard) {
                return Err(Error::damaged("a change to cheap repair needs every data shard. Run `restripe repair`"));
            }
        }
        Ok(())
    }

    fn is_there(self, shard: &Shard) -> bool {
        !self.inventory.states.contains_key(&shard.id)
    }

    fn assess<'a>(self, stripes: impl IntoIterator<Item = &'a FullStripe>) -> Safety {
        let (mut safety, fleet) = (Safety::default(), self.candidates.fleet());
        for FullStripe { code, shards, .. } in stripes {
            safety.add(&fleet.assess_stripe((code.scheme(), Some(code)), shards, |shard| !self.is_there(shard)), 1);
        }
        safety
    }

    /// Compares the stripes from `first` on with the ones that they replace. No design gets past `--survive` but one
    /// that only mends what was short of it already.
    fn check_safety(self, design: &mut Design, old: &[&FullStripe], first: usize) -> Result<()> {
        let (fleet, new) = (self.candidates.fleet(), &design.stripes[first..]);
        let (before, mut after) = (self.assess(old.iter().copied()), self.assess(new));
        let is_permitted = |safety: &Safety| safety.survives.is_none_or(|survival| fleet.permits(survival));
        if !is_permitted(&after) && (is_permitted(&before) || self.options.goal.is_conversion()) {
            return Err(self.candidates.shortage(new[0].code.scheme()));
        }
        after.compare_with(&before, new.len() as u64, fleet);
        design.lowers_safety |= !after.covers(&before);
        design.outcome.safety.add(&after, 1);
        Ok(())
    }

    fn unreadable(self, stripe: &FullStripe) -> Vec<usize> {
        (0..stripe.shards.len())
            .filter(|&place| self.inventory.state(&stripe.shards[place]) == State::Unreadable)
            .collect()
    }

    /// Lengths are left out where they are all equal, so that sets of any size share one cached recipe.
    fn request(self, old: &[&FullStripe], members: Vec<Vec<Slot>>, method: Method) -> Request {
        let is_even = estimate::are_lengths_equal(old);
        let is_recut = self.recut_code(old[0]).is_some();
        let describe = |stripe: &&FullStripe| {
            let described = match is_recut.then(|| self.recut_code(stripe)).flatten() {
                Some(code) => Stripe::whole(code),
                None => Stripe::whole(stripe.code.clone()).without(self.unreadable(stripe)),
            };
            if is_even {
                described
            } else {
                described.with_lengths(stripe.data().iter().map(Shard::size_bytes).collect())
            }
        };
        let to = if let Goal::Convert { to, .. } = self.options.goal { to } else { old[0].code.scheme() };
        Request {
            old: old.iter().map(describe).collect(),
            members,
            to,
            method: if is_recut { Method::Reencode } else { method },
        }
    }

    fn design_set(self, design: &mut Design, placer: &mut Placer, old: &[&FullStripe], request: Request) -> Result<()> {
        let (planned, first) = (self.recipes.plan(request.clone())?, design.stripes.len());
        let (mut computed, is_recut) = (BTreeSet::new(), self.recut_code(old[0]).is_some());
        for new in &planned.conversion.stripes {
            let (sources, scheme) = (sources(old, new, is_recut), new.code.scheme());
            let slots: Vec<ShardSlot> = sources.iter().map(|source| self.slot(source)).collect();
            let mut shards = Vec::new();
            for (source, node) in sources.iter().zip(placer.place((scheme, Some(&new.code)), &slots)) {
                shards.push(match node {
                    Some(node) => self.fill(design, &mut computed, source, node, old[0]),
                    None => self.leave(design, source, scheme)?,
                });
            }
            let members = new.members.iter().map(|slot| old[slot.stripe].members[slot.shard]).collect();
            design.stripes.push(FullStripe { code: new.code.clone(), members, shards });
        }
        self.check_safety(design, old, first)?;
        let task = |part: &Recipe| {
            let target = |slot: Slot| {
                Some(design.stripes[first + slot.stripe].shards[slot.shard]).filter(|shard| computed.contains(shard))
            };
            let source = |slot: Slot| {
                let shard = old[slot.stripe].shards[slot.shard];
                design.recuts.get(&shard).copied().unwrap_or(shard)
            };
            let recipe = BoundRecipe::new(part, source, target);
            (!recipe.writes.is_empty()).then(|| self.computation(recipe, &old[0].code))
        };
        let cuts = [&planned.parts].into_iter().chain(planned.parts_by_home.iter().filter(|_| self.options.is_direct));
        let tasks = cuts.map(|parts| Vec::from_iter(parts.iter().filter_map(task)));
        let tasks = tasks.min_by_key(|tasks| tasks.iter().map(Task::network_bytes).sum::<u64>());
        design.tasks.extend(tasks.into_iter().flatten());
        if let Goal::Convert { plan, .. } = &self.options.goal {
            design.outcome.estimate.add(old, (&request, is_recut), &planned.conversion, plan, self.recipes);
        }
        Ok(())
    }

    fn computation(self, recipe: BoundRecipe, code: &Code) -> Task {
        let task = |recipe, runner, is_pinned| Task { kind: TaskKind::Compute { is_pinned }, recipe, runner };
        if !self.options.is_direct || !recipe.fits_a_message() {
            return task(recipe, None, false);
        }
        let best = recipe.best_runners();
        let runner = recipe.writes.iter().map(|shard| shard.node).find(|node| best.contains(node)).unwrap_or(best[0]);
        let summed = self.can_derive.then(|| with_sums(&recipe, runner, self.candidates.fleet(), self.platform));
        match summed.flatten() {
            Some(summed) => task(summed, Some(runner), true),
            // A cheap repair runs where its shard will lie, so that no node sends more than is read from its disk.
            None => task(recipe, Some(runner), code.family() == Family::Rotated && !self.options.goal.is_conversion()),
        }
    }

    fn slot(self, source: &Source) -> ShardSlot {
        let is_allowed = |node: &NodeId| !self.options.goal.evicts(*node);
        let sound = source.old.filter(|old| self.inventory.state(old) == State::Sound);
        let found = source.old.and_then(|old| self.inventory.recut.get(&old.id));
        let preferred =
            found.into_iter().chain(&source.old).chain(&source.old_parities).map(|shard| shard.node).filter(is_allowed);
        let is_open = |node: &NodeId| self.candidates.open_sites().any(|open| open.node == *node);
        let node = sound.map(|old| self.options.moves.get(&old.id).copied().filter(is_open).unwrap_or(old.node));
        ShardSlot { stays: node.filter(is_allowed), preferred: preferred.collect() }
    }

    /// Returns the shard for one place on `node`. If that is a new one, it gets a task or is added to `computed`.
    fn fill(
        self,
        design: &mut Design,
        computed: &mut BTreeSet<Shard>,
        source: &Source,
        node: NodeId,
        stripe: &FullStripe,
    ) -> Shard {
        let (old, outcome) = (source.old.map(|old| (old, self.inventory.state(&old))), &mut design.outcome);
        if let Some((old, State::Sound)) = old.filter(|(old, _)| old.node == node && !source.is_recut) {
            return old;
        }
        // Even on the same node it gets a new id, so that the old one can become garbage.
        let id = source.old.map_or_else(|| ShardId::random(self.platform), |old| old.id.successor(self.platform));
        let new = Shard { id, node, ..source.shape }.unwritten();
        let copy = |old: Shard, kind: TaskKind, runner: Option<NodeId>| Task {
            kind,
            recipe: BoundRecipe::copy(old, new),
            runner,
        };
        if let Some((old, _)) = old.filter(|_| source.is_recut) {
            design.tasks.push(copy(old, TaskKind::Recut, Some(node)));
            design.recuts.insert(old, new);
            outcome.moved_shards += u64::from(old.node != node);
            return new;
        }
        match old {
            Some((old, State::Found)) if self.inventory.recut.contains_key(&old.id) => {
                design.tasks.push(copy(self.inventory.recut[&old.id], TaskKind::Recut, Some(node)));
                design.recuts.insert(old, new);
            }
            Some((old, State::Sound | State::Found)) => design.tasks.push(copy(old, TaskKind::Relocate, Some(node))),
            Some((old, State::Salvageable)) => design.tasks.push(copy(old, TaskKind::Salvage(stripe.clone()), None)),
            Some((_, State::Unreadable)) | None => _ = computed.insert(new),
        }
        match old {
            Some((_, State::Sound)) => outcome.moved_shards += 1,
            Some((_, State::Found)) => outcome.found_shards += 1,
            Some((_, State::Salvageable | State::Unreadable)) => outcome.rebuilt_shards += 1,
            None => {}
        }
        design.expected_digests.extend(source.old.map(|old| (new.id, old.digest)));
        new
    }

    /// For a place that no node can take. A repair leaves the old shard in the record, and a conversion fails.
    fn leave(self, design: &mut Design, source: &Source, scheme: Scheme) -> Result<Shard> {
        let shortage = design.outcome.shortfall.insert(self.candidates.shortage(scheme));
        source.old.filter(|_| !self.options.goal.is_conversion()).ok_or_else(|| shortage.clone())
    }
}
