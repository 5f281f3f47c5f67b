//! The coordinator's gauges. docs/monitoring.md lists them, and deploy/alerts.yml has rules for them.

use std::collections::BTreeMap;

use restripe_common::metrics::{self, Metrics};
use restripe_model::{JobId, JobKind, limits};
use restripe_proto::v1;

use crate::{
    health::is_nearly_full,
    placement::{Level, Survival},
};

const LABELLED: [(&str, &str); 8] = [
    ("survives", "How many disks, hosts or zones may be lost with every stripe still readable"),
    ("nodes", "Nodes, by state"),
    ("space_bytes", "Payload stored on nodes that are up, and room for more"),
    ("job_bytes", "Object bytes that a running job has done, and has in all"),
    ("code_stored_bytes", "Payload stored, by code"),
    ("bucket_objects", "A bucket's current objects, noncurrent versions and unfinished uploads"),
    ("bucket_bytes", "Their sizes, before coding"),
    ("bucket_quota_bytes", "The most that those may add up to"),
];
const PLAIN: [(&str, &str); 20] = [
    ("nodes_unwritable", "Nodes that are up, with a disk that is full or takes no writes"),
    ("nodes_nearly_full", "Nodes that are over 90% full"),
    ("jobs_running", "Jobs that this coordinator runs"),
    ("objects", "Objects stored"),
    ("packs", "Packs of small objects"),
    ("reclaimable_bytes", "Payload that compaction would free"),
    ("degraded_stripes", "Stripes that lack some shards"),
    ("lost_stripes", "Stripes that cannot be read"),
    ("misplaced_stripes", "Stripes that a repair would spread over more hosts or zones"),
    ("exposed_stripes", "Stripes that survive fewer hosts or zones than they should"),
    ("narrowed_stripes", "Stripes that were written at a smaller k, because too few nodes were up"),
    ("damaged_records", "Catalog records that fail their check"),
    ("check_age_seconds", "Time since the check began that the counts of objects and stripes come from"),
    ("catalog_short_of_space", "1 while the catalog is full or nearly so"),
    (
        "catalog_may_lose_commits",
        "1 while the settings of PostgreSQL can lose a commit, or its synchronous standby is away",
    ),
    ("catalog_copies", "Nodes that are up with a complete copy of the catalog"),
    ("catalog_copy_lag_seconds", "How long those copies have been too few or out of date"),
    ("catalog_lacking_epochs", "Epochs with changes that the nodes have seen, and that the catalog lacks"),
    ("scrub_age_seconds", "Time since a scrub last finished"),
    ("scrub_interval_seconds", "How often a scrub starts by itself, or 0 for never"),
];

pub struct Gauges {
    plain: BTreeMap<&'static str, metrics::Gauge>,
    labelled: BTreeMap<&'static str, metrics::Gauges>,
}

impl Gauges {
    pub fn new(metrics: &Metrics) -> Self {
        let plain = PLAIN.map(|(name, help)| (name, metrics.gauge(name, help))).into();
        Self { plain, labelled: LABELLED.map(|(name, help)| (name, metrics.gauges(name, help))).into() }
    }

    pub fn set(&self, name: &str, value: u64) {
        self.plain[name].set(value as i64);
    }

    pub fn set_nodes(&self, nodes: &[v1::NodeInfo]) {
        let up = || nodes.iter().filter(|node| node.up);
        self.labelled["nodes"].set(&[("state", "up")], up().count() as u64);
        self.labelled["nodes"].set(&[("state", "down")], (nodes.len() - up().count()) as u64);
        self.labelled["space_bytes"].set(&[("state", "stored")], up().map(|node| node.stored_bytes).sum());
        self.labelled["space_bytes"].set(&[("state", "free")], up().map(|node| node.free_bytes).sum());
        self.set("nodes_unwritable", up().filter(|node| !node.problem.is_empty()).count() as u64);
        self.set("nodes_nearly_full", up().filter(|node| is_nearly_full(node)).count() as u64);
    }

    pub fn set_jobs(&self, jobs: Vec<v1::Job>) {
        self.set("jobs_running", jobs.len() as u64);
        self.labelled["job_bytes"].clear();
        for job in jobs {
            let (id, kind) = (JobId::parse(&job.id).unwrap_or_default().to_string(), JobKind::of(&job).name());
            let v1::Report { done_bytes, total_bytes, .. } = job.report.unwrap_or_default();
            for (state, bytes) in [("done", done_bytes), ("total", total_bytes)] {
                // Prometheus renames `job`, since it has a label of that name. It stays for those who query it so.
                self.labelled["job_bytes"]
                    .set(&[("job", &id), ("job_id", &id), ("kind", kind), ("state", state)], bytes);
            }
        }
    }

    /// Their names are those that S3 allows, so they are safe as labels.
    pub fn set_buckets(&self, buckets: &[v1::BucketUsage]) {
        let [objects, bytes, quotas] =
            ["bucket_objects", "bucket_bytes", "bucket_quota_bytes"].map(|name| &self.labelled[name]);
        let (mut counts, mut sizes, mut limits) = (Vec::new(), Vec::new(), Vec::new());
        for v1::BucketUsage { name, usage, quota_bytes, .. } in buckets.iter().take(limits::MAX_BUCKETS) {
            let usage = usage.unwrap_or_default();
            for (state, count, size_bytes) in [
                ("current", usage.objects, usage.object_bytes),
                ("noncurrent", usage.noncurrent_versions, usage.noncurrent_bytes),
                ("unfinished", usage.uploads, usage.upload_bytes),
            ] {
                let labels = vec![("bucket", name.clone()), ("state", state.to_owned())];
                counts.push((labels.clone(), count));
                sizes.push((labels, size_bytes));
            }
            limits.extend(quota_bytes.map(|own| (vec![("bucket", name.clone())], own.try_into().unwrap_or(i64::MAX))));
        }
        objects.replace(counts);
        bytes.replace(sizes);
        quotas.replace(limits);
    }

    pub fn set_health(&self, status: &v1::ClusterStatus) {
        self.set("objects", status.objects);
        self.set("packs", status.packs);
        self.set("reclaimable_bytes", status.reclaimable_bytes);
        self.set("degraded_stripes", status.degraded_stripes);
        self.set("lost_stripes", status.lost_stripes);
        self.set("misplaced_stripes", status.misplaced_stripes);
        self.set("exposed_stripes", status.exposed_stripes);
        self.set("narrowed_stripes", status.narrowed_stripes);
        if let Some(survival) = status.survives.map(Survival::parse) {
            for level in Level::ALL {
                self.labelled["survives"].set(&[("level", level.name())], survival.at(level) as u64);
            }
        }
        self.set("damaged_records", status.damaged_records);
        self.set("check_age_seconds", status.check_age_ms.unwrap_or(0) / 1000);
        self.labelled["code_stored_bytes"].clear();
        status
            .codes
            .iter()
            .for_each(|(code, usage)| self.labelled["code_stored_bytes"].set(&[("code", code)], usage.stored_bytes));
    }
}
