//! Writes a sum of a stripe's data in terms of the subsymbols that were read.
//!
//! Each parity subsymbol gives an equation: it and its data terms add up to zero. Gaussian elimination adds such
//! equations to the wanted sum until no unread subsymbol is left in it. If that fails the reads are not enough, so
//! a recipe that cannot work is never made.

use crate::{
    Code, Error, Slot,
    field::{add_scaled, inverse, mul},
    recipe::Sum,
};

/// Coefficients by layer, then by shard. Most layers are all zero, and stay empty.
struct Equation(Vec<Vec<u8>>);

impl Equation {
    fn get(&self, shard: usize, layer: usize) -> u8 {
        self.0[layer].get(shard).copied().unwrap_or(0)
    }

    fn layer(&mut self, layer: usize, width: usize) -> &mut [u8] {
        self.0[layer].resize(width, 0);
        &mut self.0[layer]
    }

    fn terms(&self) -> impl DoubleEndedIterator<Item = (usize, usize, u8)> {
        let layers = self.0.iter().enumerate();
        let all = layers.flat_map(|(layer, row)| row.iter().enumerate().map(move |(i, &value)| (i, layer, value)));
        all.filter(|term| term.2 != 0)
    }
}

struct Pivot {
    shard: usize,
    layer: usize,
    inverse: u8,
    equation: Equation,
}

pub struct Solver {
    width: usize,
    alpha: usize,
    is_read: Vec<bool>,
    pivots: Vec<Pivot>,
}

impl Solver {
    /// `reads` are `(shard, subsymbol)` pairs.
    pub fn new(code: &Code, reads: impl Iterator<Item = (usize, usize)>) -> Self {
        let (k, width, alpha) = (code.k(), code.scheme().n(), code.alpha());
        let mut solver = Self { width, alpha, is_read: vec![false; width * alpha], pivots: Vec::new() };
        reads.for_each(|(shard, subsymbol)| solver.is_read[shard * alpha + subsymbol] = true);
        for subsymbol in 0..alpha {
            for parity in 0..code.r() {
                if !solver.is_read(k + parity, subsymbol) {
                    continue;
                }
                let mut equation = Equation(vec![Vec::new(); alpha]);
                for (&layer, weights) in code.row(parity, subsymbol) {
                    equation.layer(layer, width)[..k].copy_from_slice(weights);
                }
                equation.layer(subsymbol, width)[k + parity] = 1;
                solver.reduce(&mut equation);
                let unread = equation.terms().rfind(|&(shard, layer, _)| !solver.is_read(shard, layer));
                if let Some((shard, layer, value)) = unread {
                    solver.pivots.push(Pivot { shard, layer, inverse: inverse(value), equation });
                }
            }
        }
        solver
    }

    fn is_read(&self, shard: usize, subsymbol: usize) -> bool {
        self.is_read[shard * self.alpha + subsymbol]
    }

    fn reduce(&self, equation: &mut Equation) {
        for pivot in &self.pivots {
            let factor = mul(equation.get(pivot.shard, pivot.layer), pivot.inverse);
            if factor != 0 {
                for (layer, row) in pivot.equation.0.iter().enumerate().filter(|(_, row)| !row.is_empty()) {
                    add_scaled(equation.layer(layer, self.width), factor, row);
                }
            }
        }
    }

    /// The sum of the `(data shard, subsymbol, weight)` terms, over the reads of old stripe `stripe` alone.
    pub fn express(&self, stripe: usize, wanted: impl IntoIterator<Item = (usize, usize, u8)>) -> Result<Sum, Error> {
        let mut equation = Equation(vec![Vec::new(); self.alpha]);
        for (shard, layer, weight) in wanted {
            equation.layer(layer, self.width)[shard] ^= weight;
        }
        self.reduce(&mut equation);
        let known = |(shard, layer, value): (usize, usize, u8)| {
            self.is_read(shard, layer).then_some((Slot { stripe, shard }, layer, value)).ok_or(Error::Unsolvable)
        };
        equation.terms().map(known).collect()
    }
}
