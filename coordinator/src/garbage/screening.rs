//! Checks what is about to be deleted against the live records. Only this module can make [`Garbage`].
//!
//! A file is kept if a live record names its id, on whichever node. It is also kept while a live record names
//! another copy of it that cannot be found: after a restore, the "garbage" may be the only copy there is. For the same
//! reason a gathered pack that the catalog does not know is kept while any small object is lost. And nothing is deleted
//! until the change that made it garbage is on the nodes, or a recovered catalog could still name it.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{ErrorKind, Platform, Result, Safeguard};
use restripe_model::{ContentId, Group, Lineage, Owner, Shard};
use restripe_proto::v1::check_request::Depth;
use restripe_replication::Access;

use crate::{
    catalog::{Catalog, Coverage, Entry, RawKey, Source, contents, key, keys, record, scan},
    membership::{Membership, inspect::ShardFile},
};

/// Which records could name the files.
#[derive(Clone, Debug)]
pub enum Scope {
    /// The files have just left these groups, or never joined them.
    Groups(Range<RawKey>),
    /// Nothing is known of where they came from, so the whole catalog is walked.
    All,
    /// The same, for files that not even the trash names. A damaged or missing record might, so one is an error.
    AllOrNothing,
}

impl Scope {
    /// The groups that hold these bytes of a content.
    pub fn bytes(content: ContentId, bytes: Range<u64>) -> Self {
        let after = |offset: u64| key::successor(&keys::group(content, offset));
        Self::Groups(after(bytes.start)..after(bytes.end))
    }
}

/// Files that no live record needed a moment ago.
pub struct Garbage {
    /// Of the catalog that said so. A node that has seen a later one refuses the delete.
    epoch: u64,
    origin: u64,
    files: BTreeSet<ShardFile>,
}

impl Garbage {
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn origin(&self) -> u64 {
        self.origin
    }

    pub fn files(&self) -> &BTreeSet<ShardFile> {
        &self.files
    }
}

pub struct Screened {
    pub garbage: Garbage,
    /// Files that a record names, on their own node.
    pub named: BTreeSet<ShardFile>,
    /// Files that may be the only copy of a shard that a record names.
    pub spared: BTreeSet<ShardFile>,
}

/// One pass over the live records.
#[derive(Default)]
struct Walk {
    /// The files that nothing has spoken for so far, by lineage.
    doomed: BTreeMap<Lineage, Vec<ShardFile>>,
    named: BTreeSet<ShardFile>,
    spared: BTreeSet<ShardFile>,
    /// Shards in groups, of which some doomed file is another copy.
    relatives: Vec<Shard>,
    coverage: Coverage,
}

impl Walk {
    /// Notes a shard that a live record names. Returns whether other copies of it are doomed.
    fn meet(&mut self, shard: &Shard) -> bool {
        let Some(files) = self.doomed.get_mut(&shard.id.lineage()) else { return false };
        for file in files.extract_if(.., |file| file.id == shard.id) {
            if file.node == shard.node { &mut self.named } else { &mut self.spared }.insert(file);
        }
        !files.is_empty()
    }

    fn meet_entry(&mut self, entry: &Entry, scope: &Scope) -> Result<()> {
        if let Scope::AllOrNothing = scope {
            self.coverage.meet(entry)?;
        }
        if let Some(intent) = keys::INTENTS.parse(entry) {
            intent?.value.shards().iter().for_each(|shard| _ = self.meet(shard));
        } else if let Some(group) = keys::GROUPS.parse(entry) {
            for shard in group?.value.shards() {
                if self.meet(shard) {
                    self.relatives.push(*shard);
                }
            }
        } else if !keys::is_in_a_table(&entry.key) {
            // It may be either of those, under a damaged name.
            record::check(entry)?;
        }
        Ok(())
    }
}

#[derive(Clone, new)]
pub struct Screener {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
}

impl Screener {
    /// Fails unless the catalog is fit to delete by.
    async fn check_fit(&self) -> Result<Source> {
        self.catalog.refresh().await?;
        self.catalog.admit(Access::Change).await?;
        // A catalog that cannot be written may show a commit that is not on its disk.
        let condition = self.catalog.condition();
        if condition.is_unwritable() {
            condition.check_room()?;
        }
        Ok(self.catalog.source())
    }

