//! The old stripes, and what their nodes say of each shard. A design depends on nothing else that is stored.

use std::collections::BTreeMap;

use restripe_codes::{Code, Scheme};
use restripe_model::{CodeId, Group, Shard, ShardId, wrong_parities};

use super::{Goal, Options, grouping::FullStripe};
use crate::membership::inspect::Findings;

/// What can be done with an old shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Sound,
    /// It is missing, and one of [`Options::substitutes`] stands in its place. That can be read, and must not be kept.
    Found,
    /// Its stripe has too many unsound shards, whose good blocks together are still enough.
    Salvageable,
    Unreadable,
}

/// The old stripes, and the state of their shards.
#[derive(Clone)]
pub struct Inventory {
    pub stripes: Vec<FullStripe>,
    /// Only those that are not [`State::Sound`].
    pub states: BTreeMap<ShardId, State>,
    /// For each copy that stands in `stripes`, the shard that the record names in its place.
    pub recorded: BTreeMap<ShardId, Shard>,
    /// Copies that are cut in another way, and so cannot stand in `stripes`, by the id of the shard that does.
    pub recut: BTreeMap<ShardId, Shard>,
}

impl Inventory {
    /// As it would be if every shard could be read.
    pub fn new(groups: &[Group], codes: &BTreeMap<CodeId, Code>, options: &Options) -> Self {
        let (mut stripes, mut recorded, mut first) = (Vec::new(), BTreeMap::new(), 0);
        for group in groups {
            stripes.extend(group.stripes.iter().map(|stripe| FullStripe {
                code: codes[&stripe.code].clone(),
                members: stripe.members.iter().map(|member| first + member).collect(),
                shards: group.shards_of(stripe),
            }));
            first += group.data.len();
        }
        let mut recut = BTreeMap::new();
        for shard in stripes.iter_mut().flat_map(|stripe| &mut stripe.shards) {
            match options.substitutes.get(&shard.id) {
                Some(&copy) if copy.is_cut_as(shard) => _ = recorded.insert(copy.id, std::mem::replace(shard, copy)),
                copy => recut.extend(copy.map(|&copy| (shard.id, copy))),
            }
        }
        let states = recorded.keys().chain(recut.keys()).map(|&found| (found, State::Found)).collect();
        Self { stripes, states, recorded, recut }
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.stripes.iter().flat_map(|stripe| &stripe.shards)
    }

    /// Whether the data would have fewer parities for each of its shards at this code.
    pub fn shrinks_at(&self, to: Scheme) -> bool {
        self.stripes.iter().all(|stripe| to.r() * stripe.code.k() < stripe.code.r() * to.k())
    }

    pub fn state(&self, shard: &Shard) -> State {
        self.states.get(&shard.id).copied().unwrap_or(State::Sound)
    }

    /// A node finds nothing wrong with a parity that was computed wrongly. Only its fingerprints show that.
    pub fn distrust_wrong_parities(&self, findings: &mut Findings) {
        for FullStripe { code, shards, .. } in &self.stripes {
            wrong_parities(code, shards, &findings.sound)
                .iter()
                .for_each(|parity| _ = findings.sound.remove(&parity.id));
        }
    }

    /// Marks the shards that were not found sound. A conversion salvages nothing: it leaves that to a repair.
    pub fn with_findings(mut self, findings: &Findings, goal: &Goal) -> Self {
        for FullStripe { code, shards, .. } in &self.stripes {
            let mut unsound = findings.unsound(shards);
            unsound.retain(|&place| !self.recut.contains_key(&shards[place].id));
            let is_salvageable =
                !goal.is_conversion() && !code.survives(&unsound) && findings.can_recover(code, shards);
            let state = if is_salvageable { State::Salvageable } else { State::Unreadable };
            self.states.extend(unsound.iter().map(|&place| (shards[place].id, state)));
        }
        self
    }
}
