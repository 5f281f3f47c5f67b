//! The ages of disks, as people write them.

use crate::advice::{DAYS_IN_A_YEAR, rates::number};

const MAX_AGE_YEARS: f64 = 100.0;
const MAX_AGE_DAYS: f64 = MAX_AGE_YEARS * DAYS_IN_A_YEAR;

/// The days in the unit that a word names, such as `months` or `y`.
pub fn days_in(word: &str) -> Option<f64> {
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

/// What is left of a cell, in lower case. Each method takes one piece off its start, if that piece is there.
struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    fn mark(&mut self, marks: &[&str]) -> bool {
        let rest = marks.iter().find_map(|mark| self.0.trim_start().strip_prefix(mark));
        rest.map(|rest| self.0 = rest).is_some()
    }

    fn run<T>(&mut self, is_part: fn(char) -> bool, read: fn(&'a str) -> Option<T>) -> Option<T> {
        let text = self.0.trim_start();
        let (run, rest) = text.split_at(text.find(|c: char| !is_part(c)).unwrap_or(text.len()));
        read(run).inspect(|_| self.0 = rest)
    }

    fn unit(&mut self) -> Option<f64> {
        self.run(char::is_alphabetic, days_in)
    }

    fn digits(&mut self) -> Option<&'a str> {
        self.run(|c| c.is_ascii_digit() || c == '.' || c == ',', |digits| number(digits).map(|_| digits))
    }
}

/// The digits of an age or of the start of a span, and the days in their unit. None unless all of the cell is read.
fn split(lower: &str, column_unit_days: f64) -> Option<(&str, f64)> {
    let mut rest = Rest(lower);
    let is_under = rest.mark(&["<=", "<", "≤"]);
    let is_open = is_under || rest.mark(&[">=", ">", "≥"]);
    let (before, digits) = (rest.unit(), rest.digits()?);
    let is_open = rest.mark(&["+"]) || is_open;
    let mut unit_days = before.or_else(|| rest.unit());
    if !is_open && rest.mark(&["-", "–", "—", "‑", "to"]) {
        rest.mark(&["<"]);
        let (end, end_unit_days) = (number(rest.digits()?)?, rest.unit().or(unit_days).unwrap_or(column_unit_days));
        // A span that runs backwards is a date, such as 2026-01.
        if end * end_unit_days < number(digits)? * *unit_days.get_or_insert(end_unit_days) {
            return None;
        }
    }
    rest.mark(&["+", "old"]);
    rest.0.trim().is_empty().then_some((if is_under { "0" } else { digits }, unit_days.unwrap_or(column_unit_days)))
}

/// In days. Takes `3`, `18 months`, `Year 2` and `5+`, and the start of a span such as `1-2` or `<1`.
pub fn parse_age(text: &str, column_unit_days: f64) -> Result<u64, String> {
    let (lower, unreadable) =
        (text.to_lowercase(), || format!("cannot read {text:?} as an age. Write it like 3 or 18 months"));
    let (digits, unit_days) = split(&lower, column_unit_days).ok_or_else(unreadable)?;
    let count = number(digits).ok_or_else(unreadable)?;
    // The mark before three digits is for thousands in one country, and for decimals in another.
    if let Some((whole, decimals)) = digits.split_once(['.', ','])
        && (1.0..1000.0).contains(&count)
        && decimals.len() == 3
        && (digits.contains(',') || count * 1000.0 * unit_days <= MAX_AGE_DAYS)
    {
        return Err(format!(
            "cannot read {text:?} as an age: it could mean {whole}{decimals}, or about {count:.1}. Write it with no mark for thousands"
        ));
    }
    match count * unit_days {
        days if days <= MAX_AGE_DAYS => Ok(days.round() as u64),
        _ => {
            Err(format!("the age {text:?} is over {MAX_AGE_YEARS} years. Name its unit in the heading, as in age_days"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_read_whole_or_refused() {
        for (text, days) in [
            ("1095", 1095),
            ("0.500 years", 183),
            ("1.095 y", 400),
            ("Year 2", 730),
            ("2 years old", 730),
            ("5+ weeks", 35),
            ("5 weeks+", 35),
            (">= 7", 7),
            ("<1 year", 0),
            ("1 to <2 years", 365),
            ("6 months - 1 year", 183),
        ] {
            assert_eq!(parse_age(text, 1.0), Ok(days), "{text}");
        }
        let partly_read = [
            "1.095",
            "1,095",
            "1 095",
            "1'095",
            "1.095.000",
            "26.280 h",
            "1 year 6 months",
            "1y6mo",
            "1½",
            "2 (est.)",
            "3?",
            "1e3",
            "2026-01",
            "1-2-3",
            "1/2",
            "<1-2",
            "year 1 month",
            "1-",
            "2 3",
            "1_000",
        ];
        for text in partly_read {
            assert!(parse_age(text, 1.0).is_err_and(|error| error.contains(text)), "{text}");
        }
    }
}
