//! The SQL that reads and writes records, on one connection.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use futures::{join, try_join};
use restripe_common::{Error, Result};
use sha2::{Digest, Sha256};
use tokio_postgres::{Client, Row, Statement, error::SqlState, types::ToSql};

use crate::catalog::engine::{Entry, Expect, RawKey, Transaction};

const RANGE: &str = "SELECT key, revision, value FROM records WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
const LOOKUP: &str = "SELECT key, revision, value FROM records WHERE key = ANY($1)";

/// A row lock would not do, since a key may have to stay absent.
const LOCK: &str = "
    SELECT CASE WHEN is_written THEN pg_advisory_xact_lock(id) ELSE pg_advisory_xact_lock_shared(id) END
    FROM unnest($1::bigint[], $2::boolean[]) AS wanted (id, is_written)";

/// Each expected key has the least and the most that its revision may be. An absent one has 0.
const APPLY: &str = "
    WITH drawn AS (
        INSERT INTO commits
        SELECT nextval('revisions') WHERE NOT EXISTS (
            SELECT FROM unnest($1::bytea[], $2::bigint[], $3::bigint[]) AS expected (key, low, high)
            WHERE coalesce((SELECT revision FROM records WHERE key = expected.key), 0) NOT BETWEEN low AND high
        )
        RETURNING revision
    ), deleted AS (
        DELETE FROM records WHERE key = ANY($4) AND EXISTS (SELECT FROM drawn)
    ), written AS (
        INSERT INTO records (key, revision, value)
        SELECT key, revision, value FROM drawn, unnest($5::bytea[], $6::bytea[]) AS new (key, value)
        ON CONFLICT (key) DO UPDATE SET revision = excluded.revision, value = excluded.value
    )
    SELECT revision FROM drawn";

/// The last revision before the first gap from $1 on, and the last of all.
pub const PROGRESS: &str = "
    SELECT revision, (SELECT max(revision) FROM commits)
    FROM (SELECT revision, lead(revision) OVER (ORDER BY revision) AS next FROM commits WHERE revision >= $1) AS pairs
    WHERE next IS DISTINCT FROM revision + 1 ORDER BY revision LIMIT 1";
/// Far fewer than this can be under way at once.
const FILL: &str = "
    INSERT INTO commits SELECT generate_series(greatest($1, $2::bigint - 100000), $2) ON CONFLICT DO NOTHING";

/// Errors of the kinds Unreachable and Conflict are worth another try.
pub fn translate(error: tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        let cause = std::error::Error::source(&error).map_or(String::new(), |cause| format!(": {cause}"));
        return Error::unreachable(format!("{error}{cause}"));
    };
    let (code, message) = (refusal.code(), refusal.message());
    match &code.code()[..2] {
        _ if *code == SqlState::DISK_FULL => Error::full(format!(
            "PostgreSQL is out of space, and takes no writes. Reads go on. Make room on its disk: {message}"
        )),
        // The revision was used up by someone who did not want to wait for it.
        _ if *code == SqlState::UNIQUE_VIOLATION => Error::conflict(message),
        _ if *code == SqlState::TOO_MANY_CONNECTIONS => Error::unreachable(format!("{message}. Raise max_connections")),
        _ if *code == SqlState::UNDEFINED_TABLE => Error::unreachable(
            "the catalog's tables have gone. If that is for good, restart the coordinator, and run `restripe catalog recover`",
        ),
        // Connections, the state of a transaction, deadlocks, resources, and a server that is stopping or starting.
        "08" | "25" | "40" | "53" | "57" => Error::unreachable(message),
        _ => Error::other(message),
    }
}

pub fn entry(row: &Row) -> Result<Entry, tokio_postgres::Error> {
    Ok(Entry { key: row.try_get(0)?, revision: row.try_get::<_, i64>(1)? as u64, value: row.try_get(2)? })
}

/// Every release has to give a key the same lock.
pub fn lock_id(schema: &str, key: &[u8]) -> i64 {
    let hash = Sha256::new().chain_update(schema).chain_update([0]).chain_update(key).finalize();
    i64::from_be_bytes(*hash.first_chunk().expect("a hash has 32 bytes"))
}

pub struct Connection {
    pub client: Client,
    /// The server has warned that a commit has not waited for its standby.
    is_unconfirmed: Arc<AtomicBool>,
    schema: String,
    /// This server has no gap up to here, as any of its connections has seen.
    settled: Arc<AtomicU64>,
    range: Statement,
    lookup: Statement,
    lock: Statement,
    apply: Statement,
    progress: Statement,
    fill: Statement,
}

