//! Debian's PostgreSQL on loopback. It is a failure for it to be missing.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
    thread::sleep,
    time::Duration,
};

use rustix::process::{Signal, geteuid};
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

use super::{Process, Run, free_address};

const NOBODY: u32 = 65534;

static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|own| own.path().join("bin"))
        .filter(|own| own.join("initdb").exists())
        .max()
        .expect("install postgresql")
});

/// An empty database to copy, since initdb takes ten times as long as that.
static TEMPLATE: LazyLock<PathBuf> = LazyLock::new(|| {
    let (folder, template) = (Postgres::folder(), Path::new(env!("CARGO_TARGET_TMPDIR")).join("postgres"));
    let flags = "--no-sync --username test --auth trust --locale C --wal-segsize 1 data";
    program("initdb", folder.path()).args(flags.split(' ')).text();
    fs::remove_dir_all(&template).ok();
    Command::new("mv").arg(folder.path().join("data")).arg(&template).text();
    template
});

/// The server refuses to run as root.
fn program(name: &str, folder: &Path) -> Command {
    let mut command = Command::new(PROGRAMS.join(name));
    command.current_dir(folder).env("LC_ALL", "C");
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

pub struct Postgres {
    pub process: Process,
    pub address: String,
    /// The server's own files are in `data`.
    pub folder: TempDir,
}

impl Postgres {
    pub fn folder() -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        Self::hand_over(folder.path());
        folder
    }

    pub fn hand_over(path: &Path) {
        geteuid().is_root().then(|| chown(path, Some(NOBODY), Some(NOBODY)).unwrap());
    }

    /// `settings` is words such as `fsync=off`.
    pub fn start(settings: &str) -> Self {
        Self::start_in(Self::folder(), settings)
    }

    pub fn start_in(folder: TempDir, settings: &str) -> Self {
        Command::new("cp").arg("-aT").arg(&*TEMPLATE).arg(folder.path().join("data")).text();
        Self::run(folder, settings)
    }

    fn run(folder: TempDir, settings: &str) -> Self {
        let (address, mut command) = (free_address(), program("postgres", folder.path()));
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", address.rsplit(':').next().unwrap()]);
        command.args(format!("shared_buffers=16MB {settings}").split_whitespace().map(|own| format!("--{own}")));
        let mut server = Self { process: Process::new(command, &folder.path().join("log")), address, folder };
        server.revive();
        server
    }

    pub fn standby(&self) -> Self {
        let folder = Self::folder();
        let flags =
            ["--no-sync", "--checkpoint=fast", "--write-recovery-conf", "--pgdata=data", "--dbname", &self.url()];
        program("pg_basebackup", folder.path()).args(flags).text();
        Self::run(folder, "")
    }

    pub fn revive(&mut self) {
        self.process.spawn();
        let is_ready = || {
            sleep(Duration::from_millis(50));
            program("pg_isready", self.folder.path()).args(["--dbname", &self.url()]).finish().status.success()
        };
        assert!((0..1200).any(|_| is_ready()), "PostgreSQL did not start: {}", self.process.log());
    }

    /// With no checkpoint and no farewell, as in a crash. SIGKILL would leave its other processes behind.
    pub fn crash(&mut self) {
        if self.process.is_running() {
            self.process.signal(Signal::CONT);
            self.process.signal(Signal::QUIT);
            self.process.wait();
        }
    }

    pub fn url(&self) -> String {
        Self::url_of([self])
    }

    pub fn url_of<const N: usize>(servers: [&Self; N]) -> String {
        format!("postgres://test@{}/postgres", servers.map(|server| server.address.as_str()).join(","))
    }

    /// A connection that stays open until it is dropped.
    pub async fn connect(&self) -> Result<Client, tokio_postgres::Error> {
        let (client, link) = tokio_postgres::connect(&self.url(), NoTls).await?;
        tokio::spawn(link);
        Ok(client)
    }

    /// Runs each in a transaction of its own, and returns what they have printed.
    pub fn sql(&self, statements: &[&str]) -> String {
        let mut command = program("psql", self.folder.path());
        command
            .args(["-XAtq", &self.url()])
            .args(statements.iter().flat_map(|own| ["-c", own]))
            .text()
            .trim()
            .to_owned()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
