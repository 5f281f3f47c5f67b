//! Shows what buckets hold, and sets their quotas.

use anyhow::{Result, bail};
use restripe_client::{ErrorKind, internal::Session};
use restripe_model::BucketSetting;
use restripe_proto::v1::{BucketUsage, Usage};
use serde::Serialize;
use serde_json::json;

use crate::{
    args::buckets::{Action, Quota},
    show::{self, Table},
    units::format::{bytes, bytes_or_dash},
};

const RECOUNTING: &str = "the buckets are being counted anew, and until that is done these figures may be wrong";

#[derive(Serialize)]
struct Row {
    name: String,
    objects: u64,
    size_bytes: u64,
    noncurrent_versions: u64,
    noncurrent_bytes: u64,
    uploads: u64,
    upload_bytes: u64,
    /// The three sizes together, which is what the quota caps.
    total_bytes: u64,
    stored_bytes: u64,
    quota_bytes: Option<u64>,
}

impl Row {
    fn of(BucketUsage { name, usage, quota_bytes, stored_bytes, .. }: BucketUsage) -> Self {
        let (usage, count): (Usage, _) = (usage.unwrap_or_default(), |own: i64| own.max(0) as u64);
        let [size_bytes, noncurrent_bytes, upload_bytes] =
            [usage.object_bytes, usage.noncurrent_bytes, usage.upload_bytes].map(count);
        let [objects, noncurrent_versions, uploads] =
            [usage.objects, usage.noncurrent_versions, usage.uploads].map(count);
        let total_bytes = size_bytes + noncurrent_bytes + upload_bytes;
        Self {
            name,
            objects,
            size_bytes,
            noncurrent_versions,
            noncurrent_bytes,
            uploads,
            upload_bytes,
            total_bytes,
            stored_bytes,
            quota_bytes,
        }
    }
}

pub async fn run(client: &Session, action: Option<Action>, as_json: bool) -> Result<()> {
    match action.unwrap_or(Action::Ls) {
        Action::Ls => {
            let buckets = client.bucket_usage().await?;
            let warnings = Vec::from_iter(buckets.iter().any(|own| own.is_provisional).then(|| RECOUNTING.to_owned()));
            let rows = Vec::from_iter(buckets.into_iter().map(Row::of));
            show::result(as_json, &json!({"buckets": rows, "warnings": warnings}), |_| {
                describe(&rows) + &show::safety::warnings(&warnings)
            })
        }
        Action::Quota { bucket, size: Quota(quota_bytes) } => {
            match client.configure_bucket(&bucket, BucketSetting::Quota(quota_bytes)).await {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    bail!("{error}. Make it through S3, or put an object in it")
                }
                outcome => outcome?,
            }
            let row = client.bucket_usage().await?.into_iter().find(|own| own.name == bucket).map(Row::of);
            let total_bytes = row.map_or(0, |own| own.total_bytes);
            let is_over = quota_bytes.is_some_and(|own| total_bytes > own);
            let warnings = Vec::from_iter(
                is_over.then(|| "it already holds more, so it takes nothing that adds to that".to_owned()),
            );
            let set =
                json!({"name": bucket, "quota_bytes": quota_bytes, "total_bytes": total_bytes, "warnings": warnings});
            show::result(as_json, &set, |_| {
                let quota = quota_bytes.map_or("no quota".to_owned(), |own| format!("a quota of {}", bytes(own)));
                format!("{bucket} has {quota}, and holds {}.{}", bytes(total_bytes), show::safety::warnings(&warnings))
            })
        }
    }
}

fn describe(rows: &[Row]) -> String {
    let mut table = Table::new(&["BUCKET", "OBJECTS", "SIZE", "OLD VERSIONS", "UPLOADS", "TOTAL", "QUOTA", "STORED"]);
    let both = |count: u64, size_bytes: u64| {
        if count + size_bytes == 0 { "-".to_owned() } else { format!("{count} ({})", bytes(size_bytes)) }
    };
    for row in rows {
        table.row([
            row.name.clone(),
            row.objects.to_string(),
            bytes(row.size_bytes),
            both(row.noncurrent_versions, row.noncurrent_bytes),
            both(row.uploads, row.upload_bytes),
            bytes(row.total_bytes),
            bytes_or_dash(row.quota_bytes.unwrap_or(0)),
            bytes(row.stored_bytes),
        ]);
    }
    if rows.is_empty() { "No buckets.".to_owned() } else { table.to_string() }
}
