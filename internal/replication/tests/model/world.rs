//! The machines. A catalog is the set of changes that it holds, each a bit.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use restripe_replication::*;

pub const NODES: usize = 4;
/// One more than the parities of 2+1.
pub const HOLDERS: usize = 2;

pub type Changes = u8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Catalog {
    pub history: History,
    pub revision: u64,
    /// Each change, and the revision that wrote it.
    pub changes: BTreeMap<u64, Changes>,
    /// How far the copies were known to reach.
    pub mark: Option<u64>,
}

impl Catalog {
    pub fn history(&self) -> History {
        self.history.clone().at(self.revision)
    }

    pub fn all(&self) -> Changes {
        self.since(0)
    }

    pub fn since(&self, revision: u64) -> Changes {
        self.changes.range(revision + 1..).fold(0, |all, (_, change)| all | change)
    }

    pub fn rewrite(&mut self, history: History) {
        (self.history, self.revision) = (history, self.revision + 1);
    }
}

/// A frame: the state that it reaches, and the changes that it adds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub after: u64,
    pub history: History,
    pub changes: Changes,
    pub is_periodic: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Node {
    pub holder: Holder,
    /// What can be read of each file.
    pub frames: Arc<BTreeMap<FileName, Vec<Frame>>>,
}

impl Node {
    /// False if it is turned down.
    pub fn append(&mut self, name: FileName, frame: Frame, is_first: bool) -> bool {
        let (revision, known) = (frame.history.head().revision, self.holder.files.get(&name));
        let fits = if is_first { self.holder.may_begin(name) } else { known.is_some_and(|file| !file.is_damaged) };
        if !fits || !self.holder.may_extend(name, revision) {
            return false;
        }
        self.holder.note(File { name, revision, is_damaged: false });
        Arc::make_mut(&mut self.frames).entry(name).or_default().push(frame);
        true
    }

    pub fn files(&self) -> Vec<File> {
        self.holder.files.values().copied().collect()
    }
}

/// A coordinator's memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Run {
    pub trust: Trust,
    pub writer: Writer<usize>,
    /// The epoch that it has fenced the nodes to, and is about to open.
    pub claim: Option<u64>,
    /// The nodes that have answered in this epoch.
    pub heard: BTreeSet<usize>,
    /// What is on its way to the holders, the holders that it has yet to reach, and whether it begins their file.
    pub sending: Option<(FileName, Frame, Vec<usize>, bool)>,
    pub has_log: bool,
    /// It opened its epoch with too few nodes to be sure, or an operator chose a catalog that lacks something.
    pub is_excused: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Machine {
    pub catalog: Option<Catalog>,
    pub run: Option<Run>,
}

/// The nodes' files as a recovery finds them, and the frames of each outline.
pub fn survey<'a>(nodes: &'a [Node], answering: &[usize]) -> (Survey<usize>, Vec<&'a [Frame]>) {
    let (mut survey, mut contents) = (Survey::default(), Vec::new());
    for &index in answering {
        survey.answering.insert(index);
        survey.told.push(nodes[index].holder.told);
        for file in nodes[index].files() {
            let frames = &nodes[index].frames[&file.name][..];
            survey.outlines.push(Outline {
                node: index,
                file,
                history: frames.last().map_or_else(History::default, |frame| frame.history.clone()),
                after: frames.first().map_or(0, |frame| frame.after),
                stops: frames.iter().map(|frame| frame.history.head().revision).collect(),
                quorum: Quorum { nodes: (0..NODES).collect(), holders: HOLDERS },
                is_periodic: frames.last().is_some_and(|frame| frame.is_periodic),
            });
            contents.push(frames);
        }
    }
    (survey, contents)
}

/// The changes that loading a candidate gives.
pub fn replay(candidate: &Candidate<usize>, contents: &[&[Frame]]) -> Changes {
    let frames = candidate.pieces.iter().flat_map(|piece| {
        contents[piece.outline].iter().filter(|frame| frame.history.head().revision <= piece.revision)
    });
    frames.fold(0, |all, frame| all | frame.changes)
}

/// What recoveries would make of the nodes' files.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Recoverable {
    pub candidates: Vec<(Changes, History)>,
    /// The changes that some candidate has, whichever one node is lost.
    pub after_any_loss: Changes,
}

impl Recoverable {
    pub fn from(nodes: &[Node]) -> Self {
        let without = |lost: usize| {
            let (found, contents) = survey(nodes, &Vec::from_iter((0..NODES).filter(|&node| node != lost)));
            Vec::from_iter(found.candidates().into_iter().map(|own| (replay(&own, &contents), own.history)))
        };
        let holders = (0..NODES).filter(|&node| !nodes[node].frames.is_empty());
        let changes_without = |lost: usize| without(lost).iter().fold(0, |all, (changes, _)| all | changes);
        Self {
            candidates: without(NODES),
            after_any_loss: holders.map(changes_without).reduce(|a, b| a & b).unwrap_or(0),
        }
    }
}
