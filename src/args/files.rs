//! Reads the small files that flags and variables name.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result};
use restripe_common::Error;

use crate::units::parse::decode_text;

const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn read_text(path: &Path, what: &str) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {what} {}", path.display()))?;
    Ok(decode_text(&bytes).ok_or_else(|| Error::invalid(format!("{what} {} is not text", path.display())))?)
}
