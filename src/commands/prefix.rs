//! Catches a prefix that would delete more than its author may mean.
//!
//! `logs` is a prefix of `logs/monday` and of `logs-audit/monday`, and most people who type it mean only the first.

use restripe_client::internal::{ListRequest, Session};
use restripe_common::{Error, Result};
use restripe_model::limits;

/// How many names a refusal gives as examples.
const EXAMPLES: usize = 3;

/// What the keys that start with a prefix go on with.
pub struct Reach<'a> {
    prefix: &'a str,
    /// The prefix is the whole name of a bucket or a folder.
    is_name: bool,
    /// The first few buckets, folders and objects beside that one.
    others: Vec<String>,
}

impl<'a> Reach<'a> {
    pub async fn of(client: &Session, prefix: &'a str) -> Result<Self> {
        let mut reach = Self { prefix, is_name: false, others: Vec::new() };
        if prefix.is_empty() || prefix.ends_with('/') || prefix.len() >= limits::MAX_KEY_BYTES {
            return Ok(reach);
        }
        let (folder, list) = (format!("{prefix}/"), |start: &str, count| {
            client.entries(ListRequest { prefix: start.into(), delimiter: "/".into(), ..Default::default() }, count)
        });
        let (inside, beside) = (list(&folder, 0).await?, list(prefix, EXAMPLES).await?);
        reach.is_name = !inside.is_empty();
        reach.others = beside.iter().map(|entry| entry.key().to_owned()).filter(|name| *name != folder).collect();
        // A bucket may be empty.
        for (name, _) in if prefix.contains('/') { Vec::new() } else { client.buckets().await? } {
            reach.is_name |= name == prefix;
            if reach.others.is_empty() && name != prefix && name.starts_with(prefix) {
                reach.others.push(format!("{name}/"));
            }
        }
        reach.others.truncate(EXAMPLES);
        Ok(reach)
    }

    /// For a delete that happens at once.
    pub fn check_now(&self) -> Result<()> {
        if self.is_name && !self.others.is_empty() { Err(self.refusal()) } else { Ok(()) }
    }

    /// For a rule, which also reaches the buckets that are made later. It may be set before the one that it names.
    pub fn check_for_good(&self) -> Result<()> {
        if self.prefix.contains('/') {
            return self.check_now();
        }
        let reaches_a_bucket = self.others.iter().any(|name| name.ends_with('/'));
        if self.is_name || reaches_a_bucket || limits::is_s3_bucket(self.prefix) { Err(self.refusal()) } else { Ok(()) }
    }

    fn refusal(&self) -> Error {
        let (prefix, folder) = (self.prefix, format!("{}/", self.prefix));
        let others = match &self.others[..] {
            [] => format!("any bucket whose name starts like it, such as \"{prefix}-old\""),
            names => Vec::from_iter(names.iter().map(|name| format!("{name:?}"))).join(", "),
        };
        Error::invalid(format!(
            "the prefix {prefix:?} could mean only {folder:?}, or also {others}. \
             For the first, end it with a slash. For the second, add --all-matches"
        ))
    }
}
