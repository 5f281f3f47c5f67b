//! Has each zone add up its own terms of a recipe, so that only the sums cross to the runner's zone.
//!
//! To rebuild a 12+3 shard on five zones, the runner needs 12 shards, of which 10 are in other zones. A node in each of
//! those four zones pulls its neighbours' shards, multiplies them and sends one sum. The network carries 12 shards as
//! before, and the links between zones carry 4. A host that is in no zone counts as one.

use std::collections::BTreeMap;

use restripe_codes::{Factors, MAX_ALPHA, Term};
use restripe_common::Platform;
use restripe_model::{NodeId, Shard, ShardId};
use restripe_transfer::{BoundRecipe, Derived, Read};

use crate::placement::{Fleet, Level};

/// With more rows than this, a zone's sums would be no fewer than its inputs, and slow to find.
const MAX_ROWS: usize = 4 * MAX_ALPHA;
/// A sum has to save the links between zones more than this many times the bytes that it adds inside one.
const LEAST_GAIN: u64 = 2;

/// The recipe with a sum for each zone that then sends less. None if there is no such zone.
pub fn with_sums(recipe: &BoundRecipe, runner: NodeId, fleet: &Fleet, platform: &dyn Platform) -> Option<BoundRecipe> {
    let zone = |node: NodeId| fleet.site(node).map(|site| site.domain(Level::Zone));
    // The reads of each zone, and for each of their subsymbols its column in the recipe.
    let (mut zones, mut columns) = (BTreeMap::<Option<usize>, (Vec<Read>, Vec<usize>)>::new(), 0..);
    for read in &recipe.reads {
        let (reads, own) = zones.entry(zone(read.shard.node)).or_default();
        reads.push(read.clone());
        own.extend(columns.by_ref().take(read.subsymbols.len()));
    }
    let mut summed = BoundRecipe { writes: recipe.writes.clone(), ..Default::default() };
    summed.rows.resize(recipe.rows.len(), Vec::new());
    for (own_zone, (reads, columns)) in zones {
        let within = |term: &Term| Some(Term { input: columns.binary_search(&term.input).ok()?, ..*term });
        let rows = Vec::from_iter(recipe.rows.iter().map(|row| Vec::from_iter(row.iter().filter_map(within))));
        let mut part = BoundRecipe { reads, rows, ..Default::default() };
        if own_zone.is_some() && own_zone != zone(runner) && recipe.rows.len() <= MAX_ROWS {
            part = as_sum(part, columns.len(), platform);
        }
        let first: usize = summed.reads.iter().map(|read| read.subsymbols.len()).sum();
        for (row, terms) in summed.rows.iter_mut().zip(part.rows) {
            row.extend(terms.into_iter().map(|term| Term { input: first + term.input, ..term }));
        }
        summed.reads.extend(part.reads);
        summed.derived.extend(part.derived);
    }
    Some(summed).filter(|summed| !summed.derived.is_empty() && summed.fits_a_message())
}

/// One zone's terms over a sum of its reads, if that is worth it. The node with most of them adds it up.
fn as_sum(part: BoundRecipe, inputs: usize, platform: &dyn Platform) -> BoundRecipe {
    let (Factors { sums, mix }, subsymbol_bytes) = (Factors::of(&part.rows, inputs), part.longest_subsymbol_bytes());
    // Shard ids are random, so this spreads the work over the nodes that are equally good.
    let best = part.best_runners();
    let adder = part.reads.iter().map(|read| read.shard).filter(|shard| best.contains(&shard.node)).max();
    let Some(Shard { node, .. }) = adder else { return part };
    let shard = Shard { id: ShardId::random(platform), node, alpha: sums.len(), subsymbol_bytes, digest: Some(0) };
    let (own, others): (Vec<&Read>, Vec<&Read>) = part.reads.iter().partition(|read| read.shard.node == node);
    let [own, others] = [own, others].map(|reads| reads.into_iter().map(Read::size_bytes).sum::<u64>());
    // Between zones the sum goes in the place of all the reads. On the network as a whole, only of the adder's own.
    let (saved, added) = ((own + others).saturating_sub(shard.size_bytes()), shard.size_bytes().saturating_sub(own));
    if saved <= LEAST_GAIN * added || Shard::check_shape(shard.alpha, subsymbol_bytes).is_err() {
        return part;
    }
    let derived = BTreeMap::from([(shard.id, Derived::Sum(BoundRecipe { rows: sums, ..part }))]);
    BoundRecipe { reads: vec![Read::whole(shard)], writes: Vec::new(), rows: mix, derived }
}
