//! Tells whether the disk takes writes. Free space does not show that, so a small write is tried now and then.

use std::{io, sync::Arc, time::Duration};

use restripe_common::{Error, ErrorKind, Platform, blocking};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use crate::disk::{Disk, INCOMING, SHARDS};

const TEST_INTERVAL: Duration = Duration::from_secs(30);
/// How long a probe waits for a test. A disk that is merely busy must not make its node look down.
const TEST_WAIT: Duration = Duration::from_secs(1);
const HUNG_AFTER: Duration = Duration::from_secs(30);
const TEST_FILE: &str = "write-test";

#[derive(derive_new::new)]
pub struct WriteTests {
    platform: Arc<dyn Platform>,
    disk: Arc<dyn Disk>,
    #[new(default)]
    state: watch::Sender<State>,
}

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
        self.state.send_modify(|state| (state.tested, state.offset) = (None, offset));
    }

    /// Why writes fail, if they do.
    pub async fn problem(self: &Arc<Self>, must_test: bool) -> Option<Error> {
        let tests = &self.state;
        let begins = tests.send_if_modified(|state| {
            let is_recent = state.tested.is_some_and(|tested| tested.elapsed() < TEST_INTERVAL);
            let begins = state.running_since.is_none() && (must_test || !is_recent || state.problem.is_some());
            state.running_since = state.running_since.or(begins.then(Instant::now));
            begins
        });
        if begins {
            // A task of its own, so that it ends even if the probe has gone.
            tokio::spawn(self.clone().run());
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

    async fn run(self: Arc<Self>) {
        let offset = self.state.borrow().offset;
        let tests = self.clone();
        let problem = blocking(&*self.platform, move || tests.try_write(offset)).await.err().map(Error::from);
        self.state.send_modify(|state| {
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
