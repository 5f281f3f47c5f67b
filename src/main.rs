//! The `restripe` command: flags in, tables or JSON out.

mod advice;
mod args;
mod classroom;
mod commands;
mod local;
mod logging;
mod services;
mod show;
mod signals;
mod units;
mod web;

use std::{process::ExitCode, time::Duration};

use clap::{Parser, error::ErrorKind as UsageKind};
use restripe_client::{Error, ErrorKind};

use crate::args::{Args, Command};

const WRONG_CALL: u8 = 2;
const DAMAGE_FOUND: u8 = 3;

fn main() -> ExitCode {
    let args = match Args::try_parse() {
        Ok(args) => args,
        Err(error) if error.kind() == UsageKind::ValueValidation => {
            let flag = error.get(clap::error::ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
            let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
            return fail(&format!("{}: {cause}", flag.split(' ').next().unwrap_or_default()), WRONG_CALL);
        }
        Err(error) => error.exit(),
    };
    match run(args) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has seen all that it wanted, as with `restripe ls | head`.
        Err(error) if show::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) if error.is::<commands::DamageFound>() => fail(&error.to_string(), DAMAGE_FOUND),
        Err(error) => {
            let is_wrong_call = error.is::<restripe_codes::Error>()
                || error.downcast_ref::<Error>().is_some_and(|error| error.kind() == ErrorKind::Invalid);
            fail(&format!("{error:#}"), if is_wrong_call { WRONG_CALL } else { 1 })
        }
    }
}

fn fail(message: &str, code: u8) -> ExitCode {
    show::note(&format!("{} {}", console::style("error:").red().bold().for_stderr(), show::text(message)));
    ExitCode::from(code)
}

fn run(args: Args) -> anyhow::Result<()> {
    logging::start(&args)?;
    restripe_common::tune_allocator();
    // A wide stripe takes a socket and a file for each shard, and the usual soft limit is 1,024.
    let mut files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    files.current = files.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, files).ok();

    // A host has many nodes as a rule, and each call wakes a second thread if a node has one.
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = if matches!(args.command, Command::Node(_)) { cores.div_ceil(2) } else { cores };
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let outcome = runtime.block_on(async {
        signals::survive_file_size_limit()?;
        commands::run(args).await
    });
    // A read of standard input, or a disk that hangs, must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_millis(500));
    outcome
}
