//! Replaces some of a group's shards: the one mechanism behind convert, repair and drain.
//!
//! An attempt looks at every shard, designs the new stripes, records its intent, writes the new shards, proves them
//! by fingerprint, swaps the catalog records, and only then deletes the old shards. An attempt that fails leaves
//! nothing but garbage, and teaches the next one which shards and nodes to avoid.

mod design;
mod estimate;
mod execute;
mod recipes;
mod seating;
mod swap;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

pub use design::{Task, clashes};
pub use estimate::Estimate;
use restripe_codes::{Code, Method, Plan, Scheme};
use restripe_common::{Error, ErrorKind, Result, blocking};
use restripe_model::{CodeId, Group, NodeId, Shard, ShardId};
use restripe_proto::v1::check_request::Depth;
use restripe_transfer::Failure;
pub use swap::Claim;
use tokio::{sync::Semaphore, time::Instant};

use self::{
    design::{Brief, Design},
    recipes::Recipes,
    swap::Pending,
};
use crate::{
    catalog::Stored,
    inspect::{Known, wrong_parities},
    jobs::Context,
};

const MAX_ATTEMPTS: usize = 6;
/// How long a shard may take over one slice: at first, and once there is nothing left to turn to.
const SLICE_TIMEOUT: Duration = Duration::from_secs(5);
const LAST_TIMEOUT: Duration = Duration::from_secs(45);
/// Shard streams that conversions, or repairs, have open at once, each with up to a window of unread bytes.
const MAX_STREAMS: usize = 64;
/// If writing takes longer than this, the shards are looked for once more before the swap.
const FRESH_LOOK: Duration = Duration::from_secs(1);

/// What all of a coordinator's reworks share.
pub struct Workshop {
    recipes: Recipes,
    conversion_streams: Semaphore,
    /// Apart from those, so that a repair never queues behind conversions.
    repair_streams: Semaphore,
}

