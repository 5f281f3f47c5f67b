//! Admits a node, or tells it why not. A node is its folder: one id is one folder, served by one process.

use restripe_common::{Error, Result};
use restripe_model::{ClusterId, NodeId, limits};
use restripe_proto::v1;
use restripe_rpc::normalise_address;

use super::Membership;
use crate::catalog::{NodeRecord, Transaction, keys};

const MAX_FOLDER_BYTES: usize = 4096;

impl Membership {
    pub async fn register(&self, request: v1::RegisterRequest) -> Result<v1::RegisterResponse> {
        let (node, address) = (NodeId::parse(&request.node)?, normalise_address(&request.address)?);
        limits::check_zone(&request.zone)?;
        limits::at_most("the length of a node's folder", request.folder.len(), MAX_FOLDER_BYTES)?;
        let cluster = self.catalog.open_cluster().await?;
        let answer = |problem: String| Ok(v1::RegisterResponse { cluster: cluster.value.id.to_vec(), problem });
        if request.cluster.is_empty() {
            return answer(String::new());
        }
        let (theirs, ours) = (ClusterId::parse(&request.cluster)?, cluster.value.id);
        if theirs != ours {
            return Err(Error::conflict(format!(
                "this node's folder belongs to cluster {theirs}, and the coordinator serves cluster {ours}. \
                 Use an empty folder, or restore that cluster's catalog"
            )));
        }

        let key = keys::NODES.key(node);
        let (revision, before) = self.catalog.get_replaceable(&key).await?;
        let v1::RegisterRequest { zone, folder, run, .. } = request;
        let mut record = NodeRecord { id: node, address, zone, folder, ..before.clone().unwrap_or_default() };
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
            let change = Transaction::default().if_as_read(&key, revision).put(&key, &record).if_unchanged(&cluster);
            match self.catalog.commit(change).await {
                Ok(outcome) => outcome.or_fail(|| Error::unreachable("the node's record changed meanwhile"))?,
                // Reads must go on, from nodes that have restarted on other ports too.
                Err(_) if before.is_some() && self.catalog.condition().is_unwritable() => {
                    self.table.note_unsaved_address(node, &record.address)
                }
                Err(error) => return Err(error),
            }
            self.load().await?;
        }
        answer(self.probe(node).await.err().map(|error| error.to_string()).unwrap_or_default())
    }

    /// Fails if another process answers as this node at the address that it had.
    async fn refuse_a_copy(&self, node: NodeId, address: &str, run: &[u8]) -> Result<()> {
        let (Ok(answer), Some(known)) = (self.probe(node).await, self.peers.address(node)) else { return Ok(()) };
        // A node of the first release names no run.
        if answer.run == run && (!run.is_empty() || known == address) {
            return Ok(());
        }
        Err(Error::conflict(format!(
            "node {node} is already running at {known}, so this folder is a copy of that node's. \
             Stop the other one first, or use an empty folder"
        )))
    }
}
