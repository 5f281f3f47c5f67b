use std::{collections::BTreeMap, path::PathBuf};

use clap::{ArgGroup, Args, Subcommand};
use restripe_model::{AccessKey, Right, limits};

use crate::units::parse::{self, Expiry};

#[derive(Subcommand, Debug)]
pub enum Action {
    /// Make a key, and show its secret this once
    #[command(group = ArgGroup::new("places").args(GRANTS).required(true).multiple(true))]
    Create {
        /// What to call it, such as the program or the person that will use it
        name: String,
        #[command(flatten)]
        terms: Terms,
    },
    /// Add a key that a program already has, such as one from another store
    #[command(group = ArgGroup::new("places").args(GRANTS).required(true).multiple(true))]
    Import {
        /// What to call it
        name: String,
        /// Its access key
        #[arg(long, value_name = "ID")]
        access_key: String,
        /// A file with its secret, or - for standard input
        #[arg(long, value_name = "FILE")]
        secret_file: PathBuf,
        #[command(flatten)]
        terms: Terms,
    },
    /// Replace all of a key's grants, or its expiry. Its secret stays
    #[command(group = ArgGroup::new("changes").args(GRANTS).arg("expires").required(true).multiple(true))]
    Update {
        /// Its name, or its access key
        name: String,
        #[command(flatten)]
        terms: Terms,
    },
    /// Show the keys, without their secrets
    Ls,
    /// Remove a key. Every gateway refuses it within a second
    Rm {
        /// Its name, or its access key
        name: String,
    },
}

const GRANTS: [&str; 4] = ["read", "append", "write", "no_grants"];

#[derive(Args, Debug)]
pub struct Terms {
    /// A bucket, or a folder in one, that it may list and read. Repeat it for more
    #[arg(long, value_name = "BUCKET[/PREFIX]", value_parser = places)]
    read: Vec<Places>,
    /// One that it may also write to, in ways that lose nothing
    #[arg(long, value_name = "BUCKET[/PREFIX]", value_parser = places)]
    append: Vec<Places>,
    /// One that it may also overwrite in and delete from, and configure if it is a whole bucket
    #[arg(long, value_name = "BUCKET[/PREFIX]", value_parser = places)]
    write: Vec<Places>,
    /// It may do only what bucket policies allow it
    #[arg(long, conflicts_with_all = ["read", "append", "write"])]
    no_grants: bool,
    /// When it stops working: a time such as 2030-01-01T00:00:00Z, a span from now such as 90d, or `never`
    #[arg(long, value_name = "TIME", value_parser = parse::expiry)]
    pub expires: Option<Expiry>,
}

impl Terms {
    /// None if it says nothing of them.
    pub fn rights(&self) -> Option<BTreeMap<String, Right>> {
        let [read, append, write] =
            [&self.read, &self.append, &self.write].map(|all| all.iter().flat_map(|own| own.0.clone()).collect());
        Some(AccessKey::rights_from(read, append, write)).filter(|rights| self.no_grants || !rights.is_empty())
    }
}

#[derive(Clone, Debug)]
struct Places(Vec<String>);

/// Commas part places. But `a/x,y` could also be one folder, so a folder before a comma has to end in its slash.
fn places(text: &str) -> Result<Places, String> {
    let all = Vec::from_iter(text.split(',').map(|own| own.trim().trim_start_matches("s3://")));
    if all.iter().rev().skip(1).any(|own| own.contains('/') && !own.ends_with('/')) {
        return Err(
            "a folder's name cannot hold a comma here. Give each folder its own flag, or use a bucket policy".into()
        );
    }
    all.into_iter().map(place).collect::<Result<_, _>>().map(Places)
}

/// Takes `films/` for `films`, and `films/old` for `films/old/`, so that it does not reach `films/older`.
fn place(text: &str) -> Result<String, String> {
    match text.split_once('/').unwrap_or((text, "")) {
        (bucket, _) if !limits::is_s3_bucket(bucket) => {
            Err("a bucket's name has 3 to 63 small letters, digits, dots and dashes".into())
        }
        (_, folder) if folder.contains('*') => Err("a grant covers all that is in its folder, and takes no *".into()),
        (bucket, "") => Ok(bucket.to_owned()),
        (_, folder) if folder.ends_with('/') => Ok(text.to_owned()),
        _ => Ok(format!("{text}/")),
    }
}
