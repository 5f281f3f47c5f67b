//! Ships the catalog's log and snapshots to the holders, one generation after another.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::{FutureExt, TryStreamExt, future::pending};
use parking_lot::Mutex;
use restripe_common::{Error, Host, Result};
use restripe_model::NodeId;
use restripe_proto::v1::{self, CopyFrame, copy_frame::Quorum};
use tokio::time::{Instant, sleep, timeout};

use super::{
    holders::{Prospect, choose},
    writer::{CopyWriter, Failure, Snapshot, log_frame, parities_in},
};
use crate::{
    catalog::{
        Catalog, Entry, Phase, Transaction,
        engine::{Log, Mark},
        keys,
    },
    membership::Membership,
};

/// How long a write that nobody waits for may go uncopied.
const TICK: Duration = Duration::from_millis(500);
/// How long a holder that has failed is a last resort.
const SHUNNED: Duration = Duration::from_secs(20);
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

#[derive(Default)]
struct State {
    /// An epoch and a revision. None until a snapshot of that epoch has reached its holders.
    copied: Option<(u64, u64)>,
    /// The most parities of any stripe, and the most that have been written since the catalog was last walked.
    parities: usize,
    recent_parities: usize,
    holders: Vec<NodeId>,
    /// Those with a complete snapshot.
    complete: Vec<NodeId>,
    /// The nodes that every quorum since the last acknowledged one has named.
    listed: BTreeSet<NodeId>,
    failed: BTreeMap<NodeId, Instant>,
    behind_since: Option<Instant>,
    is_damaged: bool,
}

#[derive(new)]
pub struct Copier {
    host: Arc<dyn Host>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    #[new(default)]
    state: Mutex<State>,
}

impl Copier {
    /// The nodes that have a complete copy, as far as is known.
    pub fn holders(&self) -> Vec<NodeId> {
        self.state.lock().complete.iter().copied().filter(|&node| self.membership.table().is_up(node)).collect()
    }

