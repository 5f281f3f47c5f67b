//! The flags of the services. Each has an environment variable.

use std::path::PathBuf;

use clap::{Args, builder::BoolishValueParser};
use restripe_codes::Scheme;
use restripe_coordinator::Level;

use crate::units::parse::{self, Codes, Period};

#[derive(Args, Debug)]
pub struct Serving {
    /// Serve /healthz, /metrics and a coordinator's page on this address
    #[arg(long, env = "RESTRIPE_HTTP", value_name = "ADDR")]
    pub http: Option<String>,
    /// Serve --http over TLS, with this service's certificate
    #[arg(long, env = "RESTRIPE_HTTP_TLS", value_parser = BoolishValueParser::new())]
    pub http_tls: bool,
    /// Listen beyond loopback even with no token
    #[arg(long, env = "RESTRIPE_INSECURE", value_parser = BoolishValueParser::new())]
    pub insecure: bool,
    /// This service's TLS certificate, in PEM form
    #[arg(long, env = "RESTRIPE_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, env = "RESTRIPE_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
}

#[derive(Args, Debug)]
pub struct Coordinating {
    /// The coordinator's address
    #[arg(long, env = "RESTRIPE_LISTEN", default_value = "127.0.0.1:7400", value_name = "ADDR")]
    pub listen: String,
    /// Repair unasked once a node has been down this long, or `never`
    #[arg(long, env = "RESTRIPE_REPAIR_AFTER", default_value = "10m", value_name = "TIME", value_parser = parse::period)]
    pub repair_after: Period,
    /// Scrub slowly in the background this often, or `never`
    #[arg(long, env = "RESTRIPE_SCRUB_EVERY", default_value = "14d", value_name = "TIME", value_parser = parse::period)]
    pub scrub_every: Period,
    /// Compact packs in the background this often if they need it, or `never`
    #[arg(long, env = "RESTRIPE_COMPACT_EVERY", default_value = "10m", value_name = "TIME", value_parser = parse::period)]
    pub compact_every: Period,
    /// The bytes a second that a conversion or a compaction in the background may read and write
    #[arg(long, env = "RESTRIPE_LIFECYCLE_RATE", default_value = "100MiB", value_name = "RATE", value_parser = parse::rate)]
    pub lifecycle_rate: u64,
    /// Refuse whatever would leave a stripe unable to survive the loss of a `host`, or of a `zone`
    #[arg(long, env = "RESTRIPE_SURVIVE", default_value = "disk", value_name = "WHAT", value_parser = parse::level)]
    pub survive: Level,
    /// Add a line of JSON to this file for each call that deletes something, changes a setting or starts a job
    #[arg(long, env = "RESTRIPE_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,
}

#[derive(Args, Debug)]
pub struct Cluster {
    /// The folder for the catalog and all the nodes
    #[arg(long, env = "RESTRIPE_DIR")]
    pub dir: PathBuf,
    /// How many nodes to run [default: as many as the folder has, or 16]
    #[arg(long, env = "RESTRIPE_NODES", value_parser = clap::value_parser!(u16).range(1..=512))]
    pub nodes: Option<u16>,
    /// Deal the nodes out over this many pretended hosts, to see how stripes are spread
    #[arg(long, env = "RESTRIPE_HOSTS", value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=512))]
    pub hosts: Option<u16>,
    #[command(flatten)]
    pub coordinating: Coordinating,
    #[command(flatten)]
    pub serving: Serving,
}

