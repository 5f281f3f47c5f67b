//! Rebuilding a dead node at a plain and at a rotated code, with one node on each host and every link limited.

use anyhow::Result;

use crate::{
    fabric::Fabric,
    limits,
    report::{MIB, Target, medians, row, times},
};

const NODES: usize = 16;
const MEGABITS: usize = 20;

/// For each 32 MiB that was lost, the seconds and what the busiest link needs. Then the shards on the links for each.
fn rebuild(flags: &str) -> Result<[f64; 3]> {
    let fabric = Fabric::new(NODES)?;
    let mut cluster = fabric.cluster()?;
    limits::write_file(&cluster.path("file"), 432 * MIB)?;
    cluster.run(format!("put file x --code 12+3 --plan none --shard-size 96K {flags}").trim_end())?;
    fabric.shape_all(MEGABITS)?;
    let (lost_bytes, before) = (cluster.lose_a_node()? as f64, fabric.counts()?);
    let seconds = cluster.time("repair")?;
    let counts = Vec::from_iter(fabric.counts()?.iter().zip(before).map(|(after, before)| after - before));
    let (busiest, scale) = (counts.iter().copied().fold(0.0, f64::max), (32 * MIB) as f64 / lost_bytes);
    // Each byte is counted as it leaves a node, and again as it enters one.
    Ok([seconds * scale, busiest * 8e-6 / MEGABITS as f64 * scale, counts.iter().sum::<f64>() / 2.0 / lost_bytes])
}

pub fn run() -> Result<()> {
    let [plain, plain_link, plain_bytes, rotated, rotated_link, rotated_bytes] = medians(3, || {
        let ([a, b, c], [d, e, f]) = (rebuild("")?, rebuild("--cheap-repair")?);
        Ok([a, b, c, d, e, f])
    })?;
    let work = format!("rebuild a node of {NODES} at a rotated 12+3 and {MEGABITS} Mbit/s, for each 32 MiB");
    times(&work, rotated, "plain", plain, Target::AtMost(0.70));
    times("what its busiest link needs", rotated_link, "plain", plain_link, Target::None);
    let (ours, theirs) = (format!("{rotated_bytes:.2}"), format!("plain: {plain_bytes:.2}"));
    row("the same, in shards on the links for each", &ours, &theirs, rotated_bytes / plain_bytes, Target::None);
    Ok(())
}
