//! `restripe catalog recover`: fills the catalog from the copies on the nodes.

use std::sync::Arc;

use derive_new::new;
use futures::{TryStreamExt, future::ready};
use restripe_common::{Error, Host, Result};
use restripe_model::ClusterId;
use restripe_proto::v1::{self, copy_frame::Write};

use super::search::{Found, Search};
use crate::{
    catalog::{Catalog, ClusterRecord, Entry, Loader, Phase, keys},
    intents::Intents,
    membership::Membership,
};

#[derive(new)]
pub struct Recovery {
    host: Arc<dyn Host>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
}

impl Recovery {
    /// The catalog must be empty, unless `is_damaged`: a damaged one is replaced by the copy of itself.
    pub async fn recover(&self, request: v1::RecoverRequest, is_damaged: bool) -> Result<v1::RecoverResponse> {
        let before = self.catalog.cluster().await?;
        let must_be_empty = before.value.phase == Phase::Open && !is_damaged;
        if must_be_empty {
            self.catalog.check_empty().await?;
        }
        self.membership.await_recovery();
        let mut search = self.callers(Some(before.value.id).filter(|_| must_be_empty)).await?;
        if before.value.phase == Phase::Open && (search.cluster == before.value.id) != is_damaged {
            return Err(Error::refused(match is_damaged {
                true => "none of this cluster's nodes answers",
                false => "only this coordinator's own nodes are calling, so there is nothing to recover",
            }));
        }
        // Everything is read through once first, so that a refusal changes nothing.
        let mut found = find(&search, request).await?;
        let mut loader = match must_be_empty {
            true => Loader::begin_if_empty(&self.catalog, &before).await?,
            false => Loader::begin(&self.catalog, &before).await?,
        };
        self.membership.load().await?;
        // The date sets this epoch apart from that of an earlier attempt, which a silent node may remember.
        let epoch = self.host.now_ms().max(search.furthest_epoch() + 1);
        if search.list(epoch).await {
            found = find(&search, request).await?;
        }
        self.host.failpoint("recover.after_fence").await;
        loader.clear(|key| !keys::LANES.holds(key)).await?;
        let recovered = load(&search, &found, &mut loader).await?;
        let is_complete = !found.is_in_doubt && found.taken_ms.is_none() && request.epoch.is_none();
        if !is_complete {
            // Writes that look unfinished here may have been committed in the part that is missing.
            self.intents.forget_all().await?;
        }
        self.host.failpoint("recover.before_finish").await;
        loader.finish(ClusterRecord { epoch, fence: epoch, superseded_epoch: None, ..recovered }).await?;

        self.rejoin(&search).await?;
        let count = |total: u64, page: Vec<Entry>| ready(Ok(total + page.len() as u64));
        let objects = self.catalog.pages(keys::OBJECTS.all().raw).try_fold(0, count).await?;
        Ok(v1::RecoverResponse { objects, is_complete, taken_ms: found.taken_ms, silent_nodes: found.silent })
    }

    /// The one cluster whose nodes are calling. Blank nodes may have joined `empty`, and those do not count.
    async fn callers(&self, empty: Option<ClusterId>) -> Result<Search> {
        self.membership.callers().wait_for_all().await;
        let mut searches = Vec::new();
        for (cluster, nodes) in self.membership.callers().by_cluster() {
            searches.push(Search::new(self.membership.peers().dialer(), cluster, nodes).await?);
        }
        searches.retain(|search| !search.listings.is_empty());
        if searches.len() > 1 {
            searches.retain(|search| Some(search.cluster) != empty);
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
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
        Ok(())
    }
}

async fn find(search: &Search, request: v1::RecoverRequest) -> Result<Found> {
    let found = search.find(request.epoch).await?;
    if found.is_in_doubt && !request.force {
        let names =
            if found.silent.is_empty() { "nodes that have not called".to_owned() } else { found.silent.join(", ") };
        return Err(Error::refused(format!(
            "too few nodes answer to be sure of the newest catalog: a newer copy may be on {names}. Start those, or pass \
             --force to go on without the latest changes"
        )));
    }
    Ok(found)
}

/// Returns the cluster's own record, which is written last.
async fn load(search: &Search, found: &Found, loader: &mut Loader<'_>) -> Result<ClusterRecord> {
    let (mut cluster, mut revision) = (None, 0);
    for source in &found.sources {
        let mut frames = search.open(source).await?;
        for _ in 0..source.frames {
            let frame = frames.next().await?.ok_or_else(|| Error::damaged("a copy changed while it was being read"))?;
            // A log begins before the snapshot that it goes with.
            if frame.revision < revision {
                continue;
            }
            revision = frame.revision;
            for Write { key, value } in frame.writes {
                match key == keys::CLUSTER.prefix {
                    true => cluster = value.and_then(|value| keys::CLUSTER.parse(&Entry { key, value, revision })),
                    false => loader.write(key, value).await?,
                }
            }
        }
    }
    loader.flush().await?;
    let cluster = cluster.transpose()?.filter(|cluster| cluster.value.phase == Phase::Open);
    cluster.map(|cluster| cluster.value).ok_or_else(|| Error::damaged("the copy has no usable record of its cluster"))
}
