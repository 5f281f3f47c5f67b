//! Failure rates and ages, as people write them.

use restripe_units::format;

use crate::DAYS_IN_A_YEAR;
pub use crate::sheet::{MAX_FILE_BYTES, parse_csv};

/// A row for every day of 27 years.
pub const MAX_AGES: usize = 10_000;
const MAX_AGE_YEARS: f64 = 100.0;
/// A number with no unit that is less than this is a fraction, since no disk fails at under 0.1% a year.
pub(crate) const SURE_FRACTION: f64 = 0.1;

/// How often disks fail, from this age until the next rate's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub age_days: u64,
    /// 0.02 is 2%.
    pub per_year: f64,
}

pub fn percent(fraction: f64) -> String {
    match fraction * 100.0 {
        small if small > 0.0 && small < 0.1 => format!("{small:.1e}%"),
        usual => format!("{}%", format::number(usual)),
    }
}

/// With a point or a comma before its decimals.
fn number(text: &str) -> Option<f64> {
    text.trim().replacen(',', ".", 1).parse().ok().filter(|value: &f64| value.is_finite())
}

/// A rate before its unit is settled.
#[derive(Clone, Copy)]
pub(crate) struct Written {
    pub value: f64,
    pub has_sign: bool,
}

impl Written {
    pub fn parse(text: &str) -> Result<Self, String> {
        let signed = text.trim().strip_suffix(['%', '％']).or(text.trim().strip_prefix('%'));
        let value = number(signed.unwrap_or(text));
        let value = value.ok_or_else(|| format!("cannot read {text:?} as a failure rate. Write it like 1.5%"))?;
        Ok(Self { value, has_sign: signed.is_some() })
    }

    pub fn ambiguous(self) -> String {
        let (value, hundredfold) = (self.value, format::number(self.value * 100.0));
        format!("{value} could mean {value}% or {hundredfold}%. Write the % sign")
    }

    pub fn fraction(self, is_percent: bool) -> Result<f64, String> {
        match if is_percent || self.has_sign { self.value / 100.0 } else { self.value } {
            rate if rate > 0.0 && rate <= 1.0 => Ok(rate),
            rate => Err(format!("a failure rate must be above 0% and at most 100%, and this is {}", percent(rate))),
        }
    }
}

/// `2%` or `0.02`. A bare `2` is refused.
pub fn parse_rate(text: &str) -> Result<f64, String> {
    match Written::parse(text)? {
        bare if !bare.has_sign && bare.value >= SURE_FRACTION => Err(bare.ambiguous()),
        written => written.fraction(false),
    }
}

/// The days in the unit that a word names, such as `months` or `y`.
pub(crate) fn days_in(word: &str) -> Option<f64> {
    match word.strip_suffix('s').unwrap_or(word) {
        "y" | "yr" | "year" => Some(DAYS_IN_A_YEAR),
        "quarter" => Some(DAYS_IN_A_YEAR / 4.0),
        "mo" | "month" => Some(DAYS_IN_A_YEAR / 12.0),
        "w" | "wk" | "week" => Some(7.0),
        "d" | "day" => Some(1.0),
        "h" | "hr" | "hour" => Some(1.0 / 24.0),
        _ => None,
    }
}

/// In days. Takes `3`, `18 months`, `Year 2` and `5+`, and the start of a span such as `1-2` or `<1`.
pub(crate) fn parse_age(text: &str, column_unit_days: f64) -> Result<u64, String> {
    let (lower, unreadable) =
        (text.to_lowercase(), || format!("cannot read {text:?} as an age. Write it like 3 or 18 months"));
    let mut units =
        lower.split(|c: char| !c.is_alphabetic()).filter(|word| !["", "to", "old"].contains(word)).map(days_in);
    let unit_days = units.next().unwrap_or(Some(column_unit_days)).filter(|_| units.all(|unit| unit.is_some()));
    let rest = lower.trim_start_matches(|c: char| c.is_alphabetic() || c.is_whitespace() || "<≤>≥=".contains(c));
    let (first, after) =
        rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.' && c != ',').unwrap_or(rest.len()));
    // A spreadsheet turns "1-2" into a date, and "1,095" is a thousand in one country and one in another.
    let is_doubtful = after.contains(['/', '%', ':', ';'])
        || after.matches('-').count() > 1
        || first.split_once(',').is_some_and(|(whole, decimals)| whole != "0" && decimals.len() == 3);
    let (Some(count), Some(unit_days), false) = (number(first), unit_days, is_doubtful) else {
        return Err(unreadable());
    };
    match if lower.starts_with(['<', '≤']) { 0.0 } else { count * unit_days } {
        days if days <= MAX_AGE_YEARS * DAYS_IN_A_YEAR => Ok(days.round() as u64),
        _ => {
            Err(format!("the age {text:?} is over {MAX_AGE_YEARS} years. Name its unit in the heading, as in age_days"))
        }
    }
}
