//! The tables, and what is done to them each time that a server starts or takes over.
//!
//! A standby that lagged lacks the last commits, and new ones would soon cover that up. So before anything else is
//! written on a server, the catalog's epoch is ended at the revision that the server has, as at a coordinator's start.
//! Any coordinator or node that has seen a later revision of that epoch then knows that the catalog has gone back.

use restripe_common::{Error, Result};
use tokio_postgres::Client;

use super::statements::{PROGRESS, entry, lock_id, translate};
use crate::catalog::{after_restart, keys};

const LAYOUT: i32 = 1;
/// Revisions skip this far at a restart, so that none of those that were lost is given to another change.
const RESTART_GAP: i64 = 1 << 32;

/// The work queues in `records` leave dead rows at a rate that has nothing to do with the table's size.
const TABLES: &str = "
    CREATE TABLE records (key bytea PRIMARY KEY, revision bigint NOT NULL, value bytea NOT NULL)
        WITH (fillfactor = 90, autovacuum_vacuum_scale_factor = 0.01);
    CREATE TABLE commits (revision bigint PRIMARY KEY);
    CREATE SEQUENCE revisions;
    CREATE TABLE restripe (layout integer NOT NULL, server text NOT NULL);
    INSERT INTO commits VALUES (0)";

/// Differs for each start of each server, though not when it only replaces its processes, which loses nothing.
/// It differs too for tables that have been restored from a dump.
const SERVER: &str = "SELECT extract(epoch FROM pg_postmaster_start_time()) || '/' || 'records'::regclass::oid";

/// The name of a schema, which is safe between double quotes.
#[derive(Clone)]
pub struct Name(pub String);

impl Name {
    pub fn parse(text: &str) -> Result<Self> {
        let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_-".contains(&byte);
        match (1..=63).contains(&text.len()) && text.bytes().all(is_plain) && !text.starts_with("pg_") {
            true => Ok(Self(text.to_owned())),
            false => {
                Err(Error::invalid("a schema's name has 1 to 63 of a-z, 0-9, _ and -, and does not begin with pg_"))
            }
        }
    }
}

pub async fn server_id(client: &Client) -> Result<String> {
    Ok(client.query_one(SERVER, &[]).await.map_err(translate)?.get(0))
}

/// Makes the tables fit for use on this server, and returns its id. It writes nothing if they already are.
pub async fn open(client: &mut Client, schema: &Name, may_create: bool) -> Result<String> {
    let (layout, server) = take_over(client, &schema.0, may_create).await.map_err(translate)?;
    match layout {
        LAYOUT => Ok(server),
        _ => Err(Error::refused("the catalog's tables are those of a later release. Upgrade restripe")),
    }
}

async fn take_over(
    client: &mut Client,
    schema: &str,
    may_create: bool,
) -> Result<(i32, String), tokio_postgres::Error> {
    let change = client.transaction().await?;
    change.execute("SELECT pg_advisory_xact_lock($1)", &[&lock_id(schema, b"")]).await?;
    // Asked first, since IF NOT EXISTS needs the right to create.
    let exist = "SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1), \
                        EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'restripe')";
    let found = change.query_one(exist, &[&schema]).await?;
    if may_create && !found.get::<_, bool>(0) {
        change.batch_execute(&format!("CREATE SCHEMA \"{schema}\"")).await?;
    }
    if may_create && !found.get::<_, bool>(1) {
        change.batch_execute(&format!("{TABLES}; INSERT INTO restripe VALUES ({LAYOUT}, '')")).await?;
    }
    let before = change.query_one("SELECT layout, server FROM restripe", &[]).await?;
    let layout: i32 = before.get(0);
    if layout != LAYOUT {
        return Ok((layout, String::new()));
    }
    let server: String = change.query_one(SERVER, &[]).await?.get(0);
    if server != before.get::<_, &str>(1) {
        // A gap may be a commit that was lost. If it is only one that failed, nothing after it was acknowledged.
        let progress = change.query_one(PROGRESS, &[&0_i64]).await?;
        let (unbroken, next) = (progress.get::<_, i64>(0) as u64, progress.get::<_, i64>(1) + RESTART_GAP);
        let key = keys::cluster().to_vec();
        let row = change.query_opt("SELECT key, revision, value FROM records WHERE key = $1", &[&key]).await?;
        let cluster = row.as_ref().map(entry).transpose()?;
        if let Some(value) = cluster.and_then(|entry| after_restart(&entry, unbroken)) {
            change
                .execute("UPDATE records SET revision = $2, value = $3 WHERE key = $1", &[&key, &next, &value])
                .await?;
        }
        change.execute("DELETE FROM commits", &[]).await?;
        change.execute("INSERT INTO commits VALUES (setval('revisions', $1))", &[&next]).await?;
        change.execute("UPDATE restripe SET server = $1", &[&server]).await?;
    }
    change.commit().await.map(|()| (layout, server))
}
