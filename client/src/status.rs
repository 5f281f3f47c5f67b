//! The cluster's health.

use restripe_model::{NodeId, non_empty};
use restripe_proto::v1;
use restripe_transfer::call;
use serde::Serialize;

use crate::{Client, Result, Survival};

/// What the nodes hold, against what the catalog says they should.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Every node, by address.
    pub nodes: Vec<NodeStatus>,
    /// The number of objects.
    pub objects: u64,
    /// The number of stripes.
    pub stripes: u64,
    /// Stripes that lack some shards, and can still be read.
    pub degraded_stripes: u64,
    /// Stripes that lack too much to be read.
    pub lost_stripes: u64,
    /// Stripes that [`Client::repair`] would spread over more hosts or zones.
    pub misplaced_stripes: u64,
    /// Stripes that survive fewer hosts or zones than they should. The warnings say why.
    pub exposed_stripes: u64,
    /// Stripes that were written at a smaller k while nodes were down. They are widened unasked.
    pub narrowed_stripes: u64,
    /// What may be lost. None while the counts are [partial](Status::partial).
    pub survives: Option<Survival>,
    /// [`Client::repair`] would find a node for some shard that is missing or misplaced.
    pub repair_would_help: bool,
    /// The first few objects with a lost stripe or a damaged record.
    pub lost_keys: Vec<String>,
    /// The first few such versions. One that is not current leaves its key out of `lost_keys`.
    pub lost_versions: Vec<LostVersion>,
    /// Catalog records that fail their check.
    pub damaged_records: u64,
    /// The first few of those, as [`Client::discard_record`] takes them.
    pub damaged_record_names: Vec<String>,
    /// What else needs an operator, each with its cause and its remedy.
    pub warnings: Vec<String>,
    /// What is stored at each code.
    pub codes: Vec<CodeUsage>,
    /// In a large cluster, the counts come from a check that began this long ago, and from the nodes lost since.
    pub check_age_ms: Option<u64>,
    /// The first such check has not finished, so the counts cover only part of the cluster.
    pub partial: bool,
    /// Some nodes are much fuller than others, and [`Client::rebalance`] could change that.
    pub rebalance_would_help: bool,
    /// The addresses of the nodes that are up with a complete copy of the catalog.
    pub catalog_copies: Vec<String>,
    /// Files of those copies that fail their check. They are replaced unasked.
    pub damaged_copies: u64,
    /// The nodes have seen changes of these epochs, which the catalog lacks. They keep them until
    /// [`Client::give_up_epochs`].
    pub lacking_epochs: Vec<u64>,
    /// Objects that have been replaced or deleted, and are kept as old versions. `objects` leaves them out, and
    /// `codes` counts them.
    pub noncurrent_versions: u64,
    /// The number of packs, in which small objects share their stripes.
    pub packs: u64,
    /// The objects in those.
    pub packed_objects: u64,
    /// The bytes of small objects that are still in the catalog.
    pub inline_bytes: u64,
    /// The payload that compaction would free, as [`Client::gc`] does now.
    pub reclaimable_bytes: u64,
}

/// A version that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LostVersion {
    /// Its key.
    pub key: String,
    /// As [`Client::delete_version`] takes it.
    pub version_id: String,
}

/// One node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its id, which stays with its folder.
    pub id: String,
    /// Its `host:port`.
    pub address: String,
    /// The machine that its disk is in.
    pub host: String,
    /// Its zone, or nothing.
    pub zone: String,
    /// It has just answered the coordinator.
    pub up: bool,
    /// It gets no new shards.
    pub draining: bool,
    /// The payload that it held when it last answered.
    pub stored_bytes: u64,
    /// The room that it had then.
    pub free_bytes: u64,
    /// Why it can take no shards, if its disk is to blame.
    pub problem: Option<String>,
}

/// What is stored at one code. A half-converted object counts under its old code, and its bytes under both.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CodeUsage {
    /// The code.
    pub code: String,
    /// The number of objects.
    pub objects: u64,
    /// The objects' own bytes.
    pub size_bytes: u64,
    /// The payload of their shards.
    pub stored_bytes: u64,
}

impl Status {
    #[doc(hidden)]
    pub fn new(status: v1::ClusterStatus) -> Result<Self> {
        let node =
            |v1::NodeInfo { id, address, host, zone, draining, up, stored_bytes, free_bytes, problem, .. }| {
                Ok(NodeStatus {
                    id: NodeId::parse(&id)?.to_string(),
                    address,
                    host,
                    zone,
                    up,
                    draining,
                    stored_bytes,
                    free_bytes,
                    problem: non_empty(problem),
                })
            };
        let mut nodes: Vec<NodeStatus> =
            status.directory.unwrap_or_default().nodes.into_iter().map(node).collect::<Result<_>>()?;
        nodes.sort_by_key(|node| (node.address.len(), node.address.clone()));
        let usage = |(code, v1::cluster_status::CodeUsage { objects, size_bytes, stored_bytes })| CodeUsage {
            code,
            objects,
            size_bytes,
            stored_bytes,
        };
        let mut codes: Vec<CodeUsage> = status.codes.into_iter().map(usage).collect();
        codes.sort_by_key(|usage| usage.code.parse::<crate::Scheme>().ok());
        Ok(Self {
            nodes,
            objects: status.objects,
            stripes: status.stripes,
            degraded_stripes: status.degraded_stripes,
            lost_stripes: status.lost_stripes,
            misplaced_stripes: status.misplaced_stripes,
            exposed_stripes: status.exposed_stripes,
            narrowed_stripes: status.narrowed_stripes,
            survives: status.survives.map(Survival::new),
            repair_would_help: status.repair_would_help,
            lost_keys: status.lost_keys,
            lost_versions: status
                .lost_versions
                .into_iter()
                .map(|v1::LostVersion { key, version_id }| LostVersion { key, version_id })
                .collect(),
            damaged_records: status.damaged_records,
            damaged_record_names: status.damaged_record_names,
            warnings: status.warnings,
            codes,
            check_age_ms: status.check_age_ms,
            partial: status.is_partial,
            rebalance_would_help: status.rebalance_would_help,
            catalog_copies: status.catalog_copies,
            damaged_copies: status.damaged_copies,
            lacking_epochs: status.lacking_epochs,
            packs: status.packs,
            noncurrent_versions: status.noncurrent_versions,
            packed_objects: status.packed_objects,
            inline_bytes: status.inline_bytes,
            reclaimable_bytes: status.reclaimable_bytes,
        })
    }
}

impl Client {
    /// Has the coordinator ask every node about every shard, so this takes longer the more there are.
    pub async fn full_status(&self) -> Result<Status> {
        Status::new(call!(self, check_status, v1::Empty {}).await?)
    }

    /// The same as [`Client::full_status`] while that is quick. Past that, see [`Status::check_age_ms`].
    pub async fn status(&self) -> Result<Status> {
        Status::new(call!(self, get_status, v1::Empty {}).await?)
    }

    /// Lets a drained node take shards again. `node` is its id or its address.
    pub async fn undrain(&self, node: &str) -> Result<()> {
        call!(self, undrain, v1::job_spec::Drain { node: node.to_owned(), ..Default::default() }).await.map(drop)
    }
}
