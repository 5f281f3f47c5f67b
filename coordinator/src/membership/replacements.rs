//! A new node that appears where a known one has gone missing.
//!
//! That is how a dead disk is replaced. It is also what a node looks like that was started before its disk was
//! mounted, and all that is written to it then vanishes under the mount. The two cannot be told apart, and several
//! disks are often mounted together. So such nodes are provisional: together they hold at most r shards of a stripe.
//!
//! One replacement therefore needs no care. It is confirmed by a repair, or by a day without the old disk. Several at
//! once are confirmed only by draining the old nodes.

use std::time::Duration;

use restripe_common::Result;
use restripe_model::NodeId;

use super::Membership;
use crate::catalog::NodeRecord;

const CONFIRMED_AFTER: Duration = Duration::from_secs(24 * 3600);

impl Membership {
    /// The nodes that last ran in the newcomer's place, and do not answer.
    pub(super) async fn absent_from_the_place_of(&self, newcomer: &NodeRecord) -> Vec<NodeId> {
        let mut absent = Vec::new();
        for node in self.table.sharing_a_place_with(newcomer) {
            if self.probe(node).await.is_err() {
                absent.push(node);
            }
        }
        absent
    }

    /// To be called once every stripe is whole. `is_by_operator` if that is the work of a repair that was asked for.
    pub async fn confirm_lone_replacement(&self, is_by_operator: bool) -> Result<()> {
        let [(node, replaced)] = &self.table.replacements()[..] else { return Ok(()) };
        let outages = self.table.outages();
        let is_long_gone = |old: &NodeId| outages.get(old).is_some_and(|&outage| outage >= CONFIRMED_AFTER);
        // A node that is down may be about to start on a bare mount point too.
        let are_others_back = outages.keys().all(|&down| self.table.is_dead(down, CONFIRMED_AFTER));
        if are_others_back && (is_by_operator || replaced.iter().all(is_long_gone)) {
            self.change_node(*node, |record| record.replaces.clear()).await?;
        }
        Ok(())
    }

    pub fn replacement_warnings(&self) -> Vec<String> {
        let warning = |(node, replaced): (NodeId, Vec<NodeId>)| {
            let old = &replaced[0].to_string()[..8];
            format!(
                "{} started on an empty folder in the place of node {old}. If its disk is not mounted, mount it and \
                 restart the node. If the old disk is gone for good, run `restripe drain {old}`",
                self.peers.describe(node)
            )
        };
        self.table.replacements().into_iter().map(warning).collect()
    }
}
