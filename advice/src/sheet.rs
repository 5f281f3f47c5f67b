//! A table of failure rates by age, as a spreadsheet saves it.

use restripe_units::parse::decode_text;

use crate::{
    DAYS_IN_A_YEAR,
    rates::{MAX_AGES, Rate, SURE_FRACTION, Written, days_in, parse_age},
};

pub const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_CELL_BYTES: usize = 80;
const HEADINGS: &str = "age_years,annual_failure_rate";

struct Row {
    line: u64,
    cells: Vec<String>,
}

impl Row {
    fn cell(&self, column: usize) -> &str {
        let cell = self.cells.get(column).map_or("", String::as_str);
        if cell.len() > MAX_CELL_BYTES { "(a very long cell)" } else { cell }
    }

    fn filled(&self) -> Vec<usize> {
        (0..self.cells.len()).filter(|&column| !self.cells[column].is_empty()).collect()
    }

    fn blame(&self, problem: String) -> String {
        format!("line {}: {problem}", self.line)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Percent,
    Fraction,
}

/// What the headings say.
struct Columns {
    age: usize,
    age_unit_days: f64,
    rate: usize,
    rate_unit: Option<Unit>,
    last: usize,
}

fn words(heading: &str) -> Vec<String> {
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

impl Columns {
    /// None unless the row names an age and a rate.
    fn from_headings(row: &Row) -> Option<Result<Self, String>> {
        let headings = Vec::from_iter(row.cells.iter().map(|cell| words(cell)));
        let has = |column: usize, wanted: &[&str]| headings[column].iter().any(|word| wanted.contains(&word.as_str()));
        let unit_of = |column: usize| headings[column].iter().find_map(|word| days_in(word));
        let matching = |test: &dyn Fn(usize) -> bool| {
            Some(Vec::from_iter((0..headings.len()).filter(|&column| test(column)))).filter(|found| !found.is_empty())
        };
        let rates = matching(&|column| has(column, &["afr", "rate", "rates"]))
            .or_else(|| matching(&|column| has(column, &["percent", "pct", "probability"])))?;
        let ages = matching(&|column| has(column, &["age"]) && !rates.contains(&column))
            .or_else(|| matching(&|column| headings[column].len() == 1 && unit_of(column).is_some()))?;
        let (&[age], &[rate]) = (&ages[..], &rates[..]) else {
            let several = if ages.len() > 1 { ages } else { rates };
            let names = Vec::from_iter(several.iter().map(|&column| row.cell(column)));
            return Some(Err(row.blame(format!("keep only one of the columns {names:?}"))));
        };
        if has(rate, &["monthly", "quarterly", "weekly", "daily", "cumulative", "survival"])
            || unit_of(rate).is_some_and(|days| days != DAYS_IN_A_YEAR)
        {
            return Some(Err(row.blame(format!("{:?} is not an annual failure rate", row.cell(rate)))));
        }
        let rate_unit = match () {
            () if has(rate, &["percent", "percentage", "pct"]) => Some(Unit::Percent),
            () => has(rate, &["fraction", "probability"]).then_some(Unit::Fraction),
        };
        let (age_unit_days, last) = (unit_of(age).unwrap_or(DAYS_IN_A_YEAR), *row.filled().last()?);
        Some(Ok(Self { age, age_unit_days, rate, rate_unit, last }))
    }

    /// A table with no headings has an age in years, and a rate.
    fn from_data(row: &Row) -> Option<Self> {
        let [age, rate] = row.filled()[..] else { return None };
        Written::parse(row.cell(rate)).ok()?;
        Some(Self { age, age_unit_days: DAYS_IN_A_YEAR, rate, rate_unit: None, last: rate })
    }

    /// A total, a note or a credit under the table.
    fn is_footer(&self, row: &Row) -> bool {
        let age = words(row.cell(self.age));
        age.first().is_some_and(|word| ["total", "all", "average", "overall", "source"].contains(&word.as_str()))
            || (row.cell(self.rate).is_empty() && parse_age(row.cell(self.age), 1.0).is_err())
    }
}

fn split(text: &str) -> Result<Vec<Row>, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let lines = || text.lines().filter(|line| line.contains(|c: char| c.is_ascii_digit()));
    // Where a comma marks decimals, it is in every line too. So it comes last.
    let is_usual =
        |&mark: &u8| 2 * lines().filter(|line| line.as_bytes().contains(&mark)).count() >= lines().count().max(1);
    let delimiter = [b'\t', b';', b'|'].into_iter().find(is_usual).unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter).has_headers(false).flexible(true).trim(csv::Trim::All);
    let mut rows = Vec::new();
    for record in reader.from_reader(text.as_bytes()).records() {
        let record = record.map_err(|error| error.to_string())?;
        // A position is that of the blank lines before its record.
        let (line, byte) = record.position().map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let line = line + text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count() as u64;
        let row = Row { line, cells: record.iter().map(|cell| cell.trim_matches('"').to_owned()).collect() };
        if !row.filled().is_empty() && !row.cells[0].starts_with('#') && !row.cells[0].starts_with("sep=") {
            rows.push(row);
        }
        if rows.len() > MAX_AGES {
            return Err(format!("it has more than {MAX_AGES} rows, which is the limit"));
        }
    }
    Ok(rows)
}

