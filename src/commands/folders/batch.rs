//! Works through many names at once, under one progress bar.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::{Result, bail};
use futures::{Stream, StreamExt, future::ready};
use indicatif::ProgressBar;
use restripe_client::{Error, ErrorKind, internal::Session};
use restripe_model::{Object, is_small};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::summary::{Action, Outcome, Summary};
use crate::show;

/// Small files wait for syncs and round trips, so many go at once. Small puts fill their packs best with this many.
const SLOTS: u64 = 256;
/// What any other file takes at least.
const FILE_SLOTS: u64 = 8;
/// A large file fills the link and its own buffers, so it takes more for each MiB, up to half of all slots.
const FILE_BYTES: u64 = 1 << 20;

pub enum Failure {
    /// The batch goes on with the other names.
    OfOne(Error),
    /// Every other name would fail too, as when no coordinator answers.
    OfAll(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::OfOne(error)
    }
}

impl Failure {
    /// Tells trouble with the cluster from trouble with one object.
    pub fn judge(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Unreachable | ErrorKind::Slow | ErrorKind::Refused | ErrorKind::Full | ErrorKind::Denied => {
                Self::OfAll(error)
            }
            _ => Self::OfOne(error),
        }
    }
}

/// None if there is no such object.
pub async fn look_up(client: &Session, key: &str) -> Result<Option<Object>, Error> {
    match client.find(key).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

/// One name's share of the progress bar. It never moves back, so bytes that are sent again count once.
#[derive(Clone)]
pub struct Progress {
    bar: ProgressBar,
    position: Arc<AtomicU64>,
}

impl Progress {
    pub fn advance_to(&self, position: u64) {
        self.bar.inc(position.saturating_sub(self.position.fetch_max(position, Relaxed)));
    }

    pub fn advance_by(&self, bytes: u64) {
        self.advance_to(self.position.load(Relaxed) + bytes);
    }
}

pub struct Batch {
    action: Action,
    pub dry_run: bool,
    bar: ProgressBar,
    slots: Semaphore,
}

impl Batch {
    /// `sizes` is read only if there is a terminal to draw the bar on.
    pub async fn new(action: Action, dry_run: bool, sizes: impl Stream<Item = u64>) -> Self {
        let verb = match action {
            _ if dry_run => "Checking",
            Action::Store => "Storing",
            Action::Read => "Reading",
            Action::Delete => "Deleting",
        };
        let bar = show::progress(verb, Some(0));
        if !bar.is_hidden() {
            sizes.for_each(async |size_bytes| bar.inc_length(size_bytes)).await;
        }
        Self { action, dry_run, bar, slots: Semaphore::new(SLOTS as usize) }
    }

    /// Waits until a file of this size may be moved.
    pub async fn admit(&self, size_bytes: u64) -> Result<SemaphorePermit<'_>, Error> {
        let slots = match self.action {
            Action::Store if is_small(size_bytes) => 1,
            _ => (size_bytes.div_ceil(FILE_BYTES) * FILE_SLOTS).clamp(FILE_SLOTS, SLOTS / 2),
        };
        self.slots.acquire_many(slots as u32).await.map_err(Error::other)
    }

    /// Gives each item to `work`. After a failure of all, or of the stream, what has begun is finished and no more is.
    pub async fn run<T>(
        &self,
        items: impl Stream<Item = Result<T, Error>>,
        name_of: impl Fn(&T) -> String,
        work: impl AsyncFn(T, Progress) -> Result<Outcome, Failure>,
    ) -> Result<Summary> {
        let (mut summary, is_stopped) = (Summary::new(self.action, self.dry_run), AtomicBool::new(false));
        let attempt = async |item: Result<T, Error>| {
            let (item, progress) = (item?, Progress { bar: self.bar.clone(), position: Arc::default() });
            let (name, result) = (name_of(&item), work(item, progress.clone()).await);
            if let Ok(Outcome::Done { size_bytes } | Outcome::Unchanged { size_bytes }) = result {
                progress.advance_to(size_bytes);
            }
            Ok::<_, Error>((name, result))
        };
        let items = items.take_while(|_| ready(!is_stopped.load(Relaxed)));
        let at_once = if matches!(self.action, Action::Store) { SLOTS } else { SLOTS / FILE_SLOTS };
        let mut attempts = pin!(items.map(&attempt).buffer_unordered(at_once as usize));
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok((name, Ok(outcome))) => summary.add(name, outcome),
                Ok((name, Err(Failure::OfOne(error)))) => summary.add_failure(name, error.to_string()),
                Ok((name, Err(Failure::OfAll(error)))) => {
                    summary.stop(error.to_string());
                    summary.add_failure(name, error.to_string());
                }
                Err(error) => summary.stop(error.to_string()),
            }
            is_stopped.store(summary.stopped().is_some(), Relaxed);
        }
        self.bar.finish_and_clear();
        match summary.stopped() {
            // A cluster that cannot be used at all gets one line, as from any other command.
            Some(reason) if summary.is_only(reason) => bail!("{reason}"),
            _ => Ok(summary),
        }
    }
}

/// The sizes of the objects under a prefix, for a progress bar. The batch itself reports a listing that fails.
pub fn sizes_under(client: &Session, prefix: &str) -> impl Stream<Item = u64> {
    client.list(prefix).filter_map(|object| ready(object.ok().map(|object| object.size_bytes)))
}