    /// Makes `files` garbage, unless the catalog has been replaced since `before`, as by one that names nothing.
    async fn condemn(&self, before: Source, files: BTreeSet<ShardFile>) -> Result<Garbage> {
        self.check_fit().await?;
        let now = self.catalog.history();
        self.catalog.check_source(before).map(|()| Garbage { epoch: now.epoch(), origin: now.origin, files })
    }

    /// The shards of some of a content's groups, or None if the content is alive.
    pub async fn screen_content(&self, content: ContentId, groups: &[Group]) -> Result<Option<Garbage>> {
        let before = self.check_fit().await?;
        if self.platform.has_safeguard(Safeguard::SpareLive) && contents::is_alive(&self.catalog, content).await? {
            return Ok(None);
        }
        match self.catalog.wait_until_safe().await {
            // Only this can make room for the copies. If they never get the delete, a recovery finds an object lost that
            // its owner had asked to be rid of.
            Err(error) if error.kind() == ErrorKind::Full && self.is_of_a_deleted_key(groups).await? => {}
            safe => safe?,
        }
        self.condemn(before, groups.iter().flat_map(Group::shards).map(ShardFile::from).collect()).await.map(Some)
    }

    /// An overwrite does not count: if the copies never got it, a recovery would need the version that it replaced.
    async fn is_of_a_deleted_key(&self, groups: &[Group]) -> Result<bool> {
        let Some(group) = groups.first().filter(|group| group.owner == Owner::Object) else { return Ok(false) };
        // What is put while versioning is enabled replaces nothing.
        let (revision, current) = self.catalog.get_replaceable(&keys::OBJECTS.key(&group.key)).await?;
        Ok(revision.is_none() || current.is_some_and(|current| !current.version.is_null()))
    }

