//! `restripe catalog recover`: fills the catalog from the copies on the nodes.

use std::time::Duration;

use futures::{TryStreamExt, future::ready};
use restripe_common::{Error, Result};
use restripe_proto::v1::{self, copy_frame::Write};
use restripe_replication::{History, Refusal, Standing, choose};

use super::{Rescue, candidates};
use crate::{
    catalog::{ClusterRecord, Entry, Loader, Phase, Stored, keys, loader},
    copies::{Findings, Search, Sink},
};

/// Loads every record but the cluster's, which is written last.
struct Loading<'a, 'b>(&'a mut Loader<'b>, Option<Vec<u8>>);

impl Sink for Loading<'_, '_> {
    async fn take(&mut self, writes: Vec<Write>) -> Result<()> {
        for Write { key, value } in writes {
            match key == keys::CLUSTER.prefix {
                true => self.1 = value,
                false => self.0.write(key, value).await?,
            }
        }
        Ok(())
    }
}

/// The candidate to take, or why none is.
async fn decide(
    search: &Search,
    found: &Findings,
    live: Option<&History>,
    request: v1::RecoverRequest,
) -> Result<usize> {
    match choose(&found.candidates, live, request.epoch, request.force) {
        Ok(candidate) => Ok(candidate),
        Err(refusal) => Err(candidates::explain(refusal, (search, found), live, request.epoch).await?),
    }
}

impl Rescue {
    pub async fn recover(&self, request: v1::RecoverRequest) -> Result<v1::RecoverResponse> {
        let _turn = self.turn.lock().await;
        let was_cut_off = self.reopen_if_intact().await?;
        self.membership.probe_quickly().await?;
        let record = self.catalog.refresh().await?.value;
        let is_in_use = loader::holds_anything(&self.catalog, &record).await?;
        let mut search = if is_in_use { self.own_nodes(&record).await? } else { self.calling_nodes(&record).await? };
        self.refuse_a_rival(&search).await?;
        let is_served =
            search.cluster == record.id && !matches!(self.catalog.standing(), Standing::Behind | Standing::Loading);
        if is_served && request.epoch.is_none() {
            return self.recover_what_is_served(&search, is_in_use, was_cut_off, request.force).await;
        }

        // Everything is read through once first, so that a refusal changes nothing.
        let (mut found, live) = (search.examine().await, is_in_use.then(|| self.catalog.history()));
        decide(&search, &found, live.as_ref(), request).await?;
        let mut loader = Loader::begin(&self.catalog, &self.catalog.refresh().await?).await?;
        let (candidate, epoch, mut kept) = match self.prepare(&loader, &mut search, &mut found, request).await {
            Ok(prepared) => prepared,
            Err(error) => return loader.abandon().await.and(Err(error)),
        };
        self.platform.failpoint("recover.after_fence").await;
        loader.clear().await?;
        let record = load(&search, (&found, candidate), &mut loader).await?;
        let history = &found.candidates[candidate].history;
        let is_complete = found.candidates[candidate].is_complete && kept.iter().all(|&saved| history.covers(saved));
        if !is_complete {
            // Writes that look unfinished here may have been committed in the part that is missing.
            self.intents.forget_all().await?;
        }
        self.platform.failpoint("recover.before_finish").await;
        kept.extend(found.survey.positions());
        let lacking_epochs = self.finish(loader, record, epoch, kept).await?;

        self.rejoin(&search).await?;
        // With too few nodes up for new copies, the old ones stand, and `status` says so.
        self.catalog.wait_until_safe().await.ok();
        let (tip, written_ms) = found.tip(candidate);
        Ok(v1::RecoverResponse {
            objects: self.count_objects().await?,
            is_complete,
            taken_ms: written_ms.filter(|_| tip.is_periodic),
            silent_nodes: candidates::silent_nodes(&search, &found, candidate),
            damaged_nodes: found.damaged.into_keys().collect(),
            mended_records: 0,
            lacking_epochs,
        })
    }

    /// Undoes a restore or a recovery that was cut off before it had replaced anything. Returns whether there was one.
    async fn reopen_if_intact(&self) -> Result<bool> {
        let before = self.catalog.refresh().await?;
        let is_intact =
            before.value.phase == Phase::Restoring && loader::holds_anything(&self.catalog, &before.value).await?;
        if is_intact {
            let loader = Loader::begin(&self.catalog, &before).await?;
            let record = ClusterRecord { phase: Phase::Open, ..loader.replaced().clone() };
            loader.finish(record).await?;
        }
        Ok(is_intact)
    }

