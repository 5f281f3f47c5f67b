//! The cluster's health, as `status`, the operator's page, the metrics and repair see it.
//!
//! The catalog records only where shards should be. So a 6+3 stripe with one node down and one file missing shows as
//! degraded only because both nodes were asked. That asking is done in two ways:
//!
//! - A *review* asks about the groups that something has just happened to ([`queue`]).
//! - An *audit* asks about all of them, and counts the objects too ([`audit`]). It runs slowly in the background, for
//!   `status --full` and `repair`, and for every `status` while there are few shards.
//!
//! In a large cluster, `status` takes its stripes from the queue and the rest from the last audit, whose age it gives.

mod advice;
mod audit;
mod diagnosis;
mod index;
mod ledger;
mod queue;
mod stopping;
mod tally;
mod uses;

use std::{collections::BTreeMap, sync::Arc};

pub use advice::{Advisor, is_nearly_full};
pub use diagnosis::Degraded;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use restripe_common::Result;
use restripe_model::{ContentId, Group};
use restripe_proto::v1;
use tokio::{sync::Notify, time::Instant};
pub use uses::CodeUses;

use self::{
    audit::{Audit, LISTED_NAMES, Report, note_lost, note_lost_key, note_unreadable},
    diagnosis::{Examiner, StripeCounts},
    index::GroupId,
    queue::RepairQueue,
    stopping::StopCheck,
};
use crate::{
    catalog::{Catalog, Key, Members, keys, versions},
    copies::CopyTracker,
    membership::Membership,
    placement::{Concern, Safety},
};

/// The records and shards that can be checked in a fraction of a second, on etcd too.
const QUICK_COST: usize = 20_000;
/// The same, in pages of suspects.
const QUICK_REVIEW_PAGES: usize = 4;
const PAGE_GROUPS: usize = 128;

/// A complete audit.
struct Latest {
    report: Report,
    /// That of the catalog's history. A restore makes another catalog of it.
    origin: u64,
    began: Instant,
}

pub struct Health {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    copies: Arc<CopyTracker>,
    pub advisor: Advisor,
    queue: Arc<Mutex<RepairQueue>>,
    reviewing: tokio::sync::Mutex<()>,
    latest: Mutex<Option<Latest>>,
    /// Told when a caller had to make do with part of an audit.
    wants_audit: Notify,
}

impl Health {
    pub fn new(catalog: Arc<Catalog>, membership: Arc<Membership>, copies: Arc<CopyTracker>, advisor: Advisor) -> Self {
        let queue = Arc::<Mutex<RepairQueue>>::default();
        // Weak, because the membership holds the catalog.
        let (observer, nodes) = (queue.clone(), Arc::downgrade(&membership));
        catalog.observe_groups(Box::new(move |writes| {
            nodes.upgrade().map(|own| own.table().fleet()).inspect(|fleet| observer.lock().note_writes(writes, fleet));
        }));
        let (reviewing, latest, wants_audit) = Default::default();
        Self { catalog, membership, copies, advisor, queue, reviewing, latest, wants_audit }
    }

    /// Checks every record and every shard.
    pub async fn audit(&self) -> Result<v1::ClusterStatus> {
        Ok(self.with_stripes(self.audit_within(usize::MAX).await?))
    }

    async fn audit_within(&self, budget: usize) -> Result<Report> {
        self.note_nodes();
        let (began, origin) = (Instant::now(), self.catalog.origin());
        let report = Audit::run(&self.catalog, &self.membership, &self.queue, budget).await?;
        let mut latest = self.latest.lock();
        if !report.status.is_partial && latest.as_ref().is_none_or(|earlier| earlier.began <= began) {
            *latest = Some(Latest { report: report.clone(), origin, began });
        }
        Ok(report)
    }

    /// The latest complete audit of this catalog, and when it began.
    fn latest(&self) -> Option<(Report, Instant)> {
        let (origin, latest) = (self.catalog.origin(), self.latest.lock());
        latest.as_ref().filter(|own| own.origin == origin).map(|own| (own.report.clone(), own.began))
    }

    /// The payload that each bucket has on the nodes: as it is now, or in a large cluster as the latest audit found it.
    pub async fn stored_by_bucket(&self) -> Result<BTreeMap<String, u64>> {
        if !self.is_large() {
            self.audit_within(QUICK_COST).await?;
        }
        Ok(self.latest().map(|(report, _)| report.stored_by_bucket).unwrap_or_default())
    }

    /// Whether there is a complete audit, and it cost too much to repeat for each caller.
    fn is_large(&self) -> bool {
        self.latest().is_some_and(|(report, _)| report.cost > QUICK_COST)
    }