impl Default for Workshop {
    fn default() -> Self {
        Self {
            recipes: Recipes::default(),
            conversion_streams: Semaphore::new(MAX_STREAMS),
            repair_streams: Semaphore::new(MAX_STREAMS),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Goal {
    Convert {
        to: Scheme,
        method: Method,
        plan: Plan,
    },
    /// Rebuilds what is unsound, moves what is misplaced, and empties `evict`. Does as much of that as it can.
    Mend {
        evict: Option<NodeId>,
    },
    /// A mend that does nothing unless some stripe can be recovered only block by block.
    Salvage,
}

/// For shards that are missing, files with the same bytes that no record names.
pub type Copies = BTreeMap<ShardId, Shard>;

#[derive(Clone, Debug)]
pub struct Order {
    pub goal: Goal,
    pub is_direct: bool,
    pub verify: bool,
    pub is_dry_run: bool,
    /// These are read in the place of the shards that they stand for, and never become part of a record.
    pub copies: Arc<Copies>,
}

impl Order {
    pub fn mend(evict: Option<NodeId>) -> Self {
        Self { goal: Goal::Mend { evict }, is_direct: true, verify: false, is_dry_run: false, copies: Arc::default() }
    }
}

/// What a rework did, or would do.
#[derive(Debug, Default)]
pub struct Done {
    pub estimate: Estimate,
    pub stored_after_bytes: u64,
    /// New shards, which exist beside the old ones until the swap.
    pub new_bytes: u64,
    pub rebuilt_shards: u64,
    pub moved_shards: u64,
    pub found_shards: u64,
    pub lost_stripes: u64,
    /// Why some of a mend was left undone.
    pub shortfall: Option<Error>,
}

impl Done {
    /// Fails if a mend has left its group less than whole.
    pub fn verdict(self, scheme: Scheme) -> Result<()> {
        match self.lost_stripes {
            0 => self.shortfall.map_or(Ok(()), Err),
            lost => Err(Error::damaged(format!("{lost} of its stripes have lost more than {} shards", scheme.r()))),
        }
    }
}

/// What earlier attempts found out.
#[derive(Default)]
struct Lessons {
    unreadable: BTreeSet<ShardId>,
    /// Unreadable too, unless that leaves too little.
    unresponsive: BTreeSet<ShardId>,
    unwritable: Vec<NodeId>,
    is_patient: bool,
    must_verify: bool,
    last_error: Option<Error>,
}

impl Lessons {
    fn learn(&mut self, context: &Context, design: &Design, failures: Vec<Failure>) {
        for Failure { shard, error } in failures {
            let is_passing = matches!(error.kind(), ErrorKind::Slow | ErrorKind::Unreachable);
            match shard {
                Some(shard) if design.new_shards().any(|new| new.id == shard.id) => self.unwritable.push(shard.node),
                Some(shard) if is_passing => _ = self.unresponsive.insert(shard.id),
                Some(shard) => _ = self.unreadable.insert(shard.id),
                None => self.must_verify |= error.kind() == ErrorKind::Damaged,
            }
            let error = shard.iter().fold(error, |error, shard| error.within(context.peers.describe(shard.node)));
            tracing::warn!(%error, "planning around a fault");
            self.last_error = Some(error);
        }
    }

    fn explain(&self, error: Error) -> Error {
        match &self.last_error {
            Some(cause) => Error::from_code(error.code(), format!("{error} (after {cause})")),
            None => error,
        }
    }
}

/// Reworks consecutive groups of one object, all or nothing. A [`ErrorKind::Conflict`] means that they changed meanwhile.
pub async fn rework(
    context: &Arc<Context>,
    groups: &[Stored<Group>],
    order: &Order,
    claim: Option<&Claim>,
) -> Result<Done> {
    let error = match attempts(context, groups, order, claim).await {
        Ok(done) if done.lost_stripes == 0 || done.new_bytes > 0 => return Ok(done),
        outcome => outcome,
    };
    // Shards that someone else has rightly deleted look lost.
    for group in groups {
        if !context.cluster.is_current(group).await? {
            return Err(Error::conflict("the object changed meanwhile"));
        }
    }
    error
}

async fn attempts(
    context: &Arc<Context>,
    groups: &[Stored<Group>],
    order: &Order,
    claim: Option<&Claim>,
) -> Result<Done> {
    let cluster = &context.cluster;
    let mut codes = BTreeMap::new();
    for stripe in groups.iter().flat_map(|group| &group.value.stripes) {
        codes.insert(stripe.code, cluster.catalog.code(stripe.code).await?);
    }
    let mut lessons = Lessons { must_verify: order.verify, ..Lessons::default() };
    for _ in 0..MAX_ATTEMPTS {
        let (brief, mut known) = look(context, groups, &codes, order, &lessons).await;
        let looked = Instant::now();
        if matches!(order.goal, Goal::Salvage) && brief.salvageable.is_empty() {
            return Ok(Done::default());
        }
        let designer = cluster.clone();
        let designed = blocking(&*cluster.host, move || brief.design(&designer.host, &designer.workshop.recipes)).await;
        let falls_short =
            designed.as_ref().map_or(true, |design| design.done.lost_stripes > 0 || design.done.shortfall.is_some());
        if falls_short && !lessons.is_patient && (lessons.last_error.is_some() || !cluster.roster.outages().is_empty())
        {
            // With no way round, those that were slow or briefly away get another chance, and more time.
            lessons = Lessons { unresponsive: BTreeSet::new(), unwritable: Vec::new(), is_patient: true, ..lessons };
            cluster.probe_disks().await?;
            continue;
        }
        let mut design = designed.map_err(|error| lessons.explain(error))?;
        if order.is_dry_run {
            context.count_planned(&design.tasks);
        }
        if order.is_dry_run || design.changes_nothing() {
            return Ok(design.done);
        }

        let pending = Pending::record(cluster, groups, &design).await?;
        let slice_timeout = if lessons.is_patient { LAST_TIMEOUT } else { SLICE_TIMEOUT };
        let written = execute::run_all(context, &design.tasks, slice_timeout).await;
        cluster.host.failpoint("rework.after_write").await;
        let mut proved = written.and_then(|written| design.prove(&mut known, written));
        if proved.is_ok() && looked.elapsed() > FRESH_LOOK {
            proved = look_again(context, &design).await;
        }
        match proved {
            Ok(()) => return pending.swap(groups, &design, claim).await.map(|()| design.done),
            Err(failures) => {
                pending.abandon().await;
                lessons.learn(context, &design, failures);
            }
        }
    }
    Err(lessons
        .last_error
        .unwrap_or_else(|| Error::other("no attempt succeeded"))
        .within(format!("gave up after {MAX_ATTEMPTS} attempts")))
}

/// Nodes may have gone during a slow rework, and a merge would add up the losses of stripes that are each readable.
async fn look_again(context: &Context, design: &Design) -> Result<(), Vec<Failure>> {
    let needed = design.needed_shards();
    let findings = context.cluster.inspect(&context.peers, needed.clone(), Depth::Presence).await;
    let failure =
        |shard: Shard| Failure { shard: Some(shard), error: Error::unreachable("a shard went missing meanwhile") };
    let failures: Vec<Failure> = needed.into_iter().filter(|shard| !findings.is_sound(shard)).map(failure).collect();
    if failures.is_empty() { Ok(()) } else { Err(failures) }
}

/// Sees that every shard is there, and gathers its fingerprints.
async fn look(
    context: &Context,
    groups: &[Stored<Group>],
    codes: &BTreeMap<CodeId, Code>,
    order: &Order,
    lessons: &Lessons,
) -> (Brief, Known) {
    let (mut groups, mut named): (Vec<Group>, _) =
        (groups.iter().map(|group| group.value.clone()).collect(), BTreeMap::new());
    for shard in groups.iter_mut().flat_map(Group::shards_mut) {
        if let Some(&copy) = order.copies.get(&shard.id) {
            named.insert(copy.id, std::mem::replace(shard, copy));
        }
    }
    let shards: Vec<Shard> = groups.iter().flat_map(Group::shards).copied().collect();
    let depth = match (order.is_dry_run, lessons.must_verify) {
        (true, _) => Depth::Presence,
        (false, true) => Depth::Contents,
        (false, false) => Depth::Header,
    };
    let mut findings = context.cluster.inspect(&context.peers, shards.clone(), depth).await;
    for group in groups.iter().filter(|_| depth != Depth::Presence) {
        for stripe in &group.stripes {
            for parity in wrong_parities(&codes[&stripe.code], &group.shards_of(stripe), &findings.sound) {
                findings.sound.remove(&parity.id);
            }
        }
    }
    findings.sound.retain(|id, _| !lessons.unreadable.contains(id) && !lessons.unresponsive.contains(id));
    findings.bad_blocks.retain(|id, _| !lessons.unresponsive.contains(id));
    let mut salvageable = BTreeSet::new();
    for (group, stripe) in groups.iter().flat_map(|group| group.stripes.iter().map(move |stripe| (group, stripe))) {
        let (code, shards) = (&codes[&stripe.code], group.shards_of(stripe));
        let unsound = shards.iter().filter(|shard| !findings.is_sound(shard)).count();
        if unsound > code.r() && findings.can_recover(code, &shards) {
            salvageable.insert(shards[0].id);
        }
    }
    context.cluster.host.failpoint("rework.after_check").await;

    let unresponsive = shards.iter().filter(|shard| lessons.unresponsive.contains(&shard.id)).map(|shard| shard.node);
    let avoid: Vec<NodeId> = findings.silent.iter().chain(&lessons.unwritable).copied().chain(unresponsive).collect();
    let longest = shards.iter().map(Shard::size_bytes).max().unwrap_or(0);
    let sites =
        context.cluster.roster.sites(&avoid).with_room_for(longest).shuffled(context.cluster.host.random() as u64);
    let unsound = shards.iter().filter(|shard| !findings.is_sound(shard)).map(|shard| shard.id).collect();
    (Brief { groups, codes: codes.clone(), order: order.clone(), unsound, salvageable, named, sites }, findings.sound)
}
