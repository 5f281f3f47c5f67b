//! The one way to run work in the background.
//!
//! A bare task that panics just vanishes, and whatever it did is never done again. Here the panic is counted, shows in
//! `status`, the metrics and `/healthz`, and the work starts again after a wait that doubles each time.

use std::{collections::BTreeMap, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Platform, Result,
    metrics::{Gauges, Metrics},
};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A worker is unhealthy until this long after its restart. One that panics sooner waits longer for the next.
const PROBATION: Duration = Duration::from_secs(10);
/// How long `status` tells of a panic.
const REMEMBERED: Duration = Duration::from_secs(3600);

/// The latest panic of one kind of worker.
struct Panic {
    count: u64,
    message: String,
    when: Instant,
    wait: Duration,
}

pub struct Workers {
    platform: Arc<dyn Platform>,
    /// Cancelled when the service stops, which ends every worker.
    pub alive: CancellationToken,
    panics: Mutex<BTreeMap<&'static str, Panic>>,
    counts: Gauges,
}

impl Workers {
    pub fn new(platform: Arc<dyn Platform>, metrics: &Metrics) -> Arc<Self> {
        let counts = metrics.gauges("worker_panics", "How often each kind of background work has panicked");
        Arc::new(Self { platform, alive: CancellationToken::new(), panics: Mutex::default(), counts })
    }

    /// Runs a loop for as long as the service does.
    pub fn keep_running<F: Future<Output = ()> + Send>(
        self: &Arc<Self>,
        name: &'static str,
        work: impl Fn() -> F + Send + Sync + 'static,
    ) {
        let workers = self.clone();
        self.spawn(name, async move { workers.retry(name, usize::MAX, work).await });
    }

    /// Runs work once, where some loop would make up for its loss. Gives None if it panicked or the service stopped.
    pub fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        name: &'static str,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let (workers, work) = (self.clone(), Box::pin(work));
        tokio::spawn(async move { workers.alive.run_until_cancelled(workers.catch(name, work)).await?.ok() })
    }

    /// Runs work in the caller's own task, and fails if it has panicked in each of its `tries`.
    pub async fn retry<F: Future>(&self, name: &'static str, tries: usize, work: impl Fn() -> F) -> Result<F::Output> {
        for _ in 1..tries {
            match self.catch(name, Box::pin(work())).await {
                Ok(output) => return Ok(output),
                Err(_) => sleep(self.wait_of(name)).await,
            }
        }
        self.catch(name, Box::pin(work())).await
    }

    fn wait_of(&self, name: &'static str) -> Duration {
        self.panics.lock().get(name).map_or(FIRST_WAIT, |panic| panic.wait)
    }

    async fn catch<F: Future>(&self, name: &'static str, work: F) -> Result<F::Output> {
        self.counts.add(&[("worker", name)], 0);
        // What a worker shares is in the catalog, or behind locks that a panic releases.
        AssertUnwindSafe(work).catch_unwind().await.map_err(|payload| {
            let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
            self.note_panic(name, text.unwrap_or("no message"))
        })
    }

    fn note_panic(&self, name: &'static str, message: &str) -> Error {
        self.platform.note_panic(message);
        self.counts.add(&[("worker", name)], 1);
        let mut panics = self.panics.lock();
        let (count, wait) = match panics.get(name) {
            Some(last) if last.is_recent() => (last.count + 1, LONGEST_WAIT.min(2 * last.wait)),
            last => (last.map_or(0, |last| last.count) + 1, FIRST_WAIT),
        };
        let message = format!("{:.200}", message.lines().next().unwrap_or_default());
        let error = Error::other(format!("the {name} worker has panicked, which is a bug in restripe: {message}"));
        tracing::error!("{error}");
        panics.insert(name, Panic { count, message: error.to_string(), when: Instant::now(), wait });
        error
    }

    /// Fails while a worker waits to start again, or has only just done so.
    pub fn health(&self) -> Result<()> {
        self.panics
            .lock()
            .values()
            .find(|panic| panic.is_recent())
            .map_or(Ok(()), |own| Err(Error::other(&own.message)))
    }

    /// For `status`.
    pub fn warnings(&self) -> Vec<String> {
        let describe = |Panic { count, message, when, .. }: &Panic| {
            format!(
                "{message}. That was {} s ago, and makes {count} in all. Please report it",
                when.elapsed().as_secs()
            )
        };
        self.panics.lock().values().filter(|panic| panic.when.elapsed() < REMEMBERED).map(describe).collect()
    }
}

impl Panic {
    fn is_recent(&self) -> bool {
        self.when.elapsed() < self.wait + PROBATION
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SystemPlatform;

    #[tokio::test(start_paused = true)]
    async fn a_loop_that_panics_is_reported_and_started_again_ever_more_slowly() {
        let (metrics, began, starts) = (Metrics::default(), Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let (workers, noted) = (Workers::new(Arc::new(SystemPlatform), &metrics), starts.clone());
        workers.keep_running("test", move || {
            let starts = noted.clone();
            async move {
                starts.lock().push(began.elapsed().as_secs());
                assert!(starts.lock().len() > 3, "planted");
                std::future::pending().await
            }
        });
        sleep(Duration::from_secs(8)).await;
        assert_eq!(*starts.lock(), [0, 1, 3, 7]);
        assert!(workers.health().is_err() && workers.warnings()[0].contains("planted"));
        assert!(metrics.render().contains(r#"restripe_worker_panics{worker="test"} 3"#));
        sleep(PROBATION).await;
        assert!(workers.health().is_ok() && workers.warnings().len() == 1);
    }

    #[tokio::test(start_paused = true)]
    async fn work_that_panics_in_every_try_fails() {
        let workers = Workers::new(Arc::new(SystemPlatform), &Metrics::default());
        let outcome: Result<()> = workers.retry("test", 2, async || panic!("planted")).await;
        assert!(outcome.is_err() && workers.warnings()[0].contains("makes 2 in all"));
    }
}