    /// Fences the nodes, decides again now that nothing can change, and saves what is to be replaced. Returns the
    /// candidate, the new epoch, and what [`Rescue::save`] does.
    async fn prepare(
        &self,
        loader: &Loader<'_>,
        search: &mut Search,
        found: &mut Findings,
        request: v1::RecoverRequest,
    ) -> Result<(usize, u64, Vec<restripe_replication::Position>)> {
        let replaced = loader.replaced();
        let live = loader::holds_anything(&self.catalog, replaced).await?.then_some(&replaced.history);
        if live.is_some() && replaced.id != search.cluster {
            return Err(of_another_cluster());
        }
        let kept = if live.is_some() && request.force { self.save(loader, search, found).await? } else { Vec::new() };
        // So that the copy which has just been saved is no candidate.
        let asked = choose(&found.candidates, None, request.epoch, true).ok().filter(|_| !kept.is_empty());
        let epoch = asked.map(|asked| found.candidates[asked].history.epoch()).or(request.epoch);
        let highest =
            found.candidates.iter().map(|own| own.history.highest_epoch()).chain(kept.iter().map(|own| own.epoch));
        let (next, has_changed) = self.fence(search, highest.fold(replaced.history.highest_epoch(), u64::max)).await;
        if has_changed {
            *found = search.examine().await;
        }
        Ok((decide(search, found, live, v1::RecoverRequest { epoch, ..request }).await?, next, kept))
    }

    /// Such a catalog is the newest, unless an operator says otherwise. So only its damaged records are replaced.
    async fn recover_what_is_served(
        &self,
        search: &Search,
        is_in_use: bool,
        was_cut_off: bool,
        is_forced: bool,
    ) -> Result<v1::RecoverResponse> {
        let (mended_records, damaged_nodes) = self.mend(search, is_forced).await?;
        let history = self.catalog.history();
        if mended_records > 0 || was_cut_off {
            let (objects, lacking_epochs) = (self.count_objects().await?, Vec::from_iter(history.lacks.into_keys()));
            let is_complete = lacking_epochs.is_empty();
            return Ok(v1::RecoverResponse {
                objects,
                is_complete,
                mended_records,
                damaged_nodes,
                lacking_epochs,
                ..Default::default()
            });
        }
        Err(match is_in_use {
            _ if !history.lacks.is_empty() => {
                candidates::explain(Refusal::Choice, (search, &search.examine().await), Some(&history), None).await?
            }
            true => Error::refused(
                "this catalog holds objects or settings, and no node has seen a newer one, so there is nothing to recover",
            ),
            false => Error::refused("only this coordinator's own nodes are calling, so there is nothing to recover"),
        })
    }

    async fn own_nodes(&self, record: &ClusterRecord) -> Result<Search> {
        // Nodes that have moved while the catalog was not served are known only by their calls.
        if !self.membership.table().outages().is_empty() || record.phase == Phase::Restoring {
            self.membership.callers().wait_for_all().await;
        }
        let search = self.search(record.id, true).await?;
        let has_strangers = self.membership.callers().by_cluster().keys().any(|&theirs| theirs != record.id);
        if has_strangers && (search.listings.is_empty() || self.catalog.standing() == Standing::Lost) {
            return Err(of_another_cluster());
        }
        Ok(search)
    }

    /// The one cluster whose nodes are calling. Blank nodes may have joined the empty catalog, and those do not count.
    async fn calling_nodes(&self, empty: &ClusterRecord) -> Result<Search> {
        self.membership.await_recovery();
        self.membership.callers().wait_for_all().await;
        let mut searches = Vec::new();
        for cluster in self.membership.callers().by_cluster().into_keys() {
            searches.push(self.search(cluster, cluster == empty.id).await?);
        }
        searches.retain(|search| !search.listings.is_empty());
        if searches.len() > 1 {
            searches.retain(|search| search.cluster != empty.id);
        }
        if let [first, second, ..] = &searches[..] {
            let (first, second) = (first.describe(), second.describe());
            return Err(Error::refused(format!(
                "nodes of two clusters are calling: {first} and {second}. Stop those that do not belong here"
            )));
        }
        searches.pop().ok_or_else(|| {
            Error::refused("no node is calling this coordinator. Start the nodes with its address, and run this again")
        })
    }

    /// Waits a little for nodes that have restarted at other addresses, so that objects can be read at once.
    async fn rejoin(&self, search: &Search) -> Result<()> {
        for _ in 0..25 {
            self.membership.probe_quickly().await?;
            if search.listings.keys().all(|&node| self.membership.table().is_up(node)) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        Ok(())
    }

    async fn count_objects(&self) -> Result<u64> {
        let count = |total: u64, page: Vec<Entry>| ready(Ok(total + page.len() as u64));
        self.catalog.pages(keys::OBJECTS.all().raw).try_fold(0, count).await
    }
}

pub fn of_another_cluster() -> Error {
    Error::refused(
        "this catalog holds objects or settings of another cluster, which would be lost. Use a coordinator with an empty one",
    )
}

/// Returns the cluster's own record, with the history of what has been loaded.
async fn load(
    search: &Search,
    (found, candidate): (&Findings, usize),
    loader: &mut Loader<'_>,
) -> Result<ClusterRecord> {
    let mut loading = Loading(loader, None);
    search.replay((found, candidate), .., &mut loading).await?;
    let value = loading.1.ok_or_else(|| Error::damaged("the copy has no record of its cluster"))?;
    let record = Stored::<ClusterRecord>::parse(&Entry { key: keys::cluster().to_vec(), value, revision: 0 })?.value;
    let history = found.candidates[candidate].history.clone();
    loader.flush().await.map(|()| ClusterRecord { history, phase: Phase::Open, ..record })
}
