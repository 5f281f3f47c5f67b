//! Whether the disk takes writes. Free space does not tell, so the store tries one now and then.

use std::{io, sync::Arc, time::Duration};

use restripe_proto::{Error, ErrorKind, Result, v1};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use super::Store;
use crate::disk::{INCOMING, SHARDS};

const TEST_INTERVAL: Duration = Duration::from_secs(30);
/// How long a probe waits for a test. A disk that is merely busy must not make its node look down.
const TEST_WAIT: Duration = Duration::from_secs(1);
const HUNG_AFTER: Duration = Duration::from_secs(30);
const TEST_FILE: &str = "write-test";

#[derive(Default)]
pub struct WriteTests(watch::Sender<State>);

#[derive(Default)]
struct State {
    running_since: Option<Instant>,
    /// When the latest test ended. None asks for another.
    tested: Option<Instant>,
    problem: Option<Error>,
    /// Where in its file a test writes. A limit on file sizes shows only at the size that failed.
    offset: u64,
}

impl WriteTests {
    /// The disk has failed the write of a shard of this size.
    pub fn note_failure(&self, error: &Error, size_bytes: u64) {
        let offset = if error.kind() == ErrorKind::Full { 0 } else { size_bytes };
        self.0.send_modify(|state| (state.tested, state.offset) = (None, offset));
    }
}

impl Store {
    /// The store's part of the answer to a probe.
    pub async fn health(self: &Arc<Self>, must_test: bool) -> Result<v1::ProbeResponse> {
        let on_disk =
            self.blocking(|store| store.identity.check_folder().and_then(|()| Ok(store.disk.free_bytes()?)));
        let (on_disk, problem) = (on_disk.await?, self.write_problem(must_test).await);
        let ledger = self.ledger.lock();
        let allowed = self.capacity_bytes.map_or(u64::MAX, |capacity| capacity.saturating_sub(ledger.stored_bytes));
        let (free_bytes, write_problem) = match problem {
            Some(error) if error.kind() == ErrorKind::Full => (0, format!("its disk is full: {error}")),
            Some(error) => (on_disk.min(allowed), format!("its disk takes no writes: {error}")),
            None if on_disk == 0 => (0, "its disk is full".to_owned()),
            None if allowed == 0 => (0, "it is full, at the size that --capacity gives".to_owned()),
            None => (on_disk.min(allowed), String::new()),
        };
        self.space.set(&[("state", "stored")], ledger.stored_bytes);
        self.space.set(&[("state", "free")], free_bytes);
        let (stored_bytes, damaged_shards) = (ledger.stored_bytes, ledger.damaged.len() as u64);
        Ok(v1::ProbeResponse { stored_bytes, free_bytes, damaged_shards, write_problem, ..Default::default() })
    }

    async fn write_problem(self: &Arc<Self>, must_test: bool) -> Option<Error> {
        let tests = &self.write_tests.0;
        let begins = tests.send_if_modified(|state| {
            let is_recent = state.tested.is_some_and(|tested| tested.elapsed() < TEST_INTERVAL);
            let begins = state.running_since.is_none() && (must_test || !is_recent || state.problem.is_some());
            state.running_since = state.running_since.or(begins.then(Instant::now));
            begins
        });
        if begins {
            // A task of its own, so that it ends even if the probe has gone.
            tokio::spawn(self.clone().run_write_test());
        }
        if begins || must_test {
            timeout(TEST_WAIT, tests.subscribe().wait_for(|state| state.running_since.is_none())).await.ok();
        }
        let state = tests.borrow();
        match state.running_since.map(|since| since.elapsed()) {
            Some(waited) if waited > HUNG_AFTER => Some(Error::slow("a small write hangs")),
            _ => state.problem.clone(),
        }
    }

    async fn run_write_test(self: Arc<Self>) {
        let offset = self.write_tests.0.borrow().offset;
        let problem = self.blocking(move |store| store.try_write(offset)).await.err().map(Error::from);
        self.write_tests.0.send_modify(|state| {
            match (&state.problem, &problem) {
                (None, Some(error)) => tracing::warn!("the disk takes no writes: {error}"),
                (Some(_), None) => tracing::info!("the disk takes writes again"),
                _ => {}
            }
            let offset = if problem.is_some() { offset } else { 0 };
            *state = State { running_since: None, tested: Some(Instant::now()), problem, offset };
        });
    }

    /// Leaves nothing, and puts nothing among the shards even for a moment.
    fn try_write(&self, offset: u64) -> io::Result<()> {
        let written =
            self.disk.create(TEST_FILE).and_then(|file| file.write_at(offset, &[0; 512]).and_then(|()| file.sync()));
        written.and(self.disk.remove(TEST_FILE))?;
        [INCOMING, SHARDS].into_iter().try_for_each(|folder| self.disk.check_writable(folder))
    }
}
