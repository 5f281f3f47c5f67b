//! The work that every store is given. Each runs in a folder beside the files that are sent.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};

use super::stores::Store;
use crate::{
    cluster::{curl, finish},
    limits::{settle_disk, write_file},
    packs::write_files,
    report::{MIB, seconds},
};

const OBJECTS: usize = 3000;
const OBJECT_BYTES: usize = 4096;
/// Of one round of small objects.
pub const SMALL_BYTES: usize = OBJECTS * OBJECT_BYTES;
const LONE_OBJECTS: usize = 100;
const LARGE_BYTES: usize = 512 * MIB;

pub fn prepare(scratch: &Path) -> Result<()> {
    write_files(&scratch.join("files"), OBJECTS, OBJECT_BYTES)?;
    write_files(&scratch.join("few"), LONE_OBJECTS, OBJECT_BYTES)?;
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

    /// Puts a second, and gets a second.
    pub fn small(&self, round: usize) -> Result<[f64; 2]> {
        settle_disk()?;
        let put = seconds(|| self.s5cmd(&format!("cp ../files/* s3://bench/{round}/")))?;
        let get = seconds(|| self.s5cmd(&format!("cp s3://bench/{round}/* copy-{round}/")))?;
        self.bench.run(&format!("diff --recursive --brief ../files copy-{round}"))?;
        Ok([put, get].map(|time| OBJECTS as f64 / time))
    }

    /// Milliseconds for one put. s5cmd never runs fewer than two workers, so curl sends these, on one connection.
    pub fn lone(&self, round: usize) -> Result<[f64; 1]> {
        let mut curl = curl(self.bench.command("curl"), &self.address, &format!("lone-{round}/"));
        curl.args(["--upload-file", &format!("../few/[0-{}]", LONE_OBJECTS - 1)]);
        Ok([1000.0 * seconds(|| finish(&mut curl))? / LONE_OBJECTS as f64])
    }

    /// Megabytes a second of a put, and of a get.
    pub fn large(&self, round: usize) -> Result<[f64; 2]> {
        settle_disk()?;
        let put = seconds(|| self.s5cmd(&format!("cp ../large s3://bench/large-{round}")))?;
        let get = seconds(|| self.s5cmd(&format!("cp s3://bench/large-{round} large")))?;
        self.bench.run("cmp ../large large").and_then(|_| self.bench.run("rm large"))?;
        Ok([put, get].map(|time| LARGE_BYTES as f64 / 1e6 / time))
    }

    /// Seconds to change the class of that round's large object, and the traffic over its size.
    pub fn change_class(&self, round: usize) -> Result<[f64; 2]> {
        let (network, key) = (&self.bench.network, format!("large-{round}"));
        let mut copy = curl(self.bench.command("curl"), &self.address, &key);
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
