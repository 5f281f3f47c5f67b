//! Ships the catalog's log and snapshots to the holders, one generation after another.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use derive_new::new;
use futures::{FutureExt, TryStreamExt, future::pending};
use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Host, Result};
use restripe_model::NodeId;
use restripe_proto::v1::{self, CopyFrame, copy_frame::Quorum};
use tokio::time::{Instant, sleep, timeout};

use super::{
    tracker::{CopyTracker, State},
    writer::{CopyWriter, Failure, Snapshot, log_frame, parities_in},
};
use crate::{
    catalog::{
        Catalog, ClusterRecord, Entry, Phase, Transaction,
        engine::{Log, Mark},
        keys,
    },
    membership::Membership,
};

/// How long a write that nobody waits for may go uncopied.
const TICK: Duration = Duration::from_millis(500);
/// A log may always grow to this, however small its snapshot.
const LEAST_LOG_BYTES: u64 = 4 << 20;
/// With more transactions than this uncopied, they are dropped, and a new snapshot has to stand for them.
const MAX_BACKLOG: u64 = 100_000;
/// New holders get this long to take a snapshot before writes are acknowledged on the strength of their log.
const HEAD_START: Duration = Duration::from_secs(1);
/// Walks of the whole catalog that are repeated take at most this share of the time.
const DUTY: u32 = 20;
/// How often a catalog on etcd is copied, if it has changed.
const SNAPSHOT_INTERVAL: Duration = Duration::from_secs(60);

#[derive(new)]
pub struct Copier {
    host: Arc<dyn Host>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    tracker: Arc<CopyTracker>,
}

impl Copier {
    fn writer<'a>(&'a self, holders: &'a [NodeId], epoch: u64, generation: u64, is_snapshot: bool) -> CopyWriter<'a> {
        let file = v1::CopyFile { epoch, generation, is_snapshot, size_bytes: 0 };
        CopyWriter::new(
            self.membership.peers(),
            holders,
            file,
            if holders.iter().any(|node| self.tracker.state().is_shunned(node)) { 5 } else { 1 },
        )
    }

    pub async fn run(self: Arc<Self>) {
        let Some(log) = self.catalog.engine().log() else { return self.take_snapshots().await };
        if let Ok(Some(Mark { epoch, revision, parities })) = log.mark().await {
            let mut state = self.tracker.state();
            (state.copied, state.parities, state.counted) = (Some((epoch, revision)), parities, Some(epoch));
        }
        let (mut failures, mut next_recount) = (0, Instant::now());
        loop {
            let Err(failure) = self.generation(log).await else {
                failures = 0;
                continue;
            };
            let (is_holders_fault, error) = (!failure.0.is_empty(), self.tracker.note_failure(failure));
            tracing::debug!(%error, "cannot copy the catalog");
            failures += 1;
            // Other nodes may do. Callers are told only when there are none, or those fail too.
            if !is_holders_fault || failures > 2 {
                self.catalog
                    .copied()
                    .obstruct(Error::refused(format!("the catalog cannot be copied to the nodes: {error}")));
                self.bound_backlog(log).await.ok();
                if timeout(2 * TICK, self.catalog.copied().wanted()).await.is_ok() {
                    self.membership.probe_quickly().await.ok();
                    // The stripes with the most parities may have gone, and then fewer holders will do.
                    let began = Instant::now();
                    if began >= next_recount && self.count_parities().await.is_ok() {
                        next_recount = Instant::now() + TICK + began.elapsed() * DUTY;
                    }
                }
            }
        }
    }

    async fn bound_backlog(&self, log: &dyn Log) -> Result<()> {
        let (latest, mut state) = (self.catalog.engine().revision().await?, self.tracker.state());
        if state.copied.is_none_or(|(_, revision)| latest > revision + MAX_BACKLOG) {
            state.copied = None;
            log.trim(latest, None);
        }
        Ok(())
    }

    async fn count_parities(&self) -> Result<()> {
        let (mut pages, mut parities) = (self.catalog.pages(keys::GROUPS.all().raw), 0);
        while let Some(page) = pages.try_next().await? {
            parities = page.iter().map(parities_in).fold(parities, usize::max);
        }
        // Whatever has been written since is still in the log, and raises it again.
        self.tracker.state().parities = parities;
        Ok(())
    }

