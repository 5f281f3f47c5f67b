//! Checks what is about to be deleted against the live records. Only this module can make [`Garbage`].
//!
//! A file is kept if a live record names its id, on whichever node. It is also kept while a live record names
//! another copy of it that cannot be found: after a restore, the "garbage" may be the only copy there is.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use futures::TryStreamExt;
use restripe_common::{Error, Result, Safeguard};
use restripe_model::{ContentId, Group, Lineage, NodeId, Shard, ShardId};
use restripe_proto::{v1, v1::check_request::Depth};

use crate::{
    catalog::{self, Stored, keys},
    cluster::Cluster,
    engine::{Entry, Key, View},
};

/// A shard's file on a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardFile {
    pub id: ShardId,
    pub node: NodeId,
    pub size_bytes: u64,
}

impl From<&Shard> for ShardFile {
    fn from(shard: &Shard) -> Self {
        Self { id: shard.id, node: shard.node, size_bytes: shard.size_bytes() }
    }
}

impl ShardFile {
    pub fn parse(shard: &v1::Shard) -> Option<Self> {
        Shard::parse(shard).ok().as_ref().map(Self::from)
    }

    pub fn message(&self) -> v1::ShardFile {
        v1::ShardFile { id: self.id.to_vec(), size_bytes: self.size_bytes }
    }
}

/// Which records could name the files.
#[derive(Clone, Debug)]
pub enum Scope {
    /// The files have just left these groups, or never joined them.
    Groups(Range<Key>),
    /// Nothing is known of where they came from, so the whole catalog is walked.
    All,
    /// The same, for files that not even the trash names. A damaged record might, so one of those is an error.
    AllOrNothing,
}

impl Scope {
    /// The groups that hold these bytes of a content.
    pub fn bytes(content: ContentId, bytes: Range<u64>) -> Self {
        let after = |offset: u64| keys::successor(&keys::group(content, offset));
        Self::Groups(after(bytes.start)..after(bytes.end))
    }
}

/// Files that no live record needed a moment ago.
pub struct Garbage {
    /// Of the catalog that said so. A node that has seen a later one refuses the delete.
    epoch: u64,
    files: BTreeSet<ShardFile>,
}

impl Garbage {
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn files(&self) -> &BTreeSet<ShardFile> {
        &self.files
    }

    pub fn into_files(self) -> BTreeSet<ShardFile> {
        self.files
    }
}

pub struct Screened {
    pub garbage: Garbage,
    /// Files that a record names, on their own node.
    pub named: BTreeSet<ShardFile>,
    /// Files that may be the only copy of a shard that a record names.
    pub spared: BTreeSet<ShardFile>,
}

/// The files still to be judged, by lineage, and what the walk has found.
struct Walk {
    doomed: BTreeMap<Lineage, Vec<ShardFile>>,
    named: BTreeSet<ShardFile>,
    spared: BTreeSet<ShardFile>,
    /// Shards in groups, of which some doomed file is another copy.
    relatives: Vec<Shard>,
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

    fn meet_entry(&mut self, entry: &Entry) -> Result<()> {
        if entry.key.starts_with(keys::INTENTS) {
            let shards = Shard::parse_all(&Stored::<v1::Intent>::parse(entry)?.value.shards)?;
            shards.iter().for_each(|shard| _ = self.meet(shard));
        } else {
            for shard in Stored::<Group>::parse(entry)?.value.shards() {
                if self.meet(shard) {
                    self.relatives.push(*shard);
                }
            }
        }
        Ok(())
    }
}

impl Cluster {
    /// The epoch of a catalog that is fit to delete by.
    async fn deleting_epoch(&self, view: &dyn View) -> Result<u64> {
        let record = catalog::entry(view, keys::CLUSTER).await?;
        let record = record.as_ref().map(Stored::<v1::ClusterRecord>::parse).transpose()?;
        // One that cannot be written may show a commit that is not on its disk.
        let condition = self.catalog.engine().condition();
        if condition.is_unwritable() {
            condition.check_room()?;
        }
        let record = record.filter(|record| !record.value.restoring);
        record.map(|record| record.value.epoch).ok_or_else(|| Error::refused("the catalog is being restored"))
    }

    /// The shards of some of a content's groups, or None if an object, a part or a write in progress names it.
    pub(super) async fn screen_content(&self, content: ContentId, groups: &[Group]) -> Result<Option<Garbage>> {
        let epoch = self.deleting_epoch(&**self.catalog.engine()).await?;
        // The groups of one content all name the same owner.
        if let Some(group) = groups.first()
            && self.host.has_safeguard(Safeguard::SpareLive)
            && self.is_named(content, group).await?
        {
            return Ok(None);
        }
        // The catalog may have been emptied for a restore just now, and then names nothing.
        if self.deleting_epoch(&**self.catalog.engine()).await? != epoch {
            return Err(Error::conflict("the catalog was replaced meanwhile"));
        }
        Ok(Some(Garbage { epoch, files: groups.iter().flat_map(Group::shards).map(ShardFile::from).collect() }))
    }

    pub(super) async fn screen(&self, files: BTreeSet<ShardFile>, scope: &Scope) -> Result<Screened> {
        let view: Arc<dyn View> = self.catalog.engine().snapshot().await?.into();
        let epoch = self.deleting_epoch(&*view).await?;
        let mut walk =
            Walk { doomed: BTreeMap::new(), named: BTreeSet::new(), spared: BTreeSet::new(), relatives: vec![] };
        files.into_iter().for_each(|file| walk.doomed.entry(file.id.lineage()).or_default().push(file));

        let ranges = match scope {
            _ if walk.doomed.is_empty() => Vec::new(),
            Scope::Groups(_) | Scope::All if !self.host.has_safeguard(Safeguard::SpareLive) => Vec::new(),
            Scope::Groups(range) => vec![range.clone()],
            Scope::All | Scope::AllOrNothing => vec![keys::under(keys::INTENTS), keys::under(keys::GROUPS)],
        };
        for range in ranges {
            let mut pages = catalog::pages(view.clone(), range);
            while let Some(page) = pages.try_next().await? {
                for error in page.iter().filter_map(|entry| walk.meet_entry(entry).err()) {
                    if let Scope::AllOrNothing = scope {
                        return Err(error.within("cannot tell which shards are unknown"));
                    }
                }
            }
        }

        // Whoever gives a scope has itself just proved the other copy, or has never swapped this one in.
        if !matches!(scope, Scope::Groups(_)) {
            let findings = self.inspect(&self.peers, walk.relatives.clone(), Depth::Header).await;
            for missing in walk.relatives.iter().filter(|relative| !findings.is_sound(relative)) {
                walk.spared.extend(walk.doomed.remove(&missing.id.lineage()).into_iter().flatten());
            }
        }
        let garbage = Garbage { epoch, files: walk.doomed.into_values().flatten().collect() };
        Ok(Screened { garbage, named: walk.named, spared: walk.spared })
    }
}
