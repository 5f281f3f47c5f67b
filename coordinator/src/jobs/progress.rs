//! A running job's report and events, which its work adds to and its watchers read.

use std::collections::VecDeque;

use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_proto::v1::{self, job_update::Event, transfer::Direction};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::traffic::Traffic;
use crate::{
    garbage::Collected,
    packs::Repacked,
    placement::{Safety, Survival},
    rework::Outcome,
};

const KEPT_EVENTS: usize = 8192;
const LISTED_FAILURES: usize = 10;

pub struct Progress {
    state: Mutex<State>,
    traffic: Traffic,
    pub has_ended: CancellationToken,
}

#[derive(Default)]
struct State {
    job: v1::Job,
    events: VecDeque<Event>,
    /// All events so far, of which the latest are kept.
    event_count: usize,
    ended: Option<Instant>,
    /// The new bytes of the largest reworks, for as many as can have their old shards beside them at once.
    largest: Vec<u64>,
    first_failure: Option<Error>,
    safety: Safety,
}

impl Progress {
    pub fn new(job: v1::Job, overlapping_reworks: usize, traffic: Traffic) -> Self {
        // A dry run moves nothing, so it gets counters that nobody reads.
        let traffic = if restripe_model::is_dry_run(&job) { Traffic::default() } else { traffic };
        let saved = job.report.as_ref().and_then(|report| report.safety.as_ref()?.survives);
        let safety = Safety { survives: saved.map(Survival::parse), ..Safety::default() };
        let state = State { job, safety, largest: vec![0; overlapping_reworks], ..State::default() };
        Self { state: Mutex::new(state), traffic, has_ended: CancellationToken::new() }
    }

    pub fn report<T>(&self, change: impl FnOnce(&mut v1::Report) -> T) -> T {
        change(self.state.lock().job.report.get_or_insert_default())
    }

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

    /// Where the work left off. Progress goes back to what it was there.
    pub fn resume_point(&self) -> Vec<u8> {
        let job = &mut self.state.lock().job;
        job.report.get_or_insert_default().done_bytes = job.cursor_bytes;
        job.cursor.clone()
    }

    /// Everything up to `cursor` is done, which is `bytes` more than up to the last one.
    pub fn advance(&self, cursor: Vec<u8>, bytes: u64) {
        let job = &mut self.state.lock().job;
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
        self.state.lock().first_failure.get_or_insert(error);
    }

    /// An error if anything failed along the way.
    pub fn check_failures(&self) -> Result<()> {
        let (count, first) = self.report(|report| (report.failure_count, report.failures.first().cloned()));
        let error = self.state.lock().first_failure.clone().or(first.map(Error::other));
        error.map_or(Ok(()), |error| {
            Err(if count == 1 { error } else { error.within(format!("{count} failures, the first")) })
        })
    }

    pub fn add_traffic(&self, transfers: Vec<Event>, wire_bytes: u64) {
        let State { job, events, event_count, .. } = &mut *self.state.lock();
        let report = job.report.get_or_insert_default();
        report.wire_bytes += wire_bytes;
        for Event { transfer, address, crosses_zones, .. } in &transfers {
            let Some(transfer) = transfer else { continue };
            self.traffic.count_moved(transfer.bytes);
            report.cross_zone_bytes += if *crosses_zones { transfer.bytes } else { 0 };
            let (total, of_node) = match transfer.direction() {
                Direction::Relocate => (&mut report.relocated_bytes, &mut 0),
                Direction::Read => {
                    (&mut report.read_bytes, &mut report.nodes.entry(address.clone()).or_default().read_bytes)
                }
                Direction::Write => {
                    (&mut report.written_bytes, &mut report.nodes.entry(address.clone()).or_default().written_bytes)
                }
            };
            (*total, *of_node) = (*total + transfer.bytes, *of_node + transfer.bytes);
        }
        // A dry run has totals, and no transfers to show.
        if !restripe_model::is_dry_run(job) {
            *event_count += transfers.len();
            events.extend(transfers);
            events.drain(..events.len().saturating_sub(KEPT_EVENTS));
        }
    }

    /// Notes a code that a conversion has met.
    pub fn note_source(&self, code: Scheme) {
        self.report(|report| {
            if !report.from.contains(&code.to_string()) && report.from.len() < 16 {
                report.from.push(code.to_string());
            }
        });
    }

