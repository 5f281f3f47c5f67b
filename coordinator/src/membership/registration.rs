//! Admits a node, or tells it why not. A node is its folder: one id is one folder, served by one process.

use std::sync::atomic::Ordering;

use restripe_common::{Error, Result};
use restripe_model::{ClusterId, NodeId, limits};
use restripe_proto::v1;
use restripe_replication::{Access, Standing};
use restripe_transfer::rpc::normalise_address;

use super::Membership;
use crate::catalog::{LOST, NodeRecord, Transaction, keys, loader};

const MAX_FOLDER_BYTES: usize = 4096;

impl Membership {
    pub async fn register(&self, request: v1::RegisterRequest) -> Result<v1::RegisterResponse> {
        let (node, address) = (NodeId::parse(&request.node)?, normalise_address(&request.address)?);
        limits::check_location(&request.host, &request.zone)?;
        limits::at_most("the length of a node's folder", request.folder.len(), MAX_FOLDER_BYTES)?;
        let theirs = Some(&request.cluster).filter(|id| !id.is_empty()).map(|id| ClusterId::parse(id)).transpose()?;
        theirs.inspect(|&theirs| self.callers.note(theirs, node, &address));
        let cluster = self.catalog.open_cluster().await?;
        // A node that is refused goes on to any other coordinator that it knows.
        let answer = |problem: String| {
            self.catalog
                .check(Access::Record)
                .map(|()| v1::RegisterResponse { cluster: cluster.value.id.to_vec(), problem })
        };
        match theirs {
            // A blank node should join the cluster that is about to be recovered.
            None if self.catalog.standing() == Standing::Lost => return Err(Error::refused(LOST)),
            None => return answer(String::new()),
            Some(theirs) if theirs != cluster.value.id => {
                return Err(self.turn_away(theirs, cluster.value.id, request.is_returning).await?);
            }
            Some(_) => {}
        }

        let key = keys::NODES.key(node);
        let (revision, before) = self.catalog.get_replaceable(&key).await?;
        let v1::RegisterRequest { host, zone, folder, run, keeps_copies, .. } = request;
        let mut record =
            NodeRecord { id: node, address, host, zone, folder, keeps_copies, ..before.clone().unwrap_or_default() };
        if before.as_ref() == Some(&record) && self.table.is_up_as(node, &run) {
            return answer(String::new());
        }
        self.load().await?;
        if before.is_some() {
            self.refuse_a_copy(node, &record.address, &run).await?;
        } else {
            limits::at_most("the number of nodes", self.table.directory().nodes.len() + 1, limits::MAX_NODES)?;
            record.replaces = self.absent_from_the_place_of(&record).await;
        }
        if before.as_ref() != Some(&record) {
            // Read again, since a coordinator that has just started is about to rewrite it.
            let now = Some(self.catalog.open_cluster().await?).filter(|now| now.value.id == cluster.value.id);
            let change = Transaction::default().if_as_read(&key, revision).put(&key, &record);
            let change = change.if_unchanged(now.as_ref().unwrap_or(&cluster));
            match self.catalog.commit(change).await {
                Ok(outcome) => outcome.or_fail(|| Error::unreachable("the node's record changed meanwhile"))?,
                // Reads and recoveries must go on, with nodes that have restarted on other ports too.
                Err(_)
                    if before.is_some()
                        && (self.catalog.condition().is_unwritable() || answer(String::new()).is_err()) =>
                {
                    self.table.note_unsaved_address(node, &record.address)
                }
                Err(error) => return Err(error),
            }
            self.load().await?;
        }
        answer(self.probe(node).await.err().map(|error| error.to_string()).unwrap_or_default())
    }

    /// A refusal makes the node wait, and a conflict makes one that has only just started give up.
    async fn turn_away(&self, theirs: ClusterId, ours: ClusterId, is_returning: bool) -> Result<Error> {
        let is_empty = !loader::holds_objects(&self.catalog).await?;
        if is_empty && (is_returning || self.is_awaiting_recovery()) {
            self.await_recovery();
            return self.review_loss().await.map(|()| Error::refused(LOST));
        }
        let advice = if is_empty {
            "or run `restripe catalog recover` and start this node again"
        } else {
            "or that cluster's coordinator"
        };
        Ok(Error::conflict(format!(
            "this node's folder belongs to cluster {theirs}, and the coordinator serves cluster {ours}. Use an empty folder, {advice}"
        )))
    }

    pub fn await_recovery(&self) {
        self.awaits_recovery.store(true, Ordering::Relaxed);
    }

    fn is_awaiting_recovery(&self) -> bool {
        self.awaits_recovery.load(Ordering::Relaxed)
    }

    /// A lost catalog must not pass for an empty one: a tool that mirrors the store would delete its own files.
    pub(super) async fn review_loss(&self) -> Result<()> {
        if self.is_awaiting_recovery() {
            let (ours, is_empty) =
                (self.catalog.cluster().await?.value.id, !loader::holds_objects(&self.catalog).await?);
            let is_lost = is_empty && self.callers.by_cluster().keys().any(|&theirs| theirs != ours);
            self.catalog.change_trust(|trust| trust.is_lost = is_lost);
        }
        Ok(())
    }

    /// For `status`.
    pub async fn caller_warnings(&self) -> Result<Vec<String>> {
        let (ours, is_empty) = (self.catalog.cluster().await?.value.id, !loader::holds_objects(&self.catalog).await?);
        let advice = match is_empty {
            true => "If this coordinator has lost their catalog, run `restripe catalog recover`",
            false => "Stop them, or point them at their own coordinator",
        };
        let others = self.callers.by_cluster().into_iter().filter(|(id, _)| *id != ours);
        Ok(others
            .map(|(id, nodes)| format!("nodes of another cluster are calling ({} of {id}). {advice}", nodes.len()))
            .collect())
    }

    /// Fails if another process answers as this node at the address that it had.
    async fn refuse_a_copy(&self, node: NodeId, address: &str, run: &[u8]) -> Result<()> {
        let (Ok(answer), Some(known)) = (self.probe(node).await, self.peers.address(node)) else { return Ok(()) };
        // A node of 0.1.0 names no run.
        if answer.run == run && (!run.is_empty() || known == address) {
            return Ok(());
        }
        Err(Error::conflict(format!(
            "node {node} is already running at {known}, so this folder is a copy of that node's. \
             Stop the other one first, or use an empty folder"
        )))
    }
}