/// The rates in order of age. The youngest counts from age 0.
pub fn parse_csv(bytes: &[u8]) -> Result<Vec<Rate>, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("it is a workbook. Save its sheet as CSV".to_owned());
    }
    // What is not Unicode is in a Windows code page. Its digits and signs are the same, and 0x96 is its dash.
    let from_code_page = || bytes.iter().map(|&byte| if byte == 0x96 { '-' } else { char::from(byte) }).collect();
    let rows = split(&decode_text(bytes).unwrap_or_else(from_code_page))?;
    let headed = rows.iter().enumerate().find_map(|(index, row)| Some((index + 1, Columns::from_headings(row)?)));
    let (first, columns) = headed.or_else(|| Some((0, Ok(Columns::from_data(rows.first()?)?)))).ok_or_else(|| {
        format!("it needs a column of ages and one of failure rates, under headings such as {HEADINGS}")
    })?;
    let columns = columns?;

    let mut read = Vec::new();
    for row in rows[first..].iter().filter(|row| !columns.is_footer(row)) {
        if row.filled().last() > Some(&columns.last) {
            return Err(row.blame("it has more cells than the first row. Is a comma used for decimals?".to_owned()));
        }
        let age_days = parse_age(row.cell(columns.age), columns.age_unit_days).map_err(|problem| row.blame(problem))?;
        read.push((age_days, Written::parse(row.cell(columns.rate)).map_err(|problem| row.blame(problem))?, row));
    }
    check_units(&read, columns.rate_unit)?;
    read.sort_by_key(|&(age_days, ..)| age_days);
    if let Some([(_, _, first), (_, _, second)]) = read.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(second.blame(format!("its age is that of line {}. Give one rate for each age", first.line)));
    }
    read.first_mut().ok_or("it has headings, and no rates")?.0 = 0;
    let rate = |&(age_days, written, row): &(u64, Written, &Row)| {
        let per_year = written.fraction(columns.rate_unit == Some(Unit::Percent));
        Ok(Rate { age_days, per_year: per_year.map_err(|problem| row.blame(problem))? })
    };
    read.iter().map(rate).collect()
}

