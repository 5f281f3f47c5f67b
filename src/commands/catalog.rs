use std::io;

use anyhow::Result;
use restripe_client::Client;
use serde_json::json;

use super::input::{is_dash, spool};
use crate::{args::CatalogAction, show};

/// A backup passes through a file even on its way to or from a pipe, so that it is checked whole first.
pub async fn run(client: &Client, action: CatalogAction, as_json: bool) -> Result<()> {
    match action {
        CatalogAction::Backup { file } if is_dash(&file) => {
            let spool = tempfile::NamedTempFile::new()?.into_temp_path();
            client.backup_catalog(&spool).await?;
            Ok(io::copy(&mut std::fs::File::open(&spool)?, &mut io::stdout().lock()).map(drop)?)
        }
        CatalogAction::Backup { file } => {
            let size_bytes = client.backup_catalog(&file).await?;
            show::result(as_json, &json!({"size_bytes": size_bytes}), |_| {
                format!("Backed up the catalog ({}).", show::bytes(size_bytes))
            })
        }
        CatalogAction::Restore { file } => {
            let spool = if is_dash(&file) { Some(spool(tokio::io::stdin()).await?) } else { None };
            let objects = client.restore_catalog(spool.as_deref().unwrap_or(&file)).await?;
            let describe = |_: &_| {
                format!(
                    "Restored {}. Run `restripe repair` to catch up with the shards that have moved or changed since.",
                    show::count(objects, "object")
                )
            };
            show::result(as_json, &json!({"objects": objects}), describe)
        }
        CatalogAction::Discard { record } => {
            client.discard_record(&record).await?;
            show::result(as_json, &json!({"record": record}), |_| format!("Removed {}.", show::text(&record)))
        }
    }
}
