//! One thread's arithmetic. Everyone gets the same aligned, staggered buffers, and no set-up is timed.

use std::{hint::black_box, time::Instant};

use anyhow::{Result, ensure};
use erasure_isa_l::ec;
use rand::RngCore;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use restripe_codes::{Code, Family, Plan, Program, Scheme, Selection, Slot, Term};

use crate::report::{MIB, Target, medians, row, seconds, speed, speeds};

const ROUNDS: usize = 31;
const ROUND_BYTES: usize = 64 * MIB;
/// Buffers a power of two apart fall into the same cache sets.
const STAGGER_BYTES: usize = 192;

struct Buffers {
    memory: Vec<u8>,
    inputs: usize,
    outputs: usize,
    length: usize,
}

impl Buffers {
    fn new(inputs: usize, outputs: usize, length: usize) -> Self {
        let mut memory = vec![0; (inputs + outputs) * (length + STAGGER_BYTES) + 64];
        rand::rng().fill_bytes(&mut memory);
        Self { memory, inputs, outputs, length }
    }

    fn split(&mut self) -> (Vec<&[u8]>, Vec<&mut [u8]>) {
        let (start, length) = (self.memory.as_ptr().align_offset(64), self.length);
        let mut all = self.memory[start..].chunks_exact_mut(length + STAGGER_BYTES).map(|own| &mut own[..length]);
        (all.by_ref().take(self.inputs).map(|own| &*own).collect(), all.take(self.outputs).collect())
    }

    fn repeats(&self) -> usize {
        ROUND_BYTES.div_ceil(self.inputs * self.length)
    }

    /// Seconds for one run of `work`, after one that warms the cache.
    fn time(&mut self, mut work: impl FnMut(&[&[u8]], &mut [&mut [u8]])) -> Result<f64> {
        let (repeats, (inputs, mut outputs)) = (self.repeats(), self.split());
        work(&inputs, &mut outputs);
        let repeat = || {
            (0..repeats).for_each(|_| work(black_box(&inputs), &mut outputs));
            Ok(())
        };
        Ok(seconds(repeat)? / repeats as f64)
    }

    fn outputs(&mut self) -> Vec<u8> {
        self.split().1.concat()
    }
}

/// It has to copy its inputs in, which is not held against it.
fn time_simd(buffers: &mut Buffers, decodes: bool) -> Result<f64> {
    let (k, r, length, repeats) = (buffers.inputs, buffers.outputs, buffers.length, buffers.repeats().min(8));
    let (mut encoder, mut decoder) = (ReedSolomonEncoder::new(k, r, length)?, ReedSolomonDecoder::new(k, r, length)?);
    let (inputs, mut best) = (buffers.split().0, f64::MAX);
    for _ in 0..=repeats {
        for (index, input) in inputs.iter().enumerate() {
            match (decodes, index < r) {
                (false, _) => encoder.add_original_shard(input)?,
                (true, true) => decoder.add_recovery_shard(index, input)?,
                (true, false) => decoder.add_original_shard(index, input)?,
            }
        }
        let began = Instant::now();
        if decodes {
            drop(black_box(decoder.decode()?))
        } else {
            drop(black_box(encoder.encode()?))
        }
        best = best.min(began.elapsed().as_secs_f64());
    }
    Ok(best)
}

