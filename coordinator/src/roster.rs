//! The nodes: what the catalog intends for each, and what this coordinator observes of it.

use std::{collections::BTreeMap, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use restripe_proto::{ClusterId, Error, NodeId, Result, limits, normalise_address, v1};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use crate::{
    catalog::{Stored, keys},
    cluster::Cluster,
    engine::Transaction,
    placement::{Site, Sites},
};

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
struct Member {
    info: v1::NodeInfo,
    /// When the probe that last changed `info.up` began.
    since: Instant,
    /// When the latest probe to have ended began. An older probe that ends later is ignored.
    probed: Instant,
}

#[derive(Default)]
pub struct Roster {
    state: Mutex<(v1::ClusterRecord, BTreeMap<NodeId, Member>)>,
    /// Loads take turns, so that an older one cannot undo a newer.
    loading: tokio::sync::Mutex<()>,
    changes: watch::Sender<()>,
}

impl Roster {
    pub fn directory(&self) -> v1::Directory {
        let (record, members) = &*self.state.lock();
        v1::Directory {
            cluster: record.id.clone(),
            nodes: members.values().map(|member| member.info.clone()).collect(),
        }
    }

    pub fn get(&self, node: NodeId) -> Option<v1::NodeInfo> {
        self.state.lock().1.get(&node).map(|member| member.info.clone())
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.state.lock().1.get(&node).is_some_and(|member| member.info.up)
    }

    /// How long each node that is down has been so.
    pub fn outages(&self) -> BTreeMap<NodeId, Duration> {
        let members = &self.state.lock().1;
        members.iter().filter(|(_, member)| !member.info.up).map(|(&id, member)| (id, member.since.elapsed())).collect()
    }

    pub fn is_restoring(&self) -> bool {
        self.state.lock().0.restoring
    }

    /// Changes whenever a node goes up or down.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// The nodes as placement sees them. Those in `avoid` get no new shards.
    pub fn sites(&self, avoid: &[NodeId]) -> Sites {
        let site = |(&id, Member { info, .. }): (&NodeId, &Member)| Site {
            id,
            zone: info.zone.clone(),
            is_open: info.up && !info.draining && !avoid.contains(&id),
            free_bytes: info.free_bytes,
        };
        Sites::new(self.state.lock().1.iter().map(site).collect())
    }

    /// A node by its id or its address. Where a replacement has taken over an address, it names the one that is down.
    pub fn find(&self, name: &str) -> Result<NodeId> {
        let address = normalise_address(name).unwrap_or_default();
        let is_named = |id: &NodeId, member: &Member| {
            member.info.address == address || (name.len() >= 8 && id.to_string().starts_with(name))
        };
        let members = &self.state.lock().1;
        let found = members.iter().filter(|(id, member)| is_named(id, member)).min_by_key(|(_, member)| member.info.up);
        found
            .map(|(&id, _)| id)
            .ok_or_else(|| Error::not_found(format!("no node has the id or address {name:?}. See `restripe status`")))
    }

    fn observe(&self, node: NodeId, began: Instant, answer: Option<&v1::ProbeResponse>) {
        let members = &mut self.state.lock().1;
        let Some(member) = members.get_mut(&node).filter(|member| member.probed <= began) else { return };
        member.probed = began;
        if let Some(answer) = answer {
            (member.info.stored_bytes, member.info.free_bytes) = (answer.stored_bytes, answer.free_bytes);
        }
        if member.info.up != answer.is_some() {
            (member.info.up, member.since) = (answer.is_some(), began);
            tracing::info!(%node, address = member.info.address, "node is {}", if member.info.up { "up" } else { "down" });
            self.changes.send_replace(());
        }
    }
}

impl Cluster {
    pub async fn cluster_record(&self) -> Result<Stored<v1::ClusterRecord>> {
        self.catalog.get(keys::CLUSTER).await?.ok_or_else(|| Error::damaged("the catalog has lost its cluster record"))
    }

    /// Reads the nodes' records, which another coordinator may have changed.
    pub async fn load_nodes(&self) -> Result<()> {
        let _loading = self.roster.loading.lock().await;
        let record = self.cluster_record().await?.value;
        let stored = self.catalog.all::<v1::NodeInfo>(keys::NODES).await?;
        {
            let (known_record, known) = &mut *self.roster.state.lock();
            let mut members = BTreeMap::new();
            for Stored { value: intended, .. } in stored {
                let (id, now) = (NodeId::parse(&intended.id)?, Instant::now());
                let mut member = known.get(&id).cloned().unwrap_or(Member {
                    info: v1::NodeInfo::default(),
                    since: now,
                    probed: now,
                });
                let v1::NodeInfo { up, stored_bytes, free_bytes, .. } = member.info;
                member.info = v1::NodeInfo { up, stored_bytes, free_bytes, ..intended };
                members.insert(id, member);
            }
            (*known_record, *known) = (record, members);
        }
        self.peers.learn(&self.roster.directory())
    }

    pub async fn probe_nodes(&self) -> Result<()> {
        self.probe_where(|_| true).await
    }

    /// Gives nodes that seem down another chance, before something is refused or rebuilt for their sake.
    pub async fn probe_absent_nodes(&self) -> Result<()> {
        self.probe_where(|node| !node.up).await
    }

    async fn probe_where(&self, is_wanted: fn(&v1::NodeInfo) -> bool) -> Result<()> {
        self.load_nodes().await?;
        let position = self.position().await?;
        let nodes = self.roster.directory().nodes.into_iter().filter(is_wanted);
        let ids = nodes.map(|node| NodeId::parse(&node.id)).collect::<Result<Vec<NodeId>>>()?;
        join_all(ids.into_iter().map(|node| self.probe(node, position))).await;
        Ok(())
    }

    async fn position(&self) -> Result<v1::CatalogPosition> {
        Ok(v1::CatalogPosition {
            epoch: self.cluster_record().await?.value.epoch,
            revision: self.catalog.engine().revision().await?,
        })
    }

    async fn probe(&self, node: NodeId, position: v1::CatalogPosition) -> Result<()> {
        let began = Instant::now();
        let call = async {
            Ok(self.peers.node(node)?.probe(v1::ProbeRequest { position: Some(position) }).await?.into_inner())
        };
        let answer: Result<v1::ProbeResponse> =
            timeout(PROBE_TIMEOUT, call).await.unwrap_or_else(|_| Err(Error::slow("no answer")));
        match &answer {
            Ok(v1::ProbeResponse { furthest: Some(furthest), .. }) if *furthest != position => {
                self.check_for_rollback(*furthest).await?
            }
            Ok(_) => {}
            // The address may have a new owner, or the name a new address.
            Err(_) => self.peers.address(node).iter().for_each(|address| self.peers.dialer().forget(address)),
        }
        self.roster.observe(node, began, answer.as_ref().ok());
        answer.map(drop)
    }

    /// A node that has seen more than the catalog holds shows that the catalog is an old copy. Writes that it
    /// believes unfinished may have been committed since, so their shards must not be collected.
    async fn check_for_rollback(&self, furthest: v1::CatalogPosition) -> Result<()> {
        let record = self.cluster_record().await?;
        if (furthest.epoch, furthest.revision) <= (record.value.epoch, self.catalog.engine().revision().await?) {
            return Ok(());
        }
        self.forget_intents().await?;
        let renewed = v1::ClusterRecord { epoch: furthest.epoch + 1, ..record.value.clone() };
        if self.catalog.commit(Transaction::replacing(keys::CLUSTER, Some(&record), &renewed)).await?.is_some() {
            tracing::warn!(
                "this catalog is older than one that the nodes have seen. Shards that it does not know are left alone"
            );
        }
        Ok(())
    }

    pub async fn register(&self, request: v1::RegisterRequest) -> Result<v1::RegisterResponse> {
        let (node, address) = (NodeId::parse(&request.node)?, normalise_address(&request.address)?);
        limits::check_zone(&request.zone)?;
        let record = self.cluster_record().await?;
        let cluster = record.value.id.clone();
        if record.value.restoring {
            return Err(Error::refused("the catalog is being restored"));
        }
        if request.cluster.is_empty() {
            return Ok(v1::RegisterResponse { cluster, problem: String::new() });
        }
        if request.cluster != cluster {
            let (theirs, ours) = (ClusterId::parse(&request.cluster)?, ClusterId::parse(&cluster)?);
            return Err(Error::conflict(format!(
                "this node's folder belongs to cluster {theirs}, and the coordinator serves cluster {ours}. \
                 Use an empty folder, or restore that cluster's catalog"
            )));
        }
        let before = self.catalog.get::<v1::NodeInfo>(&keys::node(node)).await?;
        let draining = before.as_ref().is_some_and(|before| before.value.draining);
        let info = v1::NodeInfo { id: node.to_vec(), address, zone: request.zone, draining, ..Default::default() };
        if before.as_ref().is_none_or(|before| before.value != info) {
            limits::at_most(
                "the number of nodes",
                self.roster.directory().nodes.len() + usize::from(before.is_none()),
                limits::MAX_NODES,
            )?;
            let change = Transaction::replacing(&keys::node(node), before.as_ref(), &info).if_unchanged(&record);
            self.catalog
                .commit(change)
                .await?
                .ok_or_else(|| Error::unreachable("the node's record changed meanwhile"))?;
        } else if self.roster.is_up(node) {
            return Ok(v1::RegisterResponse { cluster, problem: String::new() });
        }
        self.load_nodes().await?;
        let problem = self.probe(node, self.position().await?).await.err().map(|error| error.to_string());
        Ok(v1::RegisterResponse { cluster, problem: problem.unwrap_or_default() })
    }

    /// Returns whether the node was draining before.
    pub async fn set_draining(&self, node: NodeId, draining: bool) -> Result<bool> {
        let before = self.catalog.get::<v1::NodeInfo>(&keys::node(node)).await?;
        let before = before.ok_or_else(|| Error::not_found(format!("node {node} is not in this cluster")))?;
        let change =
            Transaction::replacing(&before.key, Some(&before), &v1::NodeInfo { draining, ..before.value.clone() });
        self.catalog
            .commit(change)
            .await?
            .ok_or_else(|| Error::conflict("the node's record changed meanwhile. Try again"))?;
        self.load_nodes().await.map(|()| before.value.draining)
    }
}
