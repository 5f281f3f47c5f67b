//! The matrices before and after a [`Split`].

use std::sync::Arc;

use super::{Code, Family, Row};
use crate::{Scheme, split::Split};

impl Code {
    pub(crate) fn for_split(scheme: Scheme, split: Split) -> Self {
        let (k, family) = (scheme.k(), Family::best(scheme.k(), scheme.r()));
        let mut code = Self { split: Some(split), ..Self::flat(scheme, split.alpha(), family) };
        for stripe in 0..split.stripes {
            for (layer, parity, carrier) in split.piggybacks(stripe) {
                let (run, mut weights) = (split.run(k, stripe), vec![0; k]);
                weights[run.clone()].copy_from_slice(&family.row(k, 0, parity)[run]);
                Arc::make_mut(&mut code.rows)[carrier].insert(layer, weights);
            }
        }
        code
    }

    /// The split that it is laid out for, while it still has the parities for that.
    pub(crate) fn split(&self) -> Option<Split> {
        self.split.filter(|split| self.scheme.locals() == 0 && self.r() >= split.r)
    }

    /// A code whose columns for one new stripe's data are that stripe's parities, as the split can compute them.
    pub(crate) fn split_off(&self, split: Split, stripe: usize) -> Self {
        let mut rows: Vec<Row> = self.rows[..split.new_r * self.alpha].to_vec();
        for (layer, parity, carrier) in split.piggybacks(stripe) {
            rows[parity * self.alpha + layer] = self.rows[carrier].clone();
        }
        Self { rows: Arc::new(rows), split: None, ..self.clone() }
    }
}
