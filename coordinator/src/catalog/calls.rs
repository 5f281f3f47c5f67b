//! Makes a call take effect at most once, on whichever coordinators its tries arrive.
//!
//! A transaction that only expects "absent" is no guard against a try that comes late:
//!
//! ```text
//! 1. "make bucket b" reaches coordinator A, which is paused
//! 2. the client repeats it on B, where it works
//! 3. the user deletes b
//! 4. A wakes, finds b absent, and brings it back
//! ```
//!
//! So the transaction that makes the change also writes a *receipt*, under the id that all the tries share, and expects
//! that there is none yet. The call travels with its task, so that no handler has to pass it on, or can forget to.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::TryStreamExt;
use parking_lot::Mutex;
use restripe_common::{Error, Reason, Result};
use restripe_model::RecordId;
use restripe_proto::v1;
use tokio::time::Instant;

use super::{Catalog, Key, Transaction, keys, transaction::Outcome};

/// A receipt is kept for at least this long, and a try that began longer ago than this changes nothing.
pub const RECEIPT_LIFETIME: Duration = Duration::from_secs(3600);

tokio::task_local! {
    static CALL: Option<Arc<Call>>;
}

#[derive(Clone, Copy, Debug)]
pub enum CallName {
    /// Chosen by the caller.
    Id(RecordId),
    /// A hash of the request, from a client of an earlier release. A receipt may then be that of an earlier call that
    /// asked the same, so it stops only a try that was already under way.
    Request(RecordId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The next transaction makes the change.
    Undecided,
    /// The next transactions only clear the way for it.
    Preparing,
    /// This try has made it.
    Decided,
    /// Another try has.
    Repeated,
}

struct Once {
    name: CallName,
    key: Key<v1::Receipt>,
    /// The receipt's revision when this try began.
    found: Option<u64>,
    began: Instant,
    stage: Mutex<Stage>,
}

/// One try of a call that changes the catalog.
#[derive(Default)]
pub struct Call {
    /// None where the change uses up a record of its own, as a put does its intent.
    once: Option<Once>,
    /// Its latest transaction has applied, so all that it had seen by then is as safe as that is.
    has_committed: AtomicBool,
}

fn current() -> Option<Arc<Call>> {
    CALL.try_with(Clone::clone).ok().flatten()
}

impl Call {
    /// Has the transactions of `work` count as this call's.
    pub async fn run<T>(self: &Arc<Self>, work: impl Future<Output = T>) -> T {
        CALL.scope(Some(self.clone()), work).await
    }

    /// For work that the present call hands to another task.
    pub fn carried_into<F: Future>(work: F) -> impl Future<Output = F::Output> + use<F> {
        CALL.scope(current(), work)
    }

    /// For transactions that come before the one that makes the present call's change.
    pub async fn preparing<T>(work: impl Future<Output = T>) -> T {
        let call = current();
        let swap = |from: Stage, to: Stage| {
            let mut stage = call.as_ref()?.once.as_ref()?.stage.lock();
            (*stage == from).then(|| *stage = to)
        };
        swap(Stage::Undecided, Stage::Preparing);
        let outcome = work.await;
        swap(Stage::Preparing, Stage::Undecided);
        outcome
    }

    /// The id that the caller gave the present call.
    pub fn id() -> Option<RecordId> {
        if let CallName::Id(id) = current()?.once.as_ref()?.name { Some(id) } else { None }
    }

    /// Lets the call that this one has run inside know whether it has committed.
    pub fn pass_on(&self) {
        current()
            .inspect(|outer| outer.has_committed.store(self.has_committed.load(Ordering::Relaxed), Ordering::Relaxed));
    }

    pub(super) fn has_committed() -> bool {
        current().is_some_and(|call| call.has_committed.load(Ordering::Relaxed))
    }

