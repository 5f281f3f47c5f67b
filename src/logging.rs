//! Logs on standard error, and `--trace` as JSON lines.

use std::{fs::File, io::IsTerminal, sync::Mutex};

use anyhow::{Context, Result};
use tracing_subscriber::{EnvFilter, Layer, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use crate::args::{Args, Command};

pub fn start(args: &Args) -> Result<()> {
    let is_service = args.command.is_service();
    let default = match args.command {
        Command::Cluster(_) => "warn,restripe_coordinator::jobs=info,restripe::args::reload=info",
        Command::Demo(_) | Command::Savings(_) => "error",
        _ if is_service => "warn,restripe=info",
        _ => "warn",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    // The driver's debug lines have each record that is written, and so the S3 secrets.
    let filter = filter.add_directive("tokio_postgres=warn".parse()?);
    let has_colour = std::io::stderr().is_terminal() && console::colors_enabled_stderr();
    let log = fmt::layer().with_writer(std::io::stderr);
    let log = if args.global.json && is_service {
        log.json().flatten_event(true).boxed()
    } else {
        log.with_ansi(has_colour).with_target(false).boxed()
    };

    let mut trace = None;
    if let Some(path) = &args.global.trace {
        let file = File::create(path).with_context(|| format!("cannot write the trace to {}", path.display()))?;
        // The demo's services share its process, and their events would count each byte again.
        let filter = EnvFilter::new(if is_service { "restripe=debug" } else { "restripe_client=debug" });
        trace = Some(fmt::layer().json().flatten_event(true).with_writer(Mutex::new(file)).with_filter(filter));
    }
    Ok(tracing_subscriber::registry().with(log.with_filter(filter)).with(trace).try_init()?)
}
