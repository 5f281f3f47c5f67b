//! What became of each name in a batch, and how that is shown.

use anyhow::{Result, bail};
use indicatif::HumanCount;
use restripe_client::Safety;
use serde::Serialize;

use crate::show::{self, bytes, count, text};

#[derive(Clone, Copy)]
pub enum Action {
    Store,
    Read,
    Delete,
}

pub enum Outcome {
    /// It was stored, read or deleted, or would be in a dry run.
    Done {
        size_bytes: u64,
    },
    Unchanged {
        size_bytes: u64,
    },
    /// It was left out for this reason, which is no failure.
    Skipped(&'static str),
}

#[derive(Serialize)]
struct Remark {
    name: String,
    reason: String,
}

#[derive(Serialize)]
pub struct Summary {
    #[serde(skip)]
    action: Action,
    dry_run: bool,
    objects: u64,
    size_bytes: u64,
    unchanged: u64,
    /// What would be done. Only a dry run has these.
    #[serde(skip_serializing_if = "Option::is_none")]
    names: Option<Vec<String>>,
    skipped: Vec<Remark>,
    failed: Vec<Remark>,
    /// Why the batch ended before it had tried every name.
    stopped: Option<String>,
    /// Of the least safe file that was stored.
    #[serde(flatten)]
    pub safety: Option<Safety>,
}

impl Summary {
    pub fn new(action: Action, dry_run: bool) -> Self {
        let (names, skipped, failed) = (dry_run.then(Vec::new), Vec::new(), Vec::new());
        Self {
            action,
            dry_run,
            objects: 0,
            size_bytes: 0,
            unchanged: 0,
            names,
            skipped,
            failed,
            stopped: None,
            safety: None,
        }
    }

    pub fn add(&mut self, name: String, outcome: Outcome) {
        match outcome {
            Outcome::Done { size_bytes } => {
                (self.objects, self.size_bytes) = (self.objects + 1, self.size_bytes + size_bytes);
                if let Some(names) = &mut self.names {
                    names.push(name);
                }
            }
            Outcome::Unchanged { .. } => self.unchanged += 1,
            Outcome::Skipped(reason) => self.skipped.push(Remark { name, reason: reason.to_owned() }),
        }
    }

    pub fn add_failure(&mut self, name: String, reason: String) {
        self.failed.push(Remark { name, reason });
    }

    pub fn stop(&mut self, reason: String) {
        self.stopped.get_or_insert(reason);
    }

    pub fn is_empty(&self) -> bool {
        self.objects + self.unchanged == 0 && self.skipped.is_empty() && self.failed.is_empty()
    }

    /// Whether nothing was done, and nothing failed for another reason than this.
    pub fn is_only(&self, reason: &str) -> bool {
        self.objects + self.unchanged == 0 && self.failed.iter().all(|failure| failure.reason == reason)
    }

    pub fn stopped(&self) -> Option<&str> {
        self.stopped.as_deref()
    }

    /// Prints the summary, and then fails if any part of the batch did.
    pub fn show(mut self, as_json: bool) -> Result<()> {
        self.names.iter_mut().for_each(|names| names.sort());
        for remarks in [&mut self.skipped, &mut self.failed] {
            remarks.sort_by(|a, b| a.name.cmp(&b.name));
        }
        // A reader that has gone, as with `| head`, must not hide a failure.
        let shown = show::result(as_json, &self, Self::describe);
        match (&self.stopped, &self.failed[..]) {
            (Some(reason), _) => bail!("stopped early: {reason}. Run it again to go on"),
            (None, []) => shown,
            (None, [only]) => bail!("{}: {}", only.name, only.reason),
            (None, [first, rest @ ..]) => bail!("{} and {} more failed", first.name, rest.len()),
        }
    }

    fn describe(&self) -> String {
        let (done, would, noun) = match self.action {
            Action::Store => ("Stored", "Would store", "file"),
            Action::Read => ("Wrote", "Would write", "file"),
            Action::Delete => ("Deleted", "Would delete", "object"),
        };
        let mut lines: Vec<String> = self.names.iter().flatten().map(|name| format!("{would} {name}")).collect();
        for (label, remarks) in [("Skipped", &self.skipped), ("Failed", &self.failed)] {
            lines.extend(remarks.iter().map(|Remark { name, reason }| format!("{label} {name}: {reason}")));
        }
        let verb = if self.dry_run { would } else { done };
        let mut total = format!("{verb} {} ({})", count(self.objects, noun), bytes(self.size_bytes));
        let (skipped, failed) = (self.skipped.len() as u64, self.failed.len() as u64);
        for (number, label) in [(self.unchanged, "unchanged"), (skipped, "skipped"), (failed, "failed")] {
            if number > 0 {
                total += &format!(", {} {label}", HumanCount(number));
            }
        }
        lines.push(total + ".");
        lines.iter().map(|line| text(line)).collect::<Vec<String>>().join("\n")
            + &show::safety::describe(self.safety.as_ref())
    }
}
