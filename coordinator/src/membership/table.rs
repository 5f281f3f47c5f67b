//! What the catalog says of each node, joined with its latest answer and with its [`PeerHealth`]. It does no I/O.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ClusterId, NodeId, copies::Wire, non_empty};
use restripe_proto::v1;
use restripe_replication::File;
use restripe_transfer::{Liveness, PeerHealth, rpc::normalise_address};
use tokio::{sync::watch, time::Instant};

use super::traffic::TrafficHistory;
use crate::{
    catalog::NodeRecord,
    placement::{
        Candidate, Candidates, Fleet, Level, Location,
        balance::{Balancer, Load},
    },
};

/// Which of the nodes' space a write may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Free,
    /// For upkeep that frees more than it takes, without which a full cluster would stay full.
    WithReserve,
}

#[derive(Clone)]
struct Member {
    /// As the catalog has it.
    record: NodeRecord,
    /// Where it is now, if the catalog could not be told.
    unsaved_address: Option<String>,
    /// Its latest answer to a probe.
    answer: v1::ProbeResponse,
    health: Arc<PeerHealth>,
}

impl Member {
    fn liveness(&self) -> Liveness {
        self.health.liveness(self.record.id)
    }

    fn is_up(&self) -> bool {
        !self.health.is_down(self.record.id)
    }

    fn address(&self) -> &String {
        self.unsaved_address.as_ref().unwrap_or(&self.record.address)
    }

    /// What its disk keeps it from doing. A node that does not answer at all has no such cause to give.
    fn problem(&self) -> Option<String> {
        match self.liveness().failure {
            None => non_empty(self.answer.write_problem.clone()),
            Some(error) => (error.kind() == ErrorKind::Other).then(|| error.to_string()),
        }
    }

    fn info(&self) -> v1::NodeInfo {
        v1::NodeInfo {
            id: self.record.id.to_vec(),
            address: self.address().clone(),
            host: self.record.host(),
            zone: self.record.zone.clone(),
            draining: self.record.draining,
            up: self.is_up(),
            stored_bytes: self.answer.stored_bytes,
            free_bytes: self.answer.free_bytes,
            problem: self.problem().unwrap_or_default(),
            keeps_copies: self.record.keeps_copies,
            ..Default::default()
        }
    }
}

/// Whether two nodes have been run at one address, or on one folder of one machine.
fn share_a_place(a: &NodeRecord, b: &NodeRecord) -> bool {
    let machine = |node: &NodeRecord| node.address.rsplit_once(':').map(|(machine, _)| machine.to_owned());
    a.address == b.address || (!a.folder.is_empty() && a.folder == b.folder && machine(a) == machine(b))
}

type Members = BTreeMap<NodeId, Member>;

/// The nodes whose place `member` has taken, and that the cluster still counts on.
fn replaced_by(member: &Member, members: &Members) -> Vec<NodeId> {
    let named = member.record.replaces.iter().copied();
    named.filter(|id| members.get(id).is_some_and(|old| share_a_place(&old.record, &member.record))).collect()
}

#[derive(derive_new::new)]
pub struct NodeTable {
    #[new(default)]
    state: Mutex<(ClusterId, Members)>,
    health: Arc<PeerHealth>,
    /// What every stripe has to survive one of.
    required: Level,
    /// Made anew only when the nodes' records change, since it remembers what each code can survive.
    #[new(value = "Mutex::new(Arc::new(Fleet::new(Vec::new(), required)))")]
    fleet: Mutex<Arc<Fleet>>,
    #[new(default)]
    traffic: Mutex<TrafficHistory>,
    #[new(value = "Instant::now()")]
    started: Instant,
}

impl NodeTable {
    pub(super) fn load(&self, cluster: ClusterId, records: impl Iterator<Item = NodeRecord>) {
        let state = &mut *self.state.lock();
        let mut known = std::mem::take(&mut state.1);
        let with_observations = |record: NodeRecord| {
            let member = known.remove(&record.id).unwrap_or_else(|| Member {
                record: record.clone(),
                unsaved_address: None,
                answer: v1::ProbeResponse::default(),
                health: self.health.clone(),
            });
            let unsaved_address = member.unsaved_address.filter(|_| record.address == member.record.address);
            (record.id, Member { record, unsaved_address, ..member })
        };
        *state = (cluster, records.map(with_observations).collect());
        self.health.track(state.1.keys().copied());
        let location = |member: &Member| Location {
            node: member.record.id,
            host: member.record.host(),
            zone: member.record.zone.clone(),
            is_draining: member.record.draining,
            is_provisional: !replaced_by(member, &state.1).is_empty(),
        };
        let (locations, mut fleet) = (Vec::from_iter(state.1.values().map(location)), self.fleet.lock());
        if locations != fleet.locations() {
            *fleet = Arc::new(Fleet::new(locations, self.required));
        }
    }

