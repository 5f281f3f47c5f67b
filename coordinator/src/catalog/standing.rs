//! Keeps the catalog's [`Trust`] up to date, and turns it into a yes or an error.
//!
//! Three places ask: [`Catalog::commit`] for every write, the gate for every call, and the screener for every shard
//! that is deleted.

use std::{sync::atomic::Ordering, time::Duration};

use restripe_common::{Error, Result, Safeguard};
use restripe_model::copies::Wire;
use restripe_proto::v1;
use restripe_replication::{Access, File, History, Position, Standing, Trust};
use tokio::{sync::watch, time::timeout};

use super::{
    Call, Catalog, ClusterRecord, Phase, Seen, Stored,
    cluster::{cluster_in, last_change_in, unfinished_rescue},
};

pub const LOST: &str = "the coordinator's catalog is empty. If it has been lost, run `restripe catalog recover`";
/// Long enough for every node to have called, or for a claim to get past nodes that hang.
const LONGEST_START: Duration = Duration::from_secs(8);

/// Epochs as they are typed after `restripe catalog give-up`.
pub fn spelled(epochs: impl IntoIterator<Item = u64>) -> String {
    Vec::from_iter(epochs.into_iter().map(|epoch| epoch.to_string())).join(" ")
}

/// What the engine had given when a request was made.
#[derive(Clone, Copy)]
pub(super) struct Before {
    highest: u64,
    /// The revision of the cluster's record.
    record: u64,
    term: u64,
}

/// Which catalog is being used, and on which server.
#[derive(Clone, Copy)]
pub struct Source {
    origin: u64,
    term: u64,
}

impl Catalog {
    pub fn trust(&self) -> Trust {
        self.trust.borrow().clone()
    }

    pub fn standing(&self) -> Standing {
        self.trust.borrow().standing()
    }

    /// As it was last read.
    pub fn history(&self) -> History {
        self.trust.borrow().history().clone()
    }

    pub fn origin(&self) -> u64 {
        self.trust.borrow().history().origin
    }

    /// Changes whenever the standing, or the next step, does.
    pub fn standings(&self) -> watch::Receiver<Trust> {
        self.trust.subscribe()
    }

    pub fn change_trust(&self, change: impl FnOnce(&mut Trust)) {
        let has_changed = self.trust.send_if_modified(|trust| {
            let before = (trust.standing(), trust.step(), trust.history().lacks.len());
            change(trust);
            before != (trust.standing(), trust.step(), trust.history().lacks.len())
        });
        if has_changed && matches!(self.standing(), Standing::Behind | Standing::Rivalled) {
            self.check(Access::Read).unwrap_or_else(|error| tracing::error!("{error}"));
        }
    }

    /// Reads the cluster's record, with its history as it is now.
    pub async fn refresh(&self) -> Result<Stored<ClusterRecord>> {
        let (before, revision, record) = loop {
            let before = self.before_request();
            // In this order, or an epoch that closed in between would seem to reach further than it did.
            let revision = last_change_in(&*self.engine).await?;
            let record = cluster_in(&*self.engine, revision).await?;
            if self.engine.term() == before.term {
                break (before, revision, record);
            }
        };
        self.note_revision(before, revision);
        let mut seen = self.seen.lock();
        let is_new_server = before.term > seen.term;
        if is_new_server {
            *seen = Seen { highest: revision, observed: (0, 0), term: before.term };
        }
        // Readings may end out of turn. But one that is older than what was known when it began shows that the store has
        // gone back, even if a write has raised its revision again since.
        let has_gone_back = record.revision < before.record && before.record == seen.observed.0;
        if before.term == seen.term && (has_gone_back || (record.revision, revision) >= seen.observed) {
            seen.observed = (record.revision, revision);
            let ClusterRecord { history, phase, .. } = record.value.clone();
            self.change_trust(|trust| {
                // A standby that lagged has taken over, and has ended the epoch short of where it was seen.
                let known = trust.history().head();
                if !history.covers(known) && self.platform.has_safeguard(Safeguard::KnowHistory) {
                    trust.note_rollback(known.revision);
                }
                if is_new_server {
                    trust.forget_lacks_in(&history);
                }
                trust.observe(history, phase == Phase::Restoring)
            });
        }
        Ok(record)
    }

    pub(super) fn before_request(&self) -> Before {
        let seen = self.seen.lock();
        let term = self.engine.term();
        let (highest, record) = if seen.term == term { (seen.highest, seen.observed.0) } else { (0, 0) };
        Before { highest, record, term }
    }

    /// The engine has given `revision`. Those of different terms are compared only by their histories.
    pub(super) fn note_revision(&self, Before { highest, term, .. }: Before, revision: u64) {
        let mut seen = self.seen.lock();
        if term != seen.term || term != self.engine.term() {
            return;
        }
        if revision >= highest {
            seen.highest = seen.highest.max(revision);
        } else if seen.highest >= highest {
            *seen = Seen { highest: revision, observed: (0, 0), term };
            if self.platform.has_safeguard(Safeguard::KnowHistory) {
                self.change_trust(|trust| trust.note_rollback(highest));
            }
        }
    }

