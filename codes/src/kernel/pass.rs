//! Compiles matrix rows into passes that skip zeros, XOR ones, and multiply once for inputs with equal coefficients.

use std::collections::BTreeMap;

use crate::Term;

/// More outputs than this would not stay in registers.
pub const MAX_OUTPUTS: usize = 6;
/// How many unfilled passes a row is compared with.
const MAX_CANDIDATES: usize = 128;

type Coefficients = [u8; MAX_OUTPUTS];

#[derive(Clone, Debug, Default)]
pub struct Pass {
    pub outputs: Vec<usize>,
    /// Inputs that every output takes unscaled.
    pub plain: Vec<usize>,
    /// Inputs with coefficients of their own.
    pub single: Vec<(usize, Coefficients)>,
    /// Inputs that share their coefficients, and are added up before they are multiplied.
    pub shared: Vec<(Vec<usize>, Coefficients)>,
    /// The first output takes every input unscaled, as parity 0 of a Power code does.
    pub first_is_plain: bool,
}

struct Group {
    outputs: Vec<usize>,
    support: Vec<u64>,
}

pub fn compile(rows: &[Vec<Term>], input_count: usize) -> Vec<Pass> {
    let mut groups: Vec<Group> = Vec::new();
    for (output, row) in rows.iter().enumerate() {
        let mut support = vec![0; input_count.div_ceil(64)];
        row.iter().for_each(|term| support[term.input / 64] |= 1 << (term.input % 64));
        let mut open = groups.iter_mut().rev().filter(|group| group.outputs.len() < MAX_OUTPUTS).take(MAX_CANDIDATES);
        match open.find(|group| mostly_agree(&group.support, &support)) {
            Some(group) => group.outputs.push(output),
            None => groups.push(Group { outputs: vec![output], support }),
        }
    }
    groups.into_iter().map(|group| Pass::new(rows, group.outputs)).collect()
}

/// Rows share a pass only if few of its multiplications would be by zero.
fn mostly_agree(a: &[u64], b: &[u64]) -> bool {
    let count = |combine: fn(u64, u64) -> u64| a.iter().zip(b).map(|(&a, &b)| combine(a, b).count_ones()).sum::<u32>();
    4 * count(|a, b| a & b) >= 3 * count(|a, b| a | b)
}

impl Pass {
    fn new(rows: &[Vec<Term>], outputs: Vec<usize>) -> Self {
        let mut columns: BTreeMap<usize, Coefficients> = BTreeMap::new();
        for (place, &output) in outputs.iter().enumerate() {
            rows[output].iter().for_each(|term| columns.entry(term.input).or_default()[place] ^= term.coefficient);
        }
        let mut alike: BTreeMap<Coefficients, Vec<usize>> = BTreeMap::new();
        columns.into_iter().for_each(|(input, coefficients)| alike.entry(coefficients).or_default().push(input));

        let mut pass = Self { first_is_plain: alike.keys().all(|column| column[0] == 1), outputs, ..Self::default() };
        for (coefficients, inputs) in alike {
            if coefficients[..pass.outputs.len()].iter().all(|&coefficient| coefficient == 1) {
                pass.plain = inputs;
            } else if let [input] = inputs[..] {
                pass.single.push((input, coefficients));
            } else {
                pass.shared.push((inputs, coefficients));
            }
        }
        pass
    }
}
