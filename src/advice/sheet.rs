//! A table of failure rates by age.

use crate::{
    advice::{
        columns::{Columns, Unit, words},
        rates::{MAX_AGES, Rate, SURE_FRACTION, Written},
        rows::{Row, Table, blame},
    },
    units::parse::decode_text,
};

pub const MAX_FILE_BYTES: u64 = 16 << 20;
const HEADINGS: &str = "age_years,annual_failure_rate";
/// Titles and notes above the table.
const MAX_ROWS_BEFORE_HEADINGS: usize = 1000;

struct Entry {
    line: u64,
    age_days: u64,
    rate: Written,
}

/// The line of the headings, or 0 if there are none, and what they say.
fn find_columns(table: &Table) -> Result<(u64, Columns), String> {
    let (mut in_comment, mut first) = (None, None);
    for row in table.rows().take(MAX_ROWS_BEFORE_HEADINGS + 1) {
        let row = row?;
        match (Columns::from_headings(&row), row.is_comment()) {
            (Some(columns), false) => return Ok((row.line, columns?)),
            (Some(columns), true) if first.is_none() => in_comment = Some(columns.map(|columns| (row.line, columns))),
            (None, false) if first.is_none() => first = Some(row),
            _ => {}
        }
    }
    in_comment.or_else(|| Some(Ok((0, Columns::from_data(&first?)?)))).ok_or_else(|| {
        format!("it needs a column of ages and one of failure rates, under headings such as {HEADINGS}")
    })?
}

/// `All older than 5` is an age, and no total.
fn is_total(row: &Row, columns: &Columns) -> bool {
    let (cell, age) = (row.cell(columns.age), words(row.cell(columns.age)));
    let is_one_of = |list: &[&str]| age.first().is_some_and(|word| list.contains(&word.as_str()));
    is_one_of(&["source"]) || (is_one_of(&["total", "all", "average", "overall"]) && !cell.contains(char::is_numeric))
}

fn read_entries(table: &Table, headings_line: u64, columns: &Columns) -> Result<Vec<Entry>, String> {
    let (mut entries, mut first_note) = (Vec::new(), None);
    for row in table.rows() {
        let row = row?;
        if row.line < headings_line && columns.age_days(&row).is_ok() && columns.rate(&row).is_ok() {
            return Err(row.blame("it has a rate, and comes before the headings"));
        } else if row.line <= headings_line || row.is_comment() || is_total(&row, columns) {
            continue;
        } else if row.cell(columns.rate).is_empty() && columns.age_days(&row).is_err() {
            if row.may_hold_figures() {
                return Err(row.blame("it has figures, and is not an age with a rate. Start a note with #"));
            }
            first_note.get_or_insert(row.line);
            continue;
        }
        // Under the table a note is harmless. Inside, it may name a unit or another kind of disk.
        if let Some(line) = first_note {
            return Err(blame(line, "it is neither an age with a rate, nor a note under the table. Start it with #"));
        } else if row.filled.last() > Some(&columns.last) {
            return Err(row.blame("it has more cells than the first row. Is a comma used for decimals?"));
        } else if entries.len() == MAX_AGES {
            return Err(format!("it has more than {MAX_AGES} rows of rates, which is the limit"));
        }
        entries.push(Entry { line: row.line, age_days: columns.age_days(&row)?, rate: columns.rate(&row)? });
    }
    Ok(entries)
}

/// The rates in order of age. The youngest counts from age 0.
pub fn parse_csv(bytes: &[u8]) -> Result<Vec<Rate>, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("it is a workbook. Save its sheet as CSV".to_owned());
    }
    // What is not Unicode is in a Windows code page. Its digits and signs are the same, and 0x96 is its dash.
    let from_code_page = || bytes.iter().map(|&byte| if byte == 0x96 { '-' } else { char::from(byte) }).collect();
    let table = Table::new(&decode_text(bytes).unwrap_or_else(from_code_page))?;
    let (headings_line, columns) = find_columns(&table)?;
    let mut entries = read_entries(&table, headings_line, &columns)?;
    check_units(&entries, columns.rate_unit)?;
    entries.sort_by_key(|entry| entry.age_days);
    if let Some([first, second]) = entries.windows(2).find(|pair| pair[0].age_days == pair[1].age_days) {
        return Err(blame(second.line, format!("its age is that of line {}. Give one rate for each age", first.line)));
    }
    entries.first_mut().ok_or("it has headings, and no rates")?.age_days = 0;
    let rate = |&Entry { line, age_days, rate }: &Entry| {
        let per_year = rate.fraction(columns.rate_unit == Some(Unit::Percent));
        Ok(Rate { age_days, per_year: per_year.map_err(|problem| blame(line, problem))? })
    };
    entries.iter().map(rate).collect()
}