    /// Returns when `status` lacks an audit to answer from. A caller who lacked one that has since ended does not count.
    pub async fn until_audit_is_wanted(&self) {
        self.wants_audit.notified().await;
        while self.is_large() {
            self.wants_audit.notified().await;
        }
    }

    fn note_nodes(&self) {
        let mut queue = self.queue.lock();
        queue.note_nodes(self.membership.table().runs());
    }

    /// Has a group diagnosed again soon.
    pub fn suspect(&self, key: &Key<Group>) {
        GroupId::of(key).into_iter().for_each(|id| self.queue.lock().suspect(id));
    }

    /// Diagnoses the groups that are suspect now.
    pub async fn review(&self) -> Result<()> {
        self.note_nodes();
        self.queue.lock().reconsider();
        // Suspects of different urgency do not share a page, and new ones are left for the next call.
        let pages = (self.queue.lock().suspect_count() as usize).div_ceil(PAGE_GROUPS);
        self.review_pages(if pages > 0 { pages + 2 } else { 0 }).await
    }

    /// Whether the queue has such a group.
    pub fn has_any(&self, is_wanted: impl Fn(&Degraded) -> bool) -> bool {
        self.queue.lock().weakest_first().any(is_wanted)
    }

    async fn review_pages(&self, most: usize) -> Result<()> {
        let mut examiner = Examiner::new(&self.catalog, &self.membership);
        for _ in 0..most {
            let _turn = self.reviewing.lock().await;
            self.note_nodes();
            let (ids, node_changes) = {
                let mut queue = self.queue.lock();
                (queue.begin_review(PAGE_GROUPS), queue.node_changes)
            };
            if ids.is_empty() {
                break;
            }
            let records = self.catalog.get_each(Vec::from_iter(ids.iter().map(|id| id.key()))).await?;
            let (mut found, mut groups) = (Vec::new(), Vec::new());
            for (id, record) in ids.into_iter().zip(records) {
                match record.ok().flatten() {
                    Some(group) => {
                        found.push(id);
                        groups.push(group);
                    }
                    // The audit reports one that is damaged.
                    None => self.queue.lock().forget(id),
                }
            }
            let (diagnoses, mut queue) = (examiner.examine(&groups).await?, self.queue.lock());
            for (id, diagnosis) in found.into_iter().zip(diagnoses) {
                // Whoever has replaced or deleted it has told the queue, or an audit will.
                diagnosis.into_iter().for_each(|diagnosis| queue.note_diagnosis(id, diagnosis, node_changes));
            }
            queue.end_review();
        }
        Ok(())
    }

    /// Up to `count` of the groups that need work, the most endangered first.
    pub async fn weakest(&self, count: usize, is_wanted: impl Fn(&Degraded) -> bool) -> Result<Vec<Degraded>> {
        // Until the first audit has ended, the index lacks groups.
        if self.latest().is_none() {
            self.audit().await?;
        }
        self.review().await?;
        Ok(self.queue.lock().weakest_first().filter(|group| is_wanted(group)).take(count).cloned().collect())
    }

    /// The latest audit, with the stripes as the queue has them now.
    fn rolling_report(&self) -> Option<Report> {
        let ((mut report, began), fleet, queue) = (self.latest()?, self.membership.table().fleet(), self.queue.lock());
        (report.stripes, report.safety) = (queue.counts(), queue.safety(&fleet));
        let status = &mut report.status;
        status.check_age_ms = Some(began.elapsed().as_millis() as u64);
        if let count @ 1.. = queue.suspect_count() {
            status.warnings.push(format!(
                "{count} groups of stripes are being checked again after a change, so more stripes may be degraded or \
                 lost than are counted"
            ));
        }
        Some(report)
    }

    fn lost_groups(&self) -> Vec<Key<Group>> {
        let (queue, mut found) = (self.queue.lock(), Vec::new());
        queue
            .weakest_first()
            .filter(|group| group.stripes.lost > 0)
            .for_each(|group| note_lost(&mut found, &group.key));
        found
    }

    /// For the metrics. It reads nothing.
    pub fn rolling(&self) -> Option<v1::ClusterStatus> {
        Some(self.with_stripes(self.rolling_report()?))
    }

    /// The report's status, with all that is known of its stripes.
    fn with_stripes(&self, Report { mut status, stripes, mut safety, inline_codes, .. }: Report) -> v1::ClusterStatus {
        let StripeCounts { lost, degraded, misplaced, repairable } = stripes;
        let candidates = self.membership.table().candidates(&[]).with_room_for(1);
        for code in inline_codes {
            safety.add(&self.copies.assess_inline(code), 1);
            let stuck = |cause| format!("some small objects have to stay in the catalog and its copies: {cause}");
            status.warnings.extend(candidates.require(code).err().map(stuck));
        }
        let v1::Safety { survives, warnings } = candidates.report(&safety, misplaced);
        status.warnings.extend(warnings);
        v1::ClusterStatus {
            lost_stripes: lost,
            degraded_stripes: degraded,
            misplaced_stripes: misplaced,
            repair_would_help: misplaced + repairable > 0,
            exposed_stripes: safety.count(|concern| matches!(concern, Concern::Crowded | Concern::TooWide(..))),
            narrowed_stripes: safety.count(|concern| matches!(concern, Concern::Narrowed(..))),
            survives: survives.or(Some(candidates.fleet().size.message())).filter(|_| !status.is_partial),
            ..status
        }
    }

