//! One function for each command.

mod advise;
mod buckets;
mod can_stop;
mod catalog;
mod demo;
mod explain;
mod folders;
mod health;
mod input;
mod jobs;
mod keys;
mod lifecycle;
mod list;
mod objects;
mod plan;
mod prefix;
mod rewind;
mod savings;
mod status;
mod verdict;

use std::time::Duration;

use anyhow::{Result, bail};
use clap::CommandFactory;
use restripe_client::internal::Session;
use restripe_proto::v1::job_spec::Drain;
use restripe_transfer::rpc::Dialer;
pub use verdict::DamageFound;

use crate::{
    args::{Args, Command, Global, objects::Rm, security::keyring},
    services, show, signals,
};

pub async fn run(Args { command, global }: Args) -> Result<()> {
    let command = match command {
        Command::Cluster(args) => return services::cluster(&global, args).await,
        Command::Coordinator(args) => return services::coordinator(&global, args).await,
        Command::Node(args) => return services::node(&global, args).await,
        Command::Gateway(args) => return services::gateway(&global, args).await,
        Command::Demo(args) if args.serve => return demo::serve(args, global.json).await,
        Command::Plan(args) => return plan::run(&args, global.json),
        Command::Advise(args) => return advise::run(&args, global.json),
        command => command,
    };
    let stop = signals::any_ending()?;
    tokio::select! {
        outcome = run_briefly(command, &global) => return outcome,
        () = stop => {}
    }
    // The command has been dropped, which removed its drafts. A put needs a moment to give its space back.
    tokio::time::sleep(Duration::from_millis(300)).await;
    bail!("interrupted. Any job that had started goes on: see `restripe jobs`")
}

async fn run_briefly(command: Command, global: &Global) -> Result<()> {
    let client = || anyhow::Ok(Session::new(Dialer::system(global.security()?), &global.coordinator)?);
    let keyed_client =
        || anyhow::Ok(Session::with_keys(Dialer::system(global.security()?), &global.coordinator, keyring()?)?);
    let json = global.json;
    match command {
        Command::Demo(args) => demo::run(args, json).await,
        Command::Put(args) if args.recursive => folders::put(&keyed_client()?, args, json).await,
        Command::Put(args) => objects::put(&keyed_client()?, args, json).await,
        Command::Get(args) if args.recursive => folders::get(&keyed_client()?, args, json).await,
        Command::Get(args) => objects::get(&keyed_client()?, args, json).await,
        Command::Ls { prefix, versions: true } => list::versions(&client()?, &prefix.unwrap_or_default(), json).await,
        Command::Ls { prefix, .. } => list::objects(&client()?, &prefix.unwrap_or_default(), json).await,
        Command::Stat { key } => objects::stat(&client()?, &key, json).await,
        Command::Rm(Rm { prefix: Some(prefix), all_matches, dry_run, .. }) => {
            folders::delete(&client()?, &prefix, all_matches, dry_run, json).await
        }
        Command::Rm(Rm { key, version: Some(id), .. }) => {
            objects::remove_version(&client()?, &key.unwrap_or_default(), &id, json).await
        }
        Command::Rm(Rm { key, .. }) => objects::delete(&client()?, &key.unwrap_or_default(), json).await,
        Command::Rewind(args) => rewind::run(&client()?, args, json).await,
        Command::Status { can_stop, .. } if !can_stop.is_empty() => can_stop::run(&client()?, can_stop, json).await,
        Command::Status { full, verdict, .. } => status::run(&client()?, full, &verdict, json).await,
        Command::Convert(args) => jobs::convert(&client()?, args, json).await,
        Command::Jobs { action } => jobs::manage(&client()?, action, json).await,
        Command::Repair(pace) => {
            jobs::follow(&client()?, async |client| client.repair(pace.limit_rate).await, pace.detach, json).await
        }
        Command::Scrub { pace, verdict } => jobs::scrub(&client()?, &pace, &verdict, json).await,
        Command::Gc { purge: true, .. } => {
            jobs::follow(&client()?, async |client| client.gc_purge().await, false, json).await
        }
        Command::Gc { unknown: true, .. } => {
            jobs::follow(&client()?, async |client| client.gc_unknown().await, false, json).await
        }
        Command::Gc { .. } => jobs::follow(&client()?, async |client| client.gc().await, false, json).await,
        Command::Drain { node, host, zone, undo, pace } => {
            let nodes = Drain { node: node.unwrap_or_default(), host: host.unwrap_or_default(), zone, nodes: vec![] };
            jobs::drain(&client()?, nodes, undo, &pace, json).await
        }
        Command::Rebalance { dry_run, pace } => {
            jobs::follow(&client()?, async |client| client.rebalance(dry_run, pace.limit_rate).await, pace.detach, json)
                .await
        }
        Command::Savings(args) => savings::run(args, json).await,
        Command::Lifecycle { action } => lifecycle::run(&client()?, action, json).await,
        Command::Key { action } => keys::run(&keyed_client()?, action, json).await,
        Command::Bucket { action } => buckets::run(&client()?, action, json).await,
        Command::Catalog(action) => catalog::run(&client()?, action, json).await,
        Command::Health { http, http_tls } => {
            health::run(&http, http_tls.then(|| global.security()).transpose()?).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "restripe", &mut script);
            show::print(&String::from_utf8_lossy(&script))
        }
        Command::Cluster(_)
        | Command::Coordinator(_)
        | Command::Node(_)
        | Command::Gateway(_)
        | Command::Plan(_)
        | Command::Advise(_) => {
            unreachable!("handled by `run`")
        }
    }
}
