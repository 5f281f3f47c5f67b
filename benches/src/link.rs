//! The coordinator behind a full-duplex 1 Gbit/s link, between two network namespaces. Needs root.

use std::process::Command;

use anyhow::{Context, Result};

use crate::{
    cluster::{Cluster, Site, finish},
    limits,
    report::{GIB, Target, medians, times},
};

const BYTES_PER_SECOND: f64 = 125e6;
const ADDRESSES: [&str; 2] = ["10.77.0.1", "10.77.0.2"];

fn shell(words: &str) -> Result<()> {
    finish(Command::new("env").args(words.split(' '))).map(drop)
}

struct Link([String; 2]);

impl Link {
    fn new() -> Result<Self> {
        let link = Self(["a", "b"].map(|side| format!("restripe-{}-{side}", std::process::id())));
        link.0.iter().try_for_each(|name| shell(&format!("ip netns add {name}")))?;
        shell(&format!("ip link add wire netns {} type veth peer name wire netns {}", link.0[0], link.0[1]))?;
        for (name, address) in link.0.iter().zip(ADDRESSES) {
            shell(&format!("ip -n {name} address add {address}/24 dev wire"))?;
            ["wire", "lo"].iter().try_for_each(|device| shell(&format!("ip -n {name} link set {device} up")))?;
            shell(&format!("tc -n {name} qdisc add dev wire root tbf rate 1gbit burst 512kb latency 20ms"))?;
        }
        Ok(link)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.0.iter().for_each(|name| _ = shell(&format!("ip netns delete {name}")));
    }
}

pub fn run() -> Result<()> {
    let link = Link::new()?;
    let cluster = Cluster::start_at(16, [0, 1].map(|side| Site(Some(link.0[side].clone()), ADDRESSES[side])))?;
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
