//! Decides what a rework will read, write and move. A plain function of values, apart from drawing ids.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use restripe_codes::{Code, Method, Scheme, Slot, Stripe, regroup_apart};
use restripe_common::{Error, Host, Result};
use restripe_model::{CodeId, Group, NodeId, Shard, ShardId, code_error};
use restripe_transfer::{BoundRecipe, Failure};

use super::{
    Done, Goal, Order, estimate,
    recipes::{Kinship, Recipes, Request, kinships},
    seating::{Seat, Usher},
};
use crate::{
    inspect::{Known, wrong_parities},
    placement::Sites,
};

/// All that a design depends on.
#[derive(Clone)]
pub struct Brief {
    pub groups: Vec<Group>,
    pub codes: BTreeMap<CodeId, Code>,
    pub order: Order,
    pub unsound: BTreeSet<ShardId>,
    /// The first shard of each stripe that has more than r unsound ones, and can be recovered block by block.
    pub salvageable: BTreeSet<ShardId>,
    /// For each of [`Order::copies`] in `groups`, the shard that the record names in its place.
    pub named: BTreeMap<ShardId, Shard>,
    pub sites: Sites,
}

/// A stripe with its shards: the data, then the parities.
#[derive(Clone)]
pub struct Striped {
    pub code: Code,
    /// Indices into the data shards of all the groups together.
    pub members: Vec<usize>,
    pub shards: Vec<Shard>,
}

pub struct Task {
    pub work: BoundRecipe,
    /// The node that runs it, or None for the coordinator.
    pub host: Option<NodeId>,
    pub is_relocation: bool,
    /// For the copy of a damaged shard: the stripe from which its bad blocks are decoded.
    pub salvaged_from: Option<Striped>,
}

impl Task {
    fn network_bytes(&self) -> u64 {
        self.work.sizes().filter(|&(node, _)| Some(node) != self.host).map(|(_, bytes)| bytes).sum()
    }
}

pub struct Design {
    pub scheme: Scheme,
    pub stripes: Vec<Striped>,
    pub tasks: Vec<Task>,
    pub done: Done,
    is_conversion: bool,
    /// The digest that a new shard must have, where it only stands in for an old one.
    stand_ins: BTreeMap<ShardId, u32>,
}

fn stripes_of(groups: &[Group]) -> impl Iterator<Item = (CodeId, Vec<usize>, Vec<Shard>)> {
    let firsts = groups.iter().scan(0, |next, group| Some(std::mem::replace(next, *next + group.data.len())));
    groups.iter().zip(firsts).flat_map(|(group, first)| {
        group.stripes.iter().map(move |stripe| {
            (stripe.code, stripe.members.iter().map(|member| first + member).collect(), group.shards_of(stripe))
        })
    })
}

/// The new stripes' members that leave the fewest data shards to move, and how many that is.
fn partners(groups: &[Group], to: Scheme, sites: &Sites, unsound: &BTreeSet<ShardId>) -> (Vec<Vec<Slot>>, usize) {
    let (widths, shards): (Vec<usize>, Vec<Vec<Shard>>) =
        stripes_of(groups).map(|(_, members, shards)| (members.len(), shards)).unzip();
    let seating = sites.stripe(to);
    let clashes = |slots: &[Slot]| {
        let staying =
            slots.iter().map(|slot| &shards[slot.stripe][slot.shard]).filter(|shard| !unsound.contains(&shard.id));
        seating.clashes(staying.map(|shard| shard.node))
    };
    let members = regroup_apart(&widths, to.k(), clashes);
    let moves = members.iter().map(|slots| clashes(slots)).sum();
    (members, moves)
}

/// How many data shards would have to move if these groups were converted together.
pub fn clashes(groups: &[Group], to: Scheme, sites: &Sites) -> usize {
    partners(groups, to, sites, &BTreeSet::new()).1
}

impl Brief {
    pub fn design(&self, host: &Arc<dyn Host>, recipes: &Recipes) -> Result<Design> {
        let mut design = self.cheapest(&**host, recipes)?;
        if design.is_conversion && !self.unsound.is_empty() {
            let faultless = Self { unsound: BTreeSet::new(), ..self.clone() }.cheapest(&**host, recipes);
            faultless.inspect(|faultless| design.done.estimate.adopt_plan_of(&faultless.done.estimate)).ok();
        }
        Ok(design)
    }

    /// Where r' is k or more, the fewest reads are the data, and yet old parities may need no network at all.
    fn cheapest(&self, host: &dyn Host, recipes: &Recipes) -> Result<Design> {
        let (design, mut other) = (self.design_once(host, recipes)?, self.order.clone());
        match &mut other.goal {
            Goal::Convert { method: method @ Method::Optimal, .. }
                if other.is_direct && design.done.estimate.readings.contains_key("data") =>
            {
                *method = Method::Parities;
                let by_parities = Self { order: other, ..self.clone() }.design_once(host, recipes)?;
                Ok(std::cmp::min_by_key(design, by_parities, |design| design.done.estimate.planned_bytes))
            }
            _ => Ok(design),
        }
    }

