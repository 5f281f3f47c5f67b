//! Whether some hosts may be stopped, as for a reboot.
//!
//! A script acts on the answer, so it comes from the records and the nodes as they are now, and not from the queue.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use restripe_common::Result;
use restripe_model::{Group, NodeId};
use restripe_proto::v1::{self, check_request::Depth};

use crate::{
    catalog::{Catalog, Stored, contents, keys, scan},
    copies::CopyTracker,
    membership::{Membership, inspect::Findings},
};

/// A group that is being converted is read again this often before it counts against the stop.
const MAX_READINGS: usize = 4;

#[derive(derive_new::new)]
pub struct StopCheck<'a> {
    catalog: &'a Catalog,
    membership: &'a Membership,
    /// The nodes that are to stop, and those that have left a question unanswered.
    #[new(default)]
    away: BTreeSet<NodeId>,
}

impl StopCheck<'_> {
    pub async fn run(mut self, hosts: &[String], copies: &CopyTracker) -> Result<v1::StopCheck> {
        self.membership.probe_quickly().await?;
        let (table, mut check) = (self.membership.table(), v1::StopCheck::default());
        for host in hosts {
            self.away.extend(table.on_host(host, None)?.iter().map(|location| location.node));
        }
        let mut others = table.directory().nodes;
        others.retain(|node| NodeId::parse(&node.id).is_ok_and(|id| !self.away.contains(&id)));
        check.nodes_down = others.extract_if(.., |node| !node.up).map(|node| node.address).collect();
        if others.len() < copies.wanted() {
            let (left, wanted) = (others.len(), copies.wanted());
            check.warnings.push(format!("{left} nodes would be left, and changes need {wanted}"));
        }

        let mut pages = self.catalog.pages(keys::GROUPS.all().raw);
        while let Some(page) = pages.try_next().await? {
            let mut groups = scan::sound::<Group>(&page);
            check.damaged_records += (page.len() - groups.len()) as u64;
            groups.retain(|group| group.value.is_sealed());
            check.stripes += groups.iter().map(|group| group.value.stripes.len() as u64).sum::<u64>();
            check.unreadable_stripes += self.count_unreadable(groups).await?;
        }
        Ok(check)
    }

    async fn inspect(&mut self, groups: &[Stored<Group>]) -> Findings {
        let shards = groups.iter().flat_map(|group| group.value.shards()).filter(|own| !self.away.contains(&own.node));
        let findings =
            self.membership.inspect(self.membership.peers(), shards.copied().collect(), Depth::Presence).await;
        self.away.extend(&findings.silent);
        findings
    }

    async fn count_unreadable(&mut self, mut groups: Vec<Stored<Group>>) -> Result<u64> {
        let mut count = 0;
        for reading in 1..=MAX_READINGS {
            let (findings, mut changed) = (self.inspect(&groups).await, Vec::new());
            for group in &groups {
                let lost = findings.lost_stripes(self.catalog, &group.value).await?.len() as u64;
                if lost > 0 && (reading == MAX_READINGS || contents::is_current(self.catalog, group).await?) {
                    count += lost;
                } else if lost > 0 {
                    changed.extend(self.catalog.get(&group.key).await?.filter(|now| now.revision != group.revision));
                }
            }
            groups = changed;
        }
        Ok(count)
    }
}
