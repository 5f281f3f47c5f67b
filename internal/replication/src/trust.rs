//! Whether a coordinator's catalog can be trusted: one state, and what it allows.

use crate::{History, Position};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// A restore or a recovery has begun, and has not finished.
    Loading,
    /// The catalog is empty, and the nodes of another cluster are waiting for it.
    Lost,
    /// The nodes have seen changes that the catalog lacks.
    Behind,
    /// The nodes have another coordinator, with a catalog of its own.
    Rivalled,
    /// Too few nodes have answered yet to show that it is none of the above.
    Starting,
    /// Nothing speaks against it, and it has yet to fence the nodes and open an epoch.
    Unclaimed,
    Serving,
}

/// What a caller wants of the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// To write a record that nobody is promised, such as a node's address.
    Record,
    /// To read, or to take a step towards a change.
    Read,
    /// To have a change acknowledged, or to delete anything on the catalog's word.
    Change,
}

impl Standing {
    pub fn allows(self, access: Access) -> bool {
        match self {
            Self::Loading | Self::Behind | Self::Rivalled => false,
            Self::Lost | Self::Starting => access == Access::Record,
            Self::Unclaimed => access != Access::Change,
            Self::Serving => true,
        }
    }
}

/// What the coordinator has to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// End the open epoch. It is an earlier run's, or the nodes no longer obey it.
    Close,
    /// Make sure that the nodes have no other coordinator, fence them, and open an epoch if this is still the step then.
    Claim,
    Wait,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Trust {
    /// As it was last read, with all that the nodes have shown it to lack since.
    history: History,
    /// The highest epoch that any node obeys.
    fence: u64,
    is_loading: bool,
    /// This run has ended the epoch that it found. Until then it writes nothing, or two runs from one folder could give
    /// one name to different changes.
    pub has_begun: bool,
    pub is_lost: bool,
    pub is_rivalled: bool,
    /// Enough nodes have answered that one would have any later change, or the others have had their time.
    pub is_witnessed: bool,
}

impl Trust {
    pub fn history(&self) -> &History {
        &self.history
    }

    /// The next epoch has to be above this.
    pub fn highest_epoch(&self) -> u64 {
        self.fence.max(self.history.highest_epoch())
    }

    /// The catalog's record has been read.
    pub fn observe(&mut self, history: History, is_loading: bool) {
        let known = std::mem::replace(&mut self.history, history);
        // A rescue looks at the nodes afresh, which may be those of another cluster.
        if std::mem::replace(&mut self.is_loading, is_loading) || is_loading || self.history.origin > known.origin {
            (self.fence, self.is_rivalled, self.is_lost) = (0, false, false);
            return;
        }
        for position in known.lacks.into_iter().map(|(epoch, revision)| Position { epoch, revision }) {
            // The catalog's own epoch may reach that revision again, with other changes.
            if !(self.history.has_left(position.epoch) && self.history.accounts_for(position)) {
                self.history.note_lack(position);
            }
        }
    }

    /// The store has gone back under this coordinator, which had seen it at `revision`.
    pub fn note_rollback(&mut self, revision: u64) {
        self.history.note_lack(Position { epoch: self.history.epoch(), revision });
    }

    /// Another server has taken over the store, with this history, and may have what the last one lacked. That can be
    /// believed where each server ends the epoch that it finds, so that no position names two changes.
    pub fn forget_lacks_in(&mut self, history: &History) {
        self.history.lacks.retain(|&epoch, &mut revision| !history.covers(Position { epoch, revision }));
    }

    /// A node's answer: the epoch that it obeys, what it was told, and how far its files reach. The catalog's record has
    /// to have been read since the answer came, or the node would seem to be ahead of any catalog that is in use.
    pub fn witness(&mut self, fence: u64, told: Position, files: impl IntoIterator<Item = Position>) {
        if self.is_loading {
            return;
        }
        self.fence = self.fence.max(fence);
        // What was only told is no copy that an operator could go back to.
        let told = Some(told).filter(|told| !self.history.has_left(told.epoch));
        files.into_iter().chain(told).for_each(|position| self.history.witness(position));
    }

    pub fn standing(&self) -> Standing {
        match self {
            Self { is_loading: true, .. } => Standing::Loading,
            Self { is_lost: true, .. } => Standing::Lost,
            _ if self.history.is_behind() => Standing::Behind,
            _ if self.owns_epoch() && self.is_witnessed => Standing::Serving,
            Self { is_rivalled: true, .. } => Standing::Rivalled,
            Self { is_witnessed: false, .. } => Standing::Starting,
            _ => Standing::Unclaimed,
        }
    }

    fn owns_epoch(&self) -> bool {
        self.has_begun && self.history.is_open && self.history.epoch() >= self.fence
    }

    /// Whether `epoch`, to which the nodes have been fenced, is still the one to open.
    pub fn may_open(&self, epoch: u64) -> bool {
        self.step() == Step::Claim && epoch >= self.fence && epoch > self.history.highest_epoch()
    }

    pub fn step(&self) -> Step {
        match self.standing() {
            Standing::Loading | Standing::Serving => Step::Wait,
            _ if !self.has_begun || (self.history.is_open && (!self.owns_epoch() || self.history.is_behind())) => {
                Step::Close
            }
            Standing::Unclaimed | Standing::Rivalled => Step::Claim,
            _ => Step::Wait,
        }
    }
}
