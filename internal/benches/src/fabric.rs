//! A switch, and a namespace for each node behind a link of its own. Needs root.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{
    cluster::{Cluster, finish},
    namespace::{Namespace, shell},
};

pub struct Fabric {
    /// The coordinator and the client run here, on no shaped link.
    switch: Namespace,
    nodes: Vec<Namespace>,
}

fn address(node: usize) -> String {
    format!("10.77.0.{}", node + 2)
}

impl Fabric {
    pub fn new(count: usize) -> Result<Self> {
        let mut fabric = Self { switch: Namespace::new("switch")?, nodes: Vec::new() };
        let switch = &fabric.switch.0;
        shell(&format!("ip -n {switch} link add hub up type bridge"))?;
        shell(&format!("ip -n {switch} address add 10.77.0.1/24 dev hub"))?;
        for index in 0..count {
            let node = Namespace::new(&index.to_string())?;
            shell(&format!(
                "ip -n {switch} link add port{index} up master hub type veth peer name wire netns {}",
                node.0
            ))?;
            shell(&format!("ip -n {} address add {}/24 dev wire", node.0, address(index)))?;
            shell(&format!("ip -n {} link set wire up", node.0))?;
            fabric.nodes.push(node);
        }
        fabric.fix_neighbours().map(|()| fabric)
    }

    /// All namespaces share one table of learned neighbours, which 32 nodes would overflow. Fixed entries do not count.
    fn fix_neighbours(&self) -> Result<()> {
        let (script, mac) = (tempfile::NamedTempFile::new()?, |node: usize| format!("02:00:00:00:00:{node:02x}"));
        let line = |node: usize| format!("neighbour add {} lladdr {} dev wire\n", address(node), mac(node));
        std::fs::write(&script, (0..self.nodes.len()).map(line).collect::<String>())?;
        self.nodes.iter().enumerate().try_for_each(|(index, Namespace(name))| {
            shell(&format!("ip -n {name} link set wire address {}", mac(index)))?;
            shell(&format!("ip -n {name} -batch {}", script.path().display()))
        })
    }

    pub fn cluster(&self) -> Result<Cluster> {
        let nodes = self.nodes.iter().enumerate().map(|(index, node)| node.site(&address(index)));
        Cluster::start_at(
            self.nodes.len(),
            Vec::from_iter([0, 1].map(|_| self.switch.site("10.77.0.1")).into_iter().chain(nodes)),
        )
    }

    /// Holds both directions of a node's link to this rate.
    pub fn shape(&self, node: usize, megabits: usize) -> Result<()> {
        let bucket = format!("root tbf rate {megabits}mbit burst 32kb limit 512kb");
        shell(&format!("tc -n {} qdisc replace dev wire {bucket}", self.nodes[node].0))?;
        shell(&format!("tc -n {} qdisc replace dev port{node} {bucket}", self.switch.0))
    }

    pub fn shape_all(&self, megabits: usize) -> Result<()> {
        (0..self.nodes.len()).try_for_each(|node| self.shape(node, megabits))
    }

    /// The bytes that have passed in each direction of each link, headers included, as the kernel counts them.
    pub fn counts(&self) -> Result<Vec<f64>> {
        let mut counts = Vec::new();
        for namespace in self.nodes.iter().chain([&self.switch]) {
            let queues: Vec<Value> = serde_json::from_slice(&finish(&mut namespace.command("tc -s -j qdisc show"))?)?;
            for queue in queues.iter().filter(|queue| queue["kind"] == "tbf") {
                counts.push(queue["bytes"].as_f64().context("no count")?);
            }
        }
        Ok(counts)
    }
}