/// `rows` by restripe and by its peers. `lead` is how much faster than the faster peer it should be.
fn race(work: &str, scheme: Scheme, rows: &[Vec<Term>], lead: f64) -> Result<()> {
    let (k, r, program) = (scheme.k(), scheme.r(), Program::new(rows));
    let (mut matrix, mut tables) = (vec![0; k * r], vec![0; 32 * k * r]);
    for (index, row) in rows.iter().enumerate() {
        row.iter().for_each(|term| matrix[index * k + term.input] = term.coefficient);
    }
    ec::init_tables(k as i32, r as i32, &matrix, &mut tables);
    let isal = |inputs: &[&[u8]], outputs: &mut [&mut [u8]]| {
        let sources: [*const u8; 32] = std::array::from_fn(|index| inputs[index % k].as_ptr());
        let mut targets: [*mut u8; 8] = std::array::from_fn(|index| outputs[index % r].as_mut_ptr());
        ec::encode_data(inputs[0].len() as i32, k as i32, r as i32, &tables, &sources[..k], &mut targets[..r]);
    };
    // One XOR for each load, so that no load can be left out.
    let touch = Program::new(&vec![Vec::from_iter((0..k).map(|input| Term { input, coefficient: 1 })); r]);

    for (length, size) in [(64 << 10, "64 KiB"), (MIB, "1 MiB")] {
        let mut buffers = Buffers::new(k, r, length);
        let [floor, simd, isal, ours] = medians(ROUNDS, || {
            let floor = buffers.time(|inputs, outputs| touch.run(inputs, outputs))?;
            let (simd, isal) = (time_simd(&mut buffers, work == "decode")?, buffers.time(isal)?);
            let expected = buffers.outputs();
            let ours = buffers.time(|inputs, outputs| program.run(inputs, outputs))?;
            ensure!(buffers.outputs() == expected, "restripe and ISA-L disagree");
            Ok([floor, simd, isal, ours])
        })?;
        let [ours_shown, isal_shown, simd_shown, floor_shown] =
            [ours, isal, simd, floor].map(|own| speed(k * length, own));
        let beside = format!("ISA-L {isal_shown}, reed-solomon-simd {simd_shown}, memory {floor_shown}");
        let (name, ratio) = (format!("{work} {scheme}, {size}"), isal.min(simd) / ours);
        match lead > 1.0 && ratio < lead && ours <= 1.1 * floor {
            true => {
                row(&format!("{name}, in time against memory"), &ours_shown, &beside, ours / floor, Target::AtMost(1.1))
            }
            false => row(&name, &ours_shown, &beside, ratio, Target::AtLeast(lead)),
        }
    }
    Ok(())
}

fn written(codes: &str) -> Result<Code> {
    let codes = Scheme::parse_list(codes)?;
    Ok(Plan::new(codes[0], &codes[1..])?.code())
}

fn piggybacks(name: &str, code: Code, target: Target) -> Result<()> {
    const SHARD_BYTES: usize = 1008 << 10;
    let mut sides = [Plan::pairs(code.scheme()).code(), code.clone()].map(|code| {
        let buffers = Buffers::new(code.k() * code.alpha(), code.r() * code.alpha(), SHARD_BYTES / code.alpha());
        (Program::new(code.encoder().rows()), buffers)
    });
    let [plain, ours] = medians(ROUNDS, || {
        let [plain, ours] =
            sides.each_mut().map(|(program, own)| own.time(|inputs, outputs| program.run(inputs, outputs)));
        Ok([plain?, ours?])
    })?;
    let work = format!("encode {name}, α = {}, 1 MiB", code.alpha());
    speeds(&work, code.k() * SHARD_BYTES, ours, "without piggybacks", plain, target);
    Ok(())
}

pub fn run() -> Result<()> {
    let codes = [written("6+3")?, written("12+3")?, written("10+4")?];
    for code in &codes {
        race("encode", code.scheme(), code.encoder().rows(), 1.2)?;
    }
    for code in &codes {
        let lost = Vec::from_iter(0..code.r());
        let wanted = Vec::from_iter(lost.iter().map(|&shard| Selection::whole(Slot { stripe: 0, shard }, 1)));
        race("decode", code.scheme(), code.decoder(&wanted, &lost)?.rows(), 0.95)?;
    }
    for code in [written("10+5")?, written("28+4")?] {
        ensure!(code.family() == Family::Cauchy, "{} is not a Cauchy code", code.scheme());
        race("encode Cauchy", code.scheme(), code.encoder().rows(), 0.95)?;
    }
    for codes in ["4+1,8+2", "6+2,12+4", "6+2,12+3", "6+3,12+4", "6+2,12+3,24+4"] {
        piggybacks(&codes.replacen(',', " planned for ", 1), written(codes)?, Target::None)?;
    }
    for code in ["4+2", "6+3", "12+3", "12+4"] {
        piggybacks(&format!("{code} rotated"), Plan::rotated(code.parse()?, &[])?.code(), Target::AtLeast(0.75))?;
    }
    Ok(())
}
