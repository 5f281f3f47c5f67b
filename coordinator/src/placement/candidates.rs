//! The nodes that can take a shard just now, and why a stripe does not fit on them.

use std::{collections::BTreeMap, sync::Arc};

use rand::{Rng, SeedableRng, rngs::SmallRng};
use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_model::NodeId;

use super::{Fleet, Level, Site, fleet::usable, spread::Loads};

const LISTED_OBSTACLES: usize = 3;

/// A node that is not draining.
#[derive(Clone, Debug, Default)]
pub struct Candidate {
    pub id: NodeId,
    /// It is down, or its disk is faulty.
    pub is_absent: bool,
    /// Why it gets no new shards although it runs.
    pub obstacle: Option<String>,
    pub free_bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Candidates {
    pub(super) fleet: Arc<Fleet>,
    /// The nodes that take shards, with their free bytes. The most wanted come first.
    pub(super) open: Vec<(Site, u64)>,
    pub(super) absent: Vec<Site>,
    /// Those that are full, or have only just failed the caller.
    pub(super) passed_over: Vec<Site>,
    /// What each of the open nodes has room for.
    shard_bytes: u64,
    full_count: usize,
    obstacles: Vec<String>,
}

impl Candidates {
    pub fn new(fleet: Arc<Fleet>, candidates: impl IntoIterator<Item = Candidate>) -> Self {
        let mut all = Self { fleet, ..Self::default() };
        for Candidate { id, is_absent, obstacle, free_bytes } in candidates {
            match all.fleet.site(id) {
                Some(site) if is_absent => all.absent.push(site),
                Some(site) if obstacle.is_some() => all.passed_over.push(site),
                site => all.open.extend(site.map(|site| (site, free_bytes))),
            }
            all.obstacles.extend(obstacle);
        }
        all
    }

    pub fn fleet(&self) -> &Arc<Fleet> {
        &self.fleet
    }

    pub fn with_room_for(mut self, shard_bytes: u64) -> Self {
        let full = self.open.extract_if(.., |(_, free_bytes)| *free_bytes < shard_bytes.max(1));
        let full = Vec::from_iter(full.map(|(site, _)| site));
        self.full_count += full.len();
        self.passed_over.extend(full);
        Self { shard_bytes, ..self }
    }

    /// The open nodes that have room for one more shard after so many.
    pub(super) fn with_room_after(&self, given: &BTreeMap<NodeId, u64>) -> impl Iterator<Item = Site> {
        let needed = |site: &Site| (given.get(&site.node).unwrap_or(&0) + 1) * self.shard_bytes;
        self.open.iter().filter(move |(site, free_bytes)| *free_bytes >= needed(site)).map(|&(site, _)| site)
    }

    /// Whether a node has room for one more shard of a stripe that has shards on `nodes`.
    pub fn has_spare(&self, scheme: Scheme, nodes: &[NodeId], shard_bytes: u64) -> bool {
        let (target, loads) = (self.fleet.target(scheme), Loads::of(&self.fleet.sites(nodes.to_vec())));
        self.open.iter().any(|(site, free_bytes)| *free_bytes >= shard_bytes && target.admits(&loads, site))
    }

    /// A random order in which a node is early in proportion to its free space.
    pub fn shuffled(mut self, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        self.open.sort_by_key(|(site, _)| site.node);
        let draw = |node: (Site, u64)| (-(1.0 - rng.random::<f64>()).ln() / node.1.max(1) as f64, node);
        let mut drawn = Vec::from_iter(self.open.into_iter().map(draw));
        drawn.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { open: drawn.into_iter().map(|(_, node)| node).collect(), ..self }
    }

    pub fn open_sites(&self) -> impl Iterator<Item = Site> {
        self.open.iter().map(|&(site, _)| site)
    }

    /// Fails unless a stripe of this code may be stored now.
    pub fn require(&self, scheme: Scheme) -> Result<()> {
        let fits = self.fleet.holds(scheme, &Vec::from_iter(self.open_sites()));
        if fits { Ok(()) } else { Err(self.shortage(scheme)) }
    }

    /// Why a stripe of this code does not fit.
    pub fn shortage(&self, scheme: Scheme) -> Error {
        let open = Vec::from_iter(self.open_sites());
        let (needed, usable) = (scheme.n(), usable(scheme, &open));
        let verb = if usable == 1 { "is" } else { "are" };
        let mut causes: Vec<String> = self.obstacles.iter().take(LISTED_OBSTACLES).cloned().collect();
        if self.full_count > 0 {
            causes.push(format!("{} out of space", self.full_count));
        }
        let kind = if self.full_count > 0 { Error::full } else { Error::refused };
        if usable >= needed && self.fleet.required > Level::Disk {
            causes.extend((!self.absent.is_empty()).then(|| format!("{} down or faulty", self.absent.len())));
            return self.fleet.refusal(scheme).unwrap_or_else(|| kind(self.fleet.breach(scheme, &open, &causes)));
        }
        let provisional = self.fleet.staying.iter().filter(|site| site.is_provisional).count();
        if provisional > scheme.tolerance() {
            causes.push(format!(
                "{provisional} nodes have started on empty folders in the place of others, and together may hold only \
                 {} of a stripe's shards. Mount their disks, or drain the old nodes: see `restripe status`",
                scheme.tolerance()
            ));
        }
        if !causes.is_empty() {
            let text = format!("{scheme} needs {needed} nodes that take writes, and {usable} {verb} usable: ");
            return kind(text + &causes.join("; "));
        }
        let narrower = Scheme::new(usable.saturating_sub(scheme.tolerance()), scheme.tolerance());
        let advice =
            narrower.map_or(String::new(), |narrower| format!(", or choose a narrower code such as {narrower}"));
        let more = needed.saturating_sub(usable).max(1);
        Error::refused(format!("{scheme} needs {needed} nodes, and {usable} {verb} up. Start {more} more{advice}"))
    }
}
