//! Keeps tokens and certificates as their files are now.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
    time::Duration,
};

use anyhow::Result;
use futures::future::OptionFuture;
use restripe_common::metrics::Gauge;
use restripe_transfer::rpc::Security;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep},
};

use super::files::read_text;

/// A change counts once two readings agree, so that half of a file is not taken for all of it.
const INTERVAL: Duration = Duration::from_millis(500);
/// For this long new tokens are only accepted, so that the other services know them before they are sent.
const OVERLAP: Duration = Duration::from_secs(2);

/// How many parts are in use as they were, because their files have become wrong.
pub static STALE: LazyLock<Gauge> = LazyLock::new(Gauge::default);

/// The files that credentials have come from, each with its text.
#[derive(Clone, Default, PartialEq)]
pub struct Sources(BTreeMap<PathBuf, String>);

impl Sources {
    pub fn text(&mut self, path: &Path, what: &str) -> Result<String> {
        if !self.0.contains_key(path) {
            self.0.insert(path.to_owned(), read_text(path, what)?);
        }
        Ok(self.0[path].clone())
    }

    /// A pipe can be read only once, so its text is kept. A file that cannot be read is left out.
    async fn read_again(&self) -> Self {
        let is_pipe = |path: &Path| fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir());
        let read = move |(path, old): (PathBuf, String)| {
            let text = if is_pipe(&path) { old } else { read_text(&path, "").ok()? };
            Some((path, text))
        };
        let before = self.0.clone();
        Self(
            tokio::task::spawn_blocking(move || before.into_iter().filter_map(read).collect())
                .await
                .unwrap_or_default(),
        )
    }
}

/// Each is read by itself, so that a bad certificate cannot keep a token from being withdrawn.
#[derive(Clone, Copy)]
pub enum Part {
    Tokens,
    Tls,
}

/// Gives `live` one part of what `build` makes, now and whenever its files change. SIGHUP has a service do that at once.
pub fn keep_current(
    live: &Security,
    (part, is_service): (Part, bool),
    build: impl Fn(&mut Sources) -> Result<Security> + Send + 'static,
) -> Result<()> {
    let (live, mut first) = (live.clone(), Sources::default());
    let [replace, begin_with]: [fn(&Security, &Security); 2] = match part {
        Part::Tokens => [Security::replace_tokens, Security::add_tokens],
        Part::Tls => [Security::replace_tls; 2],
    };
    replace(&live, &build(&mut first)?);
    if first.0.is_empty() {
        return Ok(());
    }
    let mut hangups = is_service.then(|| signal(SignalKind::hangup())).transpose()?;
    let what = if matches!(part, Part::Tokens) { "tokens" } else { "certificates" };
    tokio::spawn(async move {
        let (mut seen, mut tried, mut due, mut is_stale) = (first.clone(), first.clone(), None, false);
        loop {
            let is_told = tokio::select! {
                () = sleep(INTERVAL) => false,
                Some(_) = OptionFuture::from(hangups.as_mut().map(|own| own.recv())) => true,
            };
            due.take_if(|(when, _)| *when <= Instant::now()).inspect(|(_, new)| replace(&live, new));
            let mut now = first.read_again().await;
            let is_steady = std::mem::replace(&mut seen, now.clone()) == now;
            if !(is_told || (is_steady && now != tried)) {
                continue;
            }
            tried = now.clone();
            let built = build(&mut now);
            STALE.inc_by(i64::from(built.is_err()) - i64::from(std::mem::replace(&mut is_stale, built.is_err())));
            match built {
                Ok(new) => {
                    if is_told {
                        replace(&live, &new)
                    } else {
                        begin_with(&live, &new)
                    }
                    due = Some((Instant::now() + OVERLAP, new));
                    tracing::info!("the {what} have been read again");
                }
                Err(error) => tracing::warn!("the {what} stay as they were: {error:#}"),
            }
        }
    });
    Ok(())
}
