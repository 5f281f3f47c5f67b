//! The rows of a table, as a spreadsheet saves it.

use std::fmt::Display;

/// As many as a spreadsheet has.
const MAX_COLUMNS: usize = 16_384;
const MAX_LINE_BYTES: usize = 1 << 20;
const MAX_CELL_BYTES: usize = 80;
/// What a spreadsheet puts in a cell that it cannot work out or has no room to show.
const CELL_ERRORS: [&str; 8] = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "###"];

pub fn blame(line: u64, problem: impl Display) -> String {
    format!("line {line}: {problem}")
}

pub struct Row {
    pub line: u64,
    cells: csv::StringRecord,
    /// The columns that are not empty.
    pub filled: Vec<usize>,
}

impl Row {
    /// Is short enough to be quoted in an error.
    pub fn cell(&self, column: usize) -> &str {
        let cell = self.cells.get(column).unwrap_or_default().trim().trim_matches('"');
        if cell.len() > MAX_CELL_BYTES { "(a very long cell)" } else { cell }
    }

    pub fn blame(&self, problem: impl Display) -> String {
        blame(self.line, problem)
    }

    /// Whether it starts with a number or has a percentage, as a row of the table does that is wrongly separated.
    pub fn may_hold_figures(&self) -> bool {
        self.cells.iter().any(|cell| cell.trim_start().starts_with(char::is_numeric) || cell.contains('%'))
    }

    pub fn is_comment(&self) -> bool {
        let first = self.cells[0].trim().trim_matches('"');
        let is_error = self.filled.len() > 1 && CELL_ERRORS.iter().any(|error| first.starts_with(error));
        first.starts_with("sep=") || (first.starts_with('#') && !is_error)
    }
}

pub struct Table {
    text: String,
    delimiter: u8,
}

impl Table {
    pub fn new(text: &str) -> Result<Self, String> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        if let Some((line, _)) = (1..).zip(text.lines()).find(|(_, line)| line.len() > MAX_LINE_BYTES) {
            return Err(blame(line, "it is longer than 1 MiB, which is the limit"));
        }
        let lines = || text.lines().filter(|line| line.contains(|c: char| c.is_ascii_digit()));
        // Where a comma marks decimals, it is in every line too. So it comes last.
        let is_usual =
            |&mark: &u8| 2 * lines().filter(|line| line.as_bytes().contains(&mark)).count() >= lines().count().max(1);
        Ok(Self { delimiter: [b'\t', b';', b'|'].into_iter().find(is_usual).unwrap_or(b','), text })
    }

    /// Those that are not empty, one at a time, since all their cells would take many times the file's size.
    pub fn rows(&self) -> impl Iterator<Item = Result<Row, String>> {
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(self.delimiter).has_headers(false).flexible(true);
        let records = reader.from_reader(self.text.as_bytes()).into_records();
        let rows = records.map(|record| self.row(record.map_err(|error| error.to_string())?));
        rows.filter(|row| !row.as_ref().is_ok_and(|row| row.filled.is_empty()))
    }

    fn row(&self, cells: csv::StringRecord) -> Result<Row, String> {
        // A position is that of the blank lines before its record.
        let (line, byte) = cells.position().map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let line = line + self.text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count() as u64;
        if cells.len() > MAX_COLUMNS {
            return Err(blame(line, format!("it has more than {MAX_COLUMNS} cells, which is the limit")));
        }
        let row = Row { line, cells, filled: Vec::new() };
        Ok(Row { filled: (0..row.cells.len()).filter(|&column| !row.cell(column).is_empty()).collect(), ..row })
    }
}
