//! The work that every store is given. Each runs in a folder beside the files that are sent.

use std::{path::Path, process::Command, time::Duration};

use anyhow::{Context, Result};

use super::stores::Store;
use crate::{
    cluster::{curl, finish, processor_seconds},
    limits::{settle_disk, write_file},
    packs::write_files,
    report::{MIB, seconds},
};

const OBJECTS: usize = 2000;
const OBJECT_BYTES: usize = 4096;
/// Of one round of small objects.
pub const SMALL_BYTES: usize = OBJECTS * OBJECT_BYTES;
const LONE_OBJECTS: usize = 100;
const LARGE_BYTES: usize = 512 * MIB;

pub fn prepare(scratch: &Path) -> Result<()> {
    write_files(&scratch.join("files"), OBJECTS, OBJECT_BYTES)?;
    write_files(&scratch.join("few"), LONE_OBJECTS, OBJECT_BYTES)?;
    write_files(&scratch.join("middling"), LONE_OBJECTS, MIB)?;
    write_file(&scratch.join("large"), LARGE_BYTES).map(drop)
}

impl Store {
    fn s5cmd(&self, words: &str) -> Result<Vec<u8>> {
        self.bench.run(&format!("s5cmd --numworkers 32 --endpoint-url http://{} {words}", self.address))
    }

    pub fn wait_until_it_takes_writes(&self) -> Result<()> {
        let is_ready = |_: &usize| {
            std::thread::sleep(Duration::from_secs(1));
            // The bucket may be there already.
            self.s5cmd("--retry-count 0 mb s3://bench").ok();
            self.s5cmd("--retry-count 0 cp ../files/1* s3://bench/warm/").is_ok()
        };
        (0..90).find(is_ready).map(drop).context("the store never took a write")
    }

    /// The milliseconds that `work` takes for each of `count` objects, and those of the services' processor time.
    fn cost<T>(&self, count: usize, work: impl FnOnce() -> Result<T>) -> Result<[f64; 2]> {
        settle_disk()?;
        let (before, time) = (processor_seconds(&self.processes)?, seconds(work)?);
        Ok([time, processor_seconds(&self.processes)? - before].map(|seconds| 1000.0 * seconds / count as f64))
    }

    fn curl(&self, key: &str) -> Command {
        curl(self.bench.command("curl"), &self.address, key)
    }

    /// Like the next two, this gives the cost of a put and then that of a get.
    pub fn small(&self, round: usize) -> Result<[f64; 4]> {
        let put = self.cost(OBJECTS, || self.s5cmd(&format!("cp ../files/* s3://bench/{round}/")))?;
        let get = self.cost(OBJECTS, || self.s5cmd(&format!("cp s3://bench/{round}/* copy-{round}/")))?;
        self.bench.run(&format!("diff --recursive --brief ../files copy-{round}"))?;
        Ok([put[0], put[1], get[0], get[1]])
    }

    /// s5cmd never runs fewer than two workers, so curl sends these, on one connection.
    pub fn lone(&self, folder: &str, round: usize) -> Result<[f64; 4]> {
        let (prefix, all) = (format!("{folder}-{round}/"), format!("[0-{}]", LONE_OBJECTS - 1));
        let files = format!("../{folder}/{all}");
        let put = self.cost(LONE_OBJECTS, || finish(self.curl(&prefix).args(["--upload-file", &files])))?;
        let get = self.cost(LONE_OBJECTS, || finish(&mut self.curl(&format!("{prefix}{all}"))))?;
        Ok([put[0], put[1], get[0], get[1]])
    }

    pub fn large(&self, round: usize) -> Result<[f64; 4]> {
        let put = self.cost(1, || self.s5cmd("cp ../large s3://bench/large"))?;
        let get = self.cost(1, || finish(&mut self.curl("large")))?;
        if round == 0 {
            self.s5cmd("cp s3://bench/large large")?;
            self.bench.run("cmp ../large large").and_then(|_| self.bench.run("rm large"))?;
        }
        Ok([put[0], put[1], get[0], get[1]])
    }

    /// Seconds to change the class of a large object, and the traffic over its size.
    pub fn change_class(&self, round: usize) -> Result<[f64; 2]> {
        let (network, key) = (&self.bench.network, format!("large-{round}"));
        self.s5cmd(&format!("cp ../large s3://bench/{key}"))?;
        let mut copy = self.curl(&key);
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
        let (before, time) = (network.loopback_bytes()?, seconds(|| finish(&mut copy))?);
        Ok([time, (network.loopback_bytes()? - before) / LARGE_BYTES as f64])
    }
}
