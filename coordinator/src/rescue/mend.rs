//! Mends the damaged records of a catalog that is being served, and leaves the rest as they are.
//!
//! A record is written back only if it is known to be the one that was damaged, and not an earlier version of it. A log
//! that is up to date proves that. On etcd there is only a snapshot, and the proof has to come from the record's
//! revision, or from what is left of it. The records and shards that refer to it can prove only that its bytes are the
//! same, and not its tags.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ContentId, Object, Owner, VersionInfo, VersionName, Which};
use restripe_proto::v1::{check_request::Depth, copy_frame::Write};

use super::Rescue;
use crate::{
    catalog::{
        Entry, Members, RawKey, Stored, Transaction, contents, engine::Expect, keys, last_change_in, members, record,
        referrers, scan, versions,
    },
    copies::{Findings, Search},
};

/// The most that are mended in one run, which bounds its memory.
const MAX_RECORDS: usize = 100_000;
const LISTED_NAMES: usize = 5;

/// What the nodes' copy has under the names in question.
#[derive(Default)]
struct Copy {
    values: BTreeMap<RawKey, Vec<u8>>,
    /// The name of each damaged value that the copy has, sound, under another.
    names: BTreeMap<Vec<u8>, RawKey>,
    /// Records that were last written up to this revision are in it as they are now.
    revision: u64,
    /// All of them are.
    is_current: bool,
    /// An object may get the tags and metadata that it has here, which may be earlier ones.
    may_guess: bool,
}

impl Copy {
    async fn read(
        &mut self,
        search: &Search,
        candidate: (&Findings, usize),
        damaged: &[Entry],
        missing: &[(ContentId, VersionName)],
    ) -> Result<()> {
        let mut wanted = BTreeSet::from_iter(damaged.iter().map(|entry| entry.key.clone()));
        wanted.extend(missing.iter().flat_map(|(_, name)| places_of(name)));
        let values = BTreeSet::from_iter(damaged.iter().map(|entry| &entry.value[..]));
        let mut note = |Write { key, value }: Write| {
            let is_wanted = |value: &Vec<u8>| wanted.contains(&key) || values.contains(&value[..]);
            let Some(value) = value.filter(|value| is_wanted(value) && record::fits(&key, value)) else {
                return drop(self.values.remove(&key));
            };
            self.names.extend(values.contains(&value[..]).then(|| (value.clone(), key.clone())));
            self.values.insert(key, value);
        };
        search.replay(candidate, .., &mut note).await
    }
}

/// Where a version's record may be.
fn places_of(VersionName { key, id }: &VersionName) -> [RawKey; 2] {
    [keys::OBJECTS.key(key).to_vec(), keys::noncurrent(key, *id).to_vec()]
}

/// The name that a record's checksum was made for, if it is the name that is damaged.
fn true_name(entry: &Entry, copy: &Copy) -> Option<RawKey> {
    copy.names.get(&entry.value).cloned().or_else(|| record::own_name(entry))
}

