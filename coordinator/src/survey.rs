//! Walks the catalog and asks the nodes, to learn which stripes are whole. Nothing is taken on the catalog's word.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use restripe_codes::Scheme;
use restripe_proto::{Error, NodeId, Result, v1, v1::check_request::Depth};
use restripe_transfer::{Group, Shard, code_error};

use crate::{
    catalog::{self, Stored, keys},
    cluster::Cluster,
    engine::Key,
    inspect::Findings,
    placement::{Seating, Sites},
};

const LISTED_LOST_KEYS: usize = 20;

/// A group that needs work.
#[derive(Clone, Debug, Default)]
pub struct Ailing {
    pub key: Key,
    pub length: u64,
    /// How many more losses its weakest readable stripe would survive.
    pub margin: usize,
    /// The nodes of its unsound shards.
    pub nodes: BTreeSet<NodeId>,
    degraded: u64,
    lost: u64,
    misplaced: u64,
}

impl Cluster {
    /// The cluster's health. `on_ailing` is told of every group with a degraded, lost or misplaced stripe.
    pub async fn survey(&self, mut on_ailing: impl FnMut(Ailing)) -> Result<v1::ClusterStatus> {
        if self.roster.is_restoring() {
            return Err(Error::refused(
                "a restore of the catalog has not finished. Run `restripe catalog restore` again",
            ));
        }
        let mut status = v1::ClusterStatus::default();
        let mut objects = self.catalog.scan::<v1::Object>(keys::under(keys::OBJECTS));
        while let Some(object) = objects.try_next().await? {
            status.objects += 1;
            status.codes.entry(object.value.code).or_default().objects += 1;
        }

        let (invisible, sites) = (self.invisible_contents().await?, self.roster.sites(&[]));
        let (mut seatings, mut silent) = (BTreeMap::new(), Vec::new());
        let mut pages = catalog::pages(self.catalog.engine().clone(), keys::under(keys::GROUPS));
        while let Some(page) = pages.try_next().await? {
            let mut groups = page.into_iter().map(Stored::<Group>::parse).collect::<Result<Vec<_>>>()?;
            groups.retain(|group| {
                group.value.sealed
                    && keys::content_of_group(&group.key).is_ok_and(|id| !invisible.contains(&id.to_vec()))
            });
            // A node that hangs is waited for once, not once for every page.
            let shards: Vec<Shard> = groups
                .iter()
                .flat_map(|group| group.value.shards())
                .filter(|shard| !silent.contains(&shard.node))
                .copied()
                .collect();
            let findings = self.inspect(&self.peers, shards, Depth::Presence).await;
            silent.extend(&findings.silent);
            for group in groups {
                let ailing = diagnose(&group, &findings, &sites, &mut seatings)?;
                // Shards that a conversion or a delete has just removed are no ailment.
                if ailing.is_some() && !self.is_current(&group).await? {
                    continue;
                }
                let usage = status.codes.entry(group.value.scheme.to_string()).or_default();
                usage.size_bytes += group.value.length();
                usage.stored_bytes += group.value.stored_bytes();
                status.stripes += group.value.stripes.len() as u64;
                let Some(ailing) = ailing else { continue };
                status.degraded_stripes += ailing.degraded;
                status.lost_stripes += ailing.lost;
                status.misplaced_stripes += ailing.misplaced;
                if ailing.lost > 0
                    && status.lost_keys.len() < LISTED_LOST_KEYS
                    && !status.lost_keys.contains(&group.value.key)
                {
                    status.lost_keys.push(group.value.key);
                }
                on_ailing(ailing);
            }
        }
        Ok(v1::ClusterStatus { directory: Some(self.roster.directory()), ..status })
    }

    /// Contents that are still being uploaded, or have been deleted.
    async fn invisible_contents(&self) -> Result<BTreeSet<Vec<u8>>> {
        let intents = self.catalog.all::<v1::Intent>(keys::INTENTS).await?;
        let mut contents: BTreeSet<Vec<u8>> =
            intents.into_iter().filter_map(|intent| Some(intent.value.upload?.content)).collect();
        let mut entries = self.catalog.scan::<v1::Trash>(keys::under(keys::TRASH));
        while let Some(trash) = entries.try_next().await? {
            contents.insert(trash.value.content);
        }
        Ok(contents)
    }
}

fn diagnose<'a>(
    stored: &Stored<Group>,
    findings: &Findings,
    sites: &'a Sites,
    seatings: &mut BTreeMap<Scheme, Seating<'a>>,
) -> Result<Option<Ailing>> {
    let group = &stored.value;
    let mut ailing = Ailing { margin: usize::MAX, ..Ailing::default() };
    for stripe in &group.stripes {
        let (sound, unsound): (Vec<Shard>, Vec<Shard>) =
            group.shards_of(stripe).into_iter().partition(|shard| findings.is_sound(shard));
        let scheme = Scheme::new(stripe.members.len(), stripe.parities.len()).map_err(code_error)?;
        let seating = seatings.entry(scheme).or_insert_with(|| sites.stripe(scheme));
        ailing.misplaced += u64::from(seating.clashes(sound.iter().map(|shard| shard.node)) > 0);
        ailing.nodes.extend(unsound.iter().map(|shard| shard.node));
        match scheme.r().checked_sub(unsound.len()) {
            Some(margin) => {
                ailing.margin = ailing.margin.min(margin);
                ailing.degraded += u64::from(!unsound.is_empty());
            }
            None => ailing.lost += 1,
        }
    }
    Ok((ailing.misplaced > 0 || !ailing.nodes.is_empty()).then(|| Ailing {
        key: stored.key.clone(),
        length: group.length(),
        ..ailing
    }))
}
