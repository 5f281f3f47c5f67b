//! A job, as callers and scripts see it.

use std::collections::BTreeMap;

use restripe_model::{JobId, JobKind, non_empty};
use restripe_proto::v1::{
    self,
    job_spec::{Work, convert},
};
use serde::Serialize;

use crate::{Error, Result, Safety};

/// Where a conversion's arithmetic runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Route {
    /// The coordinator pulls and pushes everything: the model in which the bound holds.
    #[default]
    Coordinator,
    /// Each part runs on the node that holds most of it, which goes below the bound.
    Direct,
}

/// Where a job stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum JobState {
    /// At work, or waiting for a coordinator to take it over.
    Running,
    /// All its work is done.
    Done,
    /// Some or all of its work could not be done.
    Failed,
    /// Stopped on request. What it had done stays done.
    Cancelled,
}

/// Work that runs on the coordinator: a conversion, repair, scrub, gc, drain, rebalance, compaction or rewind.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Job {
    /// Its id. For a conversion this is the `conversion_id` in traces.
    pub id: String,
    /// `convert`, `repair`, `scrub`, `gc`, `drain`, `rebalance`, `compact`, `widen` or `rewind`.
    pub kind: &'static str,
    /// The key, prefix, node or host that it works on, if any.
    pub subject: String,
    /// Where it stands.
    pub state: JobState,
    /// Why it failed.
    pub error: Option<String>,
    #[serde(skip)]
    error_code: i32,
    /// The first few failures, where it went on after them.
    pub failures: Vec<String>,
    /// The coordinator started it unasked.
    pub automatic: bool,
    /// How often it was taken over. Up to a second's traffic before each time goes uncounted.
    pub resumes: u32,
    /// When it began, in milliseconds since 1970.
    pub started_ms: u64,
    /// When it ended.
    pub finished_ms: Option<u64>,
    /// The object bytes that it has dealt with.
    pub done_bytes: u64,
    /// The object bytes that it has to deal with.
    pub total_bytes: u64,
    /// What only a conversion has.
    #[serde(flatten)]
    pub conversion: Option<Conversion>,
    /// What only a rebalance has.
    #[serde(flatten)]
    pub rebalance: Option<Rebalance>,
    /// What only a rewind has.
    #[serde(flatten)]
    pub rewind: Option<Rewind>,
    /// What the stripes survive that a conversion or a drain has dealt with.
    #[serde(flatten)]
    pub safety: Option<Safety>,
    /// What it did to shards.
    #[serde(flatten)]
    pub upkeep: Upkeep,
    /// What it moved.
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// Bytes as they were counted. In a dry run, as they would be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Payload pulled from nodes over the network.
    pub read_bytes: u64,
    /// Payload pushed to nodes over the network.
    pub written_bytes: u64,
    /// Shards that had to move to another node, not counted above.
    pub relocated_bytes: u64,
    /// Everything counted at the sockets.
    pub wire_bytes: u64,
    /// The part of the read, written and relocated bytes that went from one zone to another. A host that is in no zone
    /// counts as one, and the coordinator is outside them all.
    pub cross_zone_bytes: u64,
    /// The payload by node.
    pub nodes: Vec<NodeTraffic>,
}

impl Traffic {
    #[doc(hidden)]
    pub fn payload_bytes(&self) -> u64 {
        self.read_bytes + self.written_bytes
    }
}

/// The payload that one node sent and received.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeTraffic {
    /// Its `host:port`.
    pub address: String,
    /// Pulled from it.
    pub read_bytes: u64,
    /// Pushed to it.
    pub written_bytes: u64,
}

/// The figures of a conversion.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Conversion {
    /// The old code, or several separated by commas.
    pub from: String,
    /// The new code.
    pub to: String,
    /// Where the arithmetic ran.
    pub route: Route,
    /// `optimal`, `whole-shards` or `reencode`.
    pub method: &'static str,
    /// Nothing was changed.
    pub dry_run: bool,
    /// Objects converted.
    pub objects: u64,
    /// Objects that already had the new code.
    pub unchanged_objects: u64,
    /// The least traffic through a coordinator, where that is known.
    pub bound_bytes: Option<u64>,
    /// What reading all the data and writing all the parities moves.
    pub reencode_bytes: u64,
    /// What this method and route move when nothing fails.
    pub planned_bytes: u64,
    /// What faults and retries added to that.
    pub extra_bytes: u64,
    /// The number of old stripes read in each way: `nothing`, `parities`, `piggybacks`, `data`, `unplanned_raise`,
    /// `decode`, `recut` or `outgrown`. Objects that had to leave their packs are counted in [`Upkeep::repacked_objects`].
    pub readings: BTreeMap<String, u64>,
    /// A plan that would have made this cheaper, had it been given to `put`.
    pub better_plan: Option<String>,
    /// By how much.
    pub better_plan_saves_bytes: u64,
    /// What the converted stripes stored before.
    pub stored_before_bytes: u64,
    /// What they store after.
    pub stored_after_bytes: u64,
    /// The space gained, which is negative if the new code stores more.
    pub gained_bytes: i64,
    /// The most space needed at any moment beyond what was stored before.
    pub peak_extra_bytes: u64,
}