impl Rescue {
    /// Returns how many records it mended, and the nodes whose copies are damaged too. Fails if any record is left.
    pub(super) async fn mend(&self, search: &Search, is_forced: bool) -> Result<(u64, Vec<String>)> {
        if self.catalog.damaged_entries().try_next().await?.is_none() && self.missing_objects().await?.is_empty() {
            return Ok((self.rebuild_contents().await?.len() as u64, Vec::new()));
        }
        let before = last_change_in(&**self.catalog.engine()).await?;
        // The copy may still do if it cannot be brought up to date.
        self.catalog.wait_until_safe().await.ok();
        let search = self.search(search.cluster, true).await?;
        let (found, history) = (search.examine().await, self.catalog.refresh().await?.value.history);
        // With earlier tags, a rule might delete the object. With an earlier lock, anyone might.
        let rules = self.catalog.all(keys::RULES).await?;
        let expires = rules
            .iter()
            .flat_map(|set| &set.value.rules)
            .any(|rule| rule.expiration.is_some() || rule.noncurrent_expiration.is_some());
        let may_guess = is_forced || (!expires && self.catalog.entry(&keys::CLOCK.key("")).await?.is_none());

        // The newest may have been taken with the damage in it. Some records can be mended with no copy at all.
        let own = (0..found.candidates.len()).rev().filter(|&own| history.covers(found.candidates[own].history.head()));
        let (mut mended, mut left) = (0, Vec::new());
        for candidate in own.map(Some).chain([None]) {
            let theirs = candidate.map(|own| &found.candidates[own].history).filter(|own| own.origin == history.origin);
            let revision = theirs.map_or(0, |theirs| theirs.head().revision);
            let copy = Copy { revision, is_current: revision >= before, may_guess, ..Copy::default() };
            (mended, left) = self.mend_from(&search, candidate.map(|own| (&found, own)), copy, mended).await?;
            if left.is_empty() {
                break;
            }
        }
        self.catalog.wait_until_safe().await?;
        if left.is_empty() {
            return Ok((mended, found.damaged.into_keys().collect()));
        }
        let force =
            if may_guess { "" } else { "Pass --force to accept earlier tags, metadata and locks. If that fails: " };
        Err(Error::damaged(format!(
            "records mended: {mended}. No copy on the nodes that answer is known to have the present version of {} more: \
             {}. {force}Store those objects again, or remove the records with `restripe catalog discard NAME`",
            left.len(),
            left[..left.len().min(LISTED_NAMES)].join(", ")
        )))
    }

    /// Adds to the number of records that have been `mended`. Also returns the names of those that are left.
    async fn mend_from(
        &self,
        search: &Search,
        candidate: Option<(&Findings, usize)>,
        mut copy: Copy,
        mut mended: u64,
    ) -> Result<(u64, Vec<String>)> {
        let damaged: Vec<Entry> = self.catalog.damaged_entries().take(MAX_RECORDS).try_collect().await?;
        if let Some(candidate) = candidate {
            copy.read(search, candidate, &damaged, &self.missing_objects().await?).await?;
        }
        let (mut misnamed, mut left) = (Vec::new(), Vec::new());
        for entry in damaged {
            if let Some(name) = true_name(&entry, &copy) {
                misnamed.push((name, entry.value));
            } else if let Some(value) = self.true_value(&entry, &copy).await? {
                let change = Transaction::default().expect(&entry.key, Expect::At(entry.revision));
                mended += u64::from(
                    self.catalog.commit(change.put_value(&entry.key, value).mark_counted(false)).await?.is_applied(),
                );
            } else {
                left.push(keys::name(&entry.key));
            }
        }
        mended += self.rename(misnamed, &copy).await?;
        for (pack, name) in self.missing_objects().await? {
            let copied = places_of(&name)
                .into_iter()
                .filter_map(|key| Some(Entry { value: copy.values.get(&key)?.clone(), key, revision: 0 }));
            let mut copied = copied.filter_map(|entry| Stored::<Object>::parse(&entry).ok());
            match copied.find(|own| (own.value.name(), own.value.stored_in()) == (name.clone(), pack)) {
                Some(own) if (copy.is_current || copy.may_guess) && self.put_back(pack, &own.value).await? => {
                    mended += 1
                }
                _ => left.push(keys::name(&keys::presumed_record(&name))),
            }
        }
        let rebuilt = self.rebuild_contents().await?;
        left.retain(|name| !rebuilt.contains(name));
        Ok((mended + rebuilt.len() as u64, left))
    }

    /// A content's record needs no copy: its groups and any version that points to it tell all that it held. Returns the
    /// names of those that were damaged or missing.
    async fn rebuild_contents(&self) -> Result<BTreeSet<String>> {
        let tables = [keys::OBJECTS, keys::VERSIONS, keys::PARTS];
        let mut pages = stream::iter(tables.map(|table| self.catalog.pages(table.all().raw))).flatten();
        let mut rebuilt = BTreeSet::new();
        while let Some(page) = pages.try_next().await? {
            let versions = scan::sound::<Object>(&page);
            let keys = Vec::from_iter(versions.iter().map(|version| keys::CONTENTS.key(version.value.stored_in())));
            let records = self.catalog.get_each(keys.clone()).await?;
            for ((version, key), record) in versions.iter().zip(keys).zip(records) {
                if version.value.size_bytes > 0
                    && !matches!(record, Ok(Some(_)))
                    && self.rebuild_content(version).await?
                {
                    rebuilt.insert(keys::name(&key));
                }
            }
        }
        Ok(rebuilt)
    }

