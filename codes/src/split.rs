//! The layout for one split into s stripes that also lowers r to r'.
//!
//! A shard is s blocks of r' layers, and then r − r' spare layers. The split leaves block b of new stripe b's data
//! unread, and reads that block of all the others, and of every old parity. That frees all r parities of each new
//! stripe's unread block. It needs only r' of them. The rest carry, as piggybacks, its parities of the spare layers,
//! which are never read. For 4+2 → 2+1, over the stripes A and B, where P0 and P1 are the base code's two sums:
//!
//! ```text
//! layer   parity 0   parity 1                    read of A   of B   of the parities
//! 0       P0(A0,B0)  P1(A0,B0) + P0(A2)          -           B0     both
//! 1       P0(A1,B1)  P1(A1,B1) + P0(B2)          A1          -      both
//! 2       P0(A2,B2)  P1(A2,B2)                   -           -      -
//! ```
//!
//! A's new parity is then P0(A0), P0(A1), and P0(A2) + P1(A0).

use std::ops::Range;

use crate::{MAX_ALPHA, Scheme};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Split {
    /// New stripes for each old one.
    pub stripes: usize,
    pub new_r: usize,
    pub r: usize,
}

impl Split {
    /// None unless this is a split of an MDS code that lowers r, and α is not too large.
    pub fn new(from: Scheme, to: Scheme) -> Option<Self> {
        let applies = from.locals() + to.locals() == 0 && from.k() > to.k() && from.k().is_multiple_of(to.k());
        let split = Self { stripes: from.k() / to.k(), new_r: to.r(), r: from.r() };
        (applies && to.r() < from.r() && from.r() <= to.k() && split.alpha() <= MAX_ALPHA).then_some(split)
    }

    /// The layers before the spare ones.
    fn blocks(self) -> usize {
        self.stripes * self.new_r
    }

    pub fn alpha(self) -> usize {
        self.blocks() + self.r - self.new_r
    }

    /// The data shards of one new stripe.
    pub fn run(self, k: usize, stripe: usize) -> Range<usize> {
        stripe * k / self.stripes..(stripe + 1) * k / self.stripes
    }

    /// For each spare layer and each new parity of a new stripe: that layer and parity, and the old row that carries it.
    pub fn piggybacks(self, stripe: usize) -> impl Iterator<Item = (usize, usize, usize)> {
        let carrier = move |spare: usize, j: usize| (self.new_r + spare) * self.alpha() + stripe * self.new_r + j;
        (0..self.r - self.new_r)
            .flat_map(move |spare| (0..self.new_r).map(move |j| (self.blocks() + spare, j, carrier(spare, j))))
    }

    /// The `(shard, subsymbol)` pairs that the split reads of a stripe with k data shards.
    pub fn reads(self, k: usize) -> Vec<(usize, usize)> {
        let all = (0..k + self.r).flat_map(|shard| (0..self.blocks()).map(move |layer| (shard, layer)));
        all.filter(|&(shard, layer)| !self.run(k, layer / self.new_r).contains(&shard)).collect()
    }
}
