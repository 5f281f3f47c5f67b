//! Asks the nodes about the shards of some groups, and says what each group needs.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::Scheme;
use restripe_common::{ErrorKind, Result};
use restripe_model::{Group, NodeId, Shard, Stripe};
use restripe_proto::v1::check_request::Depth;
use tokio::time::Instant;

use crate::{
    catalog::{Catalog, Key, Stored, codes, contents},
    membership::{Membership, inspect::Findings},
    placement::{Candidates, StripeNodes},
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
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct StripeCounts {
    pub lost: u64,
    pub degraded: u64,
    pub misplaced: u64,
}

impl std::ops::AddAssign for StripeCounts {
    fn add_assign(&mut self, other: Self) {
        self.lost += other.lost;
        self.degraded += other.degraded;
        self.misplaced += other.misplaced;
    }
}

pub enum Diagnosis {
    Whole,
    Degraded(Degraded),
    /// It lacks shards only because a conversion or a delete has just removed them.
    Outdated,
}

impl Diagnosis {
    pub fn into_degraded(self) -> Option<Degraded> {
        if let Self::Degraded(group) = self { Some(group) } else { None }
    }
}

#[derive(derive_new::new)]
pub struct Examiner<'a> {
    catalog: &'a Catalog,
    membership: &'a Membership,
    candidates: &'a Candidates,
    #[new(default)]
    empty_stripes: BTreeMap<Scheme, StripeNodes<'a>>,
    /// When each node left a question unanswered. One that hangs is waited for once, and not for every page.
    #[new(default)]
    silent: BTreeMap<NodeId, Instant>,
}

impl Examiner<'_> {
    pub async fn examine(&mut self, groups: &[Stored<Group>]) -> Result<Vec<Diagnosis>> {
        let shards = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
        let (findings, mut diagnoses) = (self.inspect(shards, Depth::Presence).await, Vec::new());
        for group in groups {
            diagnoses.push(match self.diagnose(group, &findings).await? {
                None => Diagnosis::Whole,
                Some(degraded) if contents::is_current(self.catalog, group).await? => Diagnosis::Degraded(degraded),
                Some(_) => Diagnosis::Outdated,
            });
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

    async fn diagnose(&mut self, stored: &Stored<Group>, findings: &Findings) -> Result<Option<Degraded>> {
        let (group, candidates) = (&stored.value, self.candidates);
        let (mut stripes, mut margin, mut nodes) = (StripeCounts::default(), usize::MAX, BTreeSet::new());
        for stripe in &group.stripes {
            let (shards, scheme) = (group.shards_of(stripe), group.scheme_of(stripe));
            let unsound = findings.unsound(&shards);
            let holding = shards.iter().filter(|shard| findings.is_sound(shard)).map(|shard| shard.node);
            let empty = self.empty_stripes.entry(scheme).or_insert_with(|| candidates.stripe(scheme));
            stripes.misplaced += u64::from(empty.clashes(holding) > 0);
            nodes.extend(unsound.iter().map(|&place| shards[place].node));
            if codes::survives(self.catalog, group, stripe, &unsound).await? || self.can_recover(group, stripe).await? {
                margin = margin.min(scheme.tolerance().saturating_sub(unsound.len()));
                stripes.degraded += u64::from(!unsound.is_empty());
            } else {
                stripes.lost += 1;
            }
        }
        let needs_work = stripes != StripeCounts::default();
        Ok(needs_work.then(|| Degraded {
            key: stored.key.clone(),
            length: group.length(),
            margin,
            is_doubtful: nodes.iter().any(|node| self.silent.contains_key(node)),
            nodes: nodes.into_iter().collect(),
            stripes,
        }))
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