    pub fn fleet(&self) -> Arc<Fleet> {
        self.fleet.lock().clone()
    }

    pub(super) fn note_unsaved_address(&self, node: NodeId, address: &str) {
        self.state.lock().1.entry(node).and_modify(|member| member.unsaved_address = Some(address.to_owned()));
    }

    /// Notes how a probe ended, after `waited`.
    pub(super) fn observe(&self, node: NodeId, began: Instant, waited: Duration, answer: &Result<v1::ProbeResponse>) {
        let members = &mut self.state.lock().1;
        let Some(member) = members.get_mut(&node) else { return };
        let was_up = member.is_up();
        if !self.health.note_probe(node, began, waited, answer.as_ref().err().cloned()) {
            return;
        }
        if let Ok(answer) = answer {
            self.traffic.lock().add(self.started.elapsed().as_secs() / 60, &member.answer, answer);
            member.answer = answer.clone();
        }
        if member.is_up() != was_up {
            tracing::info!(%node, address = member.address(), "node is {}", if was_up { "down" } else { "up" });
        }
    }

    pub fn directory(&self) -> v1::Directory {
        let (cluster, members) = &*self.state.lock();
        v1::Directory { cluster: cluster.to_vec(), nodes: members.values().map(Member::info).collect() }
    }

    pub fn get(&self, node: NodeId) -> Option<v1::NodeInfo> {
        self.state.lock().1.get(&node).map(Member::info)
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().1.is_empty()
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.state.lock().1.get(&node).is_some_and(Member::is_up)
    }

    /// The run of each node's process, or None for a node that is down.
    pub fn runs(&self) -> BTreeMap<NodeId, Option<Vec<u8>>> {
        self.state
            .lock()
            .1
            .iter()
            .map(|(&id, member)| (id, member.is_up().then(|| member.answer.run.clone())))
            .collect()
    }

    /// Waits for a call to a node, unless the node is down or is found to be so meanwhile.
    pub async fn while_up<T>(&self, node: NodeId, call: impl Future<Output = Result<T>>) -> Result<T> {
        let mut changes = self.changes();
        let is_down = async { while self.is_up(node) && changes.changed().await.is_ok() {} };
        tokio::select! {
            biased;
            () = is_down => Err(Error::unreachable("the node is down")),
            outcome = call => outcome,
        }
    }

    pub fn nodes_up(&self) -> Vec<NodeId> {
        self.state.lock().1.iter().filter(|(_, member)| member.is_up()).map(|(&id, _)| id).collect()
    }

    /// Whether this very process is the one that answered the latest probe.
    pub(super) fn is_up_as(&self, node: NodeId, run: &[u8]) -> bool {
        self.state.lock().1.get(&node).is_some_and(|member| member.is_up() && member.answer.run == run)
    }

    /// How long each node that is down has been so.
    pub fn outages(&self) -> BTreeMap<NodeId, Duration> {
        let members = &self.state.lock().1;
        members
            .iter()
            .filter(|(_, member)| !member.is_up())
            .map(|(&id, member)| (id, member.liveness().since.elapsed()))
            .collect()
    }

    /// Whether a node has been removed, has been down for `long`, or is down with another running in its place.
    pub fn is_dead(&self, node: NodeId, long: Duration) -> bool {
        let members = &self.state.lock().1;
        let Some(member) = members.get(&node) else { return true };
        let has_its_place = |other: &Member| other.is_up() && share_a_place(&other.record, &member.record);
        !member.is_up() && (member.liveness().since.elapsed() >= long || members.values().any(has_its_place))
    }

    pub(super) fn sharing_a_place_with(&self, newcomer: &NodeRecord) -> Vec<NodeId> {
        let members = &self.state.lock().1;
        members.iter().filter(|(_, member)| share_a_place(&member.record, newcomer)).map(|(&id, _)| id).collect()
    }

    /// Each provisional node that is up, with the nodes that it stands in for.
    pub(super) fn replacements(&self) -> Vec<(NodeId, Vec<NodeId>)> {
        let members = &self.state.lock().1;
        let up = members.iter().filter(|(_, member)| member.is_up());
        up.map(|(&id, member)| (id, replaced_by(member, members))).filter(|(_, old)| !old.is_empty()).collect()
    }

    /// Whether every node that is up can add up sums and cut shards anew. One of an earlier release cannot.
    pub fn can_derive(&self) -> bool {
        self.state.lock().1.values().all(|member| !member.is_up() || member.answer.derives)
    }

    pub fn has_copy(&self, node: NodeId) -> bool {
        self.state.lock().1.get(&node).is_some_and(|member| member.answer.has_copy)
    }

    /// The copies of the catalog on each node that is up, and when it was asked.
    pub fn copies(&self) -> BTreeMap<NodeId, (Vec<File>, Instant)> {
        let members = &self.state.lock().1;
        let files =
            |member: &Member| (member.answer.copies.iter().map(File::parse).collect(), member.liveness().probed);
        members.iter().filter(|(_, member)| member.is_up()).map(|(&id, member)| (id, files(member))).collect()
    }

