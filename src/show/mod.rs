//! Results on standard output, and progress on standard error.

pub mod report;
pub mod safety;
mod table;

use std::io::Write;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use restripe_client::StripeInfo;
use serde::Serialize;
pub use table::Table;

pub use crate::units::format::{bytes, bytes_or_dash, count, exact_time, float, number, time};

pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(std::io::stdout().lock(), "{text}")?)
}

/// For output that a verdict follows. A closed pipe would end the command there, with success.
pub fn unless_unread(printed: Result<()>) -> Result<()> {
    printed.or_else(|error| if is_closed_pipe(&error) { Ok(()) } else { Err(error) })
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

/// A line on standard error, which may be closed.
pub fn note(line: &str) {
    writeln!(std::io::stderr(), "{line}").ok();
}

/// Prints `value` as JSON, or what `describe` makes of it.
pub fn result<T: Serialize>(as_json: bool, value: &T, describe: impl FnOnce(&T) -> String) -> Result<()> {
    print(&if as_json { serde_json::to_string(value)? } else { describe(value) })
}

/// Users' text, with whatever a terminal would act on spelled out.
pub fn text(raw: &str) -> String {
    let is_active = |c: char| {
        c.is_control() || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    raw.chars().map(|c| if is_active(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub fn bar(value: f64, largest: f64) -> String {
    const WIDTH: f64 = 30.0;
    console::style("█".repeat(if largest > 0.0 { (value / largest * WIDTH).round() as usize } else { 0 }))
        .cyan()
        .to_string()
}

/// A progress bar, drawn only on a terminal, that clears itself. `total` is None for a stream.
pub fn progress(verb: &str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{prefix} {bar:30.cyan} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        None => "{prefix} {bytes}, {bytes_per_sec}",
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(total.unwrap_or(0))
        .with_style(style)
        .with_prefix(verb.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

/// What the dearest of these stripes reads in a repair.
pub fn repair_cost(stripes: &[StripeInfo]) -> Option<String> {
    let stripe = stripes.iter().max_by_key(|stripe| stripe.repair_shards)?;
    let (shards, family) = (number(float(stripe.repair_shards?)), stripe.family?);
    Some(format!("Shards read to rebuild a data shard: {shards}, at the {family} code {}.", stripe.code))
}
