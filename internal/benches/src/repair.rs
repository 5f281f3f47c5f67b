//! Rebuilding a dead node at a plain and at a rotated code, with one node on each host and every link limited.

use anyhow::Result;

use crate::{
    fabric::Fabric,
    limits,
    report::{MIB, Target, medians, row, times},
};

const NODES: usize = 16;
const MEGABITS: usize = 20;

/// Seconds, and the bytes that the links carried, for each byte that was lost.
fn rebuild(flags: &str) -> Result<[f64; 2]> {
    let fabric = Fabric::new(NODES)?;
    let mut cluster = fabric.cluster()?;
    limits::write_file(&cluster.path("file"), 432 * MIB)?;
    cluster.run(&format!("put file x --code 12+3 --plan none --shard-size 384K {flags}"))?;
    fabric.shape_all(MEGABITS)?;
    let (lost_bytes, before) = (cluster.lose_a_node()? as f64, fabric.counts()?);
    let seconds = cluster.time("repair")?;
    // Each byte is counted as it leaves a node, and again as it enters one.
    let carried = (fabric.counts()?.iter().sum::<f64>() - before.iter().sum::<f64>()) / 2.0;
    Ok([seconds * (32 * MIB) as f64 / lost_bytes, carried / lost_bytes])
}

pub fn run() -> Result<()> {
    let [plain, plain_bytes, rotated, rotated_bytes] = medians(3, || {
        let ([plain, plain_bytes], [rotated, rotated_bytes]) = (rebuild("")?, rebuild("--cheap-repair")?);
        Ok([plain, plain_bytes, rotated, rotated_bytes])
    })?;
    let work = format!("rebuild a node of {NODES} at a rotated 12+3 and {MEGABITS} Mbit/s, for each 32 MiB");
    times(&work, rotated, "plain", plain, Target::AtMost(0.70));
    let (ours, theirs) = (format!("{rotated_bytes:.2}"), format!("plain: {plain_bytes:.2}"));
    row("the same, in shards on the links for each", &ours, &theirs, rotated_bytes / plain_bytes, Target::None);
    Ok(())
}
