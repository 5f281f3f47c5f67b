//! The one primitive: subsymbols to read, a matrix, and subsymbols to write.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;

use crate::{Program, Term};

/// A shard, by its stripe and its place there. Data shards come first, then parities.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot {
    /// The stripe's index among those given or made.
    pub stripe: usize,
    /// The shard's index in the stripe.
    pub shard: usize,
}

/// Some subsymbols of one shard.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Selection {
    /// The shard.
    pub slot: Slot,
    /// Its subsymbols, in rising order.
    pub subsymbols: Vec<usize>,
}

impl Selection {
    /// All `alpha` subsymbols of a shard.
    pub fn whole(slot: Slot, alpha: usize) -> Self {
        Self { slot, subsymbols: (0..alpha).collect() }
    }
}

/// `(shard, subsymbol, coefficient)` terms.
pub(crate) type Sum = Vec<(Slot, usize, u8)>;

/// A sparse matrix from subsymbols read to subsymbols written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recipe {
    pub(crate) reads: Vec<Selection>,
    pub(crate) writes: Vec<Selection>,
    pub(crate) rows: Vec<Vec<Term>>,
}

impl Recipe {
    /// Reads exactly what the sums use.
    pub(crate) fn from_sums(writes: Vec<Selection>, sums: Vec<Sum>) -> Self {
        let width = sums.iter().flatten().map(|(slot, ..)| slot.shard + 1).max().unwrap_or(0);
        let stripes = sums.iter().flatten().map(|(slot, ..)| slot.stripe + 1).max().unwrap_or(0);
        let place = |slot: Slot| slot.stripe * width + slot.shard;
        // For each shard, a bit for each subsymbol that is read, and the column of the first.
        let mut shards = vec![(0_u64, 0); stripes * width];
        sums.iter().flatten().for_each(|&(slot, subsymbol, _)| shards[place(slot)].0 |= 1 << subsymbol);
        let (mut reads, mut count) = (Vec::new(), 0);
        for (index, (mask, first)) in shards.iter_mut().enumerate().filter(|(_, shard)| shard.0 != 0) {
            let subsymbols: Vec<usize> = (0..64).filter(|bit| *mask >> bit & 1 == 1).collect();
            (*first, count) = (count, count + subsymbols.len());
            reads.push(Selection { slot: Slot { stripe: index / width, shard: index % width }, subsymbols });
        }
        let term = |(slot, subsymbol, coefficient): (Slot, usize, u8)| {
            let (mask, first) = shards[place(slot)];
            Term { input: first + (mask & ((1 << subsymbol) - 1)).count_ones() as usize, coefficient }
        };
        Self { reads, writes, rows: sums.into_iter().map(|sum| sum.into_iter().map(term).collect()).collect() }
    }

    /// What to read. Slots name the old stripes.
    pub fn reads(&self) -> &[Selection] {
        &self.reads
    }

    /// What is written. Slots name the new stripes.
    pub fn writes(&self) -> &[Selection] {
        &self.writes
    }

    /// One row for each subsymbol written, in order.
    pub fn rows(&self) -> &[Vec<Term>] {
        &self.rows
    }

    /// The number of subsymbols read.
    pub fn input_count(&self) -> usize {
        self.reads.iter().map(|read| read.subsymbols.len()).sum()
    }

    /// Cuts the recipe into parts that share no subsymbol read and no shard written, so each can run anywhere.
    pub fn parts(&self) -> Vec<Self> {
        self.parts_by_home(|_| None)
    }

    /// Like [`Recipe::parts`], but a shard whose inputs all have one home is computed apart from those that need others.
    /// It can then be made where its inputs lie, though some of them are read twice.
    #[doc(hidden)]
    pub fn parts_by_home(&self, home: impl Fn(Slot) -> Option<usize>) -> Vec<Self> {
        let inputs: Vec<(Slot, usize)> =
            self.reads.iter().flat_map(|read| read.subsymbols.iter().map(|&c| (read.slot, c))).collect();
        let (homes, mut rest) = (Vec::from_iter(inputs.iter().map(|&(slot, _)| home(slot))), &self.rows[..]);
        let rows_of = self.writes.iter().map(|write| rest.split_off(..write.subsymbols.len()).unwrap_or_default());
        let rows_of: Vec<&[Vec<Term>]> = rows_of.collect();

        // The writes, then the inputs, then the inputs once more as they are read at home.
        let mut sets = UnionFind::<usize>::new(self.writes.len() + 2 * inputs.len());
        for (write, rows) in rows_of.iter().enumerate() {
            let own = || rows.iter().flatten().map(|term| term.input);
            let first = own().next().and_then(|input| homes[input]);
            let is_at_home = first.is_some() && own().all(|input| homes[input] == first);
            own().for_each(|input| {
                _ = sets.union(write, self.writes.len() + usize::from(is_at_home) * inputs.len() + input)
            });
        }
        let mut parts: BTreeMap<usize, (Vec<Selection>, Vec<Sum>)> = BTreeMap::new();
        for (index, (write, rows)) in self.writes.iter().zip(rows_of).enumerate() {
            let (writes, sums) = parts.entry(sets.find(index)).or_default();
            let entry = |term: &Term| (inputs[term.input].0, inputs[term.input].1, term.coefficient);
            writes.push(write.clone());
            sums.extend(rows.iter().map(|row| row.iter().map(entry).collect()));
        }
        parts.into_values().map(|(writes, sums)| Self::from_sums(writes, sums)).collect()
    }

    /// Runs the recipe on shards in memory, each of `alpha` subsymbols, and returns what it writes to each shard.
    ///
    /// Shorter subsymbols count as zero-extended to the longest.
    pub fn apply<'a>(&self, shard: impl Fn(Slot) -> &'a Vec<u8>, alpha: usize) -> Vec<Vec<u8>> {
        let length = self.reads.iter().map(|read| shard(read.slot).len() / alpha).max().unwrap_or(0);
        let mut inputs: Vec<std::borrow::Cow<[u8]>> = Vec::new();
        for read in &self.reads {
            let bytes = shard(read.slot);
            let own = bytes.len() / alpha;
            for subsymbol in read.subsymbols.iter().map(|c| &bytes[c * own..][..own]) {
                inputs.push(if own == length {
                    subsymbol.into()
                } else {
                    [subsymbol, &vec![0; length - own]].concat().into()
                });
            }
        }
        let mut shards: Vec<Vec<u8>> =
            self.writes.iter().map(|write| vec![0; write.subsymbols.len() * length]).collect();
        if length > 0 {
            let mut outputs: Vec<&mut [u8]> = shards.iter_mut().flat_map(|shard| shard.chunks_mut(length)).collect();
            Program::new(&self.rows).run(&inputs.iter().map(AsRef::as_ref).collect::<Vec<&[u8]>>(), &mut outputs);
        }
        shards
    }
}
