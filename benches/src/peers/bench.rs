//! The work that every store is given.

use std::{
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};

use crate::{
    cluster::{SECRET, Service, curl, finish},
    limits::{settle_disk, write_file},
    namespace::Namespace,
    packs::write_files,
    report::{MIB, medians, seconds},
};

const OBJECTS: usize = 3000;
const OBJECT_BYTES: usize = 4096;
const LONE_OBJECTS: usize = 100;
const ROUNDS: usize = 3;

const LARGE_BYTES: usize = 512 * MIB;

#[derive(Clone, Copy)]
pub struct Figures {
    /// Small objects a second.
    pub puts: f64,
    pub gets: f64,
    pub lone_put_ms: f64,
    pub disk_over_size: f64,
    /// Megabytes a second.
    pub large_put: f64,
    pub large_get: f64,
    /// Of a change of the large object's class, from 4+2 to 8+2. Zero for a store that has no classes.
    pub change_seconds: f64,
    pub change_traffic_over_size: f64,
}

/// Writes the files that are sent. Each store runs in a folder beside them.
pub fn prepare(scratch: &Path) -> Result<()> {
    write_files(&scratch.join("files"), OBJECTS, OBJECT_BYTES)?;
    write_files(&scratch.join("few"), LONE_OBJECTS, OBJECT_BYTES)?;
    write_file(&scratch.join("large"), LARGE_BYTES).map(drop)
}

/// Where one store runs.
pub struct Bench<'a> {
    pub services: Vec<Service>,
    pub network: &'a Namespace,
    pub folder: &'a Path,
}

impl Bench<'_> {
    pub fn command(&self, words: &str) -> Command {
        let mut command = self.network.command(words);
        command.current_dir(self.folder).env("CEPH_CONF", self.folder.join("ceph.conf"));
        command.envs(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| (name, SECRET)));
        command.envs([("AWS_REGION", "us-east-1"), ("AWS_EC2_METADATA_DISABLED", "true"), ("no_proxy", "*")]);
        command
    }

    pub fn run(&self, words: &str) -> Result<Vec<u8>> {
        finish(&mut self.command(words))
    }

    pub fn start(&mut self, words: &str) -> Result<()> {
        let child = self.command(words).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        self.services.push(Service { child, address: String::new() });
        Ok(())
    }

    /// Seconds for a change of class, and its traffic over the object's size.
    fn change_class(&self, address: &str, key: &str) -> Result<[f64; 2]> {
        let mut copy = curl(self.command("curl"), address, key);
        copy.args([
            "--request",
            "PUT",
            "--header",
            "content-length: 0",
            "--header",
            "x-amz-storage-class: STANDARD_IA",
        ]);
        copy.args(["--header", &format!("x-amz-copy-source: bench/{key}")]);
        settle_disk()?;
        let (before, time) = (self.network.loopback_bytes()?, seconds(|| finish(&mut copy))?);
        Ok([time, (self.network.loopback_bytes()? - before) / LARGE_BYTES as f64])
    }

    pub fn measure(&self, address: &str, has_classes: bool, used_bytes: impl Fn() -> Result<f64>) -> Result<Figures> {
        let s5cmd = |workers: usize, words: &str| {
            self.run(&format!("s5cmd --numworkers {workers} --endpoint-url http://{address} {words}"))
        };
        // Until it takes writes. The bucket may be there already.
        let is_ready = |_: &usize| {
            std::thread::sleep(Duration::from_secs(1));
            s5cmd(1, "--retry-count 0 mb s3://bench").ok();
            s5cmd(32, "--retry-count 0 cp ../files/1* s3://bench/warm/").is_ok()
        };
        (0..90).find(is_ready).context("the store never took a write")?;
        let (before, mut round) = (used_bytes()?, 0);
        let [puts, gets] = medians(ROUNDS, || {
            round += 1;
            settle_disk()?;
            let put = seconds(|| s5cmd(32, &format!("cp ../files/* s3://bench/{round}/")))?;
            let get = seconds(|| s5cmd(32, &format!("cp s3://bench/{round}/* copy-{round}/")))?;
            self.run(&format!("diff --recursive --brief ../files copy-{round}"))?;
            Ok([OBJECTS as f64 / put, OBJECTS as f64 / get])
        })?;
        let disk = (used_bytes()? - before) / (ROUNDS * OBJECTS * OBJECT_BYTES) as f64;
        let [alone] = medians(ROUNDS, || {
            round += 1;
            // s5cmd never runs fewer than two workers. curl sends one file after another, on one connection.
            let files = format!("../few/[0-{}]", LONE_OBJECTS - 1);
            Ok([seconds(|| {
                finish(curl(self.command("curl"), address, &format!("{round}/")).args(["--upload-file", &files]))
            })?])
        })?;
        let [large_put, large_get, change_seconds, change_traffic_over_size] = medians(ROUNDS, || {
            round += 1;
            let (key, speed) = (format!("large-{round}"), |time: f64| LARGE_BYTES as f64 / 1e6 / time);
            settle_disk()?;
            let put = seconds(|| s5cmd(32, &format!("cp ../large s3://bench/{key}")))?;
            let get = seconds(|| s5cmd(32, &format!("cp s3://bench/{key} large")))?;
            self.run("cmp ../large large").and_then(|_| self.run("rm large"))?;
            let [time, traffic] = if has_classes { self.change_class(address, &key)? } else { [0.0; 2] };
            Ok([speed(put), speed(get), time, traffic])
        })?;
        let lone_put_ms = 1000.0 * alone / LONE_OBJECTS as f64;
        Ok(Figures {
            puts,
            gets,
            lone_put_ms,
            disk_over_size: disk,
            large_put,
            large_get,
            change_seconds,
            change_traffic_over_size,
        })
    }
}
