//! The cluster's own record, which holds the catalog's history.

use futures::TryStreamExt;
use restripe_common::{Error, Result};
use restripe_model::ClusterId;
use restripe_replication::History;

use super::{
    Catalog, ClusterRecord, Entry, Phase, Record, Stored, Transaction, engine::View, key, keys, migration, record, scan,
};

const EXACT_TRIES: usize = 3;

/// The revision of the catalog's last change. etcd's own would not show a rollback, since other programs raise it too.
pub async fn last_change_in(view: &dyn View) -> Result<u64> {
    if !view.shares_revisions() {
        return view.revision().await;
    }
    let head = async || scan::entry(view, &keys::head()).await.map(|head| head.map(|head| head.revision));
    match head().await? {
        Some(revision) => Ok(revision),
        // In this order, or a first head could seem to be a step back.
        None => Ok((view.revision().await?, head().await?)).map(|(latest, head)| head.unwrap_or(latest)),
    }
}

/// The record, with its history as it is at `revision` or at the record's own, whichever is later.
pub async fn cluster_in(view: &dyn View, revision: u64) -> Result<Stored<ClusterRecord>> {
    let lost =
        || Error::damaged("the catalog has been emptied. Restart the coordinator, and run `restripe catalog recover`");
    cluster_at(&scan::entry(view, &keys::cluster()).await?.ok_or_else(lost)?, revision)
}

fn cluster_at(entry: &Entry, revision: u64) -> Result<Stored<ClusterRecord>> {
    let mut stored = Stored::<ClusterRecord>::parse(entry)?;
    let history = std::mem::take(&mut stored.value.history);
    stored.value.history = match std::mem::take(&mut stored.value.is_closing) {
        true => history.at(stored.revision.saturating_sub(1)).closed(),
        false => history.at(revision.max(stored.revision)),
    };
    Ok(stored)
}

/// The record's next value, when its store starts again with the transactions up to `revision`, and may have lost later
/// ones. The open epoch ends there. None if the record is damaged.
pub fn after_restart(entry: &Entry, revision: u64) -> Option<Vec<u8>> {
    let before = cluster_at(entry, revision).ok()?.value;
    Some(record::wrap(&entry.key, &ClusterRecord { history: before.history.clone().closed(), ..before }.to_bytes()))
}

impl Catalog {
    pub async fn create_cluster_if_empty(&self) -> Result<()> {
        if self.get(&keys::cluster()).await?.is_some() {
            return Ok(());
        }
        let mut change = Transaction::default().if_as_read(&keys::cluster(), None);
        change = match self.misnamed_cluster().await? {
            Some(entry) => {
                self.engine.reindex().await?;
                change.put_value(&keys::cluster(), entry.value).delete(&entry.key)
            }
            None => change.mark_counted(true).put(
                &keys::cluster(),
                &ClusterRecord {
                    id: ClusterId::random(&*self.platform),
                    format: record::FORMAT.into(),
                    ..Default::default()
                },
            ),
        };
        // If this is rejected, another coordinator has made the cluster.
        self.commit_ungated(change).await.map(drop)
    }

    /// A catalog that has lost this one record must not pass for that of a new cluster.
    async fn misnamed_cluster(&self) -> Result<Option<Entry>> {
        let (mut pages, mut has_objects) = (self.pages(key::under(b"")), false);
        while let Some(page) = pages.try_next().await? {
            has_objects |= page.iter().any(|entry| keys::version_in(&entry.key).is_some());
            if let Some(entry) = page.into_iter().find(|entry| record::fits(&keys::cluster(), &entry.value)) {
                return Ok(Some(entry));
            }
        }
        match has_objects && self.entry(&keys::cluster()).await?.is_none() {
            true => Err(Error::damaged(
                "the catalog holds objects, and has lost its cluster's record. Start on an empty one, and run \
                 `restripe catalog recover`",
            )),
            false => Ok(None),
        }
    }

    pub async fn cluster(&self) -> Result<Stored<ClusterRecord>> {
        cluster_in(&*self.engine, 0).await
    }

    /// For a transaction to expect, so that it cannot land in a catalog that another coordinator has begun to replace.
    pub async fn open_cluster(&self) -> Result<Stored<ClusterRecord>> {
        Some(self.cluster().await?).filter(|record| record.value.phase == Phase::Open).ok_or_else(unfinished_rescue)
    }

    /// Rewrites the record, if it is still as `before` was read. False if it is not.
    pub async fn rewrite_history(&self, before: &Stored<ClusterRecord>, history: History) -> Result<bool> {
        let after = ClusterRecord { history, ..before.value.clone() };
        let outcome = self.commit_ungated(Transaction::replacing(&before.key, Some(before), &after)).await?;
        self.refresh().await.map(|_| outcome.is_applied())
    }

    /// Ends the open epoch, and brings the records to this release's format. A run does that before it writes anything else.
    pub async fn close_epoch(&self) -> Result<()> {
        let (has_begun, _closing) = (self.trust().has_begun, self.closing.lock().await);
        if has_begun != self.trust().has_begun {
            return Ok(());
        }
        let mut tries = 0;
        loop {
            let (head, before) = (self.revision_of(&keys::head()).await?, self.refresh().await?);
            let ClusterRecord { history, phase, .. } = before.value.clone();
            let mut after = ClusterRecord { is_closing: history.is_open, run: self.run, ..before.value.clone() };
            // Where there is a head, the epoch ends exactly there, unless another coordinator keeps it moving.
            let head = head.filter(|_| tries < EXACT_TRIES);
            if head.is_some() {
                (after.history, after.is_closing) = (history.closed(), false);
            }
            let change = Transaction::replacing(&before.key, Some(&before), &after);
            let change = head.into_iter().fold(change, |change, head| change.if_as_read(&keys::head(), Some(head)));
            // A rescue counts on being the only one to write the record, and ends by opening an epoch of its own.
            if phase == Phase::Restoring || self.commit_ungated(change).await?.is_applied() {
                migration::finish(self).await?;
                self.change_trust(|trust| trust.has_begun = true);
                return Ok(());
            }
            tries += 1;
        }
    }
}

pub fn unfinished_rescue() -> Error {
    Error::refused("a restore of the catalog has not finished. Run `restripe catalog restore` or `recover` again")
}
