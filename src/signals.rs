//! The signals that end a command or a service.

use std::io::{IsTerminal, stderr};

use anyhow::Result;
use futures::future::{select, select_all};
use libc::c_int;
use tokio::signal::unix::{SignalKind, signal};

/// Resolves at the first of these signals after this call.
fn first_of(numbers: Vec<c_int>) -> Result<impl Future<Output = ()>> {
    let listening = numbers.into_iter().map(|number| signal(SignalKind::from_raw(number)));
    let mut signals = listening.collect::<Result<Vec<_>, _>>()?;
    Ok(async move { drop(select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))).await) })
}

/// Resolves at the first SIGTERM or Ctrl-C after this call, or when the terminal is closed. Any other SIGHUP asks only for
/// a reload.
pub fn stop() -> Result<impl Future<Output = ()>> {
    let (told, mut hangups) = (first_of(vec![libc::SIGTERM, libc::SIGINT])?, signal(SignalKind::hangup())?);
    let had_terminal = stderr().is_terminal();
    let closed = async move { while hangups.recv().await.is_some() && (!had_terminal || stderr().is_terminal()) {} };
    Ok(async { drop(select(Box::pin(told), Box::pin(closed)).await) })
}

/// Resolves at any signal that would have ended the process, so that a command can first remove its files.
pub fn any_ending() -> Result<impl Future<Output = ()>> {
    use libc::{
        SIGABRT, SIGALRM, SIGHUP, SIGIO, SIGPROF, SIGQUIT, SIGSYS, SIGTRAP, SIGUSR1, SIGUSR2, SIGVTALRM, SIGXCPU,
    };
    let mut others =
        vec![SIGABRT, SIGALRM, SIGHUP, SIGIO, SIGPROF, SIGQUIT, SIGSYS, SIGTRAP, SIGUSR1, SIGUSR2, SIGVTALRM, SIGXCPU];
    #[cfg(target_os = "linux")]
    others.extend([libc::SIGPWR, libc::SIGSTKFLT].into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX()));
    // One that the caller has set to be ignored, as `nohup` does, must stay so.
    let ignored = ignored_signals();
    others.retain(|number| ignored >> (number - 1) & 1 == 0);
    first_of([others, vec![libc::SIGTERM, libc::SIGINT]].concat())
}

/// Bit n - 1 stands for signal n.
fn ignored_signals() -> u128 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.unwrap_or(1 << (libc::SIGHUP - 1))
}

/// Makes a write past `ulimit -f` fail with an error that can be reported, where it would have killed the process.
pub fn survive_file_size_limit() -> Result<()> {
    Ok(signal(SignalKind::from_raw(libc::SIGXFSZ)).map(drop)?)
}