impl Connection {
    pub async fn prepare(
        client: Client,
        is_unconfirmed: Arc<AtomicBool>,
        schema: String,
        settled: Arc<AtomicU64>,
    ) -> Result<Self> {
        let prepare = |text| client.prepare(text);
        let (range, lookup, lock, apply, progress, fill) =
            try_join!(prepare(RANGE), prepare(LOOKUP), prepare(LOCK), prepare(APPLY), prepare(PROGRESS), prepare(FILL))
                .map_err(translate)?;
        Ok(Self { client, is_unconfirmed, schema, settled, range, lookup, lock, apply, progress, fill })
    }

    async fn select(&self, statement: &Statement, values: &[&(dyn ToSql + Sync)]) -> Result<Vec<Entry>> {
        let rows = self.client.query(statement, values).await.map_err(translate)?;
        rows.iter().map(|row| entry(row).map_err(translate)).collect()
    }

    pub async fn range(&self, keys: &Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        self.select(&self.range, &[&keys.start, &keys.end, &i64::try_from(limit).unwrap_or(i64::MAX)]).await
    }

    pub async fn entries(&self, keys: &[RawKey]) -> Result<Vec<Option<Entry>>> {
        let found = self.select(&self.lookup, &[&keys]).await?;
        let found = BTreeMap::from_iter(found.iter().map(|entry| (&entry.key, entry)));
        Ok(keys.iter().map(|key| found.get(key).map(|&entry| entry.clone())).collect())
    }

    /// None if an expectation has failed.
    pub async fn commit(&self, Transaction { expectations, writes }: &Transaction) -> Result<Option<u64>> {
        // In one order, so that no two transactions wait for each other.
        let named = expectations.iter().map(|(key, _)| (key, false)).chain(writes.keys().map(|key| (key, true)));
        let mut locks = BTreeMap::<i64, bool>::new();
        named.for_each(|(key, is_written)| *locks.entry(lock_id(&self.schema, key)).or_default() |= is_written);
        let (ids, are_written): (Vec<i64>, Vec<bool>) = locks.into_iter().unzip();

        let bounds = expectations.iter().map(|(key, expect)| match *expect {
            Expect::Absent => (key, 0, 0),
            Expect::Present => (key, 1, i64::MAX),
            Expect::At(revision) => (key, revision as i64, revision as i64),
        });
        let (expected, lows, highs): (Vec<&RawKey>, Vec<i64>, Vec<i64>) = bounds.collect();
        let deleted = Vec::from_iter(writes.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| key));
        let (keys, values): (Vec<&RawKey>, Vec<&Vec<u8>>) =
            writes.iter().filter_map(|(key, value)| Some((key, value.as_ref()?))).unzip();

        // All four are sent at once, so no lock is held for a round trip. After an error, COMMIT rolls back.
        let (begun, locked, applied, committed) = join!(
            self.client.batch_execute("BEGIN"),
            async { self.client.execute(&self.lock, &[&ids, &are_written]).await },
            async { self.client.query_opt(&self.apply, &[&expected, &lows, &highs, &deleted, &keys, &values]).await },
            self.client.batch_execute("COMMIT"),
        );
        let drawn = begun.and(locked).and(applied).and_then(|drawn| committed.map(|()| drawn)).map_err(translate)?;
        if self.is_unconfirmed.swap(false, Ordering::SeqCst) {
            return Err(Error::unreachable("the wait for a synchronous standby was cancelled"));
        }
        Ok(drawn.map(|row| row.get::<_, i64>(0) as u64))
    }

    async fn progress(&self, from: u64) -> Result<(i64, i64)> {
        let row = self.client.query_opt(&self.progress, &[&(from as i64)]).await.map_err(translate)?;
        let row = match row {
            Some(row) => row,
            // Someone has put older rows in the tables' place.
            None => {
                self.settled.store(0, Ordering::Relaxed);
                self.client.query_one(&self.progress, &[&0_i64]).await.map_err(translate)?
            }
        };
        Ok((row.get(0), row.get(1)))
    }

    /// The latest revision, once each earlier one has been committed or never will be.
    pub async fn settle(&self) -> Result<u64> {
        let (unbroken, last) = self.progress(self.settled.load(Ordering::Relaxed)).await?;
        if unbroken < last {
            self.client.execute(&self.fill, &[&(unbroken + 1), &(last - 1)]).await.map_err(translate)?;
        }
        self.settled.fetch_max(last as u64, Ordering::Relaxed);
        Ok(last as u64)
    }

    /// Returns the revision up to which the snapshot has every transaction.
    pub async fn begin_snapshot(&self) -> Result<u64> {
        let begin =
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = '30min'";
        let from = self.settled.load(Ordering::Relaxed);
        let (begun, progress) = join!(self.client.batch_execute(begin), self.progress(from));
        begun.map_err(translate).and(progress).map(|(unbroken, _)| unbroken as u64)
    }
}
