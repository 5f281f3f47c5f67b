//! Starts a rewind, and says beforehand if rules may have removed what it would need.

use anyhow::Result;
use restripe_client::internal::Session;
use restripe_common::{Platform, SystemPlatform};

use super::{jobs, lifecycle::expiries_of_old_versions};
use crate::{args::objects::Rewind, show::text, units::format::age};

pub async fn run(client: &Session, Rewind { prefix, to, dry_run, detach }: Rewind, as_json: bool) -> Result<()> {
    let (bucket, age_seconds) =
        (prefix.split('/').next().unwrap_or_default(), SystemPlatform.now_ms().saturating_sub(to) / 1000);
    // A wrong prefix is left for the job to refuse.
    for (rule, after_seconds) in expiries_of_old_versions(client, bucket).await.unwrap_or_default() {
        if after_seconds < age_seconds {
            eprintln!(
                "Warning: the rule \"{}\" keeps old versions for only {}. A key whose versions have all gone cannot come back, and is not counted.",
                text(&rule),
                age(after_seconds)
            );
        }
    }
    jobs::follow(client, async |client| client.rewind(&prefix, to, dry_run).await, detach, as_json).await
}
