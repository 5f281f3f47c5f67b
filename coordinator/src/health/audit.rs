//! One walk over the whole catalog, which checks every record and asks the nodes about every shard.
//!
//! It finds what no event announces, such as a file that has gone from a node that is up. It also fills the index.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use futures::TryStreamExt;
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::Result;
use restripe_model::{ContentId, Group, InlinePack, Object, VersionInfo};
use restripe_proto::v1;

use super::{
    diagnosis::{Diagnosis, Examiner, StripeCounts},
    index::GroupId,
    ledger::Ledger,
    queue::RepairQueue,
};
use crate::{
    catalog::{
        Catalog, Census, Entry, Key, RollCall, Stored, Transaction, contents, engine::Expect, key, keys, migration,
        record, referrers,
    },
    membership::Membership,
    placement::Safety,
};

pub const LISTED_NAMES: usize = 20;
const NOT_MIGRATED: &str = "the catalog has not been brought to this release's format, which takes room to write. Until \
                            then objects can only be read, and `ls` and `stat` may be wrong about those in packs";

#[derive(Clone, Default)]
pub struct Report {
    /// Its `lost_keys` has only those with damaged records.
    pub status: v1::ClusterStatus,
    /// These two have yet to be put into `status`.
    pub stripes: StripeCounts,
    pub safety: Safety,
    /// Those of the inline packs, which `safety` leaves out.
    pub inline_codes: BTreeSet<Scheme>,
    /// The first few with a lost stripe.
    pub lost_groups: Vec<Key<Group>>,
    /// The payload on the nodes.
    pub stored_by_bucket: BTreeMap<String, u64>,
    /// Records and shards that were checked.
    pub cost: usize,
}

/// The tables are met in the order of their keys: contents, groups, inline packs, lists of members, objects, shares
/// and then the other versions.
pub struct Audit<'a> {
    catalog: &'a Catalog,
    queue: &'a Mutex<RepairQueue>,
    membership: &'a Membership,
    examiner: Examiner<'a>,
    /// False for a catalog that could not yet be written in this release's format.
    has_contents: bool,
    /// Contents that are still being uploaded, or have been deleted.
    passing: BTreeSet<ContentId>,
    /// The code of each content whose object has yet to be met, and of each pack. None where its record is damaged.
    codes: BTreeMap<ContentId, Option<Scheme>>,
    packs: Vec<(ContentId, Scheme)>,
    /// The packs for which neither a group nor inline bytes have been met.
    hollow: BTreeSet<ContentId>,
    with_damaged_groups: BTreeSet<ContentId>,
    ledger: Ledger,
    last_group: Bound<GroupId>,
    census: Census,
    roll_call: RollCall,
    report: Report,
}