    /// Whether a stripe that holds small objects lacks more shards than it can spare.
    pub async fn is_anything_small_lost(&self) -> Result<bool> {
        let mut pages = self.catalog.pages(keys::GROUPS.all().raw);
        while let Some(page) = pages.try_next().await? {
            let mut groups = scan::sound::<Group>(&page);
            groups.retain(|group| group.value.is_sealed() && group.value.may_be_repacked());
            let shards = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
            let findings = self.membership.inspect(self.membership.peers(), shards, Depth::Presence).await;
            for group in &groups {
                let lost = findings.lost_stripes(&self.catalog, &group.value).await?;
                if !lost.is_empty() && contents::is_current(&self.catalog, group).await? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    pub async fn screen(&self, files: BTreeSet<ShardFile>, scope: &Scope) -> Result<Screened> {
        let before = self.check_fit().await?;
        let view = self.catalog.snapshot().await?;
        let (mut walk, file_count) = (Walk::default(), files.len());
        for file in files {
            // Nearly all have one copy, and there may be half a million.
            walk.doomed.entry(file.id.lineage()).or_insert_with(|| Vec::with_capacity(1)).push(file);
        }

        let ranges = match scope {
            _ if walk.doomed.is_empty() => Vec::new(),
            Scope::Groups(_) | Scope::All if !self.platform.has_safeguard(Safeguard::SpareLive) => Vec::new(),
            Scope::Groups(range) => vec![range.clone()],
            Scope::All => vec![keys::INTENTS.all().raw, keys::GROUPS.all().raw],
            Scope::AllOrNothing => vec![key::under(b"")],
        };
        for range in ranges {
            let mut pages = scan::pages(view.clone(), range);
            while let Some(page) = pages.try_next().await? {
                for error in page.iter().filter_map(|entry| walk.meet_entry(entry, scope).err()) {
                    if let Scope::AllOrNothing = scope {
                        return Err(error.within("cannot tell which shards are unknown"));
                    }
                }
            }
        }

        // A snapshot may hold a connection, and nodes may be slow.
        drop(view);

        // A caller who names the groups has just proved the copy in them, or never swapped these files in.
        if !matches!(scope, Scope::Groups(_)) {
            let findings =
                self.membership.inspect(self.membership.peers(), walk.relatives.clone(), Depth::Header).await;
            for missing in walk.relatives.iter().filter(|relative| !findings.is_sound(relative)) {
                walk.spared.extend(walk.doomed.remove(&missing.id.lineage()).into_iter().flatten());
            }
        }
        let is_gathered = |files: &[ShardFile]| files.iter().any(|file| file.id.place_in_gathered_pack().is_some());
        if matches!(scope, Scope::AllOrNothing)
            && walk.doomed.values().any(|files| is_gathered(files))
            && self.is_anything_small_lost().await?
        {
            walk.spared.extend(walk.doomed.extract_if(.., |_, files| is_gathered(files)).flat_map(|(_, files)| files));
        }
        if !walk.doomed.is_empty() {
            self.catalog.wait_until_safe().await?;
        }
        let garbage = self.condemn(before, walk.doomed.into_values().flatten().collect()).await?;
        assert_eq!(
            garbage.files.len() + walk.named.len() + walk.spared.len(),
            file_count,
            "each file gets one verdict"
        );
        Ok(Screened { garbage, named: walk.named, spared: walk.spared })
    }
}

#[cfg(test)]
mod tests {
    use restripe_common::SystemPlatform;
    use restripe_model::{NodeId, RecordId, ShardId};

    use super::*;
    use crate::{
        catalog::{Intent, Record},
        samples,
    };

    fn entry(key: &[u8], value: &impl Record) -> Entry {
        Entry { key: key.to_vec(), value: record::wrap(key, &value.to_bytes()), revision: 1 }
    }

    fn walk_over(file: Shard, entry: &Entry, scope: Scope) -> Result<Walk> {
        let mut walk = Walk { doomed: [(file.id.lineage(), vec![(&file).into()])].into(), ..Walk::default() };
        walk.meet_entry(entry, &scope).map(|()| walk)
    }

    #[test]
    fn a_file_stays_doomed_only_if_no_record_names_its_id() {
        let group = samples::group("2+1", &[0, 1, 2]);
        let (shard, of_group) = (group.data[0], entry(&keys::group(ContentId::default(), group.end()), &group));
        let of_intent = entry(
            &keys::INTENTS.key(RecordId::default()),
            &Intent::Rework { shards: vec![shard], owner: RecordId::default() },
        );
        // How many files are doomed, named and spared, and how many shards have to be found first.
        for (file, entry, expected) in [
            (shard, &of_group, [0, 1, 0, 0]),
            (shard, &of_intent, [0, 1, 0, 0]),
            (Shard { node: NodeId::random(&SystemPlatform), ..shard }, &of_group, [0, 0, 1, 0]),
            (Shard { id: shard.id.successor(&SystemPlatform), ..shard }, &of_group, [1, 0, 0, 1]),
            (Shard { id: ShardId::random(&SystemPlatform), ..shard }, &of_group, [1, 0, 0, 0]),
        ] {
            let Walk { doomed, named, spared, relatives, .. } = walk_over(file, entry, Scope::All).unwrap();
            assert_eq!([doomed.values().flatten().count(), named.len(), spared.len(), relatives.len()], expected);
        }
    }

    #[test]
    fn a_record_that_is_damaged_or_lacks_its_groups_stops_a_search_for_unknown_shards() {
        let (group, object) = (samples::group("2+1", &[0, 1, 2]), samples::object("x", 1000));
        let sound = entry(&keys::group(ContentId::default(), group.end()), &group);
        let misnamed = Entry { key: [b"G", &sound.key[1..]].concat(), ..sound.clone() };
        let cut_short = Entry { value: sound.value[..9].to_vec(), ..sound.clone() };
        assert!(walk_over(group.data[0], &sound, Scope::AllOrNothing).is_ok());
        for entry in [misnamed, cut_short, entry(&keys::OBJECTS.key("x"), &object)] {
            assert!(walk_over(group.data[0], &entry, Scope::AllOrNothing).is_err(), "{entry:?}");
        }
    }
}
