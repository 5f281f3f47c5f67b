use std::io;

use anyhow::Result;
use restripe_client::{Client, RecoverOptions, Recovered};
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
        CatalogAction::Recover { force, epoch } => {
            let mut options = RecoverOptions::default();
            (options.force, options.epoch) = (force, epoch);
            show::result(as_json, &client.recover_catalog(options).await?, describe_recovery)
        }
        CatalogAction::Discard { record } => {
            client.discard_record(&record).await?;
            show::result(as_json, &json!({"record": record}), |_| format!("Removed {}.", show::text(&record)))
        }
    }
}

fn describe_recovery(recovered: &Recovered) -> String {
    let mut text = format!("Recovered {}", show::count(recovered.objects, "object"));
    text += &match (recovered.complete, recovered.taken_ms) {
        (true, _) => ", with every change that was acknowledged.".to_owned(),
        (false, Some(taken_ms)) => format!(", as they were at {}.", show::time(taken_ms)),
        (false, None) => ". The latest changes may be missing.".to_owned(),
    };
    if !recovered.complete {
        text += " Run `restripe repair` to catch up with the shards that have moved or changed since.";
    }
    if !recovered.silent_nodes.is_empty() {
        text += &format!("\nThese nodes did not answer: {}.", show::text(&recovered.silent_nodes.join(", ")));
    }
    text
}
