//! What one node costs that is silent, or slow. Needs root.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::{
    cluster::Cluster,
    fabric::Fabric,
    limits,
    namespace::shell,
    report::{MIB, Target, medians, seconds, times},
};

const PUT: &str = "put file x --code 6+3 --plan 12+3";

/// The index of a node with a data shard of `x`.
fn holder(cluster: &Cluster) -> Result<usize> {
    let address = &cluster.run("stat x")?["stripes"][0]["shards"][0]["address"];
    cluster.services[1..].iter().position(|node| node.address == *address).context("no such node")
}

/// Seconds for a command, beginning at the moment when a node stops.
fn with_silent(cluster: &Cluster, node: usize, words: &str) -> Result<f64> {
    signal(cluster, node, "STOP")?;
    seconds(|| cluster.run(words))
}

fn signal(cluster: &Cluster, node: usize, name: &str) -> Result<()> {
    shell(&format!("kill -{name} {}", cluster.services[1 + node].child.id()))
}

fn silent() -> Result<()> {
    let cluster = Cluster::start(16)?;
    // Two groups, which between them are all but sure to meet any one node.
    limits::write_file(&cluster.path("file"), 96 * MIB)?;
    let wake = |node: usize| signal(&cluster, node, "CONT").map(|()| std::thread::sleep(Duration::from_secs(2)));
    let [put, convert, all_up, one_down] = medians(3, || {
        let put = with_silent(&cluster, 0, PUT)?;
        let one_down = cluster.time("convert x --to 12+3")?;
        wake(0).and_then(|()| cluster.run(PUT))?;
        let all_up = cluster.time("convert x --to 12+3")?;
        let node = cluster.run(PUT).and_then(|_| holder(&cluster))?;
        let convert = with_silent(&cluster, node, "convert x --to 12+3")?;
        wake(node).map(|()| [put, convert, all_up, one_down])
    })?;
    times("put 96 MiB as a node falls silent", put, "the limit", 5.0, Target::AtMost(1.0));
    times("convert it as one of its nodes falls silent", convert, "the limit", 5.0, Target::AtMost(1.0));
    times("convert it with another node known to be silent", one_down, "with all up", all_up, Target::None);
    Ok(())
}

fn slow() -> Result<()> {
    let fabric = Fabric::new(16)?;
    let cluster = fabric.cluster()?;
    limits::write_file(&cluster.path("file"), 384 * MIB)?;
    let node = cluster.run(PUT).and_then(|_| holder(&cluster))?;
    let [healthy, slowed] = medians(3, || {
        let healthy = fabric.shape_all(200).and_then(|()| cluster.time("get x /dev/null"))?;
        Ok([healthy, fabric.shape(node, 20).and_then(|()| cluster.time("get x /dev/null"))?])
    })?;
    times("get 384 MiB, one link at 20 Mbit/s", slowed, "all at 200", healthy, Target::AtMost(1.5));
    Ok(())
}

pub fn run() -> Result<()> {
    silent().and_then(|()| slow())
}
