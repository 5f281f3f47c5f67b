//! Failure rates, as people write them.

pub use crate::advice::sheet::{MAX_FILE_BYTES, parse_csv};
use crate::units::format;

/// A row for every day of 27 years.
pub const MAX_AGES: usize = 10_000;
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
pub(crate) fn number(text: &str) -> Option<f64> {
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