    pub fn has_answered_since(&self, node: NodeId, since: Instant) -> bool {
        self.health.liveness(node).answered.is_some_and(|answered| answered >= since)
    }

    pub fn is_provisional(&self, node: NodeId) -> bool {
        let members = &self.state.lock().1;
        members.get(&node).is_some_and(|member| !replaced_by(member, members).is_empty())
    }

    /// The bytes that nodes served in each of the last sixty minutes, by purpose.
    pub fn traffic(&self) -> BTreeMap<&'static str, Vec<u64>> {
        self.traffic.lock().until(self.started.elapsed().as_secs() / 60)
    }

    /// Changes whenever a node goes up or down.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.health.changes()
    }

    /// The nodes as placement sees them. Those in `avoid` have just failed the caller, and get no new shards.
    pub fn candidates(&self, avoid: &[NodeId]) -> Candidates {
        self.candidates_with(Room::Free, avoid)
    }

    pub fn candidates_with(&self, room: Room, avoid: &[NodeId]) -> Candidates {
        let members = &self.state.lock().1;
        let candidate = |(&id, member): (&NodeId, &Member)| {
            let v1::ProbeResponse { free_bytes, reserve_bytes, .. } = member.answer;
            let is_full = member.is_up() && free_bytes == 0;
            let free_bytes = free_bytes + if room == Room::WithReserve { reserve_bytes } else { 0 };
            let has_failed =
                (member.is_up() && avoid.contains(&id)).then(|| "it has just failed a transfer".to_owned());
            let problem = member.problem().filter(|_| !is_full);
            let is_absent = !member.is_up() || problem.is_some();
            let obstacle = problem.or(has_failed.filter(|_| free_bytes > 0));
            let obstacle = obstacle.map(|obstacle| format!("node {}: {obstacle}", member.address()));
            Candidate { id, is_absent, obstacle, free_bytes }
        };
        Candidates::new(self.fleet(), members.iter().filter(|(_, member)| !member.record.draining).map(candidate))
    }

    /// Balances the nodes that are up and are to stay.
    pub fn balancer(&self, tolerance: f64) -> Balancer {
        let (candidates, members) = (self.candidates(&[]), &self.state.lock().1);
        let load = |(&id, member): (&NodeId, &Member)| {
            let v1::ProbeResponse { stored_bytes, free_bytes, .. } = member.answer;
            let can_take = member.problem().is_none() && replaced_by(member, members).is_empty();
            (id, Load { used_bytes: stored_bytes, capacity_bytes: stored_bytes + free_bytes, can_take })
        };
        let staying = members.iter().filter(|(_, member)| member.is_up() && !member.record.draining);
        Balancer::new(candidates, staying.map(load).filter(|(_, load)| load.capacity_bytes > 0).collect(), tolerance)
    }

    /// The nodes that a drain names.
    pub fn find_all(&self, v1::job_spec::Drain { node, host, zone, .. }: &v1::job_spec::Drain) -> Result<Vec<NodeId>> {
        if host.is_empty() {
            return Ok(vec![self.find(node)?]);
        } else if !node.is_empty() {
            return Err(Error::invalid("name a node or a host, and not both"));
        }
        let found = self.on_host(host, zone.as_deref())?;
        match found.iter().find(|other| other.zone != found[0].zone) {
            Some(other) => Err(Error::invalid(format!(
                "the zones {:?} and {:?} each have a host {host:?}. Say which with --zone",
                found[0].zone, other.zone
            ))),
            None => Ok(found.into_iter().map(|location| location.node).collect()),
        }
    }

    /// The nodes of each host of this name, in `zone` or else in any. Fails if there is none.
    pub fn on_host(&self, host: &str, zone: Option<&str>) -> Result<Vec<Location>> {
        let is_named = |own: &&Location| own.host == host && zone.is_none_or(|zone| own.zone == zone);
        let found = Vec::from_iter(self.fleet().locations().iter().filter(is_named).cloned());
        match found.is_empty() {
            true => Err(Error::not_found(format!("no node is on the host {host:?}. See `restripe status`"))),
            false => Ok(found),
        }
    }

    /// A node by its id or its address. Where a replacement has taken over an address, it names the one that is down.
    fn find(&self, name: &str) -> Result<NodeId> {
        let address = normalise_address(name).unwrap_or_default();
        let is_named = |id: &NodeId, member: &Member| {
            *member.address() == address || (name.len() >= 8 && id.to_string().starts_with(name))
        };
        let members = &self.state.lock().1;
        let found = members.iter().filter(|(id, member)| is_named(id, member)).min_by_key(|(_, member)| member.is_up());
        found
            .map(|(&id, _)| id)
            .ok_or_else(|| Error::not_found(format!("no node has the id or address {name:?}. See `restripe status`")))
    }
}
