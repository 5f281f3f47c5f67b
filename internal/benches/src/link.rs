//! The coordinator behind a full-duplex 1 Gbit/s link, between two network namespaces. Needs root.

use anyhow::{Context, Result};

use crate::{
    cluster::Cluster,
    limits,
    namespace::{Namespace, shell},
    report::{GIB, Target, medians, times},
};

const BYTES_PER_SECOND: f64 = 125e6;
const ADDRESSES: [&str; 2] = ["10.77.0.1", "10.77.0.2"];

fn link() -> Result<[Namespace; 2]> {
    let sides = [Namespace::new("a")?, Namespace::new("b")?];
    shell(&format!("ip link add wire netns {} type veth peer name wire netns {}", sides[0].0, sides[1].0))?;
    for (Namespace(name), address) in sides.iter().zip(ADDRESSES) {
        shell(&format!("ip -n {name} address add {address}/24 dev wire"))?;
        shell(&format!("ip -n {name} link set wire up"))?;
        shell(&format!("tc -n {name} qdisc add dev wire root tbf rate 1gbit burst 512kb latency 20ms"))?;
    }
    Ok(sides)
}

pub fn run() -> Result<()> {
    let sides = link()?;
    let cluster = Cluster::start_at(16, [0, 1].map(|side| sides[side].site(ADDRESSES[side])))?;
    limits::write_file(&cluster.path("file"), GIB)?;
    for (from, to) in [("6+3", "12+3"), ("6+2", "12+4")] {
        let (put, convert) = (format!("put file x --code {from} --plan {to}"), format!("convert x --to {to}"));
        let [bound, inbound, ours, reencode] = medians(3, || {
            cluster.run(&put)?;
            let planned = cluster.run(&format!("{convert} --dry-run"))?;
            let link_time =
                |field: &str| planned[field].as_f64().map(|bytes| bytes / BYTES_PER_SECOND).context("no figure");
            let ours = cluster.time(&convert)?;
            cluster.run(&put)?;
            Ok([
                link_time("bound_bytes")?,
                link_time("read_bytes")?,
                ours,
                cluster.time(&format!("{convert} --reencode"))?,
            ])
        })?;
        let work = format!("convert 1 GiB, {from} → {to}");
        times(&work, ours, "the bound's bytes at 1 Gbit/s", bound, Target::AtMost(1.15));
        times("the same", ours, "its reads alone, as the link is full duplex", inbound, Target::AtMost(1.15));
        times("the same", ours, "re-encoding", reencode, Target::None);
    }
    Ok(())
}
