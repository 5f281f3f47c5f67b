//! Ships the catalog's log and snapshots to the holders, one generation after another.

use std::{
    collections::BTreeSet,
    sync::{Arc, OnceLock},
    time::Duration,
};

use derive_new::new;
use futures::{FutureExt, StreamExt, TryStreamExt, future::pending};
use restripe_common::{Error, ErrorKind, Platform, Result};
use restripe_model::{
    NodeId,
    copies::{Wire, frames},
};
use restripe_proto::v1::{
    self, CopyFrame,
    copy_frame::{Quorum, Write},
};
use restripe_replication::{Access, History, Position, Standing};
use restripe_transfer::Activity;
use tokio::time::{Instant, sleep, timeout};

use super::{
    holders::parities_in,
    sender::{Failure, Sender},
    snapshot::Snapshot,
    tracker::{CopyTracker, Taken},
};
use crate::{
    catalog::{
        Catalog, Transaction,
        engine::{Log, Mark},
        keys, record,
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
/// How often a catalog on PostgreSQL or etcd is copied, if it has changed.
const SNAPSHOT_INTERVAL: Duration = Duration::from_secs(60);

fn is_damaged(write: &Write) -> bool {
    write.value.as_ref().is_some_and(|value| record::body(&write.key, value).is_err())
}

#[derive(new)]
pub struct Copier {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    tracker: Arc<CopyTracker>,
}

impl Copier {
    fn sender<'a>(&'a self, holders: &'a [NodeId], is_snapshot: bool) -> Sender<'a> {
        let (state, health) = (self.tracker.state(), self.membership.peers().health());
        let slack = if holders.iter().any(|&node| health.is_suspect(node, Activity::CopyingCatalog)) { 5 } else { 1 };
        Sender::new(self.membership.peers(), holders, state.writer.name(is_snapshot), slack)
    }

    pub async fn run(self: Arc<Self>) {
        let Some(log) = self.catalog.engine().log() else { return self.take_snapshots().await };
        let (mut failures, mut next_recount, mut standings) = (0, Instant::now(), self.catalog.standings());
        loop {
            if standings.borrow_and_update().standing() != Standing::Serving {
                self.stand_by(log).await.ok();
                timeout(TICK, standings.changed()).await.ok();
                continue;
            }
            let Err(failure) = self.generation(log).await else {
                failures = 0;
                continue;
            };
            let (is_holders_fault, error) = (!failure.0.is_empty(), self.tracker.note_failure(failure));
            tracing::debug!(%error, "cannot copy the catalog");
            failures += 1;
            // Other nodes may do. Callers are told only when there are none, or those fail too.
            if !is_holders_fault || failures > 2 {
                let obstacle = if error.kind() == ErrorKind::Full { Error::full } else { Error::refused };
                self.catalog.copied().obstruct(obstacle(format!("the catalog cannot be copied to the nodes: {error}")));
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

    /// Nothing is copied but from an epoch that the nodes obey.
    async fn stand_by(&self, log: &dyn Log) -> Result<()> {
        let is_loading = self.catalog.standing() == Standing::Loading;
        if is_loading {
            self.tracker.state().writer.lose_track();
        }
        match self.catalog.check(Access::Record) {
            Err(error) => self.catalog.copied().obstruct(error),
            Ok(()) if self.membership.table().nodes_up().is_empty() && self.catalog.trust().is_witnessed => {
                self.catalog.check(Access::Change).unwrap_or_else(|error| self.catalog.copied().obstruct(error))
            }
            Ok(()) => {}
        }
        self.bound_backlog(log).await
    }

    async fn bound_backlog(&self, log: &dyn Log) -> Result<()> {
        let (latest, mut state) = (self.catalog.engine().revision().await?, self.tracker.state());
        if state.writer.copied().is_none_or(|revision| latest > revision + MAX_BACKLOG) {
            state.writer.lose_track();
            log.trim(latest, None);
        }
        Ok(())
    }

    async fn count_parities(&self) -> Result<()> {
        // In this order, since objects move from inline packs into groups.
        let pages = self.catalog.pages(keys::INLINE.all().raw).chain(self.catalog.pages(keys::GROUPS.all().raw));
        let (mut pages, mut parities) = (pages, 0);
        while let Some(page) = pages.try_next().await? {
            parities = page.iter().map(|entry| parities_in(&entry.key, &entry.value)).fold(parities, usize::max);
        }
        // Whatever has been written since is still in the log, and raises it again.
        self.tracker.state().parities = parities;
        Ok(())
    }

    /// The catalog's history, once it is known how many holders its first snapshot needs.
    async fn counted_history(&self) -> Result<History> {
        let history = self.catalog.refresh().await?.value.history;
        if !self.tracker.follow(&history) {
            self.count_parities().await?;
            self.tracker.state().is_counted = true;
        }
        Ok(history)
    }

    /// Returns when it is time for the next.
    async fn generation(&self, log: &dyn Log) -> Result<(), Failure> {
        // A machine that was reverted with its memory finds that out here, since its next append has just failed.
        if self.tracker.has_failures() {
            timeout(TICK, self.membership.probe_quickly()).await.unwrap_or(Ok(()))?;
        }
        let (history, (holders, quorum)) = (self.counted_history().await?, self.tracker.choose());
        if self.catalog.standing() != Standing::Serving {
            return Ok(());
        }
        if quorum.holders == 0 {
            // With no node to copy to, there is no data to lose either.
            self.tracker.state().writer.lose_track();
            log.trim(history.head().revision, None);
            self.catalog.copied().reach(Position { epoch: 0, ..history.head() });
            timeout(TICK, self.catalog.copied().wanted()).await.ok();
            return Ok(());
        }
        if holders.len() < quorum.holders as usize {
            let (wanted, up) = (quorum.holders, holders.len());
            let few = format!("each change goes to {wanted} nodes, and only {up} can be reached. Start more");
            return Err(Error::refused(few).into());
        }
        let is_new = self.begin(history.epoch(), &holders).await?;
        let may_log = self.tracker.state().writer.may_log();
        if is_new || !may_log {
            self.tracker.fall_behind();
        }
        // Known once the snapshot is complete.
        let log_limit = OnceLock::new();
        let mut snapshot = async {
            let size_bytes = self.insist_on_snapshot(&holders, &quorum, may_log).await?;
            log_limit.get_or_init(|| size_bytes.max(LEAST_LOG_BYTES));
            Ok::<(), Failure>(())
        }
        .boxed()
        .fuse();
        if !may_log {
            (&mut snapshot).await?;
            // A mark is saved with the next commit. Without one, a restart would not know that there is a good copy.
            self.mark(log, &history);
            self.next_generation().await?;
        } else if is_new {
            timeout(HEAD_START, &mut snapshot).await.unwrap_or(Ok(()))?;
        }
        tokio::select! {
            biased;
            ended = self.ship_log(log, &holders, &history, &log_limit) => ended,
            failed = async { snapshot.await?; pending().await } => failed,
        }
    }

    /// Begins a generation. Returns whether its holders differ from the last one's.
    async fn begin(&self, epoch: u64, holders: &[NodeId]) -> Result<bool> {
        let revision = self.next_generation().await?;
        Ok(self.tracker.begin(Position { epoch, revision }, holders))
    }

    /// A revision of the catalog that no other generation has for its number.
    async fn next_generation(&self) -> Result<u64> {
        let key = keys::SCHEDULES.key("copy");
        let change = Transaction::default().if_as_read(&key, self.catalog.revision_of(&key).await?);
        let outcome = self.catalog.commit(change.put(&key, &v1::Schedule { last_ms: self.platform.now_ms() })).await?;
        outcome.revision().ok_or_else(|| Error::conflict("another coordinator is taking a snapshot"))
    }

    fn mark(&self, log: &dyn Log, history: &History) {
        let state = self.tracker.state();
        if let Some(revision) = state.writer.copied() {
            log.trim(revision, Some(Mark { origin: history.origin, revision, parities: state.parities }));
        }
    }

    /// If the log goes on from an older snapshot, it does so for as long as damage or a lack of room holds this one up.
    /// Returns the size of its records.
    async fn insist_on_snapshot(&self, holders: &[NodeId], quorum: &Quorum, has_older: bool) -> Result<u64, Failure> {
        loop {
            let (began, last) = (Instant::now(), CopyFrame { quorum: Some(quorum.clone()), ..Default::default() });
            match self.send_snapshot(holders, last, has_older).await {
                Ok(Some(size_bytes)) => return Ok(size_bytes),
                Ok(None) => {}
                Err(Failure(nodes, error)) if has_older && error.kind() == ErrorKind::Full => {
                    self.tracker.note_no_room(&nodes)
                }
                Err(failure) => return Err(failure),
            }
            self.tracker.fall_behind();
            sleep(10 * TICK + began.elapsed() * DUTY).await;
        }
    }

    /// Returns the size of its records. With `can_wait`, it is given up if it would replace good records by damaged ones.
    async fn send_snapshot(&self, holders: &[NodeId], last: CopyFrame, can_wait: bool) -> Result<Option<u64>, Failure> {
        let (snapshot, mut sender) = (Snapshot::take(&self.catalog).await?, self.sender(holders, true));
        let (history, may_have_older) = (&snapshot.cluster.history, self.tracker.may_have_older());
        if !history.is_open || history.epoch() != sender.name.epoch {
            return Err(Error::conflict("the epoch has ended").into());
        }
        let mut taken = Taken { revision: snapshot.revision, ..Taken::default() };
        let mut frames = snapshot.frames(CopyFrame { written_ms: Some(self.platform.now_ms()), ..last });
        while let Some(frame) = frames.try_next().await? {
            for write in &frame.writes {
                taken.parities = taken.parities.max(parities_in(&write.key, write.value()));
                taken.size_bytes += (write.key.len() + write.value().len()) as u64;
            }
            taken.spoils_older |= may_have_older && frame.has_damage;
            if taken.spoils_older && can_wait {
                self.tracker.note_damaged_record();
                return Ok(None);
            }
            sender.append(&frame).await?;
            if frames::ends_snapshot(&frame) {
                self.tracker.note_snapshot(sender.name, &taken);
            }
        }
        Ok(Some(taken.size_bytes))
    }

    async fn ship_log(
        &self,
        log: &dyn Log,
        holders: &[NodeId],
        history: &History,
        limit: &OnceLock<u64>,
    ) -> Result<(), Failure> {
        let (mut sender, mut sent_quorum, mut sent_record) = (self.sender(holders, false), None, None);
        while limit.get().is_none_or(|&limit| sender.length <= limit)
            // A snapshot that was asked for waits for this log's own.
            && let Some(copied) = self.tracker.continue_log(sender.length, limit.get().is_some())
        {
            let (latest, (writes, revision)) = (self.catalog.engine().revision().await?, log.read(copied).await?);
            // Read after the log, so that no write of a later epoch, or of a rescue, goes into this one's copy.
            let cluster = self.catalog.cluster().await?;
            let now = &cluster.value.history;
            if !now.is_open || now.epoch() != history.epoch() || self.catalog.standing() != Standing::Serving {
                break;
            }
            let writes = Vec::from_iter(writes.into_iter().map(|(key, value)| Write { key, value }));
            if (revision == copied && latest > copied) || writes.iter().any(is_damaged) {
                // The log lacks a transaction, or has one that rotted there. Only a snapshot can make up for that.
                self.tracker.state().writer.lose_track();
                break;
            }
            self.tracker.note_parities(writes.iter().map(|write| parities_in(&write.key, write.value())).max());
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
            let frame = CopyFrame {
                writes,
                after: copied,
                revision,
                quorum: Some(quorum.clone()).filter(|quorum| sent_quorum.as_ref() != Some(quorum)),
                history: (sent_record != Some(cluster.revision)).then(|| now.message()),
                written_ms: Some(self.platform.now_ms()),
                ..Default::default()
            };
            sender.append(&frame).await?;

            self.tracker.note_log(sender.name, revision, named, sent_record.is_none());
            (sent_quorum, sent_record) = (Some(quorum), Some(cluster.revision));
            self.mark(log, history);
            self.catalog.copied().reach(Position { epoch: history.epoch(), revision });
            if revision >= latest {
                timeout(TICK, self.catalog.copied().wanted()).await.ok();
            }
        }
        Ok(())
    }

    /// Where there is no log, and nothing waits for the copies. Each coordinator takes them, so none depends on another.
    async fn take_snapshots(&self) {
        let mut due = Instant::now();
        loop {
            sleep(4 * TICK).await;
            if self.catalog.standing() != Standing::Serving {
                continue;
            }
            let Ok(history) = self.counted_history().await else { continue };
            let last_claim = self.catalog.revision_of(&keys::SCHEDULES.key("copy")).await.ok().flatten();
            let (began, (holders, quorum)) = (Instant::now(), self.tracker.choose());
            let has_changed = Some(history.head().revision) != last_claim;
            if holders.is_empty() || !(self.tracker.needs_snapshot(&holders) || (has_changed && began >= due)) {
                continue;
            }
            let last = CopyFrame { quorum: Some(quorum), taken_ms: Some(self.platform.now_ms()), ..Default::default() };
            let taken = async {
                self.begin(history.epoch(), &holders).await?;
                self.send_snapshot(&holders, last, true).await
            };
            match taken.await {
                Ok(Some(_)) => due = began + SNAPSHOT_INTERVAL.max(began.elapsed() * (DUTY + 1)),
                Ok(None) => self.tracker.fall_behind(),
                Err(failure) => tracing::debug!(error = %self.tracker.note_failure(failure), "cannot copy the catalog"),
            }
            // The time may have gone on a holder that hung, and the copies be too few.
            sleep(SNAPSHOT_INTERVAL.min(began.elapsed() * DUTY)).await;
        }
    }
}
