//! Finds the column of ages and the column of failure rates, and their units.
//!
//! Every word and sign in those two headings has to be known. One that is not, as in "rate per 1000", may change what
//! the numbers mean.

use crate::advice::{
    DAYS_IN_A_YEAR,
    ages::{days_in, parse_age},
    rates::Written,
    rows::Row,
};

/// These say what is measured, and nothing of how.
const PLAIN_WORDS: &str = "a an as at by in of the drive drives disk disks hdd hdds ssd ssds device devices fleet";
const AGE_WORDS: &str = "age ages old from start since install installation service power powered on operating \
    bucket band bin group range";
const RATE_WORDS: &str = "afr rate rates failure failures fail annual annualized annualised yearly per p pa annum \
    percent percentage pct fraction probability observed measured estimated expected mean average avg hazard";
const PLAIN_SIGNS: &str = "_-–()[]/.,:*#%'’";

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Percent,
    Fraction,
}

pub struct Columns {
    pub age: usize,
    pub age_unit_days: f64,
    pub rate: usize,
    pub rate_unit: Option<Unit>,
    pub last: usize,
}

pub fn words(heading: &str) -> Vec<String> {
    // "AgeYears" is two words, and "AFR" one.
    let mut spaced = String::new();
    for (before, c) in " ".chars().chain(heading.chars()).zip(heading.chars()) {
        spaced.extend((before.is_lowercase() && c.is_uppercase()).then_some(' ').into_iter().chain(c.to_lowercase()));
    }
    spaced
        .replace('%', " percent ")
        .split(|c: char| !c.is_alphabetic())
        .filter(|word| !word.is_empty())
        .map(str::to_owned)
        .collect()
}

fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

struct Heading<'a> {
    column: usize,
    text: &'a str,
    words: Vec<String>,
}

impl Heading<'_> {
    fn has(&self, list: &str) -> bool {
        self.words.iter().any(|word| is_among(list, word))
    }

    fn units(&self) -> Vec<f64> {
        self.words.iter().filter_map(|word| days_in(word)).collect()
    }

    /// Of numbers, only the year that the figures are from is known, and only if `may_be_dated`.
    fn check_is_known(&self, own_words: &str, may_be_dated: bool) -> Result<(), String> {
        let is_known = |word: &str| is_among(own_words, word) || is_among(PLAIN_WORDS, word) || days_in(word).is_some();
        let is_date = |digits: &str| {
            may_be_dated && !self.has("per") && digits.parse().is_ok_and(|year: u16| (2001..2100).contains(&year))
        };
        let is_sign = |c: char| !c.is_alphanumeric() && !c.is_whitespace() && !PLAIN_SIGNS.contains(c);
        let word = self.words.iter().map(String::as_str).find(|word| !is_known(word));
        let number = self.text.split(|c: char| !c.is_numeric()).find(|digits| !digits.is_empty() && !is_date(digits));
        match word.or(number).or(self.text.matches(is_sign).next()) {
            Some(part) => Err(format!("cannot tell what {part:?} means in the heading {:?}. Leave it out", self.text)),
            None => Ok(()),
        }
    }

    fn age_unit_days(&self) -> Result<f64, String> {
        self.check_is_known(AGE_WORDS, false)?;
        match self.units()[..] {
            [] => Ok(DAYS_IN_A_YEAR),
            [days] => Ok(days),
            _ => Err(format!("the heading {:?} has several units. Keep one", self.text)),
        }
    }

    fn rate_unit(&self) -> Result<Option<Unit>, String> {
        if self.has("monthly quarterly weekly daily cumulative survival")
            || self.units().iter().any(|&days| days != DAYS_IN_A_YEAR)
        {
            return Err(format!("{:?} is not an annual failure rate", self.text));
        }
        self.check_is_known(RATE_WORDS, true)?;
        match (self.has("percent percentage pct"), self.has("fraction")) {
            (true, true) => Err(format!("the heading {:?} has several units. Keep one", self.text)),
            (true, false) => Ok(Some(Unit::Percent)),
            (false, _) => Ok(self.has("fraction probability").then_some(Unit::Fraction)),
        }
    }
}

/// The headings that pass `test`, if there are any.
fn matching<'a, 'b>(all: &[&'a Heading<'b>], test: impl Fn(&Heading) -> bool) -> Option<Vec<&'a Heading<'b>>> {
    Some(Vec::from_iter(all.iter().copied().filter(|own| test(own)))).filter(|found| !found.is_empty())
}

fn only<'a, 'b>(headings: &[&'a Heading<'b>]) -> Result<&'a Heading<'b>, String> {
    match headings {
        [one] => Ok(one),
        [first, second] => Err(format!("keep only one of the columns {:?} and {:?}", first.text, second.text)),
        _ => Err(format!("keep only one of the {} columns such as {:?}", headings.len(), headings[0].text)),
    }
}

impl Columns {
    /// None unless the row names an age and a rate.
    pub fn from_headings(row: &Row) -> Option<Result<Self, String>> {
        let heading = |&column: &usize| Heading { column, text: row.cell(column), words: words(row.cell(column)) };
        let headings = Vec::from_iter(row.filled.iter().map(heading));
        let all = Vec::from_iter(&headings);
        let rate_words = ["afr rate rates", "percent pct probability"]
            .into_iter()
            .find(|list| all.iter().any(|own| own.has(list)))?;
        let rates = matching(&all, |own| own.has(rate_words))?;
        let ages = matching(&all, |own| own.has("age") && !own.has(rate_words))
            .or_else(|| matching(&all, |own| own.words.len() == 1 && !own.units().is_empty()))?;
        let read = || {
            if let Some(unit) = all.iter().find(|own| own.has("unit units") && own.words.len() <= 2) {
                return Err(format!(
                    "the column {:?} may change what the numbers mean. Put units in headings",
                    unit.text
                ));
            }
            let (age, rate, last) = (only(&ages)?, only(&rates)?, all[all.len() - 1].column);
            let (age_unit_days, rate_unit) = (age.age_unit_days()?, rate.rate_unit()?);
            Ok(Self { age: age.column, age_unit_days, rate: rate.column, rate_unit, last })
        };
        Some(read().map_err(|problem: String| row.blame(problem)))
    }

    /// A table with no headings has an age in years, and a rate.
    pub fn from_data(row: &Row) -> Option<Self> {
        let [age, rate] = row.filled[..] else { return None };
        Written::parse(row.cell(rate)).ok()?;
        Some(Self { age, age_unit_days: DAYS_IN_A_YEAR, rate, rate_unit: None, last: rate })
    }

    pub fn age_days(&self, row: &Row) -> Result<u64, String> {
        parse_age(row.cell(self.age), self.age_unit_days).map_err(|problem| row.blame(problem))
    }

    pub fn rate(&self, row: &Row) -> Result<Written, String> {
        Written::parse(row.cell(self.rate)).map_err(|problem| row.blame(problem))
    }
}
