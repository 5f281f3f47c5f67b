//! One step of a plan, and what it moves.

use std::collections::BTreeMap;

use crate::{Code, Conversion, Error, Method, Reading, Recipe, Scheme, Shards, Slot, Stripe, convert_to, regroup};

/// One conversion of the fewest equal stripes that convert evenly.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The code before.
    pub from: Scheme,
    /// The code after.
    pub to: Scheme,
    /// The old stripes' codes.
    pub old: Vec<Code>,
    /// The new stripes and the recipe.
    pub conversion: Conversion,
}

impl Step {
    pub(crate) fn new(old: Vec<Code>, to: Scheme, method: Method) -> Result<Self, Error> {
        let from = old[0].scheme();
        let stripes: Vec<Stripe> = old.iter().cloned().map(Stripe::whole).collect();
        let conversion = convert_to(&stripes, &regroup(&vec![from.k(); old.len()], to.k()), to, method)?;
        Ok(Self { from, to, old, conversion })
    }

    /// The same stripes, converted another way.
    pub fn by(&self, method: Method) -> Result<Self, Error> {
        // Stripes that are cut anew have a stand-in for their code, and can only be re-encoded.
        if self.from != self.old[0].scheme() {
            return Ok(self.clone());
        }
        Self::new(self.old.clone(), self.to, method)
    }

    fn shards(&self, subsymbols: usize) -> Shards {
        Shards::new(subsymbols as u64, self.old[0].alpha() as u64)
    }

    /// Shards that the coordinator pulls.
    pub fn read(&self) -> Shards {
        self.shards(self.conversion.recipe.input_count())
    }

    /// Shards that the coordinator pushes.
    pub fn written(&self) -> Shards {
        self.shards(self.conversion.recipe.rows().len())
    }

    /// Shards read and written.
    pub fn traffic(&self) -> Shards {
        self.read() + self.written()
    }

    /// β(x): how much of an old shard is pulled.
    pub fn beta(&self, slot: Slot) -> Shards {
        let read = self.conversion.recipe.reads().iter().find(|read| read.slot == slot);
        self.shards(read.map_or(0, |read| read.subsymbols.len()))
    }

    /// Shards that cross the network when nodes run the recipe's parts, given that the old parities j share a node.
    pub fn direct_traffic(&self) -> Shards {
        let by_parities = self.conversion.readings.contains(&Reading::Data).then(|| self.by(Method::Parities).ok());
        by_parities.iter().flatten().map(Self::remote_traffic).fold(self.remote_traffic(), Shards::min)
    }

    fn remote_traffic(&self) -> Shards {
        let (recipe, home) = (&self.conversion.recipe, |slot: Slot| self.old[slot.stripe].home_of(slot.shard));
        let total = |parts: Vec<Recipe>| parts.iter().map(|part| self.remote_subsymbols(part)).sum::<usize>();
        self.shards(total(recipe.parts()).min(total(recipe.parts_by_home(home))))
    }

    /// All that a part reads and writes, less what is on the node that holds the most of it.
    fn remote_subsymbols(&self, part: &Recipe) -> usize {
        let (alpha, mut held) = (self.old[0].alpha(), BTreeMap::<usize, usize>::new());
        for read in part.reads() {
            if let Some(home) = self.old[read.slot.stripe].home_of(read.slot.shard) {
                *held.entry(home).or_default() += read.subsymbols.len();
            }
        }
        // A new parity goes to the node of the old ones that it comes from. That can take one for each new stripe.
        let mut written = Vec::from_iter(
            part.writes().iter().map(|write| (write.slot.stripe, self.to.parent_of(write.slot.shard - self.to.k()))),
        );
        written.dedup();
        written.into_iter().for_each(|(_, home)| *held.entry(home).or_default() += alpha);
        // Local parities have a node each, and the new first parity goes to one of those.
        let locals = self.from.k()..self.from.k() + self.from.locals();
        if part.reads().iter().any(|read| locals.contains(&read.slot.shard)) {
            held.entry(0).and_modify(|count| *count += alpha);
        }
        part.input_count() + part.rows().len() - held.into_values().fold(alpha, usize::max)
    }
}
