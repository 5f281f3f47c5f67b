//! Runs a design's tasks, on the coordinator or on nodes, and counts what they move.

use std::{
    future::pending,
    sync::{Arc, OnceLock},
    time::Duration,
};

use derive_new::new;
use futures::future::join_all;
use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Result, timeouts, timeouts::in_time};
use restripe_model::{FingerprintMap, NodeId, Shard, ShardId};
use restripe_proto::v1::{self, job_update::Event, transfer::Direction};
use restripe_transfer::{
    self as transfer, BoundRecipe, ContentStore, Failure, Layouts, Outcome, Pacer, Peers, Salvager, directory_version,
    rpc::Purpose, unless_silent,
};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    streams::Streams,
    task::{Task, TaskKind},
};
use crate::{instance::Instance, membership::Membership};

/// A node that runs a recipe more slowly than this is given up on, even if it still answers pings.
const SLOWEST_RUN_BYTES_PER_SECOND: u64 = 1 << 20;
const VERDICT_WAIT: Duration = Duration::from_secs(1);

/// Is told of transfers, and of the bytes that nodes counted at their sockets for them.
pub type TrafficLog = Box<dyn Fn(Vec<Event>, u64) + Send + Sync>;

/// One job's means of moving bytes.
#[derive(new)]
pub struct Executor {
    instance: Arc<Instance>,
    membership: Arc<Membership>,
    purpose: Purpose,
    /// Connections of this job's own, so that the bytes at their sockets are its bytes.
    pub peers: Peers,
    /// A job with a rate limit runs one task at a time.
    #[new(default)]
    paced_turn: tokio::sync::Mutex<()>,
    pub pacer: Pacer,
    /// Shared with other jobs of its kind.
    streams: Arc<Streams>,
    log: TrafficLog,
    #[new(default)]
    content_store: OnceLock<Arc<ContentStore>>,
}

fn failed(failure: Failure) -> Outcome {
    Outcome { result: Err(vec![failure]), transfers: Vec::new(), wire_bytes: 0 }
}

impl Executor {
    /// The fingerprints of every shard written. Shards are cut anew first, because the other tasks read them.
    pub(super) async fn run_all(
        self: &Arc<Self>,
        tasks: &[Task],
        slice_timeout: Duration,
    ) -> Result<FingerprintMap, Vec<Failure>> {
        let (recuts, mut others): (Vec<Task>, Vec<Task>) =
            tasks.iter().cloned().partition(|task| matches!(task.kind, TaskKind::Recut));
        let mut written = self.run_together(&recuts, slice_timeout).await?;
        others.iter_mut().for_each(|task| task.recipe.learn_digests(&|id| Some(written.get(&id)?.digest())));
        written.extend(self.run_together(&others, slice_timeout).await?);
        Ok(written)
    }

    /// Once a task has failed, no more are begun.
    async fn run_together(
        self: &Arc<Self>,
        tasks: &[Task],
        slice_timeout: Duration,
    ) -> Result<FingerprintMap, Vec<Failure>> {
        let (written, failures) = (Mutex::new(FingerprintMap::new()), Mutex::new(Vec::new()));
        let run = async |task: &Task| {
            // A job with a rate limit must not sit on streams that others could use.
            let (_turn, streams) = match self.pacer.rate() {
                Some(_) => (Some(self.paced_turn.lock().await), 0),
                None => (None, task.recipe.stream_count()),
            };
            let (runner, _streams) = self.streams.acquire(&task.runners(), streams).await;
            let task = &Task { runner, ..task.clone() };
            if !failures.lock().is_empty() {
                return;
            }
            let outcome = self.run(task, slice_timeout).await;
            self.count(Some(task), outcome.transfers, outcome.wire_bytes);
            match outcome.result {
                Ok(fingerprints) => {
                    written.lock().extend(task.recipe.writes.iter().map(|shard| shard.id).zip(fingerprints))
                }
                Err(more) => {
                    self.await_verdicts(&more).await;
                    failures.lock().extend(more);
                }
            }
        };
        join_all(Vec::from_iter(tasks.iter().map(&run))).await;
        if failures.lock().is_empty() { Ok(written.into_inner()) } else { Err(failures.into_inner()) }
    }

    /// Gives the probes a moment to find silent nodes down, or the next tasks in line would each wait for them afresh.
    async fn await_verdicts(&self, failures: &[Failure]) {
        let silent = failures
            .iter()
            .filter(|failure| failure.error.kind() == ErrorKind::Slow)
            .filter_map(|failure| failure.shard);
        let until_down = |shard: Shard| self.membership.table().while_up(shard.node, pending::<Result<()>>());
        timeout(VERDICT_WAIT, join_all(Vec::from_iter(silent.map(until_down)))).await.ok();
    }