    /// Compares what a node has with the catalog. `fence` is the epoch that the node obeys.
    pub async fn witness(&self, fence: u64, told: Option<v1::CatalogPosition>, files: &[v1::CopyFile]) -> Result<()> {
        let mut told = Position::parse(&told.unwrap_or_default());
        let mut files = Vec::from_iter(files.iter().map(|file| File::parse(file).position()));
        if !self.platform.has_safeguard(Safeguard::KnowHistory) {
            (told, files) = Default::default();
        }
        let is_known = |history: &History| files.iter().chain([&told]).all(|&seen| history.accounts_for(seen));
        let is_news = {
            let trust = self.trust.borrow();
            fence > trust.history().epoch() || !is_known(trust.history())
        };
        if is_news {
            self.refresh().await?;
        }
        self.change_trust(|trust| trust.witness(fence, told, files));
        Ok(())
    }

    /// Fails, with the cause and the way out, unless the catalog's standing allows this.
    pub fn check(&self, access: Access) -> Result<()> {
        let trust = self.trust.borrow();
        Err(match trust.standing() {
            standing if standing.allows(access) => return Ok(()),
            Standing::Loading => unfinished_rescue(),
            Standing::Lost => Error::refused(LOST),
            // These two are "unreachable" so that a caller goes on to any other coordinator that it knows.
            Standing::Behind => Error::unreachable(
                "this catalog is older than one that the nodes have seen, or has been replaced by one, so it is not \
                 served. If another coordinator has the newer one, stop this one. Otherwise run `restripe catalog recover`",
            ),
            Standing::Rivalled => Error::unreachable(
                "the nodes have another coordinator, so this catalog is not served. Stop this one, or stop that one and \
                 run `restripe status`",
            ),
            Standing::Starting | Standing::Unclaimed | Standing::Serving => match self.condition().check_room() {
                Err(error) if self.condition().is_unwritable() => error,
                _ => Error::refused("no node has answered since the coordinator started. Start the nodes"),
            },
        })
    }

    /// Like [`Catalog::check`], after waiting for a coordinator that has only just started.
    pub async fn admit(&self, access: Access) -> Result<()> {
        let is_decided = |trust: &Trust| match trust.standing() {
            Standing::Starting => false,
            Standing::Unclaimed => access != Access::Change || self.condition().is_unwritable(),
            _ => true,
        };
        if !is_decided(&self.trust.borrow()) {
            timeout(LONGEST_START, self.trust.subscribe().wait_for(is_decided)).await.ok();
        }
        self.check(access)
    }

    /// A server that has just taken over may lack commits. What was read from it counts only once the nodes have been
    /// asked about that.
    pub async fn vet_server(&self) -> Result<()> {
        let term = self.engine.term();
        if term > self.vetted.load(Ordering::Relaxed) {
            self.refresh().await?;
            self.admit(Access::Change).await?;
            self.vetted.fetch_max(term, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Returns once all that is in the catalog now would survive the loss of its disk, or would at least be missed.
    /// Nothing is acknowledged, and no shard is deleted, before that.
    pub async fn wait_until_safe(&self) -> Result<()> {
        let waits = self.platform.has_safeguard(Safeguard::WaitForCopies);
        if self.engine.log().is_none() {
            if !Call::has_committed() {
                self.engine.sync().await?;
            }
            // Another coordinator may have replaced it, or the store have gone back.
            self.refresh().await?;
            while waits && !self.copied.announce().await? {
                self.admit(Access::Change).await?;
            }
        } else if waits {
            self.copied.wait_for(self.engine.revision().await?).await?;
        }
        self.admit(Access::Change).await
    }

    pub fn source(&self) -> Source {
        Source { origin: self.origin(), term: self.engine.term() }
    }

    /// Fails if what has been read or written since `before` may have been of another catalog.
    pub fn check_origin(&self, before: Source) -> Result<()> {
        let replaced = || Error::conflict("the catalog was replaced meanwhile, and may lack this change. Try again");
        (self.origin() == before.origin).then_some(()).ok_or_else(replaced)
    }

    /// Also fails if it may have been on another server. That one may have taken a commit with it that the nodes had not
    /// been told of, so that nobody would miss it.
    pub fn check_source(&self, before: Source) -> Result<()> {
        // "Unreachable", so that the caller repeats the call, as it would if the answer had been lost.
        let moved =
            || Error::unreachable("the catalog's server changed meanwhile, and may lack this change. Try again");
        self.check_origin(before)?;
        (self.engine.term() == before.term).then_some(()).ok_or_else(moved)
    }
}
