//! Asks the nodes about the shards of some groups, and says what each group needs.

use std::collections::{BTreeMap, BTreeSet};

use restripe_common::{ErrorKind, Result};
use restripe_model::{Group, NodeId, Shard, Stripe};
use restripe_proto::v1::check_request::Depth;
use tokio::time::Instant;

use crate::{
    catalog::{Catalog, Key, Stored, codes, contents},
    membership::{Membership, inspect::Findings},
    placement::{Candidates, Concern, Safety, spreading_moves},
};

/// A group that needs work.
#[derive(Clone)]
pub struct Degraded {
    pub key: Key<Group>,
    pub length: u64,
    /// How many more losses its weakest readable stripe is sure to survive.
    pub margin: usize,
    /// The nodes of its unsound shards.
    pub nodes: Vec<NodeId>,
    pub stripes: StripeCounts,
    /// One of those nodes counts as up, and did not answer. No probe will announce that it answers again.
    pub is_doubtful: bool,
    /// It is narrowed, and there are now nodes enough for its code.
    pub can_widen: bool,
}

impl Degraded {
    pub fn needs_repair(&self) -> bool {
        self.stripes != StripeCounts::default()
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct StripeCounts {
    pub lost: u64,
    pub degraded: u64,
    /// Those that a repair could make survive more.
    pub misplaced: u64,
    /// The degraded ones for which a node is free.
    pub repairable: u64,
}

impl std::ops::AddAssign for StripeCounts {
    fn add_assign(&mut self, other: Self) {
        self.lost += other.lost;
        self.degraded += other.degraded;
        self.misplaced += other.misplaced;
        self.repairable += other.repairable;
    }
}

#[derive(Default)]
pub struct Diagnosis {
    pub safety: Safety,
    /// None if no work on it would help.
    pub degraded: Option<Degraded>,
}

#[derive(derive_new::new)]
pub struct Examiner<'a> {
    catalog: &'a Catalog,
    membership: &'a Membership,
    /// When each node left a question unanswered. One that hangs is waited for once, and not for every page.
    #[new(default)]
    silent: BTreeMap<NodeId, Instant>,
}

impl Examiner<'_> {
    /// None for a group that lacks shards only because a conversion or a delete has just removed them.
    pub async fn examine(&mut self, groups: &[Stored<Group>]) -> Result<Vec<Option<Diagnosis>>> {
        let shards = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
        let (findings, mut diagnoses) = (self.inspect(shards, Depth::Presence).await, Vec::new());
        let candidates = self.membership.table().candidates(&[]);
        for group in groups {
            let diagnosis = self.diagnose(group, &findings, &candidates).await?;
            let is_current = diagnosis.degraded.is_none() || contents::is_current(self.catalog, group).await?;
            diagnoses.push(is_current.then_some(diagnosis));
        }
        Ok(diagnoses)
    }

    async fn inspect(&mut self, mut shards: Vec<Shard>, depth: Depth) -> Findings {
        // A node that has gone down or come back since is asked again. While it is down, that costs no wait.
        let (table, health, asked) = (self.membership.table(), self.membership.peers().health(), Instant::now());
        self.silent.retain(|&node, asked| table.is_up(node) && health.liveness(node).since <= *asked);
        let were_up = BTreeSet::from_iter(table.nodes_up());
        shards.retain(|shard| !self.silent.contains_key(&shard.node));
        let findings = self.membership.inspect(self.membership.peers(), shards, depth).await;
        let hung = findings.silent.iter().filter(|&node| were_up.contains(node) && table.is_up(*node));
        self.silent.extend(hung.map(|&node| (node, asked)));
        findings
    }

    async fn diagnose(
        &mut self,
        stored: &Stored<Group>,
        findings: &Findings,
        candidates: &Candidates,
    ) -> Result<Diagnosis> {
        let (group, longest) = (&stored.value, stored.value.longest_shard_bytes());
        let (mut stripes, mut margin, mut nodes) = (StripeCounts::default(), usize::MAX, BTreeSet::new());
        for stripe in &group.stripes {
            let (shards, scheme) = (group.shards_of(stripe), group.scheme_of(stripe));
            let unsound = findings.unsound(&shards);
            nodes.extend(unsound.iter().map(|&place| shards[place].node));
            if !codes::survives(self.catalog, group, stripe, &unsound).await?
                && !self.can_recover(group, stripe).await?
            {
                stripes.lost += 1;
                continue;
            }
            margin = margin.min(scheme.tolerance().saturating_sub(unsound.len()));
            if !unsound.is_empty() {
                let holding = Vec::from_iter(shards.iter().filter(|own| findings.is_sound(own)).map(|own| own.node));
                stripes.degraded += 1;
                stripes.repairable += u64::from(candidates.has_spare(scheme, &holding, longest));
            }
        }
        let codes = codes::local_ones(self.catalog, group).await?;
        let safety = candidates.fleet().assess(group, &codes, |shard| !findings.is_sound(shard));
        let with_room = || candidates.clone().with_room_for(longest);
        if stripes.lost == 0 && safety.concerns.contains_key(&Concern::Crowded) {
            let moves = spreading_moves(&with_room(), group, &codes);
            stripes.misplaced = moves.iter().filter(|own| !own.is_empty()).count() as u64;
        }
        let can_widen = stripes.lost == 0 && group.is_narrowed() && with_room().can_widen(group.scheme);
        let degraded = (can_widen || stripes != StripeCounts::default()).then(|| Degraded {
            key: stored.key.clone(),
            length: group.length(),
            margin,
            is_doubtful: nodes.iter().any(|node| self.silent.contains_key(node)),
            nodes: nodes.into_iter().collect(),
            stripes,
            can_widen,
        });
        Ok(Diagnosis { safety, degraded })
    }

    /// Takes a closer look at a stripe with too many unsound shards, whose damage may lie in different blocks.
    async fn can_recover(&mut self, group: &Group, stripe: &Stripe) -> Result<bool> {
        let shards = group.shards_of(stripe);
        let is_away = |node: NodeId| self.silent.contains_key(&node) || !self.membership.table().is_up(node);
        let away = Vec::from_iter((0..shards.len()).filter(|&place| is_away(shards[place].node)));
        if !codes::survives(self.catalog, group, stripe, &away).await? {
            return Ok(false);
        }
        match codes::get(self.catalog, stripe.code).await {
            Ok(code) => Ok(self.inspect(shards.clone(), Depth::Header).await.can_recover(&code, &shards)),
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(false),
            Err(error) => Err(error),
        }
    }
}
