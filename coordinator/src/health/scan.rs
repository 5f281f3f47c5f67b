//! One walk over the catalog, which asks the nodes about every shard.

use std::collections::{BTreeMap, BTreeSet};

use derive_new::new;
use futures::TryStreamExt;
use restripe_codes::Scheme;
use restripe_common::{ErrorKind, Result};
use restripe_model::{ContentId, Group, NodeId, Object, Shard, Stripe};
use restripe_proto::{v1, v1::check_request::Depth};

use crate::{
    catalog::{Catalog, Census, Entry, Key, RollCall, Stored, Transaction, engine::Expect, key, keys, record},
    membership::{Membership, inspect::Findings},
    placement::{Candidates, StripeNodes},
};

const LISTED_NAMES: usize = 20;

/// A group that needs work.
#[derive(new)]
pub struct Degraded {
    pub key: Key<Group>,
    pub length: u64,
    /// How many more losses its weakest readable stripe is sure to survive.
    #[new(value = "usize::MAX")]
    pub margin: usize,
    /// The nodes of its unsound shards.
    #[new(default)]
    pub nodes: BTreeSet<NodeId>,
    #[new(default)]
    pub stripes: StripeCounts,
}

#[derive(Default)]
pub struct StripeCounts {
    pub lost: u64,
    degraded: u64,
    misplaced: u64,
}

pub struct Scan<'a> {
    catalog: &'a Catalog,
    membership: &'a Membership,
    candidates: &'a Candidates,
    empty_stripes: BTreeMap<Scheme, StripeNodes<'a>>,
    /// Contents that are still being uploaded, or have been deleted.
    invisible: BTreeSet<ContentId>,
    /// Contents with a damaged group record, and packs with a lost stripe. Groups sort before objects, which then give
    /// them their names.
    damaged: BTreeSet<ContentId>,
    census: Census,
    roll_call: RollCall,
    /// A node that hangs is waited for once, not once for every page.
    silent: Vec<NodeId>,
    report: Report,
}

/// What the loss of one node would add to a report.
#[derive(Clone, Copy, Default)]
pub struct Exposure {
    /// Stripes with a shard there that lack no other, and those that can spare no other.
    pub whole: u64,
    pub at_limit: u64,
}

#[derive(Clone, Default)]
pub struct Report {
    pub status: v1::ClusterStatus,
    pub exposure: BTreeMap<NodeId, Exposure>,
    /// The fewest more losses that any readable stripe would survive.
    pub margin: Option<usize>,
    /// Records and shards that were checked.
    pub cost: usize,
}