#[derive(Args, Debug)]
#[command(group = clap::ArgGroup::new("catalog").required(true).args(["dir", "postgres", "etcd"]))]
pub struct Coordinator {
    /// Keep the catalog in this folder
    #[arg(long, env = "RESTRIPE_DIR")]
    pub dir: Option<PathBuf>,
    /// Keep the catalog in PostgreSQL, which lets several coordinators serve at once: postgres://USER@HOST,HOST/DATABASE.
    /// A password may be in the URL or in PGPASSWORD
    #[arg(long, env = "RESTRIPE_POSTGRES", hide_env_values = true, value_name = "URL")]
    pub postgres: Option<String>,
    /// The schema that has this cluster's tables
    #[arg(long, env = "RESTRIPE_POSTGRES_SCHEMA", default_value = "restripe", value_name = "NAME")]
    pub postgres_schema: String,
    /// Keep the catalog in etcd, which allows several coordinators too, and holds less
    #[arg(long, env = "RESTRIPE_ETCD", value_name = "URLS")]
    pub etcd: Option<String>,
    /// What this cluster's keys in etcd start with
    #[arg(long, env = "RESTRIPE_ETCD_PREFIX", default_value = "restripe", value_name = "PREFIX")]
    pub etcd_prefix: String,
    /// Compact etcd's history when it is this old, or `never` if something else does
    #[arg(long, env = "RESTRIPE_ETCD_HISTORY", default_value = "30m", value_name = "TIME", value_parser = parse::period)]
    pub etcd_history: Period,
    /// Use TLS with etcd, trusting this authority
    #[arg(long, env = "RESTRIPE_ETCD_CA", value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// The client certificate to show to etcd
    #[arg(long, env = "RESTRIPE_ETCD_CERT", value_name = "FILE", requires_all = ["etcd_ca", "etcd_key"])]
    pub etcd_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, env = "RESTRIPE_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
    #[command(flatten)]
    pub coordinating: Coordinating,
    #[command(flatten)]
    pub serving: Serving,
}

#[derive(Args, Debug)]
pub struct Node {
    /// The folder for this node's shards
    #[arg(long, env = "RESTRIPE_DIR")]
    pub dir: PathBuf,
    /// The address to serve on
    #[arg(long, env = "RESTRIPE_LISTEN", value_name = "ADDR")]
    pub listen: String,
    /// The address that others reach this node at [default: the one it listens on]
    #[arg(long, env = "RESTRIPE_ADVERTISE", value_name = "ADDR")]
    pub advertise: Option<String>,
    /// The machine that this node's disk is in [default: the host in its advertised address]
    #[arg(long, env = "RESTRIPE_HOST", value_name = "NAME")]
    pub host: Option<String>,
    /// The rack or site whose hosts may fail together
    #[arg(long, env = "RESTRIPE_ZONE", value_name = "NAME")]
    pub zone: Option<String>,
    /// Store at most this much [default: until the disk is full]
    #[arg(long, env = "RESTRIPE_CAPACITY", value_name = "SIZE", value_parser = parse::size)]
    pub capacity: Option<u64>,
    #[command(flatten)]
    pub serving: Serving,
}

#[derive(Args, Debug)]
pub struct Gateway {
    /// The address to serve S3 on
    #[arg(long, env = "RESTRIPE_LISTEN", default_value = "127.0.0.1:7490", value_name = "ADDR")]
    pub listen: String,
    /// The code of STANDARD
    #[arg(long, env = "RESTRIPE_CODE", default_value = "4+2")]
    pub code: Scheme,
    /// The codes of STANDARD_IA and GLACIER_IR, or `none` to offer no colder class [default: merging stripes in pairs]
    #[arg(long, env = "RESTRIPE_PLAN", value_name = "CODES", value_parser = parse::plan)]
    pub plan: Vec<Codes>,
    /// Write rotated codes, which rebuild a data shard from about half of the reads
    #[arg(long, env = "RESTRIPE_CHEAP_REPAIR")]
    pub cheap_repair: bool,
    /// The gateway's DNS name, for clients that name the bucket in the host, as in films.s3.example.com. Repeat it for more
    #[arg(long, env = "RESTRIPE_DOMAIN", value_name = "NAME", value_delimiter = ',')]
    pub domain: Vec<restripe_gateway::Domain>,
    /// The address or range of a proxy whose X-Forwarded-For and X-Forwarded-Proto are believed. Repeat it for more
    #[arg(long, env = "RESTRIPE_TRUSTED_PROXY", value_name = "ADDR", value_delimiter = ',')]
    pub trusted_proxy: Vec<restripe_gateway::Proxy>,
    /// How long requests in progress get to finish after SIGTERM
    #[arg(long, env = "RESTRIPE_GRACE", default_value = "2s", value_name = "TIME", value_parser = parse::age)]
    pub grace: std::time::Duration,
    /// Add a line of JSON to this file for each request
    #[arg(long, env = "RESTRIPE_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,
    #[command(flatten)]
    pub serving: Serving,
}
