//! Files that users name, where `-` is standard input.

use std::path::Path;

use anyhow::Result;

pub fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

/// Copies a stream to a temporary file, for commands that read it more than once.
pub async fn spool(mut reader: impl tokio::io::AsyncRead + Unpin) -> Result<tempfile::TempPath> {
    let (file, path) = tempfile::NamedTempFile::new()?.into_parts();
    tokio::io::copy(&mut reader, &mut tokio::fs::File::from_std(file)).await?;
    Ok(path)
}