/// The figures of a rebalance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Rebalance {
    /// Nothing was changed.
    pub dry_run: bool,
    /// The fullest node's share of its capacity less the emptiest's, in percent of the mean share.
    pub spread_before_percent: u64,
    /// The same at the end.
    pub spread_after_percent: u64,
}

/// The figures of a rewind. Each key under its prefix is counted once, unless it is among the failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Rewind {
    /// The time that it goes back to, in milliseconds since 1970.
    pub to_ms: u64,
    /// Nothing was changed.
    pub dry_run: bool,
    /// Keys that got an earlier version back.
    pub restored_objects: u64,
    /// The size of those versions, none of which was copied.
    pub restored_bytes: u64,
    /// Keys that held nothing at that time, and got a delete marker.
    pub deleted_objects: u64,
    /// Keys that were as they had been.
    pub unchanged_objects: u64,
    /// Keys that were written after the rewind began, and that it left alone.
    pub newer_objects: u64,
}

/// What a job found and did, in shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Upkeep {
    /// Verified by their nodes.
    pub checked_shards: u64,
    /// Found missing or wrong.
    pub damaged_shards: u64,
    /// Not checked, because their nodes are down.
    pub unreachable_shards: u64,
    /// Computed again from the rest of their stripe.
    pub rebuilt_shards: u64,
    /// Copied to another node.
    pub moved_shards: u64,
    /// Stripes that were written at a smaller k, and have now been merged into those of their code.
    pub widened_stripes: u64,
    /// Stripes that lack too much to be read.
    pub lost_stripes: u64,
    /// Deleted as garbage.
    pub deleted_shards: u64,
    /// Their payload.
    pub deleted_bytes: u64,
    /// Garbage on nodes that are down.
    pub waiting_shards: u64,
    /// Objects that have been overwritten or deleted, and whose space a reader still holds.
    pub held_objects: u64,
    /// On a node and not in the catalog, and left alone.
    pub unknown_shards: u64,
    /// Found under newer ids, after a restore.
    pub found_shards: u64,
    /// Catalog records that a scrub found damaged.
    pub damaged_records: u64,
    /// Small objects that were moved into new packs.
    pub repacked_objects: u64,
    /// Those packs.
    pub written_packs: u64,
    /// Small objects that were found in newer packs, after a restore.
    pub found_objects: u64,
    /// Why compaction left some of its work undone.
    pub compaction_problem: Option<String>,
    /// Files of the nodes' copies of the catalog that failed their check, and are being replaced.
    pub damaged_copies: u64,
    /// Why shards that the catalog does not know were not deleted, though that was asked for.
    pub unknown_problem: Option<String>,
}

impl Job {
    /// The job if it is done, and else why it is not.
    pub fn check(self) -> Result<Self> {
        match self.state {
            JobState::Done => Ok(self),
            JobState::Failed => Err(Error::from_code(self.error_code, self.error.unwrap_or_default())),
            JobState::Cancelled => Err(Error::conflict("the job was cancelled")),
            JobState::Running => Err(Error::conflict("the job is still running")),
        }
    }

