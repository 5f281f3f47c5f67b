//! Makes a transaction on a shared engine land at most once, and finds out whether it did.
//!
//! A request that times out may still be applied, and so may the copy that was sent in its place. Its own
//! expectations are no guard against that, because they can come true again:
//!
//! ```text
//! 1. "create intent 7 if it is absent" is sent to a member that hangs
//! 2. it is sent to another member, and applies
//! 3. the put commits, which deletes intent 7
//! 4. the first copy arrives, finds intent 7 absent, and brings it back
//! ```
//!
//! So each transaction goes through a lane: a record that only this coordinator writes, one transaction at a time.
//! The transaction expects the lane's revision and rewrites the lane, so of all its copies only one can apply. After
//! any reply but "applied" the lane is closed, by deleting it. If that works, no copy has applied or ever will. If
//! the lane has changed instead, its serial number shows that one did.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use restripe_common::{Error, Platform, Result};
use restripe_model::RecordId;
use restripe_proto::v1;
use tokio::time::Instant;

use super::{
    Idleness, Key, Stored,
    engine::{Engine, Expect, Reply, Transaction},
    keys,
    scan::entry,
    transaction::Outcome,
};

/// A lane that has not changed for this long is closed by any coordinator. Its owner leaves it at half that.
const ABANDONED_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone)]
struct Lane {
    key: Key<v1::Lane>,
    revision: u64,
    serial: u64,
    used: Instant,
}

impl Lane {
    fn closing(&self) -> Transaction {
        Transaction::default().expect(&self.key, Expect::At(self.revision)).delete(&self.key)
    }
}

/// What became of a transaction whose lane has been closed.
enum Fate {
    Applied(u64),
    NotApplied,
    /// It has not applied, and could not have: the lane was not as this coordinator had left it.
    StaleLane,
}

pub struct Lanes {
    platform: Arc<dyn Platform>,
    engine: Arc<dyn Engine>,
    free: Mutex<Vec<Lane>>,
    /// Those whose transaction nobody waits for any more, and may still land.
    unsettled: Mutex<Vec<Lane>>,
    idleness: Idleness,
}

/// A lane with a transaction on its way. If the caller gives up or is dropped, [`Lanes::tidy`] closes it.
struct InFlight<'a> {
    lanes: &'a Lanes,
    lane: Option<Lane>,
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.lanes.unsettled.lock().extend(self.lane.take());
    }
}

impl Lanes {
    pub fn new(platform: Arc<dyn Platform>, engine: Arc<dyn Engine>) -> Self {
        Self {
            platform,
            engine,
            free: Mutex::default(),
            unsettled: Mutex::default(),
            idleness: Idleness::with_longest_gap(ABANDONED_AFTER / 4),
        }
    }

    /// None if it has not applied and can be tried again. That is what follows a rollback.
    pub async fn commit(&self, transaction: Transaction) -> Result<Option<Outcome>> {
        let Some(lane) = self.take().await? else { return Ok(None) };
        let (serial, sent) = (lane.serial + 1, Instant::now());
        let mut guarded = transaction.expect(&lane.key, Expect::At(lane.revision)).put(&lane.key, &v1::Lane { serial });
        if self.engine.shares_revisions() {
            guarded = guarded.put(&keys::head(), &v1::Lane::default());
        }

        let mut in_flight = InFlight { lanes: self, lane: Some(lane.clone()) };
        let reply = self.engine.send(guarded).await;
        let fate = match &reply {
            Reply::Applied(revision) => Fate::Applied(*revision),
            Reply::Unmet => self.close(&lane, sent).await?,
            Reply::Unknown(cause) => self.close(&lane, sent).await.map_err(|_| cause.clone())?,
        };
        in_flight.lane = None;

        match (fate, reply) {
            (Fate::Applied(revision), _) => {
                self.free.lock().push(Lane { revision, serial, used: sent, ..lane });
                Ok(Some(Outcome::Applied(revision)))
            }
            (_, Reply::Unknown(cause)) => Err(cause),
            (Fate::NotApplied, _) => Ok(Some(Outcome::Rejected)),
            (Fate::StaleLane, _) => {
                self.free.lock().clear();
                Ok(None)
            }
        }
    }

    /// A free lane, or a new one. None if the new one was made twice, which leaves its revision in doubt.
    async fn take(&self) -> Result<Option<Lane>> {
        let free = self.free.lock().pop().filter(|lane| lane.used.elapsed() < ABANDONED_AFTER / 2);
        if free.is_some() {
            return Ok(free);
        }
        let (key, used) = (keys::LANES.key(RecordId::random(&*self.platform)), Instant::now());
        match self.engine.send(Transaction::replacing(&key, None, &v1::Lane::default())).await {
            Reply::Applied(revision) => Ok(Some(Lane { key, revision, serial: 0, used })),
            Reply::Unmet => Ok(None),
            Reply::Unknown(cause) => Err(cause),
        }
    }

    async fn close(&self, lane: &Lane, sent: Instant) -> Result<Fate> {
        match self.engine.send(lane.closing()).await {
            Reply::Applied(_) => return Ok(Fate::NotApplied),
            Reply::Unknown(cause) => return Err(cause),
            Reply::Unmet => {}
        }
        match entry(&*self.engine, &lane.key).await?.as_ref().map(Stored::<v1::Lane>::parse).transpose()? {
            Some(now) if now.value.serial > lane.serial => {
                self.engine.sync().await.map(|()| Fate::Applied(now.revision))
            }
            // After so long a pause it may have applied, and its lane have been closed as abandoned.
            None if sent.elapsed() >= ABANDONED_AFTER => Err(Error::unreachable("the catalog's answer was lost")),
            _ => Ok(Fate::StaleLane),
        }
    }

    /// Closes the lanes of transactions that were given up on, so that those cannot land much later.
    pub async fn tidy(&self) -> Result<()> {
        while let Some(lane) = { self.unsettled.lock().pop() } {
            if let Reply::Unknown(cause) = self.engine.send(lane.closing()).await {
                self.unsettled.lock().push(lane);
                return Err(cause);
            }
        }
        Ok(())
    }

    /// `all` is every coordinator's lanes. Closes those that have fallen out of use.
    pub async fn close_abandoned(&self, all: Vec<Stored<v1::Lane>>) -> Result<()> {
        for (lane, _) in self.idleness.observe(all).into_iter().filter(|(_, idle)| *idle >= ABANDONED_AFTER) {
            let closing = Transaction::default().remove(&lane);
            if let Reply::Unknown(cause) = self.engine.send(closing).await {
                return Err(cause);
            }
        }
        Ok(())
    }
}
