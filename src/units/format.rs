//! Writes sizes, counts, times and amounts of shards for people to read.

use indicatif::HumanBytes;
use restripe_codes::Shards;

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

/// To the millisecond, as `rewind` needs it to tell two versions apart.
pub fn exact_time(ms: u64) -> String {
    humantime::format_rfc3339_millis(std::time::UNIX_EPOCH + std::time::Duration::from_millis(ms)).to_string()
}

/// In the largest unit that divides it, as a flag takes it.
pub fn age(seconds: u64) -> String {
    let (length, unit) = [(86_400, 'd'), (3600, 'h'), (60, 'm')]
        .into_iter()
        .find(|&(length, _)| seconds.is_multiple_of(length))
        .unwrap_or((1, 's'));
    format!("{}{unit}", seconds / length)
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