    /// Notes some stripes as the job leaves them. What they survive goes into the report at once, so that it outlasts a
    /// takeover. The warnings are worded at the end.
    pub fn add_safety(&self, more: &Safety) {
        let State { job, safety, .. } = &mut *self.state.lock();
        safety.add(more, 1);
        job.report.get_or_insert_default().safety.get_or_insert_default().survives =
            safety.survives.map(Survival::message);
    }

    pub fn safety(&self) -> Safety {
        self.state.lock().safety.clone()
    }

    pub fn add_collected(&self, collected: Collected) {
        self.report(|report| {
            report.deleted_shards += collected.shards;
            report.deleted_bytes += collected.bytes;
            report.waiting_shards += collected.waiting_shards;
            report.held_objects += collected.held_objects;
        });
    }

    pub fn add_repack(&self, repacked: &Repacked) {
        self.add_collected(repacked.collected);
        self.report(|report| {
            report.repacked_objects += repacked.moved.len() as u64;
            report.written_packs += u64::from(!repacked.moved.is_empty());
        });
    }

    /// Adds a finished rework of groups that stored `stored_before_bytes`.
    pub fn add_rework(&self, outcome: &Outcome, stored_before_bytes: u64) {
        self.add_safety(&outcome.safety);
        let State { job, largest, .. } = &mut *self.state.lock();
        largest[0] = largest[0].max(outcome.new_bytes);
        largest.sort_unstable();
        let (report, estimate) = (job.report.get_or_insert_default(), &outcome.estimate);
        report.bound_bytes += estimate.bound_bytes;
        report.bound_is_unknown |= estimate.bound_is_unknown;
        report.reencode_bytes += estimate.reencode_bytes;
        self.traffic.count_reencoding(estimate.reencode_bytes);
        report.planned_bytes += estimate.planned_bytes;
        for (cause, count) in &estimate.readings {
            *report.readings.entry(cause.name().to_owned()).or_default() += count;
        }
        if let Some((plan, saved_bytes)) = &estimate.better_plan {
            report.better_plan = plan.targets().iter().map(ToString::to_string).collect::<Vec<String>>().join(",");
            report.better_plan_saves_bytes += saved_bytes;
        }
        let growth = report.stored_after_bytes.saturating_sub(report.stored_before_bytes);
        report.peak_extra_bytes = report.peak_extra_bytes.max(growth + largest.iter().sum::<u64>());
        report.stored_before_bytes += stored_before_bytes;
        report.stored_after_bytes += outcome.stored_after_bytes;
        report.rebuilt_shards += outcome.rebuilt_shards;
        report.moved_shards += outcome.moved_shards;
        report.found_shards += outcome.found_shards;
        report.lost_stripes += outcome.lost_stripes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_is_taken_over_goes_back_to_its_cursor_and_keeps_its_failures() {
        let first = Progress::new(v1::Job::default(), 1, Traffic::default());
        first.advance(b"a".to_vec(), 10);
        first.report(|report| report.done_bytes = 17);
        ["x", "y"].into_iter().for_each(|key| first.fail(key, Error::damaged("lost")));
        assert_eq!(first.check_failures(), Err(Error::damaged(r#"2 failures, the first: "x": lost"#)));

        let second = Progress::new(first.snapshot(), 1, Traffic::default());
        assert_eq!((second.resume_point(), second.report(|report| report.done_bytes)), (b"a".to_vec(), 10));
        assert!(second.check_failures().is_err());
    }

    #[test]
    fn a_watcher_gets_each_event_once_and_the_totals_count_even_those_that_it_missed() {
        let (progress, mut seen) = (Progress::new(v1::Job::default(), 1, Traffic::default()), 0);
        let event = Event { transfer: Some(v1::Transfer { bytes: 3, ..Default::default() }), ..Default::default() };
        for (added, expected) in [(2, 2), (0, 0), (KEPT_EVENTS + 5, KEPT_EVENTS)] {
            progress.add_traffic(vec![event.clone(); added], 0);
            assert_eq!(progress.update(&mut seen).events.len(), expected);
        }
        assert_eq!(progress.report(|report| report.read_bytes), 3 * (KEPT_EVENTS as u64 + 7));
    }
}