    /// Whether a node still has a copy that another is to take over.
    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.holders().contains(&node) && !self.choose().0.contains(&node)
    }

    /// How long the copies have been short or out of date, and why.
    pub fn lag(&self) -> Option<(Duration, String)> {
        let state = self.state.lock();
        let cause = match self.catalog.copied().obstacle() {
            Some(obstacle) => obstacle.to_string(),
            None if state.is_damaged => {
                "no snapshot is taken while a record is damaged, so that the good copy is kept".to_owned()
            }
            None => "a snapshot is being written".to_owned(),
        };
        Some((state.behind_since?.elapsed(), cause))
    }

    /// How many holders there should be. Nodes of the first release cannot be any, and the cluster may be too small.
    fn wanted(&self) -> usize {
        let able = self.membership.table().directory().nodes.iter().filter(|node| node.keeps_copies).count();
        able.min(self.state.lock().parities + 1)
    }

    /// The best holders for now, which may be too few, and the quorum that they are drawn from.
    fn choose(&self) -> (Vec<NodeId>, Quorum) {
        let (table, count) = (self.membership.table(), self.wanted());
        let (mut nodes, state) = (table.directory().nodes, self.state.lock());
        nodes.retain(|node| node.up && node.keeps_copies);
        let prospect = |node: &v1::NodeInfo| {
            let id = NodeId::parse(&node.id).unwrap_or_default();
            let has_failed = state.failed.get(&id).is_some_and(|when| when.elapsed() < SHUNNED);
            Prospect {
                id,
                zone: node.zone.clone(),
                is_last_resort: has_failed || node.draining || table.is_provisional(id),
                is_listed: state.listed.contains(&id),
                is_holder: state.holders.contains(&id),
                has_problem: !node.problem.is_empty(),
                has_copy: table.has_copy(id),
                free_bytes: node.free_bytes,
            }
        };
        let holders = choose(nodes.iter().map(prospect).collect(), count);
        let nodes = nodes.into_iter().map(|v1::NodeInfo { id, address, .. }| v1::NodeInfo {
            id,
            address,
            ..Default::default()
        });
        (holders, Quorum { nodes: nodes.collect(), holders: count as u32 })
    }

    fn writer<'a>(&'a self, holders: &'a [NodeId], epoch: u64, generation: u64, is_snapshot: bool) -> CopyWriter<'a> {
        let has_failed =
            |node: &NodeId| self.state.lock().failed.get(node).is_some_and(|when| when.elapsed() < SHUNNED);
        let file = v1::CopyFile { epoch, generation, is_snapshot, size_bytes: 0 };
        CopyWriter::new(self.membership.peers(), holders, file, if holders.iter().any(has_failed) { 5 } else { 1 })
    }

    fn fall_behind(&self) {
        self.state.lock().behind_since.get_or_insert_with(Instant::now);
    }

    fn note_failure(&self, Failure(nodes, error): Failure) -> Error {
        self.fall_behind();
        self.state.lock().failed.extend(nodes.into_iter().map(|node| (node, Instant::now())));
        error
    }

    fn note_snapshot(&self, holders: &[NodeId], epoch: u64, generation: u64, taken: &Snapshot) {
        let mut state = self.state.lock();
        state.is_damaged = taken.is_damaged;
        if !taken.is_damaged {
            (state.parities, state.complete) = (taken.parities.max(state.recent_parities), holders.to_vec());
            state.behind_since = None;
            let holders = holders.iter().filter_map(|&node| self.membership.peers().address(node)).collect();
            self.membership.announce_copies(v1::CopyBase { epoch, generation, holders, is_settled: false });
        }
    }

    pub async fn run(self: Arc<Self>) {
        let Some(log) = self.catalog.engine().log() else { return self.take_snapshots().await };
        if let Ok(Some(Mark { epoch, revision, parities })) = log.mark().await {
            let mut state = self.state.lock();
            (state.copied, state.parities) = (Some((epoch, revision)), parities);
        }
        let (mut failures, mut next_recount) = (0, Instant::now());
        loop {
            let Err(failure) = self.generation(log).await else {
                failures = 0;
                continue;
            };
            let (is_holders_fault, error) = (!failure.0.is_empty(), self.note_failure(failure));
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
                    self.recount(&mut next_recount).await.ok();
                }
            }
        }
    }

    async fn bound_backlog(&self, log: &dyn Log) -> Result<()> {
        let (latest, mut state) = (self.catalog.engine().revision().await?, self.state.lock());
        if state.copied.is_none_or(|(_, revision)| latest > revision + MAX_BACKLOG) {
            state.copied = None;
            log.trim(latest, None);
        }
        Ok(())
    }

    /// The stripes with the most parities may have gone, and then fewer holders will do.
    async fn recount(&self, next: &mut Instant) -> Result<()> {
        let (began, mut pages, mut parities) = (Instant::now(), self.catalog.pages(keys::GROUPS.all().raw), 0);
        if began >= *next {
            while let Some(page) = pages.try_next().await? {
                parities = page.iter().map(parities_in).fold(parities, usize::max);
            }
            // Whatever has been written since is still in the log, and raises it again.
            (self.state.lock().parities, *next) = (parities, Instant::now() + TICK + began.elapsed() * DUTY);
        }
        Ok(())
    }

    /// Returns when it is time for the next.
    async fn generation(&self, log: &dyn Log) -> Result<(), Failure> {
        let (latest, cluster) = (self.catalog.engine().revision().await?, self.catalog.cluster().await?.value);
        let (epoch, (holders, quorum)) = (cluster.epoch, self.choose());
        if cluster.phase == Phase::Restoring || quorum.holders == 0 {
            *self.state.lock() = State::default();
            log.trim(latest, None);
            // With no node to copy to, there is no data to lose either.
            self.catalog.copied().reach(if cluster.phase == Phase::Open && self.wanted() == 0 { latest } else { 0 });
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
            let mut state = self.state.lock();
            (state.copied, state.recent_parities) = (state.copied.filter(|&(own, _)| own == epoch), 0);
            (state.copied, std::mem::replace(&mut state.holders, holders.clone()) != holders)
        };
        if is_new || copied.is_none() {
            self.fall_behind();
        }
        let log_limit = Mutex::new(u64::MAX);
        let mut snapshot = async {
            loop {
                let (began, last) = (Instant::now(), CopyFrame { quorum: Some(quorum.clone()), ..Default::default() });
                let taken =
                    self.writer(&holders, epoch, number, true).snapshot(&self.catalog, last, copied.is_some()).await?;
                self.note_snapshot(&holders, epoch, number, &taken);
                if !taken.is_damaged {
                    *log_limit.lock() = taken.size_bytes.max(LEAST_LOG_BYTES);
                    return Ok::<u64, Failure>(taken.revision);
                }
                self.fall_behind();
                sleep(10 * TICK + began.elapsed() * DUTY).await;
            }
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
        self.state.lock().copied = Some((epoch, revision));
        if copied.is_none() {
            // A mark is saved with the next commit. Without one, a restart would not know that there is a good copy.
            log.trim(revision, Some(Mark { epoch, revision, parities: self.state.lock().parities }));
            self.next_generation().await?;
        }
        let writer = self.writer(&holders, epoch, number, false);
        tokio::select! {
            biased;
            ended = self.ship_log(log, writer, &holders, (epoch, revision), &log_limit) => ended,
            failed = async { snapshot.await?; pending().await } => failed,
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
            let (latest, (writes, revision)) = (self.catalog.engine().revision().await?, log.read(copied).await?);
            // Read after the log, so that no write of a later epoch, or of a restore, goes into this one's copy.
            let cluster = self.catalog.cluster().await?.value;
            if cluster.epoch != epoch || cluster.phase != Phase::Open || (revision == copied && latest > copied) {
                // In the last case the log lacks a transaction, and only a snapshot can make up for that.
                self.state.lock().copied = None;
                break;
            }
            let entry = |(key, value): (&Vec<u8>, &Option<Vec<u8>>)| {
                Some(Entry { key: key.clone(), value: value.clone()?, revision })
            };
            let parities = writes.iter().filter_map(entry).map(|entry| parities_in(&entry)).max().unwrap_or(0);
            {
                let mut state = self.state.lock();
                (state.parities, state.recent_parities) =
                    (state.parities.max(parities), state.recent_parities.max(parities));
            }
            let (best, quorum) = self.choose();
            if best != holders || quorum.holders as usize != holders.len() {
                break;
            }
            if revision == copied && sent_quorum.as_ref() == Some(&quorum) {
                timeout(TICK, self.catalog.copied().wanted()).await.ok();
                continue;
            }
            let named: BTreeSet<NodeId> = quorum.nodes.iter().filter_map(|node| NodeId::parse(&node.id).ok()).collect();
            self.state.lock().listed.retain(|node| named.contains(node));
            let changed = Some(quorum.clone()).filter(|quorum| sent_quorum.as_ref() != Some(quorum));
            writer.append(&CopyFrame { quorum: changed, ..log_frame(writes, copied, revision) }, false).await?;

            (copied, sent_quorum) = (revision, Some(quorum));
            {
                let mut state = self.state.lock();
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
            let (began, latest) = (Instant::now(), self.catalog.engine().revision().await.ok());
            let last_claim = self.catalog.revision_of(&keys::SCHEDULES.key("copy")).await.ok().flatten();
            let (holders, quorum) = self.choose();
            let has_moved = holders != self.state.lock().complete;
            if holders.is_empty() || !(has_moved || (latest != last_claim && began >= due)) {
                continue;
            }
            match self.take_snapshot(&holders, quorum).await {
                Ok(()) => due = began + SNAPSHOT_INTERVAL,
                Err(failure) => tracing::debug!(error = %self.note_failure(failure), "cannot copy the catalog"),
            }
            sleep(began.elapsed() * DUTY).await;
        }
    }

    async fn take_snapshot(&self, holders: &[NodeId], quorum: Quorum) -> Result<(), Failure> {
        let (epoch, number) = (self.catalog.open_cluster().await?.value.epoch, self.next_generation().await?);
        let last = CopyFrame { quorum: Some(quorum), taken_ms: Some(self.host.now_ms()), ..Default::default() };
        let spares_older = holders.iter().any(|&node| self.membership.table().has_copy(node));
        self.state.lock().holders = holders.to_vec();
        let taken = self.writer(holders, epoch, number, true).snapshot(&self.catalog, last, spares_older).await?;
        self.note_snapshot(holders, epoch, number, &taken);
        if taken.is_damaged { Err(Error::damaged("a record is damaged").into()) } else { Ok(()) }
    }
}
