//! What each group survives, so that the whole cluster's figure is known without a walk over the catalog.

use std::collections::BTreeMap;

use roaring::RoaringBitmap;

use crate::placement::{Concern, Safety, Survival};

/// Groups go by their numbers in the index. Few of them differ, so each value is kept once.
#[derive(Default)]
pub struct Tally(BTreeMap<Safety, RoaringBitmap>);

impl Tally {
    pub fn get(&self, number: u32) -> Option<&Safety> {
        self.0.iter().find(|(_, groups)| groups.contains(number)).map(|(safety, _)| safety)
    }

    pub fn remove(&mut self, number: u32) {
        self.0.retain(|_, groups| !groups.remove(number) || !groups.is_empty());
    }

    pub fn set(&mut self, number: u32, safety: Safety) {
        self.remove(number);
        self.0.entry(safety).or_default().insert(number);
    }

    /// The groups that could be made safer or wider if more nodes took shards.
    pub fn waiting(&self) -> RoaringBitmap {
        let waits = |safety: &Safety| safety.count(|own| matches!(own, Concern::Crowded | Concern::Narrowed(..))) > 0;
        self.0.iter().filter(|(safety, _)| waits(safety)).fold(RoaringBitmap::new(), |all, (_, groups)| all | groups)
    }

    /// Of all groups. Those in `stale` may since have lost shards on so many disks, hosts and zones as `down` says.
    pub fn total(&self, stale: &RoaringBitmap, down: Survival) -> Safety {
        let (mut total, less) = (Safety::default(), |own: Survival| {
            Survival::from_fn(|level| own.at(level).saturating_sub(down.at(level)))
        });
        for (safety, groups) in &self.0 {
            total.add(safety, groups.len());
            if !groups.is_disjoint(stale) {
                total.add(&Safety { survives: safety.survives.map(less), ..Safety::default() }, 1);
            }
        }
        total
    }
}
