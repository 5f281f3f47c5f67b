//! What the planner is given, and what it answers.

use crate::{Code, Recipe, Slot};

/// A stored stripe, as the planner needs to know it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stripe {
    pub(super) code: Code,
    pub(super) missing: Vec<usize>,
    pub(super) lengths: Vec<u64>,
}

impl Stripe {
    /// A stripe that has all its shards, of equal length.
    pub fn whole(code: Code) -> Self {
        Self { lengths: vec![1; code.k()], missing: Vec::new(), code }
    }

    /// Marks shards that cannot be read. Those that a new stripe needs are rebuilt.
    pub fn without(self, missing: Vec<usize>) -> Self {
        Self { missing, ..self }
    }

    /// Gives the length of each data shard, in any unit. A parity is as long as the longest.
    ///
    /// # Panics
    /// If there are not k of them.
    pub fn with_lengths(self, lengths: Vec<u64>) -> Self {
        assert_eq!(lengths.len(), self.code.k());
        Self { lengths, ..self }
    }

    /// The stripe's code.
    pub fn code(&self) -> &Code {
        &self.code
    }
}

/// How much cleverness a conversion may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// The least traffic.
    #[default]
    Optimal,
    /// The fewest whole shards, with no partial reads: an access-optimal conversion.
    WholeShards,
    /// Read all the data and write all the parities.
    Reencode,
    /// Read the old parities even if reading the data would take fewer bytes. The direct route can compute where the
    /// parities already are, so they may cost it no traffic.
    #[doc(hidden)]
    Parities,
}

/// What a conversion reads from one old stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Reading {
    /// Nothing: parities are only kept or dropped.
    Nothing,
    /// Old parities, and the data shards that leave the stripe's run.
    Parities,
    /// Old parities and some subsymbols of the data.
    Piggybacks,
    /// All the data.
    Data,
    /// Any k shards, because some data is missing.
    Decode,
}

/// A stripe that a conversion makes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewStripe {
    /// Its code.
    pub code: Code,
    /// Its data shards, as slots of the old stripes.
    pub members: Vec<Slot>,
    /// The old stripe whose parity j serves as its parity j wherever the recipe does not write one. None where either
    /// has local parities.
    pub keeps_parities_of: Option<usize>,
    /// For each parity, the old shard that has its bytes, if one does. The recipe writes it only if that is missing.
    pub kept_parities: Vec<Option<Slot>>,
}

/// The outcome of planning.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Conversion {
    /// The new stripes.
    pub stripes: Vec<NewStripe>,
    /// Writes the new parities, and any data shard that was missing.
    pub recipe: Recipe,
    /// What is read from each old stripe.
    pub readings: Vec<Reading>,
}
