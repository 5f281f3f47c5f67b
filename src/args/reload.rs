//! Keeps tokens and certificates as their files are now.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use futures::future::OptionFuture;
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

/// Returns what `build` makes, and makes it anew whenever its files change. For a service, SIGHUP does that at once.
pub fn kept_current(
    is_service: bool,
    build: impl Fn(&mut Sources) -> Result<Security> + Send + 'static,
) -> Result<Security> {
    // The handler stays for good, so the signal does not end a service that has no such files either.
    let mut hangups = is_service.then(|| signal(SignalKind::hangup())).transpose()?;
    let mut first = Sources::default();
    let security = build(&mut first)?;
    if first.0.is_empty() {
        return Ok(security);
    }
    let live = security.clone();
    tokio::spawn(async move {
        let (mut seen, mut tried, mut due) = (first.clone(), first.clone(), None::<(Instant, Security)>);
        loop {
            let is_told = tokio::select! {
                () = sleep(INTERVAL) => false,
                Some(_) = OptionFuture::from(hangups.as_mut().map(|own| own.recv())) => true,
            };
            due.take_if(|(when, _)| *when <= Instant::now()).inspect(|(_, new)| live.replace(new));
            let now = first.read_again().await;
            let is_steady = std::mem::replace(&mut seen, now.clone()) == now;
            if !(is_told || (is_steady && now != tried)) {
                continue;
            }
            tried = now.clone();
            match build(&mut now.clone()) {
                Ok(new) => {
                    if is_told {
                        live.replace(&new)
                    } else {
                        live.extend(&new)
                    }
                    due = Some((Instant::now() + OVERLAP, new));
                    tracing::info!("the tokens and certificates have been read again");
                }
                Err(error) => tracing::warn!("the tokens and certificates stay as they were: {error:#}"),
            }
        }
    });
    Ok(security)
}