impl Audit<'_> {
    /// Gives up once it has cost more than `budget`.
    pub async fn run(
        catalog: &Catalog,
        membership: &Membership,
        queue: &Mutex<RepairQueue>,
        budget: usize,
    ) -> Result<Report> {
        let cluster = catalog.open_cluster().await?;
        let mut audit = Audit {
            catalog,
            queue,
            membership,
            examiner: Examiner::new(catalog, membership),
            has_contents: migration::is_done(&cluster.value),
            passing: contents::passing(catalog).await?,
            codes: BTreeMap::new(),
            packs: Vec::new(),
            hollow: BTreeSet::new(),
            with_damaged_groups: BTreeSet::new(),
            ledger: Ledger::default(),
            last_group: Bound::Unbounded,
            census: Census::default(),
            roll_call: RollCall::default(),
            report: Report::default(),
        };
        if !audit.has_contents {
            audit.report.status.warnings.push(NOT_MIGRATED.to_owned());
        }
        let mut pages = catalog.pages(key::under(b""));
        while let Some(page) = pages.try_next().await? {
            if audit.report.cost > budget {
                audit.report.status.is_partial = true;
                return Ok(audit.report);
            }
            audit.read_page(&page).await?;
        }
        audit.finish().await
    }

    async fn read_page(&mut self, page: &[Entry]) -> Result<()> {
        let mut groups = Vec::new();
        for entry in page {
            if keys::GROUPS.holds(&entry.key) || keys::INLINE.holds(&entry.key) {
                keys::content_of(&entry.key).map(|content| self.hollow.remove(&content));
            }
            if let Some(group) = keys::GROUPS.parse(entry) {
                groups.extend(group.inspect_err(|_| self.note_damaged_group(&entry.key)));
            } else if let Some(inline) = keys::INLINE.parse(entry) {
                self.read_inline(&entry.key, inline);
            } else if let Some(object) = record::parse_version(entry) {
                self.read_object(&entry.key, object).await?;
            } else {
                self.read_other(entry);
            }
        }
        self.check_groups(groups).await?;
        self.save_corrections(page).await;
        self.report.cost += page.len();
        Ok(())
    }

    async fn finish(mut self) -> Result<Report> {
        self.queue.lock().note_page((self.last_group, Bound::Unbounded), std::iter::empty());
        for name in std::mem::take(&mut self.roll_call).finish(self.catalog).await? {
            self.note_damaged(&keys::presumed_record(&name));
            match name.id.is_unversioned() {
                true => note_lost_key(&mut self.report.status, name.key),
                false => note_lost_version(
                    &mut self.report.status,
                    name.key,
                    VersionInfo { id: name.id, ..Default::default() },
                ),
            }
        }
        self.note_strays().await?;
        self.report.stored_by_bucket = self.ledger.by_bucket(&self.census);
        let status = &mut self.report.status;
        status.tiny_packs = self.census.loose_objects;
        for (pack, code) in self.packs {
            let usage = self.census.packs.remove(&pack).unwrap_or_default();
            status.packs += 1;
            status.packed_objects += usage.objects;
            status.tiny_packs += u64::from(usage.is_tiny());
            status.reclaimable_bytes += usage.reclaimable_bytes(code);
            let at_code = status.codes.entry(code.to_string()).or_default();
            at_code.objects += usage.objects;
            at_code.size_bytes += usage.object_bytes;
        }
        Ok(self.report)
    }

    /// What is left in `codes` are the packs, and the contents that no object or part was seen to point to.
    async fn note_strays(&mut self) -> Result<()> {
        let mut strays = Vec::new();
        for &content in self.codes.keys().filter(|content| !self.census.packs.contains_key(content)) {
            if let Some(group) = referrers::stray(self.catalog, content).await? {
                strays.push(format!(
                    "{} (stored as {:?})",
                    keys::name(&keys::CONTENTS.key(content)),
                    group.name(content)
                ));
            }
            if strays.len() == LISTED_NAMES {
                break;
            }
        }
        if !strays.is_empty() {
            self.report.status.warnings.push(format!(
                "no key points to these stored bytes: {}. If those objects should exist, restore a backup. If they were \
                 deleted, free their space with `restripe catalog discard NAME`",
                strays.join(", ")
            ));
        }
        Ok(())
    }

    async fn check_groups(&mut self, mut groups: Vec<Stored<Group>>) -> Result<()> {
        let id = |group: &Stored<Group>| GroupId::of(&group.key);
        groups.retain(|group| group.value.is_sealed() && id(group).is_some());
        let Some(last) = groups.last().and_then(id) else { return Ok(()) };
        let range = (std::mem::replace(&mut self.last_group, Bound::Excluded(last)), Bound::Included(last));
        let node_changes = {
            let mut queue = self.queue.lock();
            queue.note_page(range, groups.iter().filter_map(|group| Some((id(group)?, &group.value))));
            queue.node_changes
        };
        let is_passing = |group: &mut _| id(group).is_some_and(|GroupId(content, _)| self.passing.contains(&content));
        let mut skipped = Vec::from_iter(groups.extract_if(.., is_passing));
        let diagnoses = self.examiner.examine(&groups).await?;
        for (group, diagnosis) in groups.into_iter().zip(diagnoses) {
            self.report.cost += group.value.shards().count();
            match diagnosis.zip(id(&group)) {
                Some((diagnosis, id)) => {
                    self.count_group(&group, &diagnosis);
                    self.queue.lock().note_diagnosis(id, diagnosis, node_changes);
                }
                None => skipped.push(group),
            }
        }
        let (fleet, mut queue) = (self.membership.table().fleet(), self.queue.lock());
        skipped.iter().for_each(|group| _ = id(group).map(|id| queue.note_skipped(id, &group.value, &fleet)));
        Ok(())
    }

    fn count_group(&mut self, Stored { key, value: group, .. }: &Stored<Group>, diagnosis: &Diagnosis) {
        keys::content_of(key).inspect(|&content| self.ledger.note_group(content, group));
        let Report { status, stripes, safety, lost_groups, .. } = &mut self.report;
        let usage = status.codes.entry(group.scheme.to_string()).or_default();
        usage.size_bytes += if group.owner.is_pack() { 0 } else { group.length() };
        usage.stored_bytes += group.stored_bytes();
        status.stripes += group.stripes.len() as u64;
        safety.add(&diagnosis.safety, 1);
        if let Some(degraded) = &diagnosis.degraded {
            *stripes += degraded.stripes;
            if degraded.stripes.lost > 0 {
                note_lost(lost_groups, key);
            }
        }
    }

    fn read_inline(&mut self, key: &[u8], inline: Result<Stored<InlinePack>>) {
        let Ok(Stored { value: InlinePack { data, code }, .. }) = inline else { return self.note_damaged_group(key) };
        self.report.status.inline_bytes += data.len() as u64;
        self.report.inline_codes.insert(code);
    }

    /// Notes it if an object's pack has lost the record that holds its bytes, or says where they are.
    async fn check_pack_of(&mut self, object: &Stored<Object>) -> Result<()> {
        let pack = object.value.stored_in();
        // That record goes only after the object has left the pack, which it may have done during the walk.
        if self.hollow.remove(&pack) && self.catalog.revision_of(&object.key).await? == Some(object.revision) {
            self.with_damaged_groups.insert(pack);
        }
        Ok(())
    }

    async fn read_object(&mut self, key: &[u8], object: Result<Stored<Object>>) -> Result<()> {
        if object.as_ref().is_ok_and(|object| object.value.version.is_marker) {
            return Ok(());
        }
        let status = &mut self.report.status;
        *(if keys::OBJECTS.holds(key) { &mut status.objects } else { &mut status.noncurrent_versions }) += 1;
        if let Ok(object) = &object {
            self.check_pack_of(object).await?;
        }
        let Ok(object) = object else {
            match keys::version_in(key) {
                Some((key, Some(id))) => {
                    note_lost_version(&mut self.report.status, key, VersionInfo { id, ..Default::default() })
                }
                named => note_lost_key(&mut self.report.status, named.map_or_else(|| keys::name(key), |(key, _)| key)),
            }
            self.note_damaged(key);
            return Ok(());
        };
        if self.with_damaged_groups.contains(&object.value.stored_in()) || self.lacks_part_list(&object).await? {
            note_unreadable(&mut self.report.status, &object.value);
        }
        self.census.note_object(&object.value);
        self.ledger.note_object(&object.value);
        self.roll_call.meet_object(&object.value);
        let code = self.code_of(&object).await?.unwrap_or(object.value.code);
        if object.value.extent.is_none() {
            self.report.status.codes.entry(code.to_string()).or_default().objects += 1;
        }
        Ok(())
    }

    /// A list that is there and is damaged is noted when the walk comes to it.
    async fn lacks_part_list(&mut self, object: &Stored<Object>) -> Result<bool> {
        let key = keys::PART_LISTS.key(object.value.content);
        if !object.value.needs_part_list() {
            return Ok(false);
        }
        Ok(match self.catalog.get_replaceable(&key).await? {
            (None, _) if self.catalog.revision_of(&object.key).await? == Some(object.revision) => {
                self.note_damaged(&key);
                true
            }
            (revision, list) => revision.is_some() && list.is_none(),
        })
    }

    /// The code of an object's content. If that has no record, it is noted as damaged.
    async fn code_of(&mut self, object: &Stored<Object>) -> Result<Option<Scheme>> {
        let content = object.value.stored_in();
        if object.value.size_bytes > 0 && self.has_contents && !self.codes.contains_key(&content) {
            // It may have been written after the walk passed its place, or deleted along with the object.
            let key = keys::CONTENTS.key(content);
            if self.catalog.entry(&key).await?.is_none()
                && self.catalog.revision_of(&object.key).await? == Some(object.revision)
            {
                self.note_damaged(&key);
            }
            self.codes.insert(content, None);
        }
        let is_shared = object.value.extent.is_some() || object.value.version.origin.is_some();
        Ok(if is_shared { self.codes.get(&content).copied() } else { self.codes.remove(&content) }.flatten())
    }

    fn read_other(&mut self, entry: &Entry) {
        self.roll_call.meet(entry);
        if let Some(Ok(Stored { value: content, .. })) = keys::CONTENTS.parse(entry) {
            self.codes.insert(content.id, Some(content.code));
            self.packs.extend(content.is_pack.then_some((content.id, content.code)));
            self.hollow.extend(content.is_pack.then_some(content.id));
        } else if let Some(Ok(members)) = keys::MEMBERS.parse(entry) {
            self.census.note_members(&members);
        } else if let Some(Ok(share)) = keys::SHARES.parse(entry) {
            self.census.note_share(&share);
        } else if let Some(Ok(part)) = keys::PARTS.parse(entry) {
            self.codes.remove(&part.value.content);
        } else if record::check(entry).is_err() {
            self.note_damaged(&entry.key);
        }
    }

    /// Writes back records in which one flipped bit was put right, before a second can join it.
    async fn save_corrections(&self, page: &[Entry]) {
        for Entry { key, value, revision } in page {
            if let Some(value) = record::corrected(key, value) {
                let change = Transaction::default().expect(key, Expect::At(*revision)).put_value(key, value);
                let saved = self.catalog.commit(change).await;
                tracing::warn!(?saved, "the catalog record {} had a flipped bit. Check its disk", keys::name(key));
            }
        }
    }

    fn note_damaged_group(&mut self, key: &[u8]) {
        self.with_damaged_groups.extend(keys::content_of(key));
        self.note_damaged(key);
    }

    fn note_damaged(&mut self, key: &[u8]) {
        self.report.status.damaged_records += 1;
        if self.report.status.damaged_record_names.len() < LISTED_NAMES {
            self.report.status.damaged_record_names.push(keys::name(key));
        }
    }
}

/// Keeps one group of each content.
pub fn note_lost(lost_groups: &mut Vec<Key<Group>>, key: &Key<Group>) {
    if lost_groups.len() < LISTED_NAMES && lost_groups.iter().all(|own| keys::content_of(own) != keys::content_of(key))
    {
        lost_groups.push(key.clone());
    }
}

pub fn note_unreadable(status: &mut v1::ClusterStatus, Object { key, version, .. }: &Object) {
    if version.is_latest() {
        note_lost_key(status, key.clone());
    }
    if *version != VersionInfo::default() {
        note_lost_version(status, key.clone(), *version);
    }
}

fn note_lost_version(status: &mut v1::ClusterStatus, key: String, version: VersionInfo) {
    let lost = v1::LostVersion { key, version_id: version.label() };
    if status.lost_versions.len() < LISTED_NAMES && !status.lost_versions.contains(&lost) {
        status.lost_versions.push(lost);
    }
}

pub fn note_lost_key(status: &mut v1::ClusterStatus, key: String) {
    if status.lost_keys.len() < LISTED_NAMES && !status.lost_keys.contains(&key) {
        status.lost_keys.push(key);
    }
}
