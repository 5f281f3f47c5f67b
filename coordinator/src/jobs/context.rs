//! What a running job works with, and where its bytes are counted.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use restripe_common::{Error, Result};
use restripe_model::{JobId, NodeId, ShardId};
use restripe_proto::v1::{self, job_update::Event, transfer::Direction};
use restripe_rpc::Purpose;
use restripe_transfer::{Pacer, Peers, Read};
use tokio::{sync::Semaphore, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::{
    cluster::Cluster,
    rework::{Done, Task},
};

/// Reworks that one job has under way, each with its new shards beside the old.
pub const CONCURRENT_REWORKS: usize = 8;
const CONCURRENT_TASKS: usize = 24;
const KEPT_EVENTS: usize = 8192;
const LISTED_FAILURES: usize = 10;

/// The part of a job that watchers read.
pub struct Progress {
    state: Mutex<State>,
    pub has_ended: CancellationToken,
}

#[derive(Default)]
struct State {
    job: v1::Job,
    events: VecDeque<Event>,
    /// All events so far, of which the latest are kept.
    event_count: usize,
    ended: Option<Instant>,
    /// The sizes of the largest reworks, of which this many can be under way together.
    largest: [u64; CONCURRENT_REWORKS],
    first_failure: Option<Error>,
}

impl Progress {
    pub fn snapshot(&self) -> v1::Job {
        self.state.lock().job.clone()
    }

    /// The job, and its events after the first `seen`, which is brought up to date.
    pub fn update(&self, seen: &mut usize) -> v1::JobUpdate {
        let state = self.state.lock();
        let unseen = state.event_count.saturating_sub(std::mem::replace(seen, state.event_count));
        let events = state.events.iter().skip(state.events.len().saturating_sub(unseen)).cloned().collect();
        v1::JobUpdate { job: Some(state.job.clone()), events }
    }

    pub fn ended(&self) -> Option<Instant> {
        self.state.lock().ended
    }

    pub fn end(&self, job: v1::Job) {
        let mut state = self.state.lock();
        (state.job, state.ended) = (job, Some(Instant::now()));
        self.has_ended.cancel();
    }
}

pub struct Context {
    pub id: JobId,
    pub cluster: Arc<Cluster>,
    /// Connections of this job's own, so that the bytes at their sockets are its bytes.
    pub peers: Peers,
    pub pacer: Pacer,
    pub tasks: Semaphore,
    pub reworks: Semaphore,
    pub progress: Arc<Progress>,
    purpose: Purpose,
}

impl Context {
    pub fn new(cluster: Arc<Cluster>, id: JobId, job: v1::Job) -> Self {
        let purpose = Purpose::from_name(super::kind(job.spec.as_ref()));
        let pacer = Pacer::new(job.spec.as_ref().map_or(0, |spec| spec.rate_limit));
        let is_limited = pacer.rate().is_some();
        Self {
            id,
            peers: cluster.peers.apart().labelled(purpose, Some(id)),
            cluster,
            pacer,
            tasks: Semaphore::new(if is_limited { 1 } else { CONCURRENT_TASKS }),
            reworks: Semaphore::new(if is_limited { 1 } else { CONCURRENT_REWORKS }),
            progress: Arc::new(Progress {
                state: Mutex::new(State { job, ..State::default() }),
                has_ended: CancellationToken::new(),
            }),
            purpose,
        }
    }

    pub fn report<T>(&self, change: impl FnOnce(&mut v1::Report) -> T) -> T {
        change(self.progress.state.lock().job.report.get_or_insert_default())
    }

    pub fn snapshot(&self) -> v1::Job {
        self.report(|report| report.wire_bytes += self.peers.dialer().meter().take());
        self.progress.snapshot()
    }

    pub fn is_conversion(&self) -> bool {
        self.purpose == Purpose::Convert
    }

    /// Where the catalog stood when the job began.
    pub fn started_at(&self) -> v1::CatalogPosition {
        self.progress.state.lock().job.started_at.unwrap_or_default()
    }

    /// Where the work left off. Progress goes back to what it was there.
    pub fn resume_point(&self) -> Vec<u8> {
        let job = &mut self.progress.state.lock().job;
        job.report.get_or_insert_default().done_bytes = job.cursor_bytes;
        job.cursor.clone()
    }

    /// Everything up to `cursor` is done, which is `bytes` more than up to the last one.
    pub fn advance(&self, cursor: Vec<u8>, bytes: u64) {
        let job = &mut self.progress.state.lock().job;
        (job.cursor, job.cursor_bytes) = (cursor, job.cursor_bytes + bytes);
    }

    /// Notes a failure that does not stop the rest of the job.
    pub fn fail(&self, key: &str, error: Error) {
        let error = error.within(format!("{key:?}"));
        tracing::warn!("{error}");
        self.report(|report| {
            report.failure_count += 1;
            if report.failures.len() < LISTED_FAILURES && !report.failures.contains(&error.to_string()) {
                report.failures.push(error.to_string());
            }
        });
        self.progress.state.lock().first_failure.get_or_insert(error);
    }

    /// An error if anything failed along the way.
    pub fn verdict(&self) -> Result<()> {
        let (count, first) = self.report(|report| (report.failure_count, report.failures.first().cloned()));
        let error = self.progress.state.lock().first_failure.clone().or(first.map(Error::other));
        error.map_or(Ok(()), |error| {
            Err(if count == 1 { error } else { error.within(format!("{count} failures, the first")) })
        })
    }

    /// Records bytes that were counted where they were read and written.
    pub fn count(&self, task: &Task, transfers: Vec<v1::Transfer>, wire_bytes: u64) {
        self.report(|report| report.wire_bytes += wire_bytes);
        for transfer in transfers {
            if task.host.is_none() {
                let direction = if transfer.direction() == Direction::Read { "received" } else { "sent" };
                self.cluster.metrics.count_payload(self.purpose.name(), direction, transfer.bytes);
            }
            let event = self.tally(task, transfer);
            if let Event { transfer: Some(transfer), address, .. } = &event {
                let shard = ShardId::parse(&transfer.shard).unwrap_or_default();
                tracing::debug!(direction = ?transfer.direction(), address, %shard, subsymbols = ?transfer.subsymbols, payload_bytes = transfer.bytes, "moved");
            }
            let mut state = self.progress.state.lock();
            if state.events.len() == KEPT_EVENTS {
                state.events.pop_front();
            }
            state.events.push_back(event);
            state.event_count += 1;
        }
    }

    /// For a dry run: what the tasks would move.
    pub fn count_planned(&self, tasks: &[Task]) {
        for task in tasks {
            let reads = task.work.reads.iter().map(|read| (Direction::Read, read.clone()));
            let writes = task.work.writes.iter().map(|&shard| (Direction::Write, Read::whole(shard)));
            for (direction, part) in reads.chain(writes).filter(|(_, part)| Some(part.shard.node) != task.host) {
                self.tally(task, part.transfer(direction, part.size_bytes()));
            }
        }
    }

    fn tally(&self, task: &Task, mut transfer: v1::Transfer) -> Event {
        let address = NodeId::parse(&transfer.node).ok().and_then(|node| self.peers.address(node)).unwrap_or_default();
        if task.is_relocation {
            transfer.set_direction(Direction::Relocate);
        }
        self.report(|report| match transfer.direction() {
            Direction::Relocate => report.relocated_bytes += transfer.bytes,
            Direction::Read => {
                report.read_bytes += transfer.bytes;
                report.nodes.entry(address.clone()).or_default().read_bytes += transfer.bytes;
            }
            Direction::Write => {
                report.written_bytes += transfer.bytes;
                report.nodes.entry(address.clone()).or_default().written_bytes += transfer.bytes;
            }
        });
        let runner = task.host.and_then(|node| self.peers.address(node)).unwrap_or_default();
        Event { transfer: Some(transfer), address, runner }
    }

    /// Adds a finished rework of groups that stored `stored_before_bytes`.
    pub fn record(&self, done: &Done, stored_before_bytes: u64) {
        let State { job, largest, .. } = &mut *self.progress.state.lock();
        largest[0] = largest[0].max(done.new_bytes);
        largest.sort_unstable();
        let (report, estimate) = (job.report.get_or_insert_default(), &done.estimate);
        report.bound_bytes += estimate.bound_bytes;
        report.bound_is_unknown |= estimate.bound_is_unknown;
        report.reencode_bytes += estimate.reencode_bytes;
        report.planned_bytes += estimate.planned_bytes;
        estimate
            .readings
            .iter()
            .for_each(|(&name, count)| *report.readings.entry(name.to_owned()).or_default() += count);
        if let Some((plan, saved_bytes)) = &estimate.better_plan {
            report.better_plan = plan.targets().iter().map(ToString::to_string).collect::<Vec<String>>().join(",");
            report.better_plan_saves_bytes += saved_bytes;
        }
        let at_once: u64 =
            largest.iter().rev().take(if self.pacer.rate().is_some() { 1 } else { CONCURRENT_REWORKS }).sum();
        let growth = report.stored_after_bytes.saturating_sub(report.stored_before_bytes);
        report.stored_before_bytes += stored_before_bytes;
        report.stored_after_bytes += done.stored_after_bytes;
        report.peak_extra_bytes = report.peak_extra_bytes.max(growth + at_once);
        report.rebuilt_shards += done.rebuilt_shards;
        report.moved_shards += done.moved_shards;
        report.found_shards += done.found_shards;
        report.lost_stripes += done.lost_stripes;
    }
}
