//! What each parity subsymbol holds, and what a merge does with it, read off the real matrices.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::{Code, Plan, Slot, Step};
use serde::Serialize;
use serde_json::{Value, json};

use super::codes::{Codes, Problem};

const MAX_ALPHA: usize = 12;
const MAX_K: usize = 12;

/// A weighted sum of one layer of the data.
#[derive(Serialize)]
struct Sum {
    weights: String,
    layer: char,
    /// It rides on another layer's parity.
    is_piggyback: bool,
    /// Its layer of the data is read, so it can be computed and subtracted.
    is_known: bool,
}

fn letter(layer: usize) -> char {
    char::from(b'a' + layer as u8)
}

/// The distinct vectors of weights so far. A new stripe's vector has the number of the old one that it extends.
struct Names {
    /// θ^e for each e: the second row of the widest Power code.
    powers: Vec<u8>,
    vectors: BTreeMap<usize, Vec<u8>>,
}

impl Names {
    /// A power sum is numbered by its exponent.
    fn number(&mut self, weights: Vec<u8>) -> usize {
        let known = self.vectors.iter().find(|(_, known)| weights.starts_with(known)).map(|(&number, _)| number);
        let exponent = self.powers.iter().position(|&power| weights.starts_with(&[1, power]));
        let next = self.vectors.last_key_value().map_or(0, |(last, _)| last + 1);
        let number = known.or(exponent.filter(|exponent| !self.vectors.contains_key(exponent))).unwrap_or(next);
        self.vectors.insert(number, weights);
        number
    }

    /// For each layer and each parity, the sums that it holds.
    fn table(&mut self, code: &Code, known_layers: &[usize]) -> Vec<Vec<Vec<Sum>>> {
        let (matrix, alpha) = (code.matrix(), code.alpha());
        let mut cell = |own: usize, parity: usize| {
            let layers = (0..alpha).rev().map(|layer| {
                (layer, Vec::from_iter(matrix[parity * alpha + own].iter().copied().skip(layer).step_by(alpha)))
            });
            let sum = |(layer, weights): (usize, Vec<u8>)| Sum {
                weights: self.number(weights).to_string(),
                layer: letter(layer),
                is_piggyback: layer != own,
                is_known: known_layers.contains(&layer),
            };
            layers.filter(|(_, weights)| weights.iter().any(|&weight| weight != 0)).map(sum).collect()
        };
        (0..alpha).map(|own| (0..code.r()).map(|parity| cell(own, parity)).collect()).collect()
    }
}

/// For each layer and each new parity, what the recipe makes it from.
fn sources(step: &Step) -> Vec<Vec<String>> {
    let (recipe, k, alpha) = (&step.conversion.recipe, step.from.k(), step.old[0].alpha());
    let inputs: Vec<(usize, usize)> =
        recipe.reads().iter().flat_map(|read| read.subsymbols.iter().map(|&layer| (read.slot.shard, layer))).collect();
    let name = |&(shard, layer): &(usize, usize)| match shard.checked_sub(k) {
        Some(parity) => format!("p{parity}{}", letter(layer)),
        None => format!("data {}", letter(layer)),
    };
    let cell = |layer: usize, parity: usize| {
        if let Some(Slot { stripe, shard }) = step.conversion.stripes[0].kept_parities[parity] {
            return format!("p{} of stripe {}, untouched", shard - k, stripe + 1);
        }
        let earlier = recipe.writes().iter().filter(|write| write.slot.shard < step.to.k() + parity).count();
        let names: BTreeSet<String> =
            recipe.rows()[earlier * alpha + layer].iter().map(|term| name(&inputs[term.input])).collect();
        Vec::from_iter(names).join(", ")
    };
    (0..alpha).map(|layer| (0..step.to.r()).map(|parity| cell(layer, parity)).collect()).collect()
}

pub fn describe(codes: &Codes) -> Result<Value, Problem> {
    let step = codes.step()?;
    let (old, k) = (&step.old[0], step.from.k());
    if step.old.len() < 2 || step.conversion.stripes.len() > 1 || old.alpha() > MAX_ALPHA || k > MAX_K {
        return Err(Problem::beside(
            "to",
            format!("this table shows merges, from k up to {MAX_K} and with α up to {MAX_ALPHA}"),
        ));
    }
    let read = |shard: usize| {
        let read = step.conversion.recipe.reads().iter().find(|read| read.slot == Slot { stripe: 0, shard });
        read.map_or(Vec::new(), |read| read.subsymbols.clone())
    };
    let mut names = Names { powers: Plan::pairs("253+2".parse()?).code().matrix().remove(1), vectors: BTreeMap::new() };
    let (stored, written) = (names.table(old, &read(0)), names.table(&step.conversion.stripes[0].code, &[]));
    let hex = |weights: &Vec<u8>| Vec::from_iter(weights.iter().map(|weight| format!("{weight:02x}"))).join(" ");
    let has_piggybacks = stored.iter().flatten().flatten().any(|sum| sum.is_piggyback);
    let stripes = step.old.len();
    let kept = step.conversion.stripes[0].kept_parities.iter().flatten().count();
    let locals = match step.to.locals() {
        0 => String::new(),
        count if kept == count => format!(
            " The first {count} new parities are local: each has weights for one run of the data only. An old first parity \
             is just such a sum, so it stays where it is, unread."
        ),
        count => format!(" The first {count} new parities are local: each has weights for one run of the data only."),
    };
    let captions = [
        match has_piggybacks {
            true => "Each row is coded on its own. A parity that is not stored yet rides on a stored one, as a piggyback.".to_owned(),
            false => "Each row is coded on its own. This merge adds no parities, so it needs no piggybacks.".to_owned(),
        },
        format!("The coordinator reads the marked subsymbols of each of the {stripes} stripes: {} shards, where re-encoding reads {}.", step.read(), stripes * k),
        match read(0).is_empty() {
            true => "No data is read, so nothing is peeled off. The old parities are all that the new ones need.".to_owned(),
            false => "It computes the sums of the data that it read, and peels them off. What is left are sums of data that it never read.".to_owned(),
        },
        format!("It scales each stripe's sums to that stripe's place, adds them up, and writes {} shards.{locals}", step.written()),
    ];
    Ok(json!({
        "k": k,
        "layers": Vec::from_iter((0..old.alpha()).map(letter)),
        "read": Vec::from_iter((0..step.from.n()).map(read)),
        "stored": stored,
        "written": written,
        "sources": sources(&step),
        "weights": Vec::from_iter(names.vectors.iter().map(|(number, weights)| (number, hex(weights)))),
        "captions": captions,
    }))
}
