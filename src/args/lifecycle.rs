use std::time::Duration;

use clap::{Args, Subcommand};
use restripe_codes::Scheme;
use restripe_units::parse;

#[derive(Subcommand, Debug)]
pub enum Action {
    /// Show the rules
    Ls,
    /// Add a rule, or replace the one of that name in the same bucket
    Set(Set),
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
    /// It covers the keys that start with this
    #[arg(long)]
    pub prefix: String,
    /// Convert objects that are this old, such as 90s or 30d. Repeat it with --to for a chain
    #[arg(long, value_name = "TIME", value_parser = parse::age)]
    pub after: Vec<Duration>,
    /// The code to convert them to
    #[arg(long, value_name = "CODE")]
    pub to: Vec<Scheme>,
    /// Abort multipart uploads that began this long ago
    #[arg(long, value_name = "TIME", value_parser = parse::age)]
    pub abort_uploads_after: Option<Duration>,
}
