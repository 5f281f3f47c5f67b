//! Where the piggybacks go.
//!
//! A ladder is the rising list of parity counts that an object may have. Each subsymbol position, a layer, is coded
//! on its own with all the parities of the top rung, but only the first few are stored. For a step from `low` to
//! `high`, the unstored parities of the early layers are added onto the stored parities of the later ones, the
//! carriers. A raise reads the carriers' data, subtracts it, and is left with the parities that it lacked.
//! Piggybacks only run from earlier layers to later ones, so decoding layer by layer always works.

use num_integer::gcd;

/// One power sum (or Cauchy row) over one layer of the data.
#[derive(Clone, Copy)]
pub struct Sum {
    pub layer: usize,
    pub base_row: usize,
}

#[derive(Clone)]
pub struct Layer {
    /// Added to each exponent, so that a piggyback has the exponent of the sum that carries it and survives merges.
    pub exponent_offset: usize,
    /// The steps `(low, high)` whose piggybacks this layer holds.
    pub carries: Vec<(usize, usize)>,
    /// For each parity, the sums that it adds up.
    pub parities: Vec<Vec<Sum>>,
}

pub fn alpha(ladder: &[usize]) -> u64 {
    ladder.windows(2).fold(1, |alpha: u64, step| alpha.saturating_mul((step[1] / gcd(step[0], step[1])) as u64))
}

pub fn layers(ladder: &[usize]) -> Vec<Layer> {
    let parities = (0..ladder[ladder.len() - 1]).map(|base_row| vec![Sum { layer: 0, base_row }]).collect();
    let plain = vec![Layer { exponent_offset: 0, carries: Vec::new(), parities }];
    ladder.windows(2).rev().fold(plain, |inner, step| add_step(&inner, step[0], step[1]))
}

/// Repeats the layers of the steps above, and hides parities `low..high` of the first copies in the last ones.
fn add_step(inner: &[Layer], low: usize, high: usize) -> Vec<Layer> {
    let (hidden, common) = (high - low, gcd(low, high));
    let (carried_copies, copies) = (low / common, high / common);
    let mut layers = Vec::new();
    for copy in 0..copies {
        for mut layer in inner.iter().cloned() {
            layer.parities.iter_mut().flatten().for_each(|sum| sum.layer += copy * inner.len());
            if copy < carried_copies {
                layer.exponent_offset += hidden * copy;
            } else {
                layer.exponent_offset += low * (copy - carried_copies + 1);
                layer.carries.push((low, high));
            }
            layers.push(layer);
        }
    }
    for slot in 0..carried_copies * hidden {
        let (source, carrier) = (slot / hidden * inner.len(), (carried_copies + slot / low) * inner.len());
        for within in 0..inner.len() {
            let piggyback = layers[source + within].parities[low + slot % hidden].clone();
            layers[carrier + within].parities[slot % low].extend(piggyback);
        }
    }
    layers
}
