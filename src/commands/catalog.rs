use std::{io, path::Path};

use anyhow::{Result, bail};
use restripe_client::{
    RecoverOptions, Recovered,
    internal::{Session, backup_chunks},
};
use restripe_coordinator::{Verified, verify_backup};
use serde_json::json;

use super::input::{is_dash, spool};
use crate::{args::CatalogAction, show};

const CATCH_UP: &str = " Run `restripe repair` to catch up with the shards that have moved or changed since.";

/// A backup passes through a file even on its way to or from a pipe, so that it is checked whole first.
pub async fn run(client: &Session, action: CatalogAction, as_json: bool) -> Result<()> {
    match action {
        CatalogAction::Backup { file, .. } if is_dash(&file) => {
            let spool = tempfile::NamedTempFile::new()?.into_temp_path();
            client.backup_catalog(&spool).await?;
            Ok(io::copy(&mut std::fs::File::open(&spool)?, &mut io::stdout().lock()).map(drop)?)
        }
        CatalogAction::Backup { file, force } => {
            let (size_bytes, saved) = client.back_up(&file, force).await?;
            let saved = saved.map(|saved| saved.to_string_lossy().into_owned());
            show::result(as_json, &json!({"size_bytes": size_bytes, "replaced": saved}), |_| {
                let kept =
                    saved.iter().map(|saved| format!(" The backup that was there is now {}.", show::text(saved)));
                format!("Backed up the catalog ({}).{}", show::bytes(size_bytes), String::from_iter(kept))
            })
        }
        CatalogAction::Verify { file } => {
            let spool = if is_dash(&file) { Some(spool(tokio::io::stdin()).await?) } else { None };
            verify(spool.as_deref().unwrap_or(&file), &file, as_json)
        }
        CatalogAction::Restore { file, force } => {
            let spool = if is_dash(&file) { Some(spool(tokio::io::stdin()).await?) } else { None };
            let restored = client.restore(spool.as_deref().unwrap_or(&file), force).await?;
            let (objects, lacking) = (restored.objects, restored.lacking_epochs);
            show::result(as_json, &json!({"objects": objects, "lacking_epochs": lacking}), |_| {
                format!("Restored {}.{CATCH_UP}{}", show::count(objects, "object"), describe_lacking(&lacking))
            })
        }
        CatalogAction::Recover { force, epoch } => {
            let mut options = RecoverOptions::default();
            (options.force, options.epoch) = (force, epoch);
            show::result(as_json, &client.recover_catalog(options).await?, describe_recovery)
        }
        CatalogAction::GiveUp { epochs } => {
            client.give_up_epochs(&epochs).await?;
            show::result(as_json, &json!({"epochs": epochs}), |_| {
                format!("Gave up {}. `restripe gc --unknown` deletes the shards that only it knew.", spelled(&epochs))
            })
        }
        CatalogAction::Discard { record } => {
            client.discard_record(&record).await?;
            show::result(as_json, &json!({"record": record}), |_| format!("Removed {}.", show::text(&record)))
        }
    }
}

/// `name` is what the user calls the file at `path`.
fn verify(path: &Path, name: &Path, as_json: bool) -> Result<()> {
    let verified = backup_chunks(path).and_then(verify_backup);
    let Verified {
        cluster,
        epoch,
        taken_ms,
        objects,
        size_bytes,
        nodes,
        buckets,
        damaged_records,
        damaged_record_names,
    } = verified.map_err(|error| error.within(format!("cannot use {}", name.display())))?;
    if damaged_records > 0 {
        bail!(
            "{} can be restored, but {} had been damaged when it was taken: {}",
            name.display(),
            show::count(damaged_records, "record"),
            damaged_record_names.join(", ")
        );
    }
    let fields = json!({
        "cluster": cluster, "epoch": epoch, "taken_ms": taken_ms,
        "objects": objects, "size_bytes": size_bytes, "nodes": nodes, "buckets": buckets,
    });
    show::result(as_json, &fields, |_| {
        format!(
            "The backup is sound: {} ({}) and {} on {}, of cluster {cluster}{}.\nNothing was changed, and no shard was read.",
            show::count(objects, "object"),
            show::bytes(size_bytes),
            show::count(buckets, "bucket"),
            show::count(nodes, "node"),
            taken_ms.map_or(String::new(), |taken_ms| format!(" at {}", show::time(taken_ms))),
        )
    })
}

fn spelled(epochs: &[u64]) -> String {
    format!("epoch {}", Vec::from_iter(epochs.iter().map(u64::to_string)).join(" and "))
}

fn describe_lacking(epochs: &[u64]) -> String {
    match epochs {
        [] => String::new(),
        _ => format!(
            "\nThe nodes keep the changes that this catalog lacks, of {}. See `restripe status`.",
            spelled(epochs)
        ),
    }
}

fn describe_recovery(recovered: &Recovered) -> String {
    let objects = show::count(recovered.objects, "object");
    let mut text = match (recovered.mended_records, recovered.complete, recovered.taken_ms) {
        (mended @ 1.., ..) => {
            format!("Mended {}, and left the rest of the catalog as it was.", show::count(mended, "record"))
        }
        (_, true, _) => format!("Recovered {objects}, with every change that was acknowledged."),
        (_, false, Some(taken_ms)) => {
            format!("Recovered {objects}, as they were at {}.{CATCH_UP}", show::time(taken_ms))
        }
        (_, false, None) => format!("Recovered {objects}. Some changes may be missing.{CATCH_UP}"),
    };
    let remarks = [
        (&recovered.silent_nodes, "These nodes did not answer"),
        (&recovered.damaged_nodes, "These nodes have a damaged copy, which was passed over"),
    ];
    for (nodes, remark) in remarks.iter().filter(|(nodes, _)| !nodes.is_empty()) {
        text += &format!("\n{remark}: {}.", show::text(&nodes.join(", ")));
    }
    text + &describe_lacking(&recovered.lacking_epochs)
}
