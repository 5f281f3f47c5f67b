//! Reads sizes, rates, ranges and durations as people type them.

use std::time::Duration;

use restripe_codes::Scheme;
use restripe_common::{Platform, SystemPlatform};
use restripe_coordinator::Level;
use restripe_model::limits::MIN_RATE_LIMIT;

/// `4MiB`, `4 mib`, `4M` and `4194304` are one size. `4MB` is four million bytes.
pub fn size(text: &str) -> Result<u64, String> {
    let trimmed = text.trim().to_ascii_lowercase();
    let spelled = if trimmed.ends_with(['k', 'm', 'g', 't']) { format!("{trimmed}ib") } else { trimmed };
    match spelled.parse::<bytesize::ByteSize>().map(|size| size.as_u64()) {
        Ok(0) => Err(format!("{text:?} is no bytes at all")),
        Ok(bytes) if bytes < u64::MAX => Ok(bytes),
        _ => Err(format!("cannot read {text:?} as a size. Write it like 4MiB, 512K or 4194304")),
    }
}

/// A size, with or without `/s`.
pub fn rate(text: &str) -> Result<u64, String> {
    match size(text.trim().trim_end_matches("/s"))? {
        ..MIN_RATE_LIMIT => Err("a rate limit must be at least 16 KiB a second".to_owned()),
        rate => Ok(rate),
    }
}

/// Bytes FIRST to LAST, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    pub first: u64,
    pub last: u64,
}

pub fn range(text: &str) -> Result<ByteRange, String> {
    let unreadable = || format!("cannot read {text:?} as a range. Write FIRST-LAST or FIRST-, such as 0-1023");
    let (first, last) = text.split_once('-').ok_or_else(unreadable)?;
    let number = |digits: &str| digits.trim().parse::<u64>().map_err(|_| unreadable());
    match (number(first)?, if last.trim().is_empty() { u64::MAX } else { number(last)? }) {
        (first, last) if first <= last => Ok(ByteRange { first, last }),
        _ => Err(format!("the range {text:?} ends before it starts")),
    }
}

#[derive(Clone, Debug, Default)]
pub struct Codes(pub Vec<Scheme>);

pub fn codes(text: &str) -> Result<Codes, restripe_codes::Error> {
    Scheme::parse_list(text).map(Codes)
}

/// The same, where `none` is an empty list.
pub fn plan(text: &str) -> Result<Codes, restripe_codes::Error> {
    if text.trim().eq_ignore_ascii_case("none") { Ok(Codes::default()) } else { codes(text) }
}

/// All that `--plan` gave for data that is written at `code`. A plan of no other code is written as that code itself.
pub fn planned(code: Scheme, plan: &[Codes]) -> Vec<Scheme> {
    let codes = Vec::from_iter(plan.iter().flat_map(|codes| &codes.0).copied());
    if codes.is_empty() && !plan.is_empty() { vec![code] } else { codes }
}

pub fn level(text: &str) -> Result<Level, String> {
    let is_named = |level: &Level| level.name() == text.trim().to_lowercase().trim_end_matches('s');
    Level::ALL.into_iter().find(is_named).ok_or_else(|| "give disk, host or zone".to_owned())
}

/// A duration, or None for `never`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Option<Duration>);

pub fn age(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
    let duration = text.trim().parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text.trim()));
    let duration = duration.ok().filter(|duration| *duration <= LONGEST && duration.subsec_nanos() == 0);
    duration.ok_or_else(|| format!("cannot read {text:?} as whole seconds, up to 100y. Write it like 30s, 10m or 14d"))
}

/// An age at which something is deleted. A bare number is seconds here, and days in S3 and in other stores.
pub fn age_of_deletion(text: &str) -> Result<Duration, String> {
    if text.split('.').skip(1).any(|rest| rest.chars().take_while(char::is_ascii_digit).count() == 3) {
        return Err(format!("the point in {text:?} could mark decimals or thousands. Write a whole number"));
    }
    match text.trim().parse::<u64>() {
        Ok(count @ 1..) => {
            Err(format!("{count} could mean {count} seconds or {count} days. Write {count}s or {count}d"))
        }
        _ => age(text),
    }
}

