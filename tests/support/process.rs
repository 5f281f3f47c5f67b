//! A service in a process of its own.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::atomic::{AtomicU32, Ordering},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// A port below the range that the system hands out, so that a service can stop and come back on it.
pub fn free_address() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let first = std::process::id() % 110 * 200;
    let address = |_| format!("127.0.0.1:{}", 10_000 + (first + NEXT.fetch_add(1, Ordering::Relaxed)) % 22_000);
    (0..22_000).map(address).find(|address| TcpListener::bind(address).is_ok()).expect("a free port")
}

pub struct Process {
    /// Later starts use it as it then is.
    pub command: Command,
    log: PathBuf,
    child: Option<Child>,
}

impl Process {
    pub fn new(command: Command, log: &Path) -> Self {
        Self { command, log: log.to_owned(), child: None }
    }

    pub fn spawn(&mut self) {
        self.kill();
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let child = self.command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log).spawn();
        self.child = Some(child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", self.command.get_program())));
    }

    /// The line that a service fingerprints once it listens.
    pub fn announcement(&mut self) -> Value {
        let mut line = String::new();
        BufReader::new(self.child.as_mut().unwrap().stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap_or_else(|_| panic!("the service did not start: {}", self.log()))
    }

    pub fn start(&mut self) -> Value {
        self.spawn();
        self.announcement()
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().ok();
            child.wait().unwrap();
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.take().unwrap().wait().unwrap()
    }

    pub fn has_succeeded(&mut self) -> bool {
        self.child.as_mut().unwrap().try_wait().unwrap().is_some_and(|status| status.success())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let complaints = log.lines().rev().filter(|line| !line.contains("\"INFO\"")).take(5);
            complaints.for_each(|line| eprintln!("{}: {line:.400}", self.log.file_name().unwrap().display()));
        }
    }
}