    #[doc(hidden)]
    pub fn new(job: v1::Job) -> Result<Self> {
        let state = match job.state() {
            v1::job::State::Running => JobState::Running,
            v1::job::State::Done => JobState::Done,
            v1::job::State::Failed => JobState::Failed,
            v1::job::State::Cancelled => JobState::Cancelled,
        };
        let kind = JobKind::of(&job).name();
        let (spec, report) = (job.spec.unwrap_or_default(), job.report.unwrap_or_default());
        let (subject, conversion) = match &spec.work {
            Some(Work::Convert(convert)) => (convert.key.clone(), Some(Conversion::new(convert, &report))),
            Some(Work::Drain(drain)) => (non_empty(drain.host.clone()).unwrap_or(drain.node.clone()), None),
            Some(Work::Rewind(rewind)) => (rewind.prefix.clone(), None),
            _ => (String::new(), None),
        };
        let v1::Report { spread_before_percent, spread_after_percent, .. } = report;
        let rebalance = match spec.work {
            Some(Work::Rebalance(v1::job_spec::Rebalance { dry_run })) => {
                Some(Rebalance { dry_run, spread_before_percent, spread_after_percent })
            }
            _ => None,
        };
        let rewind = match spec.work {
            Some(Work::Rewind(v1::job_spec::Rewind { to_ms, dry_run, .. })) => Some(Rewind {
                to_ms,
                dry_run,
                restored_objects: report.objects,
                restored_bytes: report.restored_bytes,
                deleted_objects: report.added_markers,
                unchanged_objects: report.unchanged_objects,
                newer_objects: report.newer_objects,
            }),
            _ => None,
        };
        let node = |(address, node): (String, v1::NodeTraffic)| NodeTraffic {
            address,
            read_bytes: node.read_bytes,
            written_bytes: node.written_bytes,
        };
        Ok(Self {
            id: JobId::parse(&job.id)?.to_string(),
            kind,
            subject,
            state,
            error: non_empty(job.error),
            error_code: job.error_code,
            failures: report.failures,
            automatic: spec.automatic,
            resumes: job.resumes,
            started_ms: job.started_ms,
            finished_ms: Some(job.finished_ms).filter(|&finished| finished > 0),
            done_bytes: report.done_bytes.min(report.total_bytes),
            total_bytes: report.total_bytes,
            conversion,
            rebalance,
            rewind,
            safety: report.safety.and_then(Safety::new),
            upkeep: Upkeep {
                checked_shards: report.checked_shards,
                damaged_shards: report.damaged_shards,
                unreachable_shards: report.unreachable_shards,
                rebuilt_shards: report.rebuilt_shards,
                moved_shards: report.moved_shards,
                widened_stripes: report.widened_stripes,
                lost_stripes: report.lost_stripes,
                deleted_shards: report.deleted_shards,
                deleted_bytes: report.deleted_bytes,
                waiting_shards: report.waiting_shards,
                held_objects: report.held_objects,
                unknown_shards: report.unknown_shards,
                found_shards: report.found_shards,
                damaged_records: report.damaged_records,
                repacked_objects: report.repacked_objects,
                written_packs: report.written_packs,
                found_objects: report.found_objects,
                compaction_problem: non_empty(report.compaction_problem),
                damaged_copies: report.damaged_copies,
                unknown_problem: non_empty(report.unknown_problem),
            },
            traffic: Traffic {
                read_bytes: report.read_bytes,
                written_bytes: report.written_bytes,
                relocated_bytes: report.relocated_bytes,
                wire_bytes: report.wire_bytes,
                cross_zone_bytes: report.cross_zone_bytes,
                nodes: report.nodes.into_iter().map(node).collect(),
            },
        })
    }
}

impl Conversion {
    fn new(spec: &v1::job_spec::Convert, report: &v1::Report) -> Self {
        Self {
            from: report.from.join(","),
            to: spec.to.clone(),
            route: if spec.direct { Route::Direct } else { Route::Coordinator },
            method: match spec.method() {
                convert::Method::Optimal => "optimal",
                convert::Method::WholeShards => "whole-shards",
                convert::Method::Reencode => "reencode",
            },
            dry_run: spec.dry_run,
            objects: report.objects,
            unchanged_objects: report.unchanged_objects,
            bound_bytes: Some(report.bound_bytes).filter(|_| !report.bound_is_unknown),
            reencode_bytes: report.reencode_bytes,
            planned_bytes: report.planned_bytes,
            extra_bytes: (report.read_bytes + report.written_bytes).saturating_sub(report.planned_bytes),
            readings: report.readings.clone(),
            better_plan: non_empty(report.better_plan.clone()),
            better_plan_saves_bytes: report.better_plan_saves_bytes,
            stored_before_bytes: report.stored_before_bytes,
            stored_after_bytes: report.stored_after_bytes,
            gained_bytes: report.stored_before_bytes as i64 - report.stored_after_bytes as i64,
            peak_extra_bytes: report.peak_extra_bytes,
        }
    }
}