    /// The catalog's record, once it is known how many holders its first snapshot needs.
    async fn counted_cluster(&self) -> Result<ClusterRecord> {
        let cluster = self.catalog.cluster().await?.value;
        if cluster.phase == Phase::Open && self.tracker.state().counted != Some(cluster.epoch) {
            self.count_parities().await?;
            self.tracker.state().counted = Some(cluster.epoch);
        }
        Ok(cluster)
    }

    /// Returns when it is time for the next.
    async fn generation(&self, log: &dyn Log) -> Result<(), Failure> {
        let (latest, cluster) = (self.catalog.engine().revision().await?, self.counted_cluster().await?);
        let (epoch, (holders, quorum)) = (cluster.epoch, self.tracker.choose());
        if cluster.phase == Phase::Restoring || quorum.holders == 0 {
            *self.tracker.state() = State::default();
            log.trim(latest, None);
            // With no node to copy to, there is no data to lose either.
            self.catalog.copied().reach(if cluster.phase == Phase::Open && self.tracker.wanted() == 0 {
                latest
            } else {
                0
            });
            timeout(TICK, self.catalog.copied().wanted()).await.ok();
            return Ok(());
        }
        if holders.len() < quorum.holders as usize {
            let (wanted, up) = (quorum.holders, holders.len());
            return Err(Error::refused(format!(
                "each change goes to {wanted} nodes, and only {up} can be reached. Start more"
            ))
            .into());
        }
        let number = self.next_generation().await?;
        let (copied, is_new) = {
            let mut state = self.tracker.state();
            (state.copied, state.recent_parities) = (state.copied.filter(|&(own, _)| own == epoch), 0);
            (state.copied, std::mem::replace(&mut state.holders, holders.clone()) != holders)
        };
        if is_new || copied.is_none() {
            self.tracker.fall_behind();
        }
        let log_limit = Mutex::new(u64::MAX);
        let mut snapshot = async {
            let taken = self.insist_on_snapshot(&holders, (epoch, number), &quorum, copied.is_some()).await?;
            *log_limit.lock() = taken.size_bytes.max(LEAST_LOG_BYTES);
            Ok::<u64, Failure>(taken.revision)
        }
        .boxed()
        .fuse();
        let revision = match copied {
            None => (&mut snapshot).await?,
            Some((_, revision)) if is_new => {
                timeout(HEAD_START, &mut snapshot).await.unwrap_or(Ok(0)).map(|_| revision)?
            }
            Some((_, revision)) => revision,
        };
        self.tracker.state().copied = Some((epoch, revision));
        if copied.is_none() {
            // A mark is saved with the next commit. Without one, a restart would not know that there is a good copy.
            log.trim(revision, Some(Mark { epoch, revision, parities: self.tracker.state().parities }));
            self.next_generation().await?;
        }
        let writer = self.writer(&holders, epoch, number, false);
        tokio::select! {
            biased;
            ended = self.ship_log(log, writer, &holders, (epoch, revision), &log_limit) => ended,
            failed = async { snapshot.await?; pending().await } => failed,
        }
    }

    /// If the log goes on from an older snapshot, it does so for as long as damage or a lack of room holds this one up.
    async fn insist_on_snapshot(
        &self,
        holders: &[NodeId],
        (epoch, number): (u64, u64),
        quorum: &Quorum,
        has_older: bool,
    ) -> Result<Snapshot, Failure> {
        loop {
            let (began, last) = (Instant::now(), CopyFrame { quorum: Some(quorum.clone()), ..Default::default() });
            let writer = self.writer(holders, epoch, number, true);
            match writer.snapshot(&self.catalog, last, has_older && self.tracker.may_have_older()).await {
                Ok(taken) => {
                    self.tracker.note_snapshot(holders, epoch, number, &taken);
                    if !taken.is_damaged {
                        return Ok(taken);
                    }
                }
                Err(Failure(nodes, error)) if has_older && error.kind() == ErrorKind::Full => {
                    self.tracker.note_no_room(&nodes)
                }
                Err(failure) => return Err(failure),
            }
            self.tracker.fall_behind();
            sleep(10 * TICK + began.elapsed() * DUTY).await;
        }
    }

    /// A revision of the catalog that no other generation has for its number.
    async fn next_generation(&self) -> Result<u64> {
        let key = keys::SCHEDULES.key("copy");
        let change = Transaction::default().if_as_read(&key, self.catalog.revision_of(&key).await?);
        let outcome = self.catalog.commit(change.put(&key, &v1::Schedule { last_ms: self.host.now_ms() })).await?;
        outcome.revision().ok_or_else(|| Error::conflict("another coordinator is taking a snapshot"))
    }

