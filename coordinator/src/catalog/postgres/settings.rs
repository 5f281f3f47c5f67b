//! The settings that each connection is given, and those of the server that can lose a commit.

use restripe_common::Result;
use tokio_postgres::Client;

use super::{schema, statements::translate};

/// Every statement goes by a primary key, and a plan that was made for an empty table has to suit a full one. The
/// timeouts free the locks and snapshots of a coordinator that has hung or gone.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning;
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;
    SET statement_timeout = '8s'; SET idle_in_transaction_session_timeout = '2s';
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') <> 'remote_apply'";

/// Only a privileged role sees what a WAL sender is for, so a base backup counts as a standby while it runs.
const RISKS: &str = "
    SELECT NOT current_setting('fsync')::boolean, NOT current_setting('full_page_writes')::boolean,
           current_setting('synchronous_standby_names') = '', EXISTS (SELECT FROM pg_stat_replication)";

pub async fn apply(client: &Client, schema: &schema::Name) -> Result<()> {
    client.batch_execute(&format!("SET search_path = \"{}\"; {SESSION}", schema.0)).await.map_err(translate)
}

/// How the server can lose a commit that it has acknowledged, and what to do. `hosts` is how many its URL names.
pub async fn risk(client: &Client, hosts: usize) -> Result<Option<String>> {
    let row = client.query_one(RISKS, &[]).await.map_err(translate)?;
    let [skips_syncs, may_tear_pages, is_asynchronous, has_standby]: [bool; 4] = [0, 1, 2, 3].map(|at| row.get(at));
    if !is_asynchronous && !has_standby {
        return Ok(Some(
            "PostgreSQL has no standby, and each commit waits for one. Start it, or clear synchronous_standby_names"
                .to_owned(),
        ));
    }
    let risks = [
        (skips_syncs, "fsync is off, so a power cut can destroy the catalog. Turn it on"),
        (
            may_tear_pages,
            "full_page_writes is off, so on most file systems a power cut can damage the catalog. Turn it on",
        ),
        (
            is_asynchronous && (has_standby || hosts > 1),
            "no standby is synchronous, so one that takes over may lack the last changes. Set synchronous_standby_names",
        ),
    ];
    let found = Vec::from_iter(risks.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text));
    Ok((!found.is_empty()).then(|| format!("PostgreSQL can lose a commit: {}", found.join("; "))))
}
