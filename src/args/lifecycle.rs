use std::time::Duration;

use clap::{Args, Subcommand};
use restripe_codes::Scheme;

use crate::units::parse;

#[derive(Subcommand, Debug)]
pub enum Action {
    /// Show the rules
    Ls,
    /// Add a rule, or replace the one of that name in the same bucket
    Set(Box<Set>),
    /// Remove a rule
    Rm {
        name: String,
        /// Its bucket, where several have a rule of that name
        #[arg(long)]
        bucket: Option<String>,
    },
}

#[derive(Args, Debug)]
pub struct Set {
    /// The rule's name
    pub name: String,
    /// It covers the keys that start with this. For one bucket, give its name and a slash
    #[arg(long)]
    pub prefix: String,
    /// Let the prefix `logs` delete in `logs-audit/` as well as in `logs/`
    #[arg(long)]
    pub all_matches: bool,
    /// Only objects of more than this size
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    pub larger_than: Option<u64>,
    /// Only objects of less than this size
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    pub smaller_than: Option<u64>,
    /// Only objects with this S3 tag. Repeat it for objects that have them all
    #[arg(long, value_name = "NAME=VALUE", value_parser = tag)]
    pub tag: Vec<(String, String)>,
    /// Convert objects that are this old, such as 90s or 30d. Repeat it with --to for a chain
    #[arg(long, value_name = "TIME", value_parser = parse::age)]
    pub after: Vec<Duration>,
    /// The code to convert them to
    #[arg(long, value_name = "CODE")]
    pub to: Vec<Scheme>,
    /// Delete objects that are this old, such as 12h or 7d. Whole days run on to the next midnight, UTC
    #[arg(long, value_name = "TIME", value_parser = parse::age_of_deletion)]
    pub expire_after: Option<Duration>,
    /// Convert versions that were replaced or deleted this long ago. Repeat it with --noncurrent-to for a chain
    #[arg(long, value_name = "TIME", value_parser = parse::age)]
    pub noncurrent_after: Vec<Duration>,
    /// The code to convert those to
    #[arg(long, value_name = "CODE")]
    pub noncurrent_to: Vec<Scheme>,
    /// Remove versions for good that were replaced or deleted this long ago
    #[arg(long, value_name = "TIME", value_parser = parse::age_of_deletion)]
    pub expire_noncurrent_after: Option<Duration>,
    /// Spare this many of each key's newest old versions from that
    #[arg(long, value_name = "COUNT", requires = "expire_noncurrent_after")]
    pub keep_noncurrent: Option<u32>,
    /// Remove a delete marker once it is all that is left of its key
    #[arg(long)]
    pub remove_lone_markers: bool,
    /// Abort multipart uploads that began this long ago
    #[arg(long, value_name = "TIME", value_parser = parse::age_of_deletion)]
    pub abort_uploads_after: Option<Duration>,
    /// Count what the rule would delete or convert now, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

fn tag(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write a tag like keep=no")
}
