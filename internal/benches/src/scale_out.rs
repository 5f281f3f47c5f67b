//! A direct raise and a repair on 16 and on 32 nodes, whose links are slow enough that the processor is not the limit.

use anyhow::{Context, Result};

use crate::{
    cluster::Cluster,
    fabric::Fabric,
    limits,
    report::{MIB, Target, medians, row, times},
};

const MEGABITS: usize = 5;
const BYTES_PER_SECOND: f64 = MEGABITS as f64 * 1e6 / 8.0;

/// Seconds for a job, and seconds that its busiest link needs.
fn against_the_links(fabric: &Fabric, cluster: &Cluster, words: &str) -> Result<[f64; 2]> {
    let (before, time) = (fabric.counts()?, cluster.time(words)?);
    let busiest = fabric.counts()?.iter().zip(before).map(|(after, before)| after - before).fold(0.0, f64::max);
    Ok([time, busiest / BYTES_PER_SECOND])
}

/// Returns the time of the raise.
fn on(nodes: usize) -> Result<f64> {
    let [raise, raise_link, repair, repair_link, lost_node] = medians(3, || {
        let fabric = Fabric::new(nodes)?;
        let mut cluster = fabric.cluster()?;
        limits::write_file(&cluster.path("file"), 384 * MIB)?;
        // Small shards give each node many groups, as a real cluster's data does.
        cluster.run("put file x --code 4+1 --plan 8+2 --shard-size 64K")?;
        fabric.shape_all(MEGABITS)?;
        let [raise, raise_link] = against_the_links(&fabric, &cluster, "convert x --to 8+2 --route direct")?;
        cluster.run("gc")?;
        let lost_bytes = cluster.lose_a_node()?;
        let own_limit = limits::disk(cluster.folder.path(), lost_bytes)?.max(lost_bytes as f64 / BYTES_PER_SECOND);
        let [repair, repair_link] = against_the_links(&fabric, &cluster, "repair").context("repair")?;
        Ok([raise, raise_link, repair, repair_link, own_limit])
    })?;
    let work = format!("raise 384 MiB, 4+1 → 8+2, direct, on {nodes} nodes at {MEGABITS} Mbit/s");
    times(&work, raise, "its busiest link", raise_link, Target::AtMost(1.25));
    times(&format!("repair one node of {nodes}"), repair, "its busiest link", repair_link, Target::AtMost(1.25));
    times("the same", repair, "the slower of that node's disk and link", lost_node, Target::AtMost(1.4));
    Ok(raise)
}

pub fn run() -> Result<()> {
    let (few, many) = (on(16)?, on(32)?);
    row(
        "the raise on 32 nodes, in speed",
        &format!("{many:.2} s"),
        &format!("on 16: {few:.2} s"),
        few / many,
        Target::AtLeast(1.7),
    );
    Ok(())
}
