//! The command line. Scripts rely on these names, so none may change.

pub mod advise;
pub mod buckets;
pub mod files;
pub mod keys;
pub mod lifecycle;
pub mod objects;
pub mod reload;
pub mod security;
pub mod services;

use std::path::PathBuf;

use clap::{ArgGroup, Parser, Subcommand, ValueEnum, builder::BoolishValueParser};
use restripe_codes::Scheme;

use crate::units::parse::{self, Codes};

/// An erasure-coded storage cluster that changes the code of stored data with the least network traffic.
#[derive(Parser, Debug)]
#[command(
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  restripe demo                                  see a conversion on a throwaway cluster
  restripe cluster --dir data                    run a cluster, and in another terminal:
  restripe put film.mkv film --code 6+3 --plan 12+3
  restripe convert film --to 12+3

A code k+r has k data shards and r parity shards, and survives the loss of any r nodes.
A code k+l+g, such as 12+2+2, has l local and g global parities. It survives any g + 1, and is cheaper to repair.
The cluster's token, if it has one, comes from RESTRIPE_TOKEN or RESTRIPE_TOKEN_FILE.
Its encryption keys, if it has any, come from RESTRIPE_ENCRYPTION_KEY_FILE."
)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Options for every command")]
pub struct Global {
    /// The coordinators' addresses, separated by commas
    #[arg(
        long,
        global = true,
        env = "RESTRIPE_COORDINATOR",
        default_value = "http://127.0.0.1:7400",
        value_name = "URLS"
    )]
    pub coordinator: String,
    /// Print one JSON object. Services log JSON lines
    #[arg(long, global = true, env = "RESTRIPE_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    /// Write tracing events to this file, as JSON lines
    #[arg(long, global = true, env = "RESTRIPE_TRACE", value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// Use TLS, trusting this certificate authority
    #[arg(long, global = true, env = "RESTRIPE_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

