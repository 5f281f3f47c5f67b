//! A recipe whose slots have been given real shards.

use restripe_codes::{Recipe, Slot, Term};
use restripe_common::{Error, Result};
use restripe_model::{NodeId, Shard, limits};
use restripe_proto::v1;

use crate::Read;

#[derive(Clone, Debug)]
pub struct BoundRecipe {
    pub reads: Vec<Read>,
    pub writes: Vec<Shard>,
    pub rows: Vec<Vec<Term>>,
}

impl BoundRecipe {
    /// Leaves out the writes for which `new` has no shard.
    pub fn new(recipe: &Recipe, old: impl Fn(Slot) -> Shard, new: impl Fn(Slot) -> Option<Shard>) -> Self {
        let reads = recipe
            .reads()
            .iter()
            .map(|read| Read { shard: old(read.slot), subsymbols: read.subsymbols.clone() })
            .collect();
        let (mut bound, mut rows) = (Self { reads, writes: Vec::new(), rows: Vec::new() }, recipe.rows());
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
        let mut held = std::collections::BTreeMap::<NodeId, u64>::new();
        self.sizes().for_each(|(node, bytes)| *held.entry(node).or_default() += bytes);
        let most = held.values().copied().max();
        held.into_iter().filter(|&(_, bytes)| Some(bytes) == most).map(|(node, _)| node).collect()
    }

    /// The length of the longest subsymbol, to which all others are extended with zeros.
    pub fn longest_subsymbol_bytes(&self) -> u64 {
        self.shards().map(|shard| shard.subsymbol_bytes).max().unwrap_or(0)
    }

    /// The shards that are written, then those that are read.
    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.writes.iter().chain(self.reads.iter().map(|read| &read.shard))
    }

    pub fn copy(from: Shard, to: Shard) -> Self {
        let rows = (0..from.alpha).map(|input| vec![Term { input, coefficient: 1 }]).collect();
        Self { reads: vec![Read::whole(from)], writes: vec![to], rows }
    }

    pub fn stream_count(&self) -> usize {
        self.reads.len() + self.writes.len()
    }

    pub fn subsymbol_count(&self) -> usize {
        self.reads.iter().map(|read| read.subsymbols.len()).sum::<usize>() + self.rows.len()
    }

    /// The node and the size of everything read and written.
    pub fn sizes(&self) -> impl Iterator<Item = (NodeId, u64)> {
        let reads = self.reads.iter().map(|read| (read.shard.node, read.size_bytes()));
        reads.chain(self.writes.iter().map(|shard| (shard.node, shard.size_bytes())))
    }

    pub fn fits_a_message(&self) -> bool {
        self.rows.iter().map(Vec::len).sum::<usize>() <= limits::MAX_MATRIX_TERMS
            && self.subsymbol_count() <= limits::MAX_RECIPE_SUBSYMBOLS
            && self.stream_count() <= limits::MAX_LISTED_SHARDS
    }

    pub fn message(&self) -> v1::RunRequest {
        let read =
            |read: &Read| v1::run_request::Read { shard: Some(read.shard.message()), subsymbols: read.numbers() };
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
        if request.rows.len() != writes.iter().map(|shard| shard.alpha).sum::<usize>()
            || !request.rows.iter().all(is_sound)
        {
            return Err(Error::invalid("the matrix does not fit the subsymbols read and written"));
        }
        let row = |row: &v1::run_request::Row| {
            row.inputs
                .iter()
                .zip(&row.coefficients)
                .map(|(&input, &coefficient)| Term { input: input as usize, coefficient })
                .collect()
        };
        Ok(Self { reads, writes, rows: request.rows.iter().map(row).collect() })
    }
}
