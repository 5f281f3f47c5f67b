//! A server of PostgreSQL, in a folder under TMPDIR.

use std::{
    fs,
    net::TcpListener,
    os::unix::{fs::chown, process::CommandExt},
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::cluster::finish;

const NOBODY: u32 = 65534;

pub fn free_address() -> Result<String> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

/// Debian's server at its defaults, but for a gigabyte of buffers.
pub struct Server {
    child: Child,
    pub url: String,
    _folder: TempDir,
}

fn program(name: &str) -> Result<Command> {
    let versions = fs::read_dir("/usr/lib/postgresql").context("install postgresql")?.flatten();
    let newest: PathBuf = versions.map(|own| own.path()).max().context("install postgresql")?;
    let mut command = Command::new(newest.join("bin").join(name));
    command.current_dir("/");
    Ok(command)
}

impl Server {
    pub fn start() -> Result<Self> {
        let (folder, address) = (tempfile::tempdir()?, free_address()?);
        let (mut initdb, mut server) = (program("initdb")?, program("postgres")?);
        // Only root can do this, and the server refuses to run as root.
        if chown(&folder, Some(NOBODY), Some(NOBODY)).is_ok() {
            initdb.uid(NOBODY).gid(NOBODY);
            server.uid(NOBODY).gid(NOBODY);
        }
        finish(initdb.args(["--username", "bench", "--auth", "trust", "--locale", "C"]).arg(folder.path()))?;
        server.args(["-h", "127.0.0.1", "-k", "", "--shared_buffers=1GB", "-p"]).args(address.rsplit(':').next());
        let child = server.arg("-D").arg(folder.path()).stderr(Stdio::null()).spawn()?;
        std::thread::sleep(Duration::from_secs(2));
        Ok(Self { child, url: format!("postgres://bench@{address}/postgres"), _folder: folder })
    }

    pub fn psql(&self, statement: &str) -> Result<Command> {
        let mut command = program("psql")?;
        command.args(["-XAtq", &self.url, "-c", statement]);
        Ok(command)
    }

    /// With the index.
    pub fn stored_bytes(&self, schema: &str) -> Result<u64> {
        let size = finish(&mut self.psql(&format!("SELECT pg_total_relation_size('{schema}.records')"))?)?;
        Ok(String::from_utf8(size)?.trim().parse()?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        Command::new("kill")
            .args(["-QUIT", &self.child.id().to_string()])
            .status()
            .and_then(|_| self.child.wait())
            .ok();
    }
}
