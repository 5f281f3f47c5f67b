//! `ls`, of objects and of versions.

use std::io::Write;

use anyhow::Result;
use futures::{Stream, TryStreamExt};
use restripe_client::{Error, Object, ObjectVersion, internal::Session};
use serde::Serialize;

use super::objects::code;
use crate::show::{self, Table, bytes, text};

/// A listing is printed this many rows at a time, so that it starts at once and takes little memory.
const ROWS_PER_TABLE: usize = 10_000;

pub async fn objects(client: &Session, prefix: &str, as_json: bool) -> Result<()> {
    let row = |own: &Object| [bytes(own.size_bytes), code(own), show::time(own.modified_ms), text(&own.key)];
    print("objects", client.list(prefix), [">SIZE", "CODE", "MODIFIED", "KEY"], row, as_json).await
}

pub async fn versions(client: &Session, prefix: &str, as_json: bool) -> Result<()> {
    let row = |ObjectVersion { object, latest, delete_marker, .. }: &ObjectVersion| {
        [
            if *delete_marker { "deleted".to_owned() } else { bytes(object.size_bytes) },
            code(object),
            show::exact_time(object.modified_ms),
            object.version_id.clone().unwrap_or_default(),
            if *latest { "latest" } else { "" }.to_owned(),
            text(&object.key),
        ]
    };
    let headings = [">SIZE", "CODE", "MODIFIED", "VERSION", "", "KEY"];
    print("versions", client.list_versions(prefix), headings, row, as_json).await
}

async fn print<T: Serialize, const COLUMNS: usize>(
    noun: &str,
    entries: impl Stream<Item = Result<T, Error>> + Unpin,
    headings: [&str; COLUMNS],
    row: impl Fn(&T) -> [String; COLUMNS],
    as_json: bool,
) -> Result<()> {
    let mut pages = entries.try_chunks(ROWS_PER_TABLE).map_err(|failure| failure.1);
    let (opening, mut is_first) = (format!("{{\"{noun}\":["), true);
    while let Some(page) = pages.try_next().await? {
        if as_json {
            let array = serde_json::to_string(&page)?;
            write!(std::io::stdout(), "{}{}", if is_first { &opening } else { "," }, &array[1..array.len() - 1])?;
        } else {
            let mut table = Table::new(&headings);
            page.iter().for_each(|entry| table.row(row(entry)));
            show::print(&table.to_string())?;
        }
        is_first = false;
    }
    match (as_json, is_first) {
        (true, true) => show::print(&format!("{opening}]}}"))?,
        (true, false) => show::print("]}")?,
        (false, true) => show::note(&format!("No {noun}.")),
        (false, false) => {}
    }
    Ok(())
}