/// Refuses rates with no sign, unless the heading and their size leave only one reading.
fn check_units(read: &[(u64, Written, &Row)], heading: Option<Unit>) -> Result<(), String> {
    let bare = || read.iter().filter(|(_, written, _)| !written.has_sign);
    let large = bare().find(|(_, written, _)| written.value >= SURE_FRACTION);
    let doubtful = match heading {
        Some(Unit::Fraction) => None,
        // A cell that shows 2% may have been saved as 0.02.
        Some(Unit::Percent) => bare().next().filter(|_| large.is_none()),
        None => large.or(bare().next().filter(|_| bare().count() < read.len())),
    };
    let or_heading = if heading.is_none() { ", or put % in the heading" } else { "" };
    doubtful.map_or(Ok(()), |(_, written, row)| Err(row.blame(written.ambiguous() + or_heading)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ordinary_form_gives_the_same_rates() {
        let plain = "age_years,annual_failure_rate\n0,1.5%\n1,2%\n";
        let utf16 = Vec::from_iter("\u{feff}Age\tAFR\r\n0\t1.5%\r\n1\t2%".encode_utf16().flat_map(u16::to_le_bytes));
        let forms = [
            plain,
            "\u{feff}\"Age (years)\",\"Failure rate\"\r\n\"0\",\"1,5 %\"\r\n\"1\",\"2,0\u{a0}%\"\r\n,\r\n",
            "sep=;\nage;AFR (%)\n0;1,5\n1;2\n",
            "Our disks, 2026,,\n,,\n,AgeMonths,rate,drive_days\n,12,0.02,5\n,0,1.5E-02,7\n,Total,0.017,12\n",
            "0,1.5%\r1,2%\r",
            "# by age\nfailures,AFR,drive age\n3, 1.5% ,<1 year\n4,2%,1–2 years\nSource: our own logs\n",
            "days|failure_rate_percent\n0|1.5\n365|2\n",
            "Year,Annualized Failure Rate\nYear 0,1.5%\n1+,2%\n",
        ];
        for bytes in forms.map(str::as_bytes).into_iter().chain([&utf16[..], b"age,AFR \xb5\n0\x961,1.5%\n1\x962,2%"]) {
            let expected = [Rate { age_days: 0, per_year: 0.015 }, Rate { age_days: 365, per_year: 0.02 }];
            assert_eq!(parse_csv(bytes), Ok(expected.into()), "{}", String::from_utf8_lossy(bytes));
        }
    }

    #[test]
    fn whatever_could_be_read_two_ways_is_refused_by_its_line() {
        for (text, problem) in [
            ("age,rate\n0,2\n", "line 2: 2 could mean 2% or 200%"),
            ("age,rate\n0,0.05\n\n1,0.87\n", "line 4: 0.87 could mean 0.87% or 87%"),
            ("age,rate\n0,2%\n1,0.02\n", "line 3: 0.02 could mean"),
            ("age,rate (%)\n0,0.02\n", "0.02 could mean 0.02% or 2%"),
            ("age,rate\n0,1,5%\n", "more cells"),
            ("age,rate\n0,1%\n0,2%\n", "line 3: its age is that of line 2"),
            ("age,rate\n0,1%\n1,\n", "line 3: cannot read \"\" as a failure rate"),
            ("age,rate\n0,NaN%\n", "cannot read"),
            ("age,rate\n0,0%\n", "above 0%"),
            ("age,rate\n0,101%\n", "at most 100%"),
            ("age,rate\n-1,1%\n", "as an age"),
            ("age,rate\n2-Jan,1%\n", "as an age"),
            ("age_days;rate\n1,095;1%\n", "as an age"),
            ("age,rate\n365,1%\n", "Name its unit"),
            ("age,monthly rate\n0,1%\n", "not an annual"),
            ("age,rate 2024,rate 2025\n0,1%,2%\n", "keep only one"),
            ("Alter;Ausfälle\n0;1%\n", "under headings such as"),
            ("age,rate\n", "no rates"),
            ("", "under headings such as"),
            ("PK\x03\x04", "workbook"),
        ] {
            let error = parse_csv(text.as_bytes()).unwrap_err();
            assert!(error.contains(problem), "{text:?}: {error}");
        }
    }
}
