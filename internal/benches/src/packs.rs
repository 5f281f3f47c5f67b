//! What packs save: the cost of a small object on its own, and the conversion of many. Needs root.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result};

use crate::{
    cluster::{Cluster, finish},
    namespace::Namespace,
    report::{Target, row},
};

/// Files named 0, 1 and so on, with random bytes.
pub fn write_files(folder: &Path, count: usize, size_bytes: usize) -> Result<()> {
    fs::create_dir_all(folder)?;
    let mut bytes = vec![0; size_bytes];
    (0..count).try_for_each(|index| {
        rand::fill(&mut bytes[..]);
        Ok(fs::write(folder.join(index.to_string()), &bytes)?)
    })
}

/// The blocks that a folder takes.
pub fn disk_bytes(folder: &Path) -> Result<f64> {
    let output = String::from_utf8(finish(Command::new("du").args(["--summarize", "--block-size=1"]).arg(folder))?)?;
    output.split_whitespace().next().and_then(|count| count.parse().ok()).context("du gave no size")
}

/// Stores a folder at 6+3 and converts it to 12+3. Returns the shard files, and all traffic, over the least of each.
fn overheads(count: usize, size_bytes: usize, flags: &str, before_converting: &[&str]) -> Result<[f64; 2]> {
    let network = Namespace::new("packs")?;
    let cluster = Cluster::start_at(15, [0, 1].map(|_| network.site("127.0.0.1")))?;
    write_files(&cluster.path("files"), count, size_bytes)?;
    cluster.run(&format!("put --recursive files x/ --code 6+3 {flags}"))?;
    before_converting.iter().try_for_each(|words| cluster.run(words).map(drop))?;
    let on_disk = (0..15).map(|node| disk_bytes(&cluster.path(&format!("node-{node}/shards")))).sum::<Result<f64>>()?;
    let (total_bytes, before) = ((count * size_bytes) as f64, network.loopback_bytes()?);
    cluster.run("convert --prefix x/ --to 12+3")?;
    Ok([on_disk / (total_bytes * 9.0 / 6.0), (network.loopback_bytes()? - before) / (total_bytes * 9.0 / 12.0)])
}

pub fn run() -> Result<()> {
    let report = |what: &str, [disk, wire]: [f64; 2], target: Target| {
        row(&format!("{what}: shard files"), "", "their payload at 6+3", disk, Target::None);
        row("the same: traffic to 12+3", "", "the bound", wire, target);
    };
    for kib in [4, 64, 256, 1024] {
        // A shard size under the default keeps them out of packs.
        report(&format!("{kib} KiB, in no pack"), overheads(300, kib << 10, "--shard-size 1M", &[])?, Target::None);
    }
    for (what, steps) in [("as they were put", &[][..]), ("after `gc`", &["gc"])] {
        let figures = overheads(10_000, 4096, "--plan 12+3", steps)?;
        report(&format!("10,000 of 4 KiB, {what}"), figures, Target::AtMost(1.25));
    }
    Ok(())
}