#[derive(Subcommand, Debug)]
pub enum Command {
    /// Store a file on a throwaway cluster, convert it, and show the traffic
    #[command(
        after_help = "Examples:\n  restripe demo --file film.mkv\n  restripe demo --from 6+3 --to 12+3 --route direct\n  restripe demo --serve"
    )]
    Demo(Demo),
    /// Choose codes and a plan from the disks' failure rates. Needs no cluster
    #[command(
        after_help = "Examples:\n  restripe advise --nodes 16 --hosts 4 --failure-rate 1.5%\n  restripe advise --nodes 30 --zones 10 --nines 12 --repair-time 8h --failure-rates rates.csv\n\nThe file has headings such as age_years,annual_failure_rate and rows such as 3,1.5%"
    )]
    Advise(advise::Advise),
    /// Show what a chain of conversions would cost. Needs no cluster
    #[command(
        after_help = "Examples:\n  restripe plan 6+2 12+3 24+4\n  restripe plan 4+1 8+2 --explain --matrices\n  restripe plan 6+2 12+4 --plan 12+2      the raise was not planned"
    )]
    Plan(Plan),
    /// Measure what merges save on a throwaway cluster, and plot it over the theory
    #[command(after_help = "Example:\n  restripe savings --svg savings.svg --csv savings.csv")]
    Savings(Savings),
    /// Store a file or a folder
    #[command(
        after_help = "Examples:\n  restripe put film.mkv films/one --code 6+2 --plan 12+3,24+4\n  tar c photos | restripe put - photos.tar\n  restripe put --recursive photos photos/"
    )]
    Put(objects::Put),
    /// Read an object into a file, or many into a folder
    #[command(
        after_help = "Examples:\n  restripe get films/one film.mkv\n  restripe get films/one - --range 0-1023 | xxd\n  restripe get --recursive photos/ copy"
    )]
    Get(objects::Get),
    /// List objects
    Ls {
        /// Only keys that start with this
        prefix: Option<String>,
        /// Also list old versions and delete markers, with their ids
        #[arg(long)]
        versions: bool,
    },
    /// Show an object's stripes, and where their shards are
    Stat { key: String },
    /// Delete an object, or all under a prefix. With versioning, that leaves a marker and keeps the old version
    #[command(after_help = "Examples:\n  restripe rm films/one\n  restripe rm --prefix photos/2019/ --dry-run")]
    Rm(objects::Rm),
    /// Make every key under a prefix what it was at some time, by adding versions and delete markers
    #[command(
        after_help = "Examples:\n  restripe rewind backups/ --to 2h --dry-run\n  restripe rewind backups/db/ --to 2026-03-01T12:00:00Z"
    )]
    Rewind(objects::Rewind),
    /// Change the code of stored objects
    #[command(
        after_help = "Examples:\n  restripe convert films/one --to 12+3\n  restripe convert --prefix films/ --to 12+3 --dry-run\n  restripe convert --prefix films/ --to 12+3 --route direct --limit-rate 50MiB"
    )]
    Convert(Convert),
    /// Show the nodes, what is stored at each code, and any damage
    Status {
        /// Check every shard now. Without this, a large cluster answers from its latest background check
        #[arg(long)]
        full: bool,
        /// Exit with 0 only if every stripe stays readable without this host. Repeat it for hosts that stop together
        #[arg(long, value_name = "HOST", conflicts_with_all = ["full", "fail_on_damage"])]
        can_stop: Vec<String>,
        #[command(flatten)]
        verdict: Verdict,
    },
    /// List running and recent jobs, or watch or cancel one
    Jobs {
        #[command(subcommand)]
        action: Option<JobAction>,
    },
    /// Rebuild lost shards, the most endangered stripes first
    Repair(Pace),
    /// Have nodes verify every shard, and check parities by fingerprint
    #[command(group = ArgGroup::new("waiting").args(["detach", "fail_on_damage"]))]
    Scrub {
        #[command(flatten)]
        pace: Pace,
        #[command(flatten)]
        verdict: Verdict,
    },
    /// Delete the shards of deleted objects and abandoned writes, and gather small objects into full packs
    Gc {
        /// Also delete shards that the catalog does not know. After a restore and `catalog give-up`, that is all
        /// stored since the backup
        #[arg(long)]
        unknown: bool,
        /// Also rewrite every pack that holds any bytes of a deleted object, and the catalog's file and copies
        #[arg(long, conflicts_with = "unknown")]
        purge: bool,
    },
    /// Move every shard off a node or a host. A node that is down is rebuilt elsewhere, and removed
    Drain {
        /// Its address or its id
        #[arg(required_unless_present = "host", conflicts_with_all = ["host", "zone"])]
        node: Option<String>,
        /// Drain all the nodes of this host
        #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
        host: Option<String>,
        /// That host's zone, if another zone has a host of the same name
        #[arg(long, value_name = "NAME", requires = "host")]
        zone: Option<String>,
        /// Let the node take shards again
        #[arg(long)]
        undo: bool,
        #[command(flatten)]
        pace: Pace,
    },
    /// Move shards from full nodes to empty ones, as after adding nodes, and spread stripes over more hosts
    Rebalance {
        /// Show what would move, and change nothing
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        pace: Pace,
    },
    /// Show or set the rules that convert or delete objects as they age
    #[command(
        after_help = "Examples:\n  restripe lifecycle set cool --prefix films/ --after 30d --to 12+3 --after 1y --to 24+4\n  restripe lifecycle set tidy --prefix logs/ --expire-after 90d --tag keep=no --dry-run\n  restripe lifecycle rm cool"
    )]
    Lifecycle {
        #[command(subcommand)]
        action: Option<lifecycle::Action>,
    },
    /// Make, import, change, list or remove keys for S3, each for its own buckets
    #[command(
        after_help = "Examples:\n  restripe key create backups --append restic --read films\n  restripe key create app --write uploads/app/ --expires 90d\n  restripe key rm backups"
    )]
    Key {
        #[command(subcommand)]
        action: Option<keys::Action>,
    },
    /// Show what the buckets hold, or set a quota
    #[command(after_help = "Examples:\n  restripe bucket ls\n  restripe bucket quota films 100GiB")]
    Bucket {
        #[command(subcommand)]
        action: Option<buckets::Action>,
    },
    /// Back up or restore the catalog, or remove a damaged record
    #[command(subcommand)]
    Catalog(CatalogAction),
    /// Run a coordinator and nodes on this machine
    #[command(after_help = "Example:\n  restripe cluster --dir data --nodes 16")]
    Cluster(services::Cluster),
    /// Run a coordinator
    #[command(
        after_help = "Examples:\n  restripe coordinator --dir catalog\n  restripe coordinator --etcd etcd-1:2379,etcd-2:2379,etcd-3:2379 --listen 0.0.0.0:7400"
    )]
    Coordinator(services::Coordinator),
    /// Run a storage node
    #[command(
        after_help = "Example:\n  restripe node --dir /srv/disk1 --listen 127.0.0.1:7401 --host host1 --zone rack-1"
    )]
    Node(services::Node),
    /// Run an S3 gateway, whose storage classes are codes
    #[command(
        after_help = "Example:\n  RESTRIPE_S3_ACCESS_KEY=me RESTRIPE_S3_SECRET_KEY=secret restripe gateway --code 6+3 --plan 12+3,24+4"
    )]
    Gateway(services::Gateway),
    /// Ask a service's /healthz, for containers that have no curl
    Health {
        /// The service's --http address
        #[arg(long, env = "RESTRIPE_HTTP", value_name = "ADDR")]
        http: String,
        /// Use TLS. The address has to be one that the certificate names, and --tls-ca is needed
        #[arg(long, env = "RESTRIPE_HTTP_TLS", value_parser = clap::builder::BoolishValueParser::new())]
        http_tls: bool,
    },
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(restripe completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub fn is_service(&self) -> bool {
        matches!(self, Self::Cluster(_) | Self::Coordinator(_) | Self::Node(_) | Self::Gateway(_))
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Route {
    /// The coordinator pulls and pushes everything, as in the paper
    Coordinator,
    /// Nodes pull from each other, which goes below the bound
    Direct,
}

impl From<Route> for restripe_client::Route {
    fn from(route: Route) -> Self {
        match route {
            Route::Coordinator => Self::Coordinator,
            Route::Direct => Self::Direct,
        }
    }
}

#[derive(clap::Args, Debug)]
pub struct Demo {
    /// The code to store the file at
    #[arg(long, default_value = "4+1", value_name = "CODE")]
    pub from: Scheme,
    /// The code to convert it to
    #[arg(long, default_value = "8+2", value_name = "CODE")]
    pub to: Scheme,
    /// The file to store [default: random bytes]
    #[arg(long)]
    pub file: Option<PathBuf>,
    /// Where the arithmetic runs
    #[arg(long, default_value = "coordinator")]
    pub route: Route,
    /// Use rotated codes, and show what a repair then reads
    #[arg(long, conflicts_with = "serve")]
    pub cheap_repair: bool,
    /// Serve a page that shows conversions live, until Ctrl-C
    #[arg(long, conflicts_with = "file")]
    pub serve: bool,
    /// The loopback address to serve the page on [default: a free port]
    #[arg(long, requires = "serve", value_name = "ADDR")]
    pub listen: Option<String>,
}

#[derive(clap::Args, Debug)]
pub struct Savings {
    /// Write the plot to this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    /// Write its curves and measured points to this file
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
}

#[derive(clap::Args, Debug)]
pub struct Plan {
    /// The code that is written, then the codes that it becomes in turn
    #[arg(required = true, value_name = "CODE", value_parser = parse::codes)]
    pub codes: Vec<Codes>,
    /// The plan that `put` was given, if it is not these codes
    #[arg(long, value_name = "CODES", value_parser = parse::plan)]
    pub plan: Option<Codes>,
    /// Use rotated codes, which rebuild a data shard from about half of the reads
    #[arg(long)]
    pub cheap_repair: bool,
    /// Print the matrix of each new stripe
    #[arg(long)]
    pub matrices: bool,
    /// Show β for each kind of node, the binding cut, and what other methods would move
    #[arg(long)]
    pub explain: bool,
    /// Draw the information-flow graph of the first step in this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

#[derive(clap::Args, Debug)]
pub struct Verdict {
    /// Exit with status 3 if any shard or catalog record is damaged, missing or out of reach
    #[arg(long)]
    pub fail_on_damage: bool,
}

#[derive(clap::Args, Debug)]
pub struct Pace {
    /// Read and write at most this many bytes a second, such as 50MiB
    #[arg(long, value_name = "RATE", value_parser = parse::rate)]
    pub limit_rate: Option<u64>,
    /// Start the job, print its id, and do not wait
    #[arg(long)]
    pub detach: bool,
}

#[derive(clap::Args, Debug)]
#[command(group = ArgGroup::new("objects").required(true).args(["key", "prefix"]))]
pub struct Convert {
    /// The object's name
    pub key: Option<String>,
    /// Every object whose key starts with this, and their old versions
    #[arg(long)]
    pub prefix: Option<String>,
    /// The new code
    #[arg(long, value_name = "CODE")]
    pub to: Scheme,
    /// Where the arithmetic runs
    #[arg(long, default_value = "coordinator")]
    pub route: Route,
    /// Read all the data and write all the parities, as a baseline
    #[arg(long)]
    pub reencode: bool,
    /// Read only whole shards (an access-optimal conversion), as a baseline
    #[arg(long, conflicts_with = "reencode")]
    pub whole_shards: bool,
    /// Re-encode into rotated codes, which are cheap to repair. An object that has them keeps them without this
    #[arg(long)]
    pub cheap_repair: bool,
    /// Have nodes verify every shard's contents first
    #[arg(long)]
    pub verify: bool,
    /// Show the traffic and the space, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Subcommand, Debug)]
pub enum JobAction {
    /// Wait for a job, and show its report
    Watch {
        /// The job's id, or the start of it
        id: String,
    },
    /// Stop a job. What it has done stays done
    Cancel {
        /// The job's id, or the start of it
        id: String,
    },
}

#[derive(Subcommand, Debug)]
pub enum CatalogAction {
    /// Get a lost or outdated catalog back from the copies that the nodes keep, or mend its damaged records
    Recover {
        /// Go on even if nodes that do not answer may have a newer copy, or this catalog holds what the copy lacks. It
        /// is saved on the nodes first
        #[arg(long)]
        force: bool,
        /// Take the copy of this epoch. Where there is a choice, `recover` alone lists them
        #[arg(long)]
        epoch: Option<u64>,
    },
    /// Write the catalog, as it is at one moment, to a file
    Backup {
        /// The file, or - for standard output
        file: PathBuf,
        /// Replace a backup that may hold what the new one lacks, and keep that as FILE.replaced-1
        #[arg(long)]
        force: bool,
    },
    /// Check a backup as a restore would read it. This needs no cluster, and changes nothing
    Verify {
        /// The file, or - for standard input
        file: PathBuf,
    },
    /// Fill an empty catalog from a backup
    Restore {
        /// The file, or - for standard input
        file: PathBuf,
        /// Replace a catalog that is not empty. It is saved on the nodes first
        #[arg(long)]
        force: bool,
    },
    /// Keep this catalog, and let the nodes drop their copies of changes that it lacks. This cannot be undone
    GiveUp {
        /// The epochs of those copies, as `restripe status` gives them
        #[arg(required = true, value_name = "EPOCH")]
        epochs: Vec<u64>,
    },
    /// Remove a record that is damaged, a content that nothing points to, or the id of an encryption key that is lost
    Discard {
        /// Its name, as `restripe status` gives it
        record: String,
    },
}
