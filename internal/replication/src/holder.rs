//! A node's rules: whom it obeys, and which files it may begin or drop. It never drops one unasked.

use std::collections::BTreeMap;

use crate::Position;

/// A *generation* is one snapshot and one log on one set of holders. Its number is the revision at which it began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileName {
    pub epoch: u64,
    pub generation: u64,
    pub is_snapshot: bool,
}

impl FileName {
    pub fn began(self) -> Position {
        Position { epoch: self.epoch, revision: self.generation }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct File {
    pub name: FileName,
    /// As far as it can be read.
    pub revision: u64,
    pub is_damaged: bool,
}

impl File {
    /// How far the catalog had come when this was written, at the least.
    pub fn position(&self) -> Position {
        let began = if self.is_damaged { self.name.generation } else { 0 };
        Position { epoch: self.name.epoch, revision: self.revision.max(began) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Holder {
    /// The highest epoch that a coordinator has claimed.
    pub fence: u64,
    /// The furthest that a coordinator has said it has acknowledged. Nodes with no copy remember this too.
    pub told: Position,
    pub files: BTreeMap<FileName, File>,
}

impl Holder {
    /// The node takes no append, and deletes no copy or shard, on the word of an earlier epoch than this.
    pub fn epoch(&self) -> u64 {
        self.files.keys().map(|name| name.epoch).fold(self.fence.max(self.told.epoch), u64::max)
    }

    pub fn obeys(&self, epoch: u64) -> bool {
        epoch >= self.epoch()
    }

    pub fn raise_fence(&mut self, epoch: u64) {
        self.fence = self.fence.max(epoch);
    }

    pub fn hear(&mut self, position: Position) {
        self.told = self.told.max(position);
    }

    /// A request that comes late or twice must not empty a log that has been acknowledged since.
    pub fn may_begin(&self, name: FileName) -> bool {
        self.obeys(name.epoch) && (name.is_snapshot || !self.files.contains_key(&name))
    }

    /// Whether `name` may now be made to end at `revision`. No file ever goes back.
    pub fn may_extend(&self, name: FileName, revision: u64) -> bool {
        self.obeys(name.epoch) && self.files.get(&name).is_none_or(|file| file.revision <= revision)
    }

    pub fn note(&mut self, file: File) {
        self.files.insert(file.name, file);
    }

    /// `file` is as the coordinator of `epoch` saw it. If it has grown since, it may hold what that one lacks.
    pub fn may_drop(&self, epoch: u64, file: File) -> bool {
        self.obeys(epoch) && self.files.get(&file.name).is_some_and(|own| own.revision <= file.revision)
    }
}