    /// Whether an earlier try of the present call has taken effect.
    pub fn is_repeat() -> bool {
        current().is_some_and(|call| call.once.as_ref().is_some_and(|once| *once.stage.lock() == Stage::Repeated))
    }
}

impl Catalog {
    /// Begins a try. If another has already ended the call, also returns how it did.
    pub async fn begin_call(&self, name: CallName) -> Result<(Arc<Call>, Option<Result<()>>)> {
        let (CallName::Id(id) | CallName::Request(id), began) = (name, Instant::now());
        let key = keys::RECEIPTS.key(id);
        let (found, receipt) = self.get_replaceable(&key).await?;
        let earlier = found.filter(|_| matches!(name, CallName::Id(_))).map(|_| match receipt.unwrap_or_default() {
            v1::Receipt { error_code: 0, .. } => Ok(()),
            v1::Receipt { error_code, error, error_reason } => {
                Err(Error::from_code(error_code, error).because(Reason::from_name(&error_reason)))
            }
        });
        let stage = Mutex::new(if earlier.is_some() { Stage::Repeated } else { Stage::Undecided });
        Ok((Arc::new(Call { once: Some(Once { name, key, found, began, stage }), ..Call::default() }), earlier))
    }

    /// Writes the receipt of a try that has changed nothing, because its answer has to stay true as well.
    pub async fn end_call(&self, call: &Call, refusal: Option<&Error>) -> Result<()> {
        let Some(once) = call.once.as_ref().filter(|once| *once.stage.lock() == Stage::Undecided) else {
            return Ok(());
        };
        let receipt = refusal.map(|error| v1::Receipt {
            error_code: error.code(),
            error: error.to_string(),
            error_reason: error.reason().and_then(Reason::name).unwrap_or_default().to_owned(),
        });
        self.commit_once(once, Transaction::default(), receipt.unwrap_or_default()).await.map(drop)
    }

    /// A caller's change is also noted as uncopied, so that no reader is told of it too early.
    pub(super) async fn commit_for_call(&self, change: Transaction) -> Result<Outcome> {
        let Some(call) = current() else { return self.commit_ungated(change).await };
        let named = Vec::from_iter(change.writes.keys().filter(|key| keys::is_named(key)).cloned());
        let serial = (self.engine.log().is_some() && !named.is_empty()).then(|| self.copied.expect(named, None));
        let outcome = match &call.once {
            Some(once) => self.commit_once(once, change, v1::Receipt::default()).await?,
            None => self.commit_ungated(change).await?,
        };
        call.has_committed.store(outcome.is_applied(), Ordering::Relaxed);
        serial.into_iter().for_each(|serial| self.copied.settle(serial, outcome.revision()));
        Ok(outcome)
    }

    async fn commit_once(&self, once: &Once, change: Transaction, receipt: v1::Receipt) -> Result<Outcome> {
        let stage = *once.stage.lock();
        let change = match stage {
            Stage::Decided => return self.commit_ungated(change).await,
            Stage::Repeated => {
                return Err(Error::conflict("this call has taken effect, and that has been changed since"));
            }
            _ if once.began.elapsed() > RECEIPT_LIFETIME => return Err(Error::unreachable("the call took too long")),
            Stage::Preparing => change.if_as_read(&once.key, once.found),
            Stage::Undecided => change.if_as_read(&once.key, once.found).put(&once.key, &receipt),
        };
        let outcome = self.commit_ungated(change).await?;
        if outcome.is_applied() {
            *once.stage.lock() = if stage == Stage::Undecided { Stage::Decided } else { stage };
        } else if self.revision_of(&once.key).await? != once.found {
            *once.stage.lock() = Stage::Repeated;
            // A caller who is still waiting makes the call again, and is told how it ended.
            return Err(Error::unreachable("the same call was made twice at once"));
        }
        Ok(outcome)
    }

    /// Removes the receipts that were written up to `revision`.
    pub async fn expire_receipts(&self, revision: u64) -> Result<()> {
        let mut pages = self.pages(keys::RECEIPTS.all().raw);
        while let Some(mut page) = pages.try_next().await? {
            page.retain(|entry| entry.revision <= revision);
            for batch in page.chunks(Transaction::MAX_OPERATIONS) {
                // If this is rejected, another coordinator has removed them.
                _ = self.commit(batch.iter().fold(Transaction::default(), Transaction::remove_entry)).await?;
            }
        }
        Ok(())
    }
}