    fn design_once(&self, host: &dyn Host, recipes: &Recipes) -> Result<Design> {
        let old: Vec<Striped> = stripes_of(&self.groups)
            .map(|(code, members, shards)| Striped { code: self.codes[&code].clone(), members, shards })
            .collect();
        let (scheme, members) = match self.order.goal {
            Goal::Convert { to, .. } => (to, partners(&self.groups, to, &self.sites, &self.unsound).0),
            Goal::Mend { .. } | Goal::Salvage => {
                let same =
                    |(stripe, old): (usize, &Striped)| (0..old.code.k()).map(|shard| Slot { stripe, shard }).collect();
                (self.groups[0].scheme, old.iter().enumerate().map(same).collect())
            }
        };
        let is_conversion = matches!(self.order.goal, Goal::Convert { .. });
        let mut design = Design {
            scheme,
            stripes: Vec::new(),
            tasks: Vec::new(),
            done: Done::default(),
            is_conversion,
            stand_ins: BTreeMap::new(),
        };
        let mut usher = Usher::new(&self.sites, &self.groups);
        for Kinship { old: indices, members } in kinships(old.len(), &members) {
            let kin: Vec<&Striped> = indices.iter().map(|&index| &old[index]).collect();
            let lost = |stripe: &Striped| stripe.shards.iter().filter(|shard| self.unsound.contains(&shard.id)).count();
            if !is_conversion && lost(kin[0]) > kin[0].code.r() && !self.is_salvaged(kin[0]) {
                design.done.lost_stripes += 1;
                design.stripes.push(kin[0].clone());
            } else {
                self.design_kin(&mut design, &kin, members, &mut usher, host, recipes)?;
            }
        }
        for shard in design.stripes.iter_mut().flat_map(|stripe| &mut stripe.shards) {
            *shard = self.named.get(&shard.id).copied().unwrap_or(*shard);
        }
        design.done.stored_after_bytes =
            design.stripes.iter().flat_map(|stripe| &stripe.shards).map(Shard::size_bytes).sum();
        design.done.new_bytes = design.new_shards().map(Shard::size_bytes).sum();
        design.done.estimate.planned_bytes =
            design.tasks.iter().filter(|task| !task.is_relocation).map(Task::network_bytes).sum();
        Ok(design)
    }

    /// Such a stripe's unsound shards are each copied through a salvager, and not rebuilt by a recipe.
    fn is_salvaged(&self, stripe: &Striped) -> bool {
        !matches!(self.order.goal, Goal::Convert { .. }) && self.salvageable.contains(&stripe.shards[0].id)
    }

    fn describe(&self, stripe: &Striped, are_lengths_equal: bool) -> Stripe {
        let is_missing = |&place: &usize| self.unsound.contains(&stripe.shards[place].id) && !self.is_salvaged(stripe);
        let missing = (0..stripe.shards.len()).filter(is_missing).collect();
        let described = Stripe::whole(stripe.code.clone()).without(missing);
        match are_lengths_equal {
            true => described,
            false => described.with_lengths(stripe.shards[..stripe.code.k()].iter().map(Shard::size_bytes).collect()),
        }
    }

