//! A recipe whose slots have been given real shards.

use std::collections::BTreeMap;

use restripe_codes::{MAX_ALPHA, Recipe, Slot, Term};
use restripe_common::{Error, Result};
use restripe_model::{NodeId, Shard, ShardId, limits};
use restripe_proto::v1::{self, run_request::read, transfer::Direction};

use crate::Read;

/// What an input is made from, if no file holds it. `derived.rs` has the details.
#[derive(Clone, Debug)]
pub enum Derived {
    /// The results of these rows. The recipe has no writes, and no derived inputs of its own.
    Sum(BoundRecipe),
    Recut(Shard),
}

impl Derived {
    /// A stored shard that it is made from, and that answers for the node that makes it.
    pub(crate) fn stored_on(&self, node: NodeId) -> Option<Shard> {
        self.stored().into_iter().find(|shard| shard.node == node)
    }

    fn stored(&self) -> Vec<Shard> {
        match self {
            Self::Sum(sum) => sum.reads.iter().map(|read| read.shard).collect(),
            Self::Recut(shard) => vec![*shard],
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct BoundRecipe {
    pub reads: Vec<Read>,
    pub writes: Vec<Shard>,
    pub rows: Vec<Vec<Term>>,
    /// For those of `reads` whose shard is not stored.
    pub derived: BTreeMap<ShardId, Derived>,
}

impl BoundRecipe {
    /// Leaves out the writes for which `new` has no shard.
    pub fn new(recipe: &Recipe, old: impl Fn(Slot) -> Shard, new: impl Fn(Slot) -> Option<Shard>) -> Self {
        let reads = recipe
            .reads()
            .iter()
            .map(|read| Read { shard: old(read.slot), subsymbols: read.subsymbols.clone() })
            .collect();
        let (mut bound, mut rows) = (Self { reads, ..Self::default() }, recipe.rows());
        for write in recipe.writes() {
            let own;
            (own, rows) = rows.split_at(write.subsymbols.len());
            if let Some(shard) = new(write.slot) {
                bound.writes.push(shard);
                bound.rows.extend_from_slice(own);
            }
        }
        bound
    }

    /// The nodes that already hold the most of what is read and written, and so need the least traffic to run it.
    pub fn best_runners(&self) -> Vec<NodeId> {
        let mut held = BTreeMap::<NodeId, u64>::new();
        self.sizes().for_each(|(node, bytes)| *held.entry(node).or_default() += bytes);
        let most = held.values().copied().max();
        held.into_iter().filter(|&(_, bytes)| Some(bytes) == most).map(|(node, _)| node).collect()
    }

    /// Those that are written, then those that are read, as the rows see them.
    fn operands(&self) -> impl Iterator<Item = &Shard> {
        self.writes.iter().chain(self.reads.iter().map(|read| &read.shard))
    }

    /// The length of the longest subsymbol, to which all others are extended with zeros.
    pub fn longest_subsymbol_bytes(&self) -> u64 {
        self.operands().map(|shard| shard.subsymbol_bytes).max().unwrap_or(0)
    }

    /// The most subsymbols that one message has to carry a slice of.
    pub fn largest_alpha(&self) -> usize {
        let own = self.operands().map(|shard| shard.alpha);
        own.chain(self.sums().map(|(_, sum)| sum.largest_alpha())).max().unwrap_or(1)
    }

    /// The shards that are written, then the stored ones that are read.
    pub fn shards(&self) -> impl Iterator<Item = Shard> {
        self.operands().flat_map(|shard| self.derived.get(&shard.id).map_or(vec![*shard], Derived::stored))
    }

    /// Gives each shard that is read, and has only just been written, its digest.
    pub fn learn_digests(&mut self, digest: &impl Fn(ShardId) -> Option<u32>) {
        self.reads.iter_mut().for_each(|read| read.shard.digest = read.shard.digest.or_else(|| digest(read.shard.id)));
        for derived in self.derived.values_mut() {
            if let Derived::Sum(sum) = derived {
                sum.learn_digests(digest);
            }
        }
    }

    /// Each with the node that adds it up.
    fn sums(&self) -> impl Iterator<Item = (NodeId, &Self)> {
        self.reads.iter().filter_map(|read| match self.derived.get(&read.shard.id)? {
            Derived::Sum(sum) => Some((read.shard.node, sum)),
            Derived::Recut(_) => None,
        })
    }

    /// What the nodes that add up the sums pull from others.
    fn pulled_for_sums(&self) -> impl Iterator<Item = (NodeId, &Read)> {
        let reads = self.sums().flat_map(|(adder, sum)| sum.reads.iter().map(move |read| (adder, read)));
        reads.filter(|(adder, read)| read.shard.node != *adder)
    }

    /// Copies the bytes of `from` in order, into subsymbols as `to` has them.
    pub fn copy(from: Shard, to: Shard) -> Self {
        let rows = (0..to.alpha).map(|input| vec![Term { input, coefficient: 1 }]).collect();
        if from.is_cut_as(&to) {
            return Self { reads: vec![Read::whole(from)], writes: vec![to], rows, derived: BTreeMap::new() };
        }
        // No file has the nil id.
        let recut = Shard { id: ShardId::default(), node: from.node, digest: Some(0), ..to };
        let derived = BTreeMap::from([(recut.id, Derived::Recut(from))]);
        Self { reads: vec![Read::whole(recut)], writes: vec![to], rows, derived }
    }

    /// Puts the transfer of a derived input down to a stored shard on its node.
    pub(crate) fn of_stored(&self, transfer: v1::Transfer) -> v1::Transfer {
        let stored = || {
            let (id, node) = (ShardId::parse(&transfer.shard).ok()?, NodeId::parse(&transfer.node).ok()?);
            self.derived.get(&id)?.stored_on(node)
        };
        match stored() {
            Some(shard) => v1::Transfer { shard: shard.id.to_vec(), subsymbols: Vec::new(), ..transfer },
            None => transfer,
        }
    }

    /// What crosses the network if `runner` runs it and nothing fails. None is the coordinator.
    pub fn planned_transfers(&self, runner: Option<NodeId>) -> Vec<v1::Transfer> {
        let all_of = |direction: Direction, read: &Read| read.transfer(direction, read.size_bytes());
        let reads = self.reads.iter().map(|read| (Direction::Read, read.clone()));
        let writes = self.writes.iter().map(|&shard| (Direction::Write, Read::whole(shard)));
        let remote = reads.chain(writes).filter(|(_, part)| Some(part.shard.node) != runner);
        let pulled = self
            .pulled_for_sums()
            .map(|(adder, read)| v1::Transfer { adder: adder.to_vec(), ..all_of(Direction::Read, read) });
        remote.map(|(direction, part)| self.of_stored(all_of(direction, &part))).chain(pulled).collect()
    }

    pub fn stream_count(&self) -> usize {
        self.reads.len() + self.writes.len()
    }

    pub fn subsymbol_count(&self) -> usize {
        let reads = self.reads.iter().chain(self.sums().flat_map(|(_, sum)| &sum.reads));
        reads.map(|read| read.subsymbols.len()).sum::<usize>() + self.rows.len()
    }

    /// The node and the size of everything read and written.
    fn sizes(&self) -> impl Iterator<Item = (NodeId, u64)> {
        let reads = self.reads.iter().map(|read| (read.shard.node, read.size_bytes()));
        reads.chain(self.writes.iter().map(|shard| (shard.node, shard.size_bytes())))
    }

    pub fn fits_a_message(&self) -> bool {
        let rows = self.rows.iter().chain(self.sums().flat_map(|(_, sum)| &sum.rows));
        rows.map(Vec::len).sum::<usize>() <= limits::MAX_MATRIX_TERMS
            && self.subsymbol_count() <= limits::MAX_RECIPE_SUBSYMBOLS
            && self.shards().count() <= limits::MAX_LISTED_SHARDS
    }

    pub fn message(&self) -> v1::RunRequest {
        let read = |read: &Read| v1::run_request::Read {
            shard: Some(read.shard.message()),
            subsymbols: read.numbers(),
            derived: self.derived.get(&read.shard.id).map(|derived| match derived {
                Derived::Sum(sum) => read::Derived::Sum(sum.message()),
                Derived::Recut(shard) => read::Derived::Recut(shard.message()),
            }),
        };
        let row = |terms: &Vec<Term>| v1::run_request::Row {
            inputs: terms.iter().map(|term| term.input as u32).collect(),
            coefficients: terms.iter().map(|term| term.coefficient).collect(),
        };
        v1::RunRequest {
            reads: self.reads.iter().map(read).collect(),
            writes: self.writes.iter().map(Shard::message).collect(),
            rows: self.rows.iter().map(row).collect(),
            ..Default::default()
        }
    }

    pub fn parse(request: &v1::RunRequest) -> Result<Self> {
        let mut recipe = Self::parse_matrix(request)?;
        let misfit = || Error::invalid("the matrix does not fit the subsymbols read and written");
        for (read, derived) in
            recipe.reads.iter().zip(&request.reads).filter_map(|(a, b)| Some((a, b.derived.as_ref()?)))
        {
            let derived = match derived {
                read::Derived::Recut(shard) => Derived::Recut(Shard::parse(shard)?),
                read::Derived::Sum(sum) => Derived::Sum(Self::parse_sum(sum)?),
            };
            derived.stored_on(read.shard.node).ok_or_else(misfit)?;
            recipe.derived.insert(read.shard.id, derived);
        }
        let fits = recipe.rows.len() == recipe.writes.iter().map(|shard| shard.alpha).sum::<usize>();
        (fits && recipe.fits_a_message()).then_some(recipe).ok_or_else(misfit)
    }

    pub fn parse_sum(request: &v1::RunRequest) -> Result<Self> {
        let is_plain = request.writes.is_empty() && request.reads.iter().all(|read| read.derived.is_none());
        limits::at_most("the number of rows in a sum", request.rows.len(), MAX_ALPHA)?;
        if is_plain { Self::parse_matrix(request) } else { Err(Error::invalid("a sum only reads stored shards")) }
    }

    fn parse_matrix(request: &v1::RunRequest) -> Result<Self> {
        limits::at_most(
            "the number of shards in a recipe",
            request.reads.len() + request.writes.len(),
            limits::MAX_LISTED_SHARDS,
        )?;
        let terms: usize = request.rows.iter().map(|row| row.inputs.len()).sum();
        limits::at_most("the number of entries in a matrix", terms, limits::MAX_MATRIX_TERMS)?;
        let reads = request.reads.iter().map(|read| Read::parse(read.shard.as_ref(), &read.subsymbols));
        let (reads, writes) = (reads.collect::<Result<Vec<Read>>>()?, Shard::parse_all(&request.writes)?);

        let inputs: usize = reads.iter().map(|read| read.subsymbols.len()).sum();
        limits::at_most(
            "the number of subsymbols in a recipe",
            inputs + request.rows.len(),
            limits::MAX_RECIPE_SUBSYMBOLS,
        )?;
        let is_sound = |row: &v1::run_request::Row| {
            row.inputs.len() == row.coefficients.len() && row.inputs.iter().all(|&input| (input as usize) < inputs)
        };
        if !request.rows.iter().all(is_sound) {
            return Err(Error::invalid("the matrix does not fit the subsymbols read and written"));
        }
        let row = |row: &v1::run_request::Row| {
            row.inputs
                .iter()
                .zip(&row.coefficients)
                .map(|(&input, &coefficient)| Term { input: input as usize, coefficient })
                .collect()
        };
        Ok(Self { reads, writes, rows: request.rows.iter().map(row).collect(), derived: BTreeMap::new() })
    }
}