/// A moment in the past, in milliseconds since 1970: a time as RFC 3339 has it, or an age.
pub fn time(text: &str) -> Result<u64, String> {
    match chrono::DateTime::parse_from_rfc3339(text.trim()) {
        Ok(time) => time.timestamp_millis().try_into().map_err(|_| format!("{text:?} is before 1970")),
        Err(_) if text.trim().bytes().all(|byte| byte.is_ascii_digit()) || age(text).is_err() => Err(format!(
            "cannot read {text:?} as a time. Write it with its zone, like 2026-03-01T12:00:00Z, or as an age, like 2h"
        )),
        Err(_) => Ok(SystemPlatform.now_ms().saturating_sub(age_of_deletion(text)?.as_millis() as u64)),
    }
}

/// A moment in the future, in milliseconds since 1970, or None for `never`.
#[derive(Clone, Copy, Debug)]
pub struct Expiry(pub Option<u64>);

pub fn expiry(text: &str) -> Result<Expiry, String> {
    let now_ms = SystemPlatform.now_ms();
    let ms = match chrono::DateTime::parse_from_rfc3339(text.trim()) {
        Ok(time) => time.timestamp_millis().max(0) as u64,
        Err(_) if text.trim() == "never" => return Ok(Expiry(None)),
        Err(_) if age(text).is_ok() => now_ms + age_of_deletion(text)?.as_millis() as u64,
        Err(_) => {
            return Err(format!(
                "cannot read {text:?} as a time. Write it like 2030-01-01T00:00:00Z or 90d, or write never"
            ));
        }
    };
    if ms > now_ms { Ok(Expiry(Some(ms))) } else { Err(format!("{text:?} is not in the future")) }
}

pub fn period(text: &str) -> Result<Period, String> {
    if text.trim() == "never" {
        return Ok(Period(None));
    }
    match age(text).map_err(|problem| format!("{problem}, or write never"))? {
        Duration::ZERO => Err("the least is 1s. To turn this off, write never".to_owned()),
        duration => Ok(Period(Some(duration))),
    }
}

/// The text of a small file, in UTF-8 or UTF-16, without its byte-order mark or the space around it.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&units.as_chunks().0.iter().copied().map(unit).collect::<Vec<u16>>()).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes)?,
        [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    Some(text.trim_start_matches('\u{feff}').trim().to_owned())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in ["4MiB", "4 mib", "4M", "4m", "4194304", " 4096 KiB ", "0.00390625G"] {
            assert_eq!(size(text), Ok(4 << 20), "{text}");
        }
        assert_eq!((size("4MB"), rate("10MiB/s")), (Ok(4_000_000), Ok(10 << 20)));
        for text in ["", "0", "M", "-4M", "4,5M", "4 Mbit", "4MiB4", "1e3", "99999999999999999999999"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn ranges_include_both_ends() {
        assert_eq!(range("5-5"), Ok(ByteRange { first: 5, last: 5 }));
        assert_eq!(range("5-"), Ok(ByteRange { first: 5, last: u64::MAX }));
        assert!(["5", "-5", "6-5", "a-b", "1-2-3"].iter().all(|text| range(text).is_err()));
    }

    #[test]
    fn token_files_are_read_as_editors_save_them() {
        for bytes in
            [&b"ab"[..], b"ab\n", b"ab\r\n", b"\xef\xbb\xbfab\r\n", b"\xff\xfea\0b\0\r\0\n\0", b"\xfe\xff\0a\0b"]
        {
            assert_eq!(decode_text(bytes).as_deref(), Some("ab"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_binary_unit_is_exact(count in 1u64..4096, unit in 0usize..4, suffix in "(iB|ib)?", space in " ?") {
            prop_assert_eq!(size(&format!("{count}{space}{}{suffix}", ["k", "M", "g", "T"][unit])), Ok(count << (10 * unit + 10)));
        }

        #[test]
        fn a_size_always_starts_with_a_number(text in "\\PC{0,8}") {
            prop_assert!(size(&text).is_err() || text.trim().starts_with(|first: char| first.is_ascii_digit() || "+.".contains(first)));
        }
    }
}