    /// What `stat` says of one content.
    pub async fn report_content(&self, content: ContentId) -> Result<v1::Safety> {
        let (safety, misplaced) = self.assess_content(content).await?;
        Ok(self.membership.table().candidates(&[]).with_room_for(1).report(&safety, misplaced))
    }

    /// What one content survives, by what its nodes say now, and how many of its stripes a repair could spread.
    pub async fn assess_content(&self, content: ContentId) -> Result<(Safety, u64)> {
        if let (_, Some(inline)) = self.catalog.get_replaceable(&keys::INLINE.key(content)).await? {
            return Ok((self.copies.assess_inline(inline.code), 0));
        }
        let mut pages = self.catalog.scan(keys::GROUPS.under(content)).try_chunks(PAGE_GROUPS).boxed();
        let (mut examiner, mut safety, mut misplaced) =
            (Examiner::new(&self.catalog, &self.membership), Safety::default(), 0);
        while let Some(page) = pages.try_next().await.map_err(|failure| failure.1)? {
            for diagnosis in examiner.examine(&page).await? {
                match diagnosis {
                    Some(diagnosis) => {
                        safety.add(&diagnosis.safety, 1);
                        misplaced += diagnosis.degraded.map_or(0, |group| group.stripes.misplaced);
                    }
                    // It is being converted, so its records have to do.
                    None => return Ok((self.membership.assess_content(content).await?, 0)),
                }
            }
        }
        Ok((safety, misplaced))
    }

    /// What the cluster's stripes survive, as far as is known without asking.
    pub fn safety(&self) -> Safety {
        let fleet = self.membership.table().fleet();
        self.queue.lock().safety(&fleet)
    }

    /// Answers quickly at any size.
    pub async fn status(&self) -> Result<v1::ClusterStatus> {
        self.catalog.open_cluster().await?;
        if self.is_large() {
            self.review_pages(QUICK_REVIEW_PAGES).await?;
        }
        let report = match self.rolling_report().filter(|_| self.is_large()) {
            Some(rolling) => Report { lost_groups: self.lost_groups(), ..rolling },
            None => self.audit_within(QUICK_COST).await?,
        };
        if report.status.is_partial {
            self.wants_audit.notify_one();
        }
        self.advisor.complete(self.with_lost_keys(report).await?, self.copies.damaged_files()).await
    }

    /// Checks every shard, and has the nodes read their copies of the catalog through.
    pub async fn full_status(&self) -> Result<v1::ClusterStatus> {
        self.membership.probe_disks().await?;
        let (report, damaged) = (self.audit_within(usize::MAX).await?, self.copies.verify().await);
        self.advisor.complete(self.with_lost_keys(report).await?, damaged).await
    }

    pub async fn check_stop(&self, hosts: &[String]) -> Result<v1::StopCheck> {
        StopCheck::new(&self.catalog, &self.membership).run(hosts, &self.copies).await
    }

    async fn with_lost_keys(&self, mut report: Report) -> Result<v1::ClusterStatus> {
        let (lost_groups, mut status) = (std::mem::take(&mut report.lost_groups), self.with_stripes(report));
        for key in lost_groups {
            let (content, (_, Some(group))) =
                (keys::content_of_group(&key)?, self.catalog.get_replaceable(&key).await?)
            else {
                continue;
            };
            if !group.owner.is_pack() {
                let holders = versions::holding(&self.catalog, &group.key, content).await?;
                holders.iter().for_each(|version| note_unreadable(&mut status, version));
                if holders.is_empty() {
                    note_lost_key(&mut status, group.key);
                }
            } else if let Ok(Some(members)) = Members::of(&self.catalog, content).await {
                let mut remaining = members.remaining().take(LISTED_NAMES);
                while let Some(member) = remaining.next().await {
                    member.into_iter().for_each(|member| note_unreadable(&mut status, &member.value));
                }
            }
        }
        Ok(status)
    }

    /// Has the copies of the catalog read through, and replaced if they are damaged. Returns how many files were.
    pub async fn scrub_copies(&self) -> u64 {
        let damaged = self.copies.verify().await;
        if !damaged.is_empty() {
            self.copies.renew().await;
        }
        damaged.len() as u64
    }
}
