//! Results on standard output, and progress on standard error.

pub mod report;
mod table;

use std::io::Write;

use anyhow::Result;
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use restripe_codes::Shards;
use serde::Serialize;
pub use table::Table;

pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(std::io::stdout().lock(), "{text}")?)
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

pub fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

/// Like [`bytes`], with a dash for nothing so that the rest stands out.
pub fn bytes_or_dash(count: u64) -> String {
    if count == 0 { "-".to_owned() } else { bytes(count) }
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

pub fn time(ms: u64) -> String {
    let moment = std::time::UNIX_EPOCH + std::time::Duration::from_millis(ms);
    humantime::format_rfc3339_seconds(moment).to_string()
}

pub fn float(shards: Shards) -> f64 {
    *shards.numer() as f64 / *shards.denom() as f64
}

/// At most two decimals, and none where they are zeros.
pub fn number(value: f64) -> String {
    format!("{value:.2}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// A fraction where that is easy to read, and else a decimal.
pub fn shards(amount: Shards) -> String {
    if *amount.denom() <= 12 && amount < Shards::from_integer(1) { amount.to_string() } else { number(float(amount)) }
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