    async fn rebuild_content(&self, version: &Stored<Object>) -> Result<bool> {
        let (id, plan) = (version.value.stored_in(), &version.value.plan);
        let (revision, None) = self.catalog.get_replaceable(&keys::CONTENTS.key(id)).await? else { return Ok(false) };
        let Some(content) = contents::from_groups(&self.catalog, id, |_| plan.clone()).await? else { return Ok(false) };
        let change = Transaction::default().if_unchanged(version).if_as_read(&keys::CONTENTS.key(id), revision);
        Ok(self.catalog.commit(change.put_content(&content)).await?.is_applied())
    }

    async fn missing_objects(&self) -> Result<Vec<(ContentId, VersionName)>> {
        let (mut lists, mut missing) = (self.catalog.scan(keys::MEMBERS.all()), Vec::new());
        while let Some(list) = lists.try_next().await?
            && missing.len() < MAX_RECORDS
        {
            let Some(pack) = keys::pack_of(&list.key) else { continue };
            let Some(members) = Members::if_sound(&self.catalog, pack).await? else { continue };
            missing.extend(members.missing().await?.into_iter().flatten().map(|name| (pack, name)));
        }
        Ok(missing)
    }

    async fn true_value(&self, entry: &Entry, copy: &Copy) -> Result<Option<Vec<u8>>> {
        let copied = copy.values.get(&entry.key);
        if copied.is_some() && (copy.is_current || entry.revision <= copy.revision) {
            return Ok(copied.cloned());
        }
        if let Some(value) = record::with_a_bit_put_right(&entry.value, |value| record::fits(&entry.key, value)) {
            return Ok(Some(value));
        }
        let Some(value) = copied.cloned() else { return Ok(None) };
        let copied = Entry { value, ..entry.clone() };
        let is_same = record::has_a_part_in_common(&entry.value, &copied.value)
            || ((copy.may_guess || keys::version_in(&entry.key).is_none()) && self.is_referred_to(&copied).await?);
        Ok(is_same.then_some(copied.value))
    }

    /// Whether the rest of the catalog, and the nodes, agree with this version of an object or a group and with no other.
    async fn is_referred_to(&self, entry: &Entry) -> Result<bool> {
        if let Some(Ok(group)) = keys::GROUPS.parse(entry) {
            let shards = Vec::from_iter(group.value.shards().copied());
            let findings = self.membership.inspect(self.membership.peers(), shards.clone(), Depth::Presence).await;
            let is_retired =
                |trash: &Stored<crate::catalog::Trash>| trash.value.shards().iter().any(|old| shards.contains(old));
            let is_whole = group.value.is_sealed() && findings.unsound(&shards).is_empty();
            return Ok(is_whole && !self.catalog.all(keys::TRASH).await?.iter().any(is_retired));
        }
        let Some(Ok(Stored { value: object, .. })) = record::parse_version(entry) else {
            // These never change.
            return Ok(keys::CODES.holds(&entry.key)
                || keys::INLINE.holds(&entry.key)
                || keys::PART_LISTS.holds(&entry.key));
        };
        // Who shares its bytes may have changed, and nothing else would show that.
        if self.catalog.holds_any(keys::SHARES.under(object.stored_in())).await? || object.version.origin.is_some() {
            return Ok(false);
        }
        let expected = members::expected_in_vain(&self.catalog, &object.key).await?;
        let (packs, mut candidates) = (expected.into_iter().map(|(pack, _)| pack), BTreeSet::new());
        let mut groups = self.catalog.scan(keys::GROUPS.all());
        while let Some(group) = groups.try_next().await? {
            let is_its_own = group.value.key == object.key && group.value.owner == Owner::Object;
            candidates.extend(is_its_own.then(|| keys::content_of_group(&group.key)).transpose()?);
        }
        self.catalog
            .all(keys::TRASH)
            .await?
            .iter()
            .flat_map(|trash| trash.value.contents())
            .for_each(|dead| _ = candidates.remove(dead));
        referrers::drop_those_of(&self.catalog, &object.key, &entry.key, &mut candidates).await?;
        candidates.extend(packs);
        Ok(candidates == [object.stored_in()].into())
    }