/// Refuses rates with no sign, unless the heading and their size leave only one reading.
fn check_units(read: &[Entry], heading: Option<Unit>) -> Result<(), String> {
    let bare = || read.iter().filter(|entry| !entry.rate.has_sign);
    let large = bare().find(|entry| entry.rate.value >= SURE_FRACTION);
    let doubtful = match heading {
        Some(Unit::Fraction) => None,
        // A cell that shows 2% may have been saved as 0.02.
        Some(Unit::Percent) => bare().next().filter(|_| large.is_none()),
        None => large.or(bare().next().filter(|_| bare().count() < read.len())),
    };
    let or_heading = if heading.is_none() { ", or put % in the heading" } else { "" };
    doubtful.map_or(Ok(()), |entry| Err(blame(entry.line, entry.rate.ambiguous() + or_heading)))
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
            "# age_months,rate\n0,1.5%\n12,2%\n",
            "Year,Annualized Failure Rate\nYear 0,1.5%\n1+,2%\n",
        ];
        for bytes in forms.map(str::as_bytes).into_iter().chain([&utf16[..], b"age,AFR,\xb5\n0\x961,1.5%\n1\x962,2%"]) {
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
            ("age_days;rate\n1.095;1%\n", "line 2: cannot read \"1.095\" as an age: it could mean 1095"),
            ("age (decades),rate\n0,1%\n", "line 1: cannot tell what \"decades\" means"),
            ("age (100 days),rate\n0,1%\n", "what \"100\" means"),
            ("age_years_months,rate\n0,1%\n", "several units"),
            ("age,rate per 1000\n0,0.05\n", "what \"1000\" means"),
            ("age,rate (‰)\n0,0.05\n", "what \"‰\" means"),
            ("age,repair rate\n0,1%\n", "what \"repair\" means"),
            ("age,rate\nmonths,\n0,1%\n", "line 2: it is neither"),
            ("age,rate\n0,1%\nAll older than 5,9%\n", "line 3: cannot read"),
            ("age,rate\n0,1%\n2,2%\n5;9%\n", "line 4: it has figures"),
            ("age,rate\n0,1%\n\"5,9%\n6,12%\n", "line 3: it has figures"),
            ("age,unit,rate\n6,months,2%\n", "the column \"unit\""),
            ("age,rate\n0,1%\n#REF!,2%\n", "line 3: cannot read \"#REF!\""),
            ("0,1%\nage,rate\n1,2%\n", "line 1: it has a rate, and comes before"),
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

    #[test]
    fn a_table_is_taken_up_to_its_limits_and_refused_briefly_beyond_them() {
        let rows = |count: usize| String::from_iter((0..count).map(|day| format!("{day},1%\n")));
        let table = |count: usize| format!("Our disks\nage_days,rate\n{}Total,1%\n", rows(count));
        assert_eq!(parse_csv(table(MAX_AGES).as_bytes()).map(|rates| rates.len()), Ok(MAX_AGES));
        for (text, problem) in [
            (table(MAX_AGES + 1), "more than 10000"),
            ("a,".repeat(1 << 20), "line 1: it is longer than 1 MiB"),
            ("\"\n\",".repeat(20_000), "more than 16384 cells"),
            ("age,rate,".repeat(8000), "one of the 8000 columns"),
            (format!("age,rate\n{},1%", "9".repeat(9000)), "as an age"),
        ] {
            let error = parse_csv(text.as_bytes()).unwrap_err();
            assert!(error.contains(problem) && error.len() < 200, "{error}");
        }
    }
}