    fn design_kin(
        &self,
        design: &mut Design,
        kin: &[&Striped],
        members: Vec<Vec<Slot>>,
        usher: &mut Usher,
        host: &dyn Host,
        recipes: &Recipes,
    ) -> Result<()> {
        let old_shard = |slot: Slot| kin[slot.stripe].shards[slot.shard];
        let (method, evict) = match self.order.goal {
            Goal::Convert { method, .. } => (method, None),
            Goal::Mend { evict } => (Method::Optimal, evict),
            Goal::Salvage => (Method::Optimal, None),
        };
        let are_lengths_equal = kin
            .iter()
            .flat_map(|stripe| &stripe.shards)
            .all(|shard| shard.size_bytes() == kin[0].shards[0].size_bytes());
        let old = kin.iter().map(|stripe| self.describe(stripe, are_lengths_equal)).collect();
        let request = Request { old, members, r: design.scheme.r(), method };
        let planned = recipes.plan(request.clone())?;

        let mut written: BTreeMap<Slot, Shard> = BTreeMap::new();
        for (index, new) in planned.conversion.stripes.iter().enumerate() {
            let (k, r) = (new.code.k(), new.code.r());
            let longest =
                new.members.iter().map(|&slot| old_shard(slot)).max_by_key(Shard::size_bytes).expect("k is at least 1");
            let sources: Vec<&Striped> = new.members.iter().map(|slot| kin[slot.stripe]).collect();
            let seat = |place: usize| {
                let kept_parity = || kin[new.keeps_parities_of?].shards.get(place).copied();
                let old = new.members.get(place).map(|&slot| old_shard(slot)).or_else(kept_parity);
                // Old parity j is most of what new parity j is made from.
                let old_parities =
                    sources.iter().filter_map(|source| source.shards.get(source.code.k() + place.checked_sub(k)?));
                let wishes = old
                    .iter()
                    .chain(old_parities)
                    .map(|shard| shard.node)
                    .filter(|&node| Some(node) != evict)
                    .collect();
                let is_usable = |old: &Shard| !self.unsound.contains(&old.id) && !self.named.contains_key(&old.id);
                let stays = old.filter(|old| is_usable(old) && Some(old.node) != evict).map(|old| old.node);
                (old, Seat { stays, wishes, parity: place.checked_sub(k) })
            };
            let (olds, seats): (Vec<Option<Shard>>, Vec<Seat>) = (0..k + r).map(seat).unzip();
            let scheme = Scheme::new(k, r).map_err(code_error)?;

            let mut shards = Vec::new();
            for (place, (old, node)) in olds.into_iter().zip(usher.seat(scheme, &seats)).enumerate() {
                let sound = old.filter(|old| !self.unsound.contains(&old.id));
                let Some(node) = node else {
                    let shortage = self.sites.shortage(scheme);
                    shards.push(old.filter(|_| !design.is_conversion).ok_or_else(|| shortage.clone())?);
                    design.done.shortfall = Some(shortage);
                    continue;
                };
                if let Some(staying) = sound.filter(|old| old.node == node && !self.named.contains_key(&old.id)) {
                    shards.push(staying);
                    continue;
                }
                let id = old.map_or_else(|| ShardId::random(host), |old| old.id.successor(host));
                let shard = Shard { id, node, ..old.unwrap_or(longest) };
                match (sound, old) {
                    (Some(from), _) => {
                        let work = BoundRecipe::copy(from, shard);
                        design.tasks.push(Task { work, host: Some(node), is_relocation: true, salvaged_from: None });
                        match self.named.contains_key(&from.id) {
                            true => design.done.found_shards += 1,
                            false => design.done.moved_shards += 1,
                        }
                    }
                    (None, Some(from)) if self.is_salvaged(kin[0]) => {
                        let (work, salvaged_from) = (BoundRecipe::copy(from, shard), Some(kin[0].clone()));
                        design.tasks.push(Task { work, host: None, is_relocation: false, salvaged_from });
                        design.done.rebuilt_shards += 1;
                    }
                    (None, _) => {
                        written.insert(Slot { stripe: index, shard: place }, shard);
                        design.done.rebuilt_shards += u64::from(old.is_some());
                    }
                }
                design.stand_ins.extend(old.map(|old| (shard.id, old.digest)));
                shards.push(shard);
            }
            let members = new.members.iter().map(|slot| kin[slot.stripe].members[slot.shard]).collect();
            design.stripes.push(Striped { code: new.code.clone(), members, shards });
        }

        for part in &planned.parts {
            let work = BoundRecipe::new(part, old_shard, |slot| written.get(&slot).copied());
            if !work.writes.is_empty() {
                let host = (self.order.is_direct && work.fits_a_message()).then(|| work.best_runner().0);
                design.tasks.push(Task { work, host, is_relocation: false, salvaged_from: None });
            }
        }
        if let Goal::Convert { plan, .. } = &self.order.goal {
            design.done.estimate.add(estimate::of(
                kin,
                &request,
                &planned.conversion,
                plan,
                recipes,
                are_lengths_equal,
            ));
        }
        Ok(())
    }
}

impl Design {
    pub fn new_shards(&self) -> impl Iterator<Item = &Shard> {
        self.tasks.iter().flat_map(|task| &task.work.writes)
    }

    /// Once it is proved: the shards without which the swap would leave things worse than they are.
    pub fn needed_shards(&self) -> Vec<Shard> {
        let new: BTreeSet<ShardId> = self.new_shards().map(|shard| shard.id).collect();
        let all = self.stripes.iter().flat_map(|stripe| &stripe.shards);
        all.filter(|shard| self.is_conversion || new.contains(&shard.id)).copied().collect()
    }

    pub fn changes_nothing(&self) -> bool {
        !self.is_conversion && self.tasks.is_empty()
    }

    /// Checks the fingerprints that nodes computed from the new shards, and notes their digests.
    pub fn prove(&mut self, known: &mut Known, written: Known) -> Result<(), Vec<Failure>> {
        let unproved = || vec![Error::damaged("a new shard's fingerprints do not match the data's").into()];
        known.extend(written.clone());
        for Striped { code, shards, .. } in &mut self.stripes {
            if !wrong_parities(code, shards, known).is_empty() {
                return Err(unproved());
            }
            let is_data_known = shards[..code.k()].iter().all(|shard| known.contains_key(&shard.id));
            for (place, shard) in shards.iter_mut().enumerate() {
                let Some(fingerprints) = written.get(&shard.id) else { continue };
                shard.digest = fingerprints.digest();
                let is_proved_by_code = place >= code.k() && is_data_known;
                if !is_proved_by_code && self.stand_ins.get(&shard.id) != Some(&shard.digest) {
                    return Err(unproved());
                }
            }
        }
        Ok(())
    }
}