impl Scan<'_> {
    /// Gives up once it has cost more than `budget`. `on_degraded` is told of every group that needs work.
    pub async fn run(
        catalog: &Catalog,
        membership: &Membership,
        budget: usize,
        mut on_degraded: impl FnMut(Degraded),
    ) -> Result<Report> {
        catalog.open_cluster().await?;
        let mut scan = Scan {
            catalog,
            membership,
            candidates: &membership.table().candidates(&[]),
            empty_stripes: BTreeMap::new(),
            invisible: BTreeSet::new(),
            damaged: BTreeSet::new(),
            census: Census::default(),
            roll_call: RollCall::default(),
            silent: Vec::new(),
            report: Report::default(),
        };
        scan.invisible = scan.invisible_contents().await?;
        let mut pages = catalog.pages(key::under(b""));
        while let Some(page) = pages.try_next().await? {
            if scan.report.cost > budget {
                scan.report.status.is_partial = true;
                break;
            }
            let groups = page.iter().filter_map(|entry| scan.read_group(entry)).collect();
            scan.check_groups(groups).await?.into_iter().for_each(&mut on_degraded);
            page.iter().filter(|entry| !keys::GROUPS.holds(&entry.key)).for_each(|entry| scan.read_other(entry));
            scan.save_corrections(&page).await;
            scan.note_missing_members(&page).await?;
            scan.report.cost += page.len();
        }
        scan.report.status.tiny_packs += scan.census.loose_objects;
        Ok(scan.report)
    }

    async fn invisible_contents(&self) -> Result<BTreeSet<ContentId>> {
        let intents = self.catalog.all(keys::INTENTS).await?;
        let mut contents: BTreeSet<ContentId> = intents.iter().filter_map(|intent| intent.value.content()).collect();
        let mut entries = self.catalog.scan(keys::TRASH.all());
        while let Some(trash) = entries.try_next().await? {
            contents.extend(trash.value.content());
        }
        Ok(contents)
    }

    /// Writes back records in which one flipped bit was put right, before a second can join it.
    async fn save_corrections(&self, page: &[Entry]) {
        for Entry { key, value, revision } in page {
            if let Some(value) = record::corrected(key, value) {
                let saved = self
                    .catalog
                    .commit(Transaction::default().expect(key, Expect::At(*revision)).put_value(key, value))
                    .await;
                tracing::warn!(?saved, "the catalog record {} had a flipped bit. Check its disk", keys::name(key));
            }
        }
    }

    /// Returns the entry if it is a group whose shards should be there.
    fn read_group(&mut self, entry: &Entry) -> Option<Stored<Group>> {
        let (group, content) = (keys::GROUPS.parse(entry)?, keys::content_of_group(&entry.key).unwrap_or_default());
        if group.is_err() {
            self.damaged.insert(content);
            self.note_damaged(&entry.key);
        }
        group.ok().filter(|group| group.value.is_sealed() && !self.invisible.contains(&content))
    }

    fn read_other(&mut self, entry: &Entry) {
        if let Some(key) = entry.key.strip_prefix(keys::OBJECTS.prefix) {
            self.report.status.objects += 1;
            let object = Stored::<Object>::parse(entry).map(|object| object.value);
            if object.as_ref().ok().is_none_or(|object| self.damaged.contains(&object.holder())) {
                self.note_unreadable(&String::from_utf8_lossy(key));
            }
            let Ok(object) = object else { return self.note_damaged(&entry.key) };
            self.census.note_object(&object);
            if object.extent.is_none() {
                self.report.status.codes.entry(object.code.to_string()).or_default().objects += 1;
            }
        } else if let Some(Ok(members)) = keys::MEMBERS.parse(entry) {
            self.census.note_members(&members);
        } else if let Some(Ok(pack)) = keys::PACKS.parse(entry) {
            self.count_pack(&pack.value);
        } else if record::check(entry).is_err() {
            self.note_damaged(&entry.key);
        }
    }

    /// Packs sort after objects, which have been added up by now.
    fn count_pack(&mut self, pack: &Object) {
        let (usage, status) = (self.census.packs.remove(&pack.content).unwrap_or_default(), &mut self.report.status);
        status.packs += 1;
        status.packed_objects += usage.objects;
        status.tiny_packs += u64::from(usage.is_tiny());
        status.reclaimable_bytes += usage.reclaimable_bytes(pack);
        let at_code = status.codes.entry(pack.code.to_string()).or_default();
        at_code.objects += usage.objects;
        at_code.size_bytes += usage.object_bytes;
    }

    async fn note_missing_members(&mut self, page: &[Entry]) -> Result<()> {
        page.iter().for_each(|entry| self.roll_call.meet(entry));
        for key in self.roll_call.take_missing(self.catalog).await? {
            self.note_damaged(&keys::OBJECTS.key(&key));
            self.note_unreadable(&key);
        }
        Ok(())
    }

    fn note_damaged(&mut self, key: &[u8]) {
        self.report.status.damaged_records += 1;
        if self.report.status.damaged_record_names.len() < LISTED_NAMES {
            self.report.status.damaged_record_names.push(keys::name(key));
        }
    }

    fn note_unreadable(&mut self, key: &str) {
        if self.report.status.lost_keys.len() < LISTED_NAMES
            && !self.report.status.lost_keys.iter().any(|known| known == key)
        {
            self.report.status.lost_keys.push(key.to_owned());
        }
    }

    async fn inspect(&mut self, shards: impl Iterator<Item = &Shard>, depth: Depth) -> Findings {
        let shards = shards.filter(|shard| !self.silent.contains(&shard.node)).copied().collect();
        let findings = self.membership.inspect(self.membership.peers(), shards, depth).await;
        self.silent.extend(&findings.silent);
        findings
    }

    async fn check_groups(&mut self, groups: Vec<Stored<Group>>) -> Result<Vec<Degraded>> {
        let shards: Vec<Shard> = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
        let (findings, mut found) = (self.inspect(shards.iter(), Depth::Presence).await, Vec::new());
        self.report.cost += shards.len();
        for group in groups {
            let report = self.diagnose(&group, &findings).await?;
            // Shards that a conversion or a delete has just removed are not missed.
            if report.is_some() && !self.catalog.is_current(&group).await? {
                continue;
            }
            let usage = self.report.status.codes.entry(group.value.scheme.to_string()).or_default();
            usage.size_bytes += if group.value.owner.is_pack() { 0 } else { group.value.length() };
            usage.stored_bytes += group.value.stored_bytes();
            self.report.status.stripes += group.value.stripes.len() as u64;
            let Some(report) = report else { continue };
            self.report.status.degraded_stripes += report.stripes.degraded;
            self.report.status.lost_stripes += report.stripes.lost;
            self.report.status.misplaced_stripes += report.stripes.misplaced;
            if report.stripes.lost > 0 && group.value.owner.is_pack() {
                self.damaged.insert(keys::content_of_group(&group.key)?);
            } else if report.stripes.lost > 0 {
                self.note_unreadable(&group.value.key);
            }
            found.push(report);
        }
        Ok(found)
    }

    async fn diagnose(&mut self, stored: &Stored<Group>, findings: &Findings) -> Result<Option<Degraded>> {
        let (group, candidates) = (&stored.value, self.candidates);
        let mut report = Degraded::new(stored.key.clone(), group.length());
        for stripe in &group.stripes {
            let (shards, scheme) = (group.shards_of(stripe), group.scheme_of(stripe));
            let unsound = findings.unsound(&shards);
            let sound = Vec::from_iter((0..shards.len()).filter(|place| !unsound.contains(place)));
            let empty = self.empty_stripes.entry(scheme).or_insert_with(|| candidates.stripe(scheme));
            report.stripes.misplaced += u64::from(empty.clashes(sound.iter().map(|&place| shards[place].node)) > 0);
            report.nodes.extend(unsound.iter().map(|&place| shards[place].node));
            if self.catalog.survives(group, stripe, &unsound).await? || self.can_recover(group, stripe).await? {
                let margin = scheme.tolerance().saturating_sub(unsound.len());
                (report.margin, self.report.margin) =
                    (report.margin.min(margin), self.report.margin.into_iter().chain([margin]).min());
                for &place in &sound {
                    let is_needed = margin == 0
                        && !self.catalog.survives(group, stripe, &[&unsound[..], &[place]].concat()).await?;
                    let exposure = self.report.exposure.entry(shards[place].node).or_default();
                    exposure.whole += u64::from(unsound.is_empty());
                    exposure.at_limit += u64::from(is_needed);
                }
                report.stripes.degraded += u64::from(!unsound.is_empty());
            } else {
                report.stripes.lost += 1;
            }
        }
        let needs_work = report.stripes.misplaced > 0 || !report.nodes.is_empty();
        Ok(needs_work.then_some(report))
    }

    /// Takes a closer look at a stripe with too many unsound shards, whose damage may lie in different blocks.
    async fn can_recover(&mut self, group: &Group, stripe: &Stripe) -> Result<bool> {
        let shards = group.shards_of(stripe);
        let silent = Vec::from_iter((0..shards.len()).filter(|&place| self.silent.contains(&shards[place].node)));
        if !self.catalog.survives(group, stripe, &silent).await? {
            return Ok(false);
        }
        match self.catalog.code(stripe.code).await {
            Ok(code) => Ok(self.inspect(shards.iter(), Depth::Header).await.can_recover(&code, &shards)),
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(false),
            Err(error) => Err(error),
        }
    }
}