    async fn ship_log(
        &self,
        log: &dyn Log,
        mut writer: CopyWriter<'_>,
        holders: &[NodeId],
        (epoch, mut copied): (u64, u64),
        limit: &Mutex<u64>,
    ) -> Result<(), Failure> {
        let mut sent_quorum = None;
        while writer.length <= *limit.lock() {
            self.tracker.state().log_bytes = writer.length;
            // Not while this log's own snapshot is still being written.
            if *limit.lock() < u64::MAX && std::mem::take(&mut self.tracker.state().wants_snapshot) {
                break;
            }
            let (latest, (writes, revision)) = (self.catalog.engine().revision().await?, log.read(copied).await?);
            // Read after the log, so that no write of a later epoch, or of a restore, goes into this one's copy.
            let cluster = self.catalog.cluster().await?.value;
            if cluster.epoch != epoch || cluster.phase != Phase::Open || (revision == copied && latest > copied) {
                // In the last case the log lacks a transaction, and only a snapshot can make up for that.
                self.tracker.state().copied = None;
                break;
            }
            let entry = |(key, value): (&Vec<u8>, &Option<Vec<u8>>)| {
                Some(Entry { key: key.clone(), value: value.clone()?, revision })
            };
            let parities = writes.iter().filter_map(entry).map(|entry| parities_in(&entry)).max().unwrap_or(0);
            {
                let mut state = self.tracker.state();
                (state.parities, state.recent_parities) =
                    (state.parities.max(parities), state.recent_parities.max(parities));
            }
            let (best, quorum) = self.tracker.choose();
            if best != holders || quorum.holders as usize != holders.len() {
                break;
            }
            if revision == copied && sent_quorum.as_ref() == Some(&quorum) {
                timeout(TICK, self.catalog.copied().wanted()).await.ok();
                continue;
            }
            let named: BTreeSet<NodeId> = quorum.nodes.iter().filter_map(|node| NodeId::parse(&node.id).ok()).collect();
            self.tracker.state().listed.retain(|node| named.contains(node));
            let changed = Some(quorum.clone()).filter(|quorum| sent_quorum.as_ref() != Some(quorum));
            writer.append(&CopyFrame { quorum: changed, ..log_frame(writes, copied, revision) }, false).await?;

            (copied, sent_quorum) = (revision, Some(quorum));
            {
                let mut state = self.tracker.state();
                (state.copied, state.listed) = (Some((epoch, copied)), named);
                log.trim(copied, Some(Mark { epoch, revision: copied, parities: state.parities }));
            }
            self.catalog.copied().reach(copied);
            if revision >= latest {
                timeout(TICK, self.catalog.copied().wanted()).await.ok();
            }
        }
        Ok(())
    }

    /// On etcd, where nothing waits for the copies. Each coordinator takes them, so none depends on another.
    async fn take_snapshots(&self) {
        let mut due = Instant::now();
        loop {
            sleep(4 * TICK).await;
            if self.counted_cluster().await.is_err() {
                continue;
            }
            let (began, latest) = (Instant::now(), self.catalog.engine().revision().await.ok());
            let last_claim = self.catalog.revision_of(&keys::SCHEDULES.key("copy")).await.ok().flatten();
            let (holders, quorum) = self.tracker.choose();
            let has_moved = holders != self.tracker.state().complete;
            if holders.is_empty() || !(has_moved || (latest != last_claim && began >= due)) {
                continue;
            }
            match self.take_snapshot(&holders, quorum).await {
                Ok(()) => due = began + SNAPSHOT_INTERVAL,
                Err(failure) => tracing::debug!(error = %self.tracker.note_failure(failure), "cannot copy the catalog"),
            }
            sleep(began.elapsed() * DUTY).await;
        }
    }

    async fn take_snapshot(&self, holders: &[NodeId], quorum: Quorum) -> Result<(), Failure> {
        let (epoch, number) = (self.catalog.open_cluster().await?.value.epoch, self.next_generation().await?);
        let last = CopyFrame { quorum: Some(quorum), taken_ms: Some(self.host.now_ms()), ..Default::default() };
        self.tracker.state().holders = holders.to_vec();
        let taken = self
            .writer(holders, epoch, number, true)
            .snapshot(&self.catalog, last, self.tracker.may_have_older())
            .await?;
        self.tracker.note_snapshot(holders, epoch, number, &taken);
        if taken.is_damaged { Err(Error::damaged("a record is damaged").into()) } else { Ok(()) }
    }
}
