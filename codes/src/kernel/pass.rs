//! Compiles matrix rows into passes that skip zeros, XOR ones, and multiply once for inputs with equal coefficients.

use std::collections::BTreeMap;

use crate::field::mul;

/// More outputs than this would not stay in registers.
pub const MAX_OUTPUTS: usize = 6;
/// How many unfilled passes a row is compared with.
const MAX_CANDIDATES: usize = 128;

/// One non-zero entry of a matrix row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    /// The column: an index into all subsymbols read, in order.
    pub input: usize,
    /// The field element that multiplies it.
    pub coefficient: u8,
}

type Coefficients = [u8; MAX_OUTPUTS];

/// The products of a coefficient with every low nibble, and with every high nibble.
#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
pub struct Table(pub [[u8; 16]; 2]);

impl Table {
    fn new(coefficient: u8) -> Self {
        Self([0, 4].map(|shift| std::array::from_fn(|nibble| mul(coefficient, (nibble as u8) << shift))))
    }

    pub fn coefficient(&self) -> u8 {
        self.0[0][1]
    }
}

#[derive(Clone, Debug, Default)]
pub struct Pass {
    pub outputs: Vec<usize>,
    /// Inputs that every output takes unscaled.
    pub plain: Vec<usize>,
    /// Inputs with coefficients of their own.
    pub single: Vec<usize>,
    /// Inputs that share their coefficients, and are added up before they are multiplied.
    pub shared: Vec<Vec<usize>>,
    /// For each of `single` and then of `shared`, one for each output: in the order in which a sweep needs them.
    pub tables: Vec<Table>,
    /// For each output, the inputs that no other output takes, as a piggyback's are.
    pub lone: [Vec<(usize, Table)>; MAX_OUTPUTS],
    /// The first output takes all of `single` and `shared` unscaled, as parity 0 of a Power code does.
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
    3 * count(|a, b| a & b) >= 2 * count(|a, b| a | b)
}

impl Pass {
    fn new(rows: &[Vec<Term>], outputs: Vec<usize>) -> Self {
        let mut columns: BTreeMap<usize, Coefficients> = BTreeMap::new();
        for (place, &output) in outputs.iter().enumerate() {
            rows[output].iter().for_each(|term| columns.entry(term.input).or_default()[place] ^= term.coefficient);
        }
        let mut alike: BTreeMap<Coefficients, Vec<usize>> = BTreeMap::new();
        columns.into_iter().for_each(|(input, coefficients)| alike.entry(coefficients).or_default().push(input));

        let mut pass = Self { outputs, ..Self::default() };
        alike.retain(|column, inputs| {
            let takers = Vec::from_iter((0..pass.outputs.len()).filter(|&place| column[place] != 0));
            let (&[place], &[input], 2..) = (&takers[..], &inputs[..], pass.outputs.len()) else { return true };
            pass.lone[place].push((input, Table::new(column[place])));
            false
        });
        pass.first_is_plain = alike.keys().all(|column| column[0] == 1);
        let mut columns = Vec::from_iter(alike);
        columns.sort_by_key(|(_, inputs)| (inputs.len() > 1, inputs[0]));
        for (coefficients, inputs) in columns {
            let coefficients = &coefficients[..pass.outputs.len()];
            if coefficients.iter().all(|&coefficient| coefficient == 1) {
                pass.plain = inputs;
                continue;
            }
            pass.tables.extend(coefficients.iter().copied().map(Table::new));
            match inputs[..] {
                [input] => pass.single.push(input),
                _ => pass.shared.push(inputs),
            }
        }
        pass
    }
}
