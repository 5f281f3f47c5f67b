//! The flags of `advise`.

use std::{path::PathBuf, time::Duration};

use clap::{ArgGroup, Args};

use crate::{advice::rates::parse_rate, units::parse};

#[derive(Args, Debug)]
#[command(group = ArgGroup::new("rates").required(true).args(["failure_rate", "failure_rates"]))]
pub struct Advise {
    /// The cluster's storage nodes
    #[arg(long, value_name = "COUNT")]
    pub nodes: usize,
    /// The hosts that they are spread over. The code must then survive the loss of one, with room to rebuild a disk
    #[arg(long, value_name = "COUNT")]
    pub hosts: Option<usize>,
    /// The same for zones
    #[arg(long, value_name = "COUNT")]
    pub zones: Option<usize>,
    /// The share of disks that fail in a year, such as 1.5%
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    pub failure_rate: Option<f64>,
    /// A CSV file of such rates by the disks' age, or - for standard input
    #[arg(long, value_name = "FILE")]
    pub failure_rates: Option<PathBuf>,
    /// The durability. With 11, a stripe is lost at most once in 10^11 years
    #[arg(long, default_value = "11", value_name = "COUNT")]
    pub nines: f64,
    /// From a disk's failure until its shards are rebuilt, at a code that reads k shards for each
    #[arg(long, default_value = "1d", value_name = "TIME", value_parser = repair_time)]
    pub repair_time: Duration,
    /// Choose among rotated codes, whose repairs read less and so end sooner
    #[arg(long)]
    pub cheap_repair: bool,
}

/// Other flags take a bare number as seconds. Here `24` would then promise far too much.
fn repair_time(text: &str) -> Result<Duration, String> {
    match text.trim().parse::<f64>() {
        Ok(_) => Err(format!("give its unit, as in {text}h or {text}d")),
        Err(_) => parse::age(text),
    }
}
