//! A coordinator and nodes, each in a process of its own, in a folder under TMPDIR.

use std::{
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use restripe_client::{Client, internal::Session};
use restripe_transfer::rpc::{Dialer, Security};
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::{limits::settle_disk, report::seconds};

pub const SECRET: &str = "benchmark";

pub fn binary() -> String {
    std::env::var("RESTRIPE_BINARY").unwrap_or_else(|_| "restripe".to_owned())
}

pub struct Service {
    pub child: Child,
    pub address: String,
}

impl Drop for Service {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

/// The processor time that these processes have used so far, in seconds.
pub fn processor_seconds(processes: &[u32]) -> Result<f64> {
    const TICKS_PER_SECOND: f64 = 100.0;
    let ticks = |process: &u32| {
        let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
        let fields = stat.rsplit_once(')').context("no name")?.1.split_whitespace();
        fields.skip(11).take(2).map(|ticks| Ok(ticks.parse::<f64>()?)).sum::<Result<f64>>()
    };
    Ok(processes.iter().map(ticks).sum::<Result<f64>>()? / TICKS_PER_SECOND)
}

/// Where a process runs: its network namespace, if any, and its address there.
#[derive(Clone)]
pub struct Site(pub Option<String>, pub String);

pub struct Cluster {
    /// The coordinator, then the nodes.
    pub services: Vec<Service>,
    pub runtime: Runtime,
    /// Of the coordinator, of everything else, and then of each node if it has a site of its own.
    sites: Vec<Site>,
    coordinator: String,
    pub folder: TempDir,
    /// For the processes that are started from now on.
    pub key_file: Option<PathBuf>,
}

impl Cluster {
    pub fn start(nodes: usize) -> Result<Self> {
        Self::start_at(nodes, vec![Site(None, "127.0.0.1".to_owned()); 2])
    }

    pub fn start_at(nodes: usize, sites: impl Into<Vec<Site>>) -> Result<Self> {
        let sites = sites.into();
        let (runtime, folder) = (Runtime::new()?, tempfile::tempdir()?);
        let mut cluster =
            Self { services: Vec::new(), runtime, sites, coordinator: String::new(), folder, key_file: None };
        cluster.restart(nodes).map(|()| cluster)
    }

    /// Kills every process, and starts them again on their folders.
    pub fn restart(&mut self, nodes: usize) -> Result<()> {
        self.services.clear();
        self.services.push(self.serve(0, "coordinator --dir catalog")?);
        self.coordinator = self.services[0].address.clone();
        for index in 0..nodes {
            let site = if self.sites.len() > 2 { 2 + index } else { 1 };
            self.services.push(self.serve(site, &format!("node --dir node-{index}"))?);
        }
        for _ in 0..600 {
            let status = self.run("status")?;
            if status["nodes"].as_array().into_iter().flatten().filter(|node| node["up"] == true).count() == nodes {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        anyhow::bail!("the nodes did not register")
    }

    /// Kills the last node, and returns the bytes that it stored.
    pub fn lose_a_node(&mut self) -> Result<usize> {
        let (status, lost) = (self.run("status")?, self.services.pop().context("no node")?);
        let node = status["nodes"].as_array().into_iter().flatten().find(|node| node["address"] == lost.address);
        Ok(node.and_then(|node| node["stored_bytes"].as_u64()).context("no size")? as usize)
    }

    /// Kills the coordinator, and starts one at its address with these flags.
    pub fn replace_coordinator(&mut self, flags: &str) -> Result<()> {
        self.services.remove(0);
        let coordinator = self.serve_at(0, &format!("coordinator {flags}"), &self.coordinator)?;
        self.services.insert(0, coordinator);
        Ok(())
    }

    fn command_at(&self, site: usize, words: &str) -> Command {
        let prefix = self.sites[site].0.iter().flat_map(|namespace| ["ip", "netns", "exec", namespace]);
        let mut command = Command::new("env");
        command.args(prefix).arg(binary()).args(words.split(' ')).arg("--json").current_dir(&self.folder);
        command.envs(["RESTRIPE_TOKEN", "RESTRIPE_S3_ACCESS_KEY", "RESTRIPE_S3_SECRET_KEY"].map(|name| (name, SECRET)));
        command.envs(self.key_file.iter().map(|file| ("RESTRIPE_ENCRYPTION_KEY_FILE", file)));
        command.env("RESTRIPE_COORDINATOR", &self.coordinator).env("RUST_LOG", "error").stdout(Stdio::piped());
        command
    }

    pub fn command(&self, words: &str) -> Command {
        self.command_at(1, words)
    }

    pub fn serve(&self, site: usize, words: &str) -> Result<Service> {
        self.serve_at(site, words, &format!("{}:0", self.sites[site].1))
    }

    fn serve_at(&self, site: usize, words: &str, address: &str) -> Result<Service> {
        let child = self.command_at(site, &format!("{words} --listen {address}")).spawn()?;
        let (mut service, mut line) = (Service { child, address: String::new() }, String::new());
        BufReader::new(service.child.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        service.address = serde_json::from_str::<Value>(&line)?["address"].as_str().context("no address")?.to_owned();
        Ok(service)
    }

    /// With the bucket `bench`.
    pub fn gateway(&self, codes: &str) -> Result<Service> {
        let gateway = self.serve(1, &format!("gateway {codes}"))?;
        finish(s3(&gateway, "").args(["--request", "PUT", "--data", ""])).map(|_| gateway)
    }

    pub fn run(&self, words: &str) -> Result<Value> {
        Ok(serde_json::from_slice(&finish(&mut self.command(words))?)?)
    }

    pub fn time(&self, words: &str) -> Result<f64> {
        settle_disk().and_then(|()| seconds(|| self.run(words)))
    }

    pub fn processes(&self) -> Vec<u32> {
        self.services.iter().map(|service| service.child.id()).collect()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client::builder(&self.coordinator).token(SECRET).build()?)
    }

    pub fn session(&self) -> Result<Session> {
        Ok(Session::new(Dialer::system(Security::default().with_token(SECRET)?), &self.coordinator)?)
    }

    /// Seconds for the library to read an object, and drop its bytes.
    pub fn time_get(&self, client: &Client, key: &str) -> Result<f64> {
        let read = async {
            let mut download = client.get(key, ..).await?;
            while download.next().await?.is_some() {}
            Ok(())
        };
        seconds(|| self.runtime.block_on(read))
    }
}

pub fn finish(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// A signed request by curl, whose answer is dropped.
pub fn s3(gateway: &Service, key: &str) -> Command {
    curl(Command::new("curl"), &gateway.address, key)
}

/// Gives a `curl` command the arguments for that.
pub fn curl(mut curl: Command, address: &str, key: &str) -> Command {
    curl.args(["--silent", "--show-error", "--fail", "--noproxy", "*", "--output", "/dev/null"]);
    curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &format!("{SECRET}:{SECRET}")]);
    curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", &format!("http://{address}/bench/{key}")]);
    curl
}
