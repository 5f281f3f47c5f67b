//! The coordinator's rules for its copies: what is safe to acknowledge, and which files are no longer needed.

use std::collections::BTreeMap;

use crate::{File, FileName, History, Position};

/// How far one holder has got with the present generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Progress {
    snapshot: Option<u64>,
    log: Option<u64>,
}

/// `N` names a node. A writer serves one origin, since a rescue counts revisions afresh.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Writer<N> {
    /// The revision that the copies reach. None until a snapshot is on all its holders.
    copied: Option<u64>,
    generation: Position,
    holders: BTreeMap<N, Progress>,
    /// The latest generation whose snapshot is on all its holders, and that snapshot's revision.
    base: Option<(Position, u64)>,
    /// The latest epoch in which the files that the log goes on from were known to be there.
    rooted_in: u64,
}

impl<N: Copy + Ord> Writer<N> {
    /// `copied` is how far an earlier run's copies reach, if its log can be continued.
    pub fn new(copied: Option<u64>) -> Self {
        Self { copied, generation: Position::default(), holders: BTreeMap::new(), base: None, rooted_in: 0 }
    }

    /// Every change up to this revision may be acknowledged, and the next log goes on from it.
    pub fn copied(&self) -> Option<u64> {
        self.copied
    }

    /// Some transactions cannot be had any more, so only a snapshot can bring the copies up to date.
    pub fn lose_track(&mut self) {
        self.copied = None;
    }

    pub fn holders(&self) -> Vec<N> {
        self.holders.keys().copied().collect()
    }

    pub fn base(&self) -> Option<Position> {
        self.base.map(|(generation, _)| generation)
    }

    /// `seen` is the files of this origin on the nodes that answer.
    pub fn begin(&mut self, generation: Position, holders: &[N], seen: impl IntoIterator<Item = File>) {
        if seen.into_iter().any(|file| self.copied.is_some_and(|copied| file.revision >= copied)) {
            self.rooted_in = generation.epoch;
        }
        (self.generation, self.holders) =
            (generation, holders.iter().map(|&node| (node, Progress::default())).collect());
    }

    /// Whether the log need not wait for this generation's snapshot. It must, if the nodes with an earlier epoch's files
    /// are all silent: they may have had another coordinator, which has dropped those.
    pub fn may_log(&self) -> bool {
        self.copied.is_some() && self.rooted_in == self.generation.epoch
    }

    /// A file of the present generation.
    pub fn name(&self, is_snapshot: bool) -> FileName {
        FileName { epoch: self.generation.epoch, generation: self.generation.revision, is_snapshot }
    }

    /// A holder has synced a complete snapshot, or a log, up to `revision`.
    pub fn note(&mut self, node: N, name: FileName, revision: u64) {
        let Some(own) = self.holders.get_mut(&node).filter(|_| name.began() == self.generation) else { return };
        *(if name.is_snapshot { &mut own.snapshot } else { &mut own.log }) = Some(revision);
        let on_all = |file: fn(&Progress) -> Option<u64>| self.holders.values().map(file).min().flatten();
        match (name.is_snapshot, on_all(|own| own.snapshot), on_all(|own| own.log)) {
            (true, Some(revision), _) => {
                (self.base, self.copied) = (Some((self.generation, revision)), self.copied.or(Some(revision)));
                self.rooted_in = self.generation.epoch;
            }
            (false, _, Some(revision)) => self.copied = self.copied.map(|copied| copied.max(revision)),
            _ => {}
        }
    }

    /// Whether a holder still has, unharmed, the files that it has confirmed.
    pub fn is_intact(&self, node: N, files: &[File]) -> bool {
        let Progress { snapshot, log } = self.holders.get(&node).copied().unwrap_or_default();
        let has = |name: FileName| files.iter().any(|file| file.name == name && !file.is_damaged);
        (snapshot.is_none() || has(self.name(true))) && (log.is_none() || has(self.name(false)))
    }

    /// Whether the base holds all that `file` does, and no other history can need it.
    ///
    /// The log of a fork goes on from files of an earlier epoch that this catalog covers. So those stay while a fork is
    /// kept, and unless `has_heard_enough`: that fewer nodes have been silent than a change is copied to.
    pub fn is_needless(&self, history: &History, file: File, has_heard_enough: bool) -> bool {
        let Some((base, revision)) = self.base else { return false };
        let may_serve_a_fork = !has_heard_enough || (!history.lacks.is_empty() && history.has_left(file.name.epoch));
        file.name.began() < base
            && !history.is_behind()
            && history.clone().at(revision).accounts_for(file.position())
            && (file.name.epoch == base.epoch || !may_serve_a_fork)
    }
}
