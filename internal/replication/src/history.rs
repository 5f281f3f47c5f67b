//! Which changes a catalog holds, as a version vector.
//!
//! Revisions alone cannot tell: two copies of one folder both go on from 50 to 51, with different changes. So each start
//! of a coordinator begins an *epoch* with a number of its own, and a change is named by its epoch and its revision.

use std::collections::{BTreeMap, BTreeSet};

/// With this many, the cluster's record is still small enough to have a flipped bit corrected.
const MAX_EPOCHS: usize = 256;
/// A node that returns with a copy of an earlier one only has it reported again.
const MAX_GIVEN_UP: usize = 32;

/// A state of the catalog. Revision 0 is before any change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub epoch: u64,
    pub revision: u64,
}

/// What one state of a catalog is to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Same,
    Ancestor,
    Descendant,
    Fork,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct History {
    /// The last revision that the catalog holds of each epoch. The last epoch is its own.
    pub reached: BTreeMap<u64, u64>,
    /// The last epoch is still being written. Otherwise changes count towards the next, and none is acknowledged.
    pub is_open: bool,
    /// The epoch that the latest rescue began. Revisions are counted afresh from there.
    pub origin: u64,
    /// Epochs before this have been dropped from `reached`.
    pub horizon: u64,
    /// The last revision that the nodes were seen to have of each epoch with changes that the catalog lacks.
    pub lacks: BTreeMap<u64, u64>,
    /// Epochs of which an operator wants no more than the catalog holds.
    pub given_up: BTreeSet<u64>,
}

/// An epoch above `seen`. It is the date in seconds and six random digits, so that two coordinators that cannot hear of
/// each other draw different ones, and JSON still holds it exactly.
pub fn next_epoch(seen: u64, now_ms: u64, random: u128) -> u64 {
    const DRAWS: u64 = 1_000_000;
    (now_ms / 1000).max(seen / DRAWS + 1) * DRAWS + (random % u128::from(DRAWS)) as u64
}

impl History {
    /// Of a catalog or a copy from a release that recorded no history.
    pub fn beginning_with(epoch: u64) -> Self {
        Self { reached: [(epoch, 0)].into(), is_open: true, origin: epoch, ..Self::default() }
    }

    pub fn head(&self) -> Position {
        self.reached.last_key_value().map(|(&epoch, &revision)| Position { epoch, revision }).unwrap_or_default()
    }

    pub fn epoch(&self) -> u64 {
        self.head().epoch
    }

    /// The highest epoch that this has heard of.
    pub fn highest_epoch(&self) -> u64 {
        self.lacks.keys().chain(&self.given_up).copied().fold(self.epoch(), u64::max)
    }

    /// As it is when the catalog is at `revision`.
    pub fn at(mut self, revision: u64) -> Self {
        let open = self.is_open.then(|| self.epoch());
        for (&epoch, last) in self.reached.range_mut(self.origin..) {
            *last = if open == Some(epoch) { revision } else { revision.min(*last) };
        }
        self
    }

    /// Whether the catalog holds every change up to `position`.
    pub fn covers(&self, Position { epoch, revision }: Position) -> bool {
        revision <= self.reached.get(&epoch).copied().unwrap_or(0)
    }

    /// Whether it holds them, or has had them given up.
    pub fn accounts_for(&self, position: Position) -> bool {
        self.covers(position) || self.given_up.contains(&position.epoch)
    }

    pub fn relation_to(&self, other: &Self) -> Relation {
        match (self.covers(other.head()), other.covers(self.head())) {
            (true, true) => Relation::Same,
            (true, false) => Relation::Descendant,
            (false, true) => Relation::Ancestor,
            (false, false) => Relation::Fork,
        }
    }

    /// Whether the catalog has knowingly left this epoch behind: in a rescue, or too long ago to tell.
    pub fn has_left(&self, epoch: u64) -> bool {
        epoch < self.origin.max(self.horizon)
    }

    /// Notes that some node has a copy that reaches `position`.
    pub fn witness(&mut self, position: Position) {
        if !self.accounts_for(position) {
            self.note_lack(position);
        }
    }

    pub(crate) fn note_lack(&mut self, Position { epoch, revision }: Position) {
        let last = self.lacks.entry(epoch).or_default();
        *last = revision.max(*last);
    }

    /// The catalog lacks changes, and no operator chose that: it has gone back, or been replaced by another.
    pub fn is_behind(&self) -> bool {
        self.lacks.keys().any(|&epoch| !self.has_left(epoch))
    }

    pub fn closed(self) -> Self {
        Self { is_open: false, ..self }
    }

    /// `epoch` is above all that this has heard of.
    pub fn opened(mut self, epoch: u64) -> Self {
        assert!(epoch > self.highest_epoch(), "epochs rise");
        self.reached.insert(epoch, 0);
        while self.reached.len() > MAX_EPOCHS
            && let Some((oldest, _)) = self.reached.pop_first()
        {
            self.horizon = self.horizon.max(oldest + 1);
        }
        while self.given_up.len() > MAX_GIVEN_UP {
            self.given_up.pop_first();
        }
        Self { is_open: true, ..self }
    }

    /// Of the catalog that a restore or a recovery makes from this state, when the nodes' copies reach `kept`.
    pub fn rescued(mut self, epoch: u64, kept: impl IntoIterator<Item = Position>) -> Self {
        kept.into_iter().for_each(|position| self.witness(position));
        Self { origin: epoch, ..self.opened(epoch) }
    }

    /// Lets the nodes drop their copies of `epoch`. A catalog that was behind has to be [`Self::rescued`] next.
    pub fn give_up(&mut self, epoch: u64) {
        self.lacks.remove(&epoch);
        self.given_up.insert(epoch);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_starts_from_one_folder_are_forks_whatever_their_counters_say() {
        let folder = History::default().opened(7).at(50).closed();
        let [first, second] = [(8, 90), (9, 200)].map(|(epoch, revision)| folder.clone().opened(epoch).at(revision));
        assert_eq!(
            [&folder, &first, &second].map(|other| first.relation_to(other)),
            [Relation::Descendant, Relation::Same, Relation::Fork]
        );
        assert_eq!(folder.relation_to(&second), Relation::Ancestor);
        assert_eq!(History::default().opened(7).at(51).relation_to(&second), Relation::Fork);
    }

    #[test]
    fn a_copy_from_a_forgotten_epoch_is_kept_and_stops_nothing() {
        let mut history = (1..=300).fold(History::default(), |history, epoch| history.opened(epoch).at(epoch).closed());
        assert_eq!(history.reached.len(), MAX_EPOCHS);
        history.witness(Position { epoch: 2, revision: 1 });
        assert_eq!((history.lacks.len(), history.is_behind()), (1, false));
        history.give_up(2);
        let later = Position { epoch: 2, revision: 500 };
        assert_eq!((history.accounts_for(later), history.covers(later)), (true, false));
    }

    #[test]
    fn epochs_rise_when_the_clock_goes_back() {
        let first = next_epoch(0, 1_800_000_000_000, 999_999);
        assert!(first < next_epoch(first, 0, 0) && first < 1 << 53);
    }
}
