//! The nodes: what the catalog intends for each, and what this coordinator observes of it.
//!
//! A node registers every five seconds, which keeps its address in the catalog. The coordinator probes every node each
//! second, and keeps what it learns only in memory, in the [`NodeTable`]. So a node that is switched off changes no
//! record: it is marked down here, placement passes it over, and clients are told to read around it.

mod callers;
pub mod inspect;
mod probing;
mod registration;
mod replacements;
mod table;
mod traffic;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::AtomicBool},
};

use callers::Callers;
use derive_new::new;
use futures::TryStreamExt;
use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Result};
use restripe_model::{ContentId, Group, NodeId};
use restripe_proto::v1;
use restripe_replication::File;
use restripe_transfer::Peers;
pub use table::{NodeTable, Room};

use crate::{
    catalog::{Catalog, NodeRecord, Transaction, codes, keys},
    placement::{Candidates, Safety},
};

/// What the next probes tell the nodes about their copies of the catalog.
#[derive(Default)]
pub struct CopyOrders {
    /// They hold only while this epoch does.
    pub epoch: u64,
    pub base: Option<v1::CopyBase>,
    pub needless: BTreeMap<NodeId, Vec<File>>,
}

#[derive(new)]
pub struct Membership {
    catalog: Arc<Catalog>,
    table: NodeTable,
    peers: Peers,
    /// Loads take turns, so that an older one cannot undo a newer.
    #[new(default)]
    loading: tokio::sync::Mutex<()>,
    #[new(default)]
    callers: Callers,
    /// Nodes of any cluster are asked to wait, because an operator has asked for a recovery.
    #[new(default)]
    awaits_recovery: AtomicBool,
    #[new(default)]
    copy_orders: parking_lot::Mutex<CopyOrders>,
}

impl Membership {
    pub fn table(&self) -> &NodeTable {
        &self.table
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    pub fn callers(&self) -> &Callers {
        &self.callers
    }

    /// Reads the nodes' records, which another coordinator may have changed.
    pub async fn load(&self) -> Result<()> {
        let _loading = self.loading.lock().await;
        let (cluster, nodes) = (self.catalog.cluster().await?, self.catalog.all(keys::NODES).await?);
        self.table.load(cluster.value.id, nodes.into_iter().map(|node| node.value));
        self.peers.learn(&self.table.directory())
    }

    /// Returns the nodes of these groups, once they are all in the table if they are in the catalog.
    pub async fn load_nodes_of(&self, groups: &[Group]) -> Result<BTreeSet<NodeId>> {
        let nodes: BTreeSet<NodeId> = groups.iter().flat_map(Group::shards).map(|shard| shard.node).collect();
        if nodes.iter().any(|&node| self.table.get(node).is_none()) {
            self.load().await?;
        }
        Ok(nodes)
    }

    /// The addresses that a client needs to reach these groups.
    pub async fn directory_for(&self, groups: &[Group]) -> Result<v1::Directory> {
        let nodes = self.load_nodes_of(groups).await?.into_iter().filter_map(|node| self.table.get(node)).collect();
        Ok(v1::Directory { nodes, ..self.table.directory() })
    }

    /// Fails unless there are nodes enough for a stripe of this code.
    pub async fn require_nodes(&self, scheme: Scheme, room: Room) -> Result<()> {
        self.candidates_for(scheme, room).await?.require(scheme)
    }

    /// The same for a user's put, which may be written in narrower stripes.
    pub async fn require_nodes_to_put(&self, plan: &Plan) -> Result<()> {
        self.candidates_for(plan.written(), Room::Free).await?.widths(plan).map(drop)
    }

    async fn candidates_for(&self, scheme: Scheme, room: Room) -> Result<Candidates> {
        let candidates = || self.table.candidates_with(room, &[]).with_room_for(1);
        if let Some(enough) = Some(candidates()).filter(|now| now.require(scheme).is_ok()) {
            return Ok(enough);
        }
        self.probe_absent_nodes().await.map(|()| candidates())
    }

    /// What a group survives by its record, without its shards on nodes that are down.
    pub async fn assess(&self, group: &Group) -> Result<Safety> {
        let codes = codes::local_ones(&self.catalog, group).await?;
        Ok(self.table.fleet().assess(group, &codes, |shard| !self.table.is_up(shard.node)))
    }

    /// The same for all of a content's groups. An inline pack counts as the stripes that it will be moved to.
    pub async fn assess_content(&self, content: ContentId) -> Result<Safety> {
        if let (_, Some(inline)) = self.catalog.get_replaceable(&keys::INLINE.key(content)).await? {
            return Ok(self.table.fleet().assess_code(inline.code));
        }
        let (mut groups, mut safety) = (self.catalog.scan(keys::GROUPS.under(content)), Safety::default());
        while let Some(group) = groups.try_next().await? {
            safety.add(&self.assess(&group.value).await?, 1);
        }
        Ok(safety)
    }

    /// For stripes that have just been placed, and so cannot be spread better.
    pub fn report(&self, safety: &Safety) -> v1::Safety {
        self.table.candidates(&[]).with_room_for(1).report(safety, 0)
    }

    /// Returns the record as it was before.
    async fn change_node(&self, node: NodeId, change: impl Fn(&mut NodeRecord)) -> Result<NodeRecord> {
        let before = self.catalog.get(&keys::NODES.key(node)).await?;
        let before = before.ok_or_else(|| Error::not_found(format!("node {node} is not in this cluster")))?;
        let mut after = before.value.clone();
        change(&mut after);
        let outcome = self.catalog.commit(Transaction::replacing(&before.key, Some(&before), &after)).await?;
        outcome.or_fail(|| Error::conflict("the node's record changed meanwhile. Try again"))?;
        self.load().await.map(|()| before.value)
    }

    /// Returns whether the node was draining before.
    pub async fn set_draining(&self, node: NodeId, draining: bool) -> Result<bool> {
        Ok(self.change_node(node, |record| record.draining = draining).await?.draining)
    }

    /// Forgets a node that was drained, unless that has been undone.
    pub async fn remove_node(&self, node: NodeId) -> Result<()> {
        while let Some(record) = self.catalog.get(&keys::NODES.key(node)).await?
            && record.value.draining
        {
            _ = self.catalog.commit(Transaction::default().remove(&record)).await?;
        }
        self.load().await
    }
}