    /// Moves each value to its name. Returns how many that were.
    async fn rename(&self, misnamed: Vec<(RawKey, Vec<u8>)>, copy: &Copy) -> Result<u64> {
        if misnamed.is_empty() {
            return Ok(0);
        }
        self.catalog.engine().reindex().await?;
        let names = BTreeMap::from_iter(misnamed.into_iter().map(|(name, value)| (value, name)));
        let (mut damaged, mut count) = (self.catalog.damaged_entries(), 0);
        while let Some(entry) = damaged.try_next().await? {
            let Some(name) = names.get(&entry.value) else { continue };
            let (mut change, present) =
                (Transaction::default().remove_entry(&entry), self.catalog.revision_of(name).await?);
            // The name may have been stored again, or stored and removed, while it seemed to be free.
            let has_gone = copy.is_current && copy.names.contains_key(&entry.value) && !copy.values.contains_key(name);
            match record::parse_version(&Entry { key: name.clone(), ..entry.clone() }) {
                Some(Ok(version)) => {
                    change = change.and(self.refiling(&version.value, has_gone).await?.unwrap_or_default())
                }
                _ if present.is_none() && !has_gone => {
                    change = change.if_as_read(name, None).put_value(name, entry.value.clone())
                }
                _ => {}
            }
            count += u64::from(self.catalog.commit(change.mark_counted(false)).await?.is_applied());
        }
        Ok(count)
    }

    /// The change that gives a version its record back. None if that has been overwritten or deleted since.
    ///
    /// With versioning, whatever came to the key while it seemed to be free has only made this version noncurrent.
    async fn refiling(&self, version: &Object, has_gone: bool) -> Result<Option<Transaction>> {
        let (key, id) = (&version.key, version.version.id);
        let latest = versions::find(&self.catalog, key, Which::Latest).await;
        let older = self.catalog.entry(&keys::noncurrent(key, id)).await?;
        let mut version = version.clone();
        let as_read = match latest {
            _ if older.is_some() => return Ok(None),
            // An older version has been promoted meanwhile, since this one was missed.
            Ok(Some(latest))
                if latest.value.version.id < id
                    && (!version.version.is_latest() || latest.value.version.gap_ms != (0, 0)) =>
            {
                let mut passed = latest.value.clone();
                (passed.version.replaced_ms, passed.version.gap_ms) = (Some(version.modified_ms), (0, 0));
                version.version = version.version.promoted(self.catalog.platform.now_ms());
                let change = Transaction::default().remove(&latest).put(&keys::record_of(&passed), &passed);
                return Ok(Some(change.put(&keys::record_of(&version), &version)));
            }
            Ok(Some(latest))
                if latest.value.version.id != id && !(latest.value.version.is_null() && version.version.is_null()) =>
            {
                let replaced_ms = version.version.replaced_ms.or(Some(latest.value.first_ms()));
                version.version = VersionInfo { replaced_ms, ..version.version };
                Transaction::default().if_unchanged(&latest)
            }
            Ok(None) if !has_gone => {
                version.version = version.version.promoted(self.catalog.platform.now_ms());
                Transaction::default().if_as_read(&keys::marker(key), None).if_as_read(&keys::OBJECTS.key(key), None)
            }
            Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
            Err(_) if !version.version.is_latest() => Transaction::default(),
            _ => return Ok(None),
        };
        Ok(Some(as_read.and(Transaction::replacing(&keys::record_of(&version), None, &version))))
    }

    /// Gives a member of `pack` its record back. False if it has left meanwhile.
    async fn put_back(&self, pack: ContentId, member: &Object) -> Result<bool> {
        let Some(change) = self.refiling(member, false).await? else { return Ok(false) };
        let change =
            change.if_present(&keys::CONTENTS.key(pack)).if_as_read(&keys::departure(pack, &member.name()), None);
        Ok(self.catalog.commit(change.mark_counted(false)).await?.is_applied())
    }
}
