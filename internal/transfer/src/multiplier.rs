use bytes::Bytes;
use restripe_codes::{Program, Term};
use restripe_common::Platform;

/// Applies a matrix to one slice of every input. Outputs that merely repeat an input are not even copied.
pub struct Multiplier {
    /// For each output, the input that it repeats.
    repeats: Vec<Option<usize>>,
    program: Program,
}

impl Multiplier {
    /// Buffers a power of two apart fall into the same cache sets.
    const STAGGER_BYTES: usize = 192;

    pub fn new(rows: &[Vec<Term>]) -> Self {
        let repeat = |row: &Vec<Term>| match row[..] {
            [Term { input, coefficient: 1 }] => Some(input),
            _ => None,
        };
        let computed: Vec<Vec<Term>> = rows.iter().filter(|row| repeat(row).is_none()).cloned().collect();
        Self { repeats: rows.iter().map(repeat).collect(), program: Program::new(&computed) }
    }

    /// Inputs are `length` bytes each, and so are the outputs.
    pub fn apply(&self, platform: &dyn Platform, inputs: &[Bytes], length: usize) -> Vec<Bytes> {
        let stride = length.next_multiple_of(64) + Self::STAGGER_BYTES;
        let count = self.repeats.iter().filter(|repeat| repeat.is_none()).count();
        let mut buffer = vec![0; count * stride + 64];
        let start = buffer.as_ptr().align_offset(64);
        let mut outputs: Vec<&mut [u8]> =
            buffer[start..].chunks_exact_mut(stride).map(|output| &mut output[..length]).collect();
        self.program.run(&inputs.iter().map(Bytes::as_ref).collect::<Vec<&[u8]>>(), &mut outputs);
        if let Some(output) = outputs.first_mut() {
            platform.tamper(output);
        }

        let (buffer, mut next) = (Bytes::from(buffer), start);
        let output = |repeat: &Option<usize>| match *repeat {
            Some(input) => inputs[input].clone(),
            None => {
                next += stride;
                buffer.slice(next - stride..next - stride + length)
            }
        };
        self.repeats.iter().map(output).collect()
    }
}