    async fn run(self: &Arc<Self>, task: &Task, slice_timeout: Duration) -> Outcome {
        // It may have been queued for long. A salvage goes around missing shards by itself.
        let lost = task.recipe.shards().find(|shard| !self.membership.table().is_up(shard.node));
        if let Some(shard) = lost.filter(|_| !matches!(task.kind, TaskKind::Salvage(_))) {
            return failed(Failure { shard: Some(shard), error: Error::unreachable("the node is down") });
        }
        let Some(node) = task.runner else {
            // Spawned, so that several recipes can use several cores.
            let running = self.instance.workers.spawn("recipe", self.clone().run_here(task.clone(), slice_timeout));
            let outcome = AbortOnDropHandle::new(running).await.ok().flatten();
            return outcome.unwrap_or_else(|| failed(Error::other("the recipe was cut off").into()));
        };
        // Blaming a shard on the runner steers the next attempt away from that node.
        let shard = task.recipe.shards().find(|shard| shard.node == node);
        self.run_on(node, &task.recipe, slice_timeout).await.unwrap_or_else(|error| failed(Failure { shard, error }))
    }

    async fn run_here(self: Arc<Self>, task: Task, slice_timeout: Duration) -> Outcome {
        let (platform, nodes) = (&self.instance.platform, Arc::new(self.peers.clone()));
        let options = transfer::Options { platform: &**platform, slice_timeout, pacer: &self.pacer };
        let TaskKind::Salvage(stripe) = task.kind else { return transfer::run(nodes, &task.recipe, options).await };

        let salvager = Salvager::new(platform.clone(), nodes, stripe.code, stripe.shards);
        let options = transfer::Options { slice_timeout: Salvager::SLICE_TIMEOUT, ..options };
        let mut outcome = transfer::run(Arc::new(salvager.clone()), &task.recipe, options).await;
        outcome.transfers.retain(|transfer| transfer.direction() != Direction::Read);
        outcome.transfers.extend(salvager.transfers());
        outcome
    }

    async fn run_on(&self, node: NodeId, recipe: &BoundRecipe, slice_timeout: Duration) -> Result<Outcome> {
        let request = v1::RunRequest {
            directory_version: directory_version(&self.membership.table().directory()),
            patience_ms: slice_timeout.as_millis() as u64,
            rate_limit: self.pacer.rate().unwrap_or(0),
            ..recipe.message()
        };
        let slowest = self.pacer.rate().map_or(u64::MAX, |rate| rate / 2).min(SLOWEST_RUN_BYTES_PER_SECOND);
        // The zeros that extend short shards are paced too.
        let paced_bytes = recipe.longest_subsymbol_bytes() * recipe.subsymbol_count() as u64;
        let limit = timeouts::RUN + slice_timeout + Duration::from_secs(paced_bytes / slowest);
        let run = async { Ok(self.peers.node(node)?.run(request).await?.into_inner()) };
        Outcome::parse(in_time(limit, unless_silent(&self.peers, node, slice_timeout, run)).await?, recipe)
    }

    /// Records bytes that were counted where they were read and written.
    fn count(&self, task: Option<&Task>, transfers: Vec<v1::Transfer>, wire_bytes: u64) {
        let events: Vec<Event> = transfers.into_iter().map(|transfer| self.event(task, transfer)).collect();
        for Event { transfer, address, .. } in &events {
            let Some(transfer) = transfer else { continue };
            if task.is_none_or(|task| task.runner.is_none()) {
                let direction = if transfer.direction() == Direction::Read { "received" } else { "sent" };
                self.instance.metrics.count_payload(self.purpose.name(), direction, transfer.bytes);
            }
            let (direction, shard) = (transfer.direction(), ShardId::parse(&transfer.shard).unwrap_or_default());
            tracing::debug!(?direction, address, %shard, subsymbols = ?transfer.subsymbols, payload_bytes = transfer.bytes, "moved");
        }
        (self.log)(events, wire_bytes);
    }

    /// For a dry run: logs what the tasks would move.
    pub(super) fn rehearse(&self, tasks: &[Task]) {
        for task in tasks {
            let transfers = task.recipe.planned_transfers(task.runner).into_iter();
            (self.log)(transfers.map(|transfer| self.event(Some(task), transfer)).collect(), 0);
        }
    }

    /// For what the coordinator reads and writes outside any task. The job has one, which remembers slow nodes.
    pub fn content_store(self: &Arc<Self>, layouts: Arc<dyn Layouts>) -> Arc<ContentStore> {
        let executor = Arc::downgrade(self);
        let count = move |transfers| _ = executor.upgrade().map(|executor| executor.count(None, transfers, 0));
        self.content_store.get_or_init(|| Arc::new(ContentStore::for_job(layouts, &self.peers, count))).clone()
    }

    /// For a dry run: logs such reads.
    pub fn rehearse_own(&self, transfers: Vec<v1::Transfer>) {
        (self.log)(transfers.into_iter().map(|transfer| self.event(None, transfer)).collect(), 0);
    }

    fn event(&self, task: Option<&Task>, mut transfer: v1::Transfer) -> Event {
        if let Some(TaskKind::Relocate | TaskKind::Recut) = task.map(|task| &task.kind) {
            transfer.set_direction(Direction::Relocate);
        }
        let address = |node: Option<NodeId>| node.and_then(|node| self.peers.address(node)).unwrap_or_default();
        let node = NodeId::parse(&transfer.node).ok();
        let other = NodeId::parse(&transfer.adder).ok().or(task.and_then(|task| task.runner));
        Event {
            address: address(node),
            runner: address(other),
            crosses_zones: node.is_some_and(|node| self.membership.table().fleet().crosses_zones(node, other)),
            transfer: Some(transfer),
        }
    }
}
