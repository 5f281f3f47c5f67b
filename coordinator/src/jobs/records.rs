//! Jobs as the catalog has them: those that are running, and the latest to have ended.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use restripe_common::{Error, Result};
use restripe_model::JobId;
use restripe_proto::v1::{self, job::State};

use crate::catalog::{Catalog, Stored, Transaction, keys};

/// How long a finished job stays at hand for a client that has yet to ask about it.
pub const LINGER: Duration = Duration::from_secs(15);
const MAX_LISTED: usize = 1500;
const KEPT_FINISHED: usize = 100;

pub async fn find(catalog: &Catalog, id: JobId) -> Result<Option<v1::Job>> {
    match catalog.get(&keys::JOBS.key(id)).await? {
        Some(running) => Ok(Some(running.value)),
        None => Ok(catalog.get(&keys::HISTORY.key(id)).await?.map(|ended| ended.value)),
    }
}

pub async fn get(catalog: &Catalog, id: JobId) -> Result<v1::Job> {
    find(catalog, id).await?.ok_or_else(|| Error::not_found(format!("there is no job {id}. See `restripe jobs`")))
}

/// The job's owner sees this when it next renews its lease.
pub async fn cancel(catalog: &Catalog, id: JobId) -> Result<()> {
    while let Some(stored) = catalog.get(&keys::JOBS.key(id)).await? {
        let cancelled = v1::Job { cancel_requested: true, ..stored.value.clone() };
        if catalog.commit(Transaction::replacing(&stored.key, Some(&stored), &cancelled)).await?.is_applied() {
            return Ok(());
        }
    }
    get(catalog, id).await.map(drop)
}

/// Running and recent jobs, the newest first, without their traffic by node.
pub async fn list(catalog: &Catalog) -> Result<Vec<v1::Job>> {
    // A job that ends between the two readings is in both.
    let both = catalog.all(keys::JOBS).await?.into_iter().chain(catalog.all(keys::HISTORY).await?);
    let mut jobs = Vec::from_iter(BTreeMap::from_iter(both.map(|job| (job.value.id.clone(), job.value))).into_values());
    jobs.sort_by_key(|job| (job.state() != State::Running, Reverse(job.started_ms)));
    jobs.truncate(MAX_LISTED);
    for report in jobs.iter_mut().filter_map(|job| job.report.as_mut()) {
        report.nodes.clear();
        report.failures.clear();
    }
    Ok(jobs)
}

pub async fn trim_history(catalog: &Catalog, now_ms: u64) -> Result<()> {
    let mut finished = catalog.all(keys::HISTORY).await?;
    finished.sort_by_key(|job| Reverse(job.revision));
    let is_old = |job: &Stored<v1::Job>| job.value.finished_ms.abs_diff(now_ms) > LINGER.as_millis() as u64;
    let old: Vec<Stored<v1::Job>> = finished.into_iter().skip(KEPT_FINISHED).filter(is_old).collect();
    for batch in old.chunks(Transaction::MAX_OPERATIONS) {
        // If this is rejected, another coordinator has trimmed them.
        _ = catalog.commit(batch.iter().fold(Transaction::default(), Transaction::remove)).await?;
    }
    Ok(())
}
