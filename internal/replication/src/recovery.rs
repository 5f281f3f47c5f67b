//! Puts the nodes' files together into whole catalogs, and decides whether one of those may be taken.

use std::collections::{BTreeMap, BTreeSet};

use crate::{File, History, Position};

/// The next change that is acknowledged will be on `holders` of these nodes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Quorum<N> {
    pub nodes: Vec<N>,
    pub holders: usize,
}

/// What reading one node's file has shown. `N` names a node.
#[derive(Clone, Debug)]
pub struct Outline<N> {
    pub node: N,
    pub file: File,
    /// At the end of what could be read.
    pub history: History,
    /// The revision that a log goes on from.
    pub after: u64,
    /// The revisions of the states that it gives: one for each sound frame of a log, and one for a sound snapshot.
    pub stops: Vec<u64>,
    pub quorum: Quorum<N>,
    /// No log goes with this snapshot, so later changes were acknowledged without it.
    pub is_periodic: bool,
}

/// The outline at this index, up to this revision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub outline: usize,
    pub revision: u64,
}

/// The furthest state of one epoch that can be put together.
#[derive(Clone, Debug)]
pub struct Candidate<N> {
    pub history: History,
    /// A snapshot, then logs.
    pub pieces: Vec<Piece>,
    /// The nodes of its quorum that did not answer.
    pub silent: Vec<N>,
    /// A later state may be on those, or in a file that cannot be used.
    pub is_in_doubt: bool,
    /// Another candidate holds all that this one does, or has had that given up.
    pub is_superseded: bool,
    /// It holds every change that was acknowledged.
    pub is_complete: bool,
}

/// All that the nodes that answer have.
#[derive(Clone, Debug, Default)]
pub struct Survey<N> {
    pub answering: BTreeSet<N>,
    pub outlines: Vec<Outline<N>>,
    /// States that they were told are on all their holders.
    pub told: Vec<Position>,
    /// Generations that they were told have a complete snapshot.
    pub bases: Vec<Position>,
}

impl<N: Copy + Ord> Survey<N> {
    /// How far each file reaches.
    pub fn positions(&self) -> impl Iterator<Item = Position> {
        self.outlines.iter().map(|outline| outline.file.position())
    }

    /// The oldest first.
    pub fn candidates(&self) -> Vec<Candidate<N>> {
        let mut tips = Vec::from_iter((0..self.outlines.len()).filter(|&tip| !self.outlines[tip].stops.is_empty()));
        // Of two that end at the same state, the one that was written last has the present quorum.
        tips.sort_by_key(|&tip| {
            let Outline { file, history, stops, .. } = &self.outlines[tip];
            (history.head(), file.name.generation, !file.name.is_snapshot, stops.len(), !file.is_damaged)
        });
        let whole = tips.into_iter().filter_map(|tip| Some((self.outlines[tip].file.name.epoch, self.chain_to(tip)?)));
        let mut candidates = Vec::from_iter(BTreeMap::from_iter(whole).into_values().map(|pieces| self.judge(pieces)));
        for index in 0..candidates.len() {
            let head = candidates[index].history.head();
            candidates[index].is_superseded =
                candidates[index + 1..].iter().any(|later| later.history.accounts_for(head));
        }
        candidates
    }

    /// Works back from the end of one file to a snapshot, through files of that one's own history.
    fn chain_to(&self, tip: usize) -> Option<Vec<Piece>> {
        let history = &self.outlines[tip].history;
        let mut pieces = vec![Piece { outline: tip, revision: history.head().revision }];
        while let Piece { outline: first, revision: end } = pieces[0]
            && !self.outlines[first].file.name.is_snapshot
        {
            let start = self.outlines[first].after;
            let leads_there = |(outline, own): (usize, &Outline<N>)| {
                let revision = match own.file.name.is_snapshot {
                    true => own.stops.first().copied().filter(|revision| (start..=end).contains(revision))?,
                    false => (own.after < start && own.stops.contains(&start)).then_some(start)?,
                };
                let is_own = own.history.origin == history.origin
                    && history.covers(Position { epoch: own.file.name.epoch, revision });
                is_own.then_some((own.file.name.is_snapshot, u64::MAX - own.after, outline, revision))
            };
            let (_, _, outline, revision) = self.outlines.iter().enumerate().filter_map(leads_there).max()?;
            pieces.insert(0, Piece { outline, revision });
        }
        Some(pieces)
    }

    fn judge(&self, pieces: Vec<Piece>) -> Candidate<N> {
        let tip = &self.outlines[pieces[pieces.len() - 1].outline];
        let mut history = tip.history.clone();
        let silent = Vec::from_iter(tip.quorum.nodes.iter().copied().filter(|node| !self.answering.contains(node)));
        let told = self.told.iter().filter(|_| !tip.is_periodic).chain(&self.bases).copied();
        let has_later = self.positions().chain(told).any(|seen| !history.has_left(seen.epoch) && !history.covers(seen));
        // What was acknowledged is in each holder's log, so one sound log of a generation vouches for its damaged twins.
        let is_unreadable = |File { name, is_damaged, .. }: File| {
            is_damaged
                && !name.is_snapshot
                && name.began() >= tip.file.name.began()
                && !self.outlines.iter().any(|twin| twin.file.name == name && !twin.file.is_damaged)
        };
        let is_in_doubt = has_later
            || self.outlines.iter().any(|outline| is_unreadable(outline.file))
            || silent.len() >= tip.quorum.holders.max(1);
        self.positions().for_each(|position| history.witness(position));
        let is_complete = !is_in_doubt && !tip.is_periodic && history.lacks.is_empty();
        Candidate { history: tip.history.clone(), pieces, silent, is_in_doubt, is_superseded: false, is_complete }
    }
}

/// Why a recovery changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoCopy,
    /// Several candidates each hold something that the others lack.
    Choice,
    /// The catalog that would be replaced may hold what the candidate at this index lacks.
    WouldLose(usize),
    InDoubt(usize),
}

/// The index of the candidate to take: that of `epoch`, or else the only one there is. `live` is the history of the
/// catalog that it would replace, unless that is empty.
pub fn choose<N>(
    candidates: &[Candidate<N>],
    live: Option<&History>,
    epoch: Option<u64>,
    is_forced: bool,
) -> Result<usize, Refusal> {
    let is_wanted = |own: &Candidate<N>| epoch.map_or(!own.is_superseded, |epoch| own.history.epoch() == epoch);
    let chosen = match Vec::from_iter((0..candidates.len()).filter(|&index| is_wanted(&candidates[index])))[..] {
        [] => return Err(Refusal::NoCopy),
        [only] => only,
        _ => return Err(Refusal::Choice),
    };
    match &candidates[chosen] {
        _ if is_forced => Ok(chosen),
        own if live.is_some_and(|live| !own.history.covers(live.head())) => Err(Refusal::WouldLose(chosen)),
        // Whoever names an epoch has been shown that there are later ones.
        own if own.is_in_doubt && epoch.is_none() => Err(Refusal::InDoubt(chosen)),
        _ => Ok(chosen),
    }
}
