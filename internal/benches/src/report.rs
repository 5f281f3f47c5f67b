use std::time::Instant;

use anyhow::Result;

pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

pub fn row(work: &str, ours: &str, beside: &str, ratio: f64, target: Target) {
    let (target, is_met) = match target {
        Target::AtLeast(least) => (format!("≥ {least}"), Some(ratio >= least)),
        Target::AtMost(most) => (format!("≤ {most}"), Some(ratio <= most)),
        Target::None => (String::new(), None),
    };
    let verdict = is_met.map_or("", |is_met| if is_met { "met" } else { "**missed**" });
    println!("| {work} | {ours} | {beside} | {ratio:.2} | {target} | {verdict} |");
}

pub fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let began = Instant::now();
    work().map(|_| began.elapsed().as_secs_f64())
}

pub fn quantile(mut samples: Vec<f64>, share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

/// The median of each figure that a round gives. The contenders take turns inside a round, so drift hits them alike.
pub fn medians<const N: usize>(rounds: usize, mut round: impl FnMut() -> Result<[f64; N]>) -> Result<[f64; N]> {
    let samples = (0..rounds).map(|_| round()).collect::<Result<Vec<[f64; N]>>>()?;
    Ok(std::array::from_fn(|index| quantile(samples.iter().map(|sample| sample[index]).collect(), 0.5)))
}

pub fn speed(bytes: usize, seconds: f64) -> String {
    format!("{:.2} GB/s", bytes as f64 / seconds / 1e9)
}

pub fn times(work: &str, ours: f64, beside: &str, theirs: f64, target: Target) {
    row(work, &format!("{ours:.2} s"), &format!("{beside}: {theirs:.2} s"), ours / theirs, target);
}

pub fn speeds(work: &str, bytes: usize, ours: f64, beside: &str, theirs: f64, target: Target) {
    row(work, &speed(bytes, ours), &format!("{beside}: {}", speed(bytes, theirs)), theirs / ours, target);
}
