//! What a repair moves between zones, as the kernel counts it. Each zone is a network namespace. Needs root.

use std::{fs, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

const SHARD: usize = 3 * MIB;
const COORDINATOR: &str = "10.78.0.100:7400";

fn ip(words: &str) -> String {
    Command::new("ip").args(words.split(' ')).text()
}

/// Namespaces on one bridge, which has no way out. The last holds the bridge and the coordinator.
struct Zones {
    names: Vec<String>,
    folder: TempDir,
}

impl Zones {
    fn new(count: usize) -> Self {
        let names = Vec::from_iter((0..=count).map(|index| format!("restripe-test-{}-{index}", std::process::id())));
        let zones = Self { names, folder: tempfile::tempdir().unwrap() };
        zones
            .names
            .iter()
            .for_each(|name| _ = (ip(&format!("netns add {name}")), ip(&format!("-n {name} link set lo up"))));
        let switch = &zones.names[count];
        ip(&format!("-n {switch} link add hub up type bridge"));
        ip(&format!("-n {switch} address add 10.78.0.100/24 dev hub"));
        for (index, name) in zones.names[..count].iter().enumerate() {
            ip(&format!("-n {switch} link add port{index} up master hub type veth peer name wire netns {name}"));
            ip(&format!("-n {name} address add 10.78.0.{}/24 dev wire", index + 1));
            ip(&format!("-n {name} link set wire up"));
        }
        zones
    }

    fn run(&self, zone: usize, words: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.names[zone], env!("CARGO_BIN_EXE_restripe")]).args(words.split(' '));
        command.env("RESTRIPE_COORDINATOR", COORDINATOR).env("RESTRIPE_TOKEN", "a-token-for-this-test-alone");
        command.current_dir(&self.folder);
        command
    }

    fn start(&self, zone: usize, name: &str, words: &str) -> Process {
        let command = self.run(zone, &format!("{words} --dir {name} --json"));
        let mut process = Process::new(command, &self.folder.path().join(format!("{name}.log")));
        process.start();
        process
    }

    /// All that has left the zones.
    fn sent_bytes(&self) -> u64 {
        let of = |name: &String| ip(&format!("netns exec {name} cat /sys/class/net/wire/statistics/tx_bytes"));
        self.names[..self.names.len() - 1].iter().map(|name| of(name).trim().parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Zones {
    fn drop(&mut self) {
        self.names.iter().for_each(|name| _ = Command::new("ip").args(["netns", "delete", name]).finish());
    }
}

#[tokio::test]
async fn the_kernel_confirms_what_crosses_zones() {
    let zones = Zones::new(5);
    let _coordinator = zones.start(5, "catalog", &format!("coordinator --listen {COORDINATOR}"));
    let address = |index: usize| format!("10.78.0.{}:{}", index % 5 + 1, 7401 + index);
    let node = |index: usize| {
        zones.start(index % 5, &index.to_string(), &format!("node --listen {} --zone z{}", address(index), index % 5))
    };
    let _nodes = Vec::from_iter((0..15).map(node));
    let are_up = |status: Value| status["nodes"].as_array().unwrap().iter().filter(|node| node["up"] == true).count();
    eventually("the nodes are up", async || are_up(zones.run(5, "status").json()) == 15).await;
    fs::write(zones.folder.path().join("file"), random_bytes(12 * SHARD, 0)).unwrap();

    for (flag, place) in [("", 0), ("", 14), (" --cheap-repair", 0), (" --cheap-repair", 14)] {
        zones.run(5, &format!("put file x --code 12+3 --plan none{flag}")).text();
        let shard = zones.run(5, "stat x").json()["stripes"][0]["shards"][place].take();
        let holder = (0..15).find(|&index| shard["address"] == address(index)).unwrap();
        let file = format!("{holder}/shards/{}.{SHARD}.shard", shard["id"].as_str().unwrap());
        fs::remove_file(zones.folder.path().join(file)).unwrap();

        let (before, report) = (zones.sent_bytes(), zones.run(5, "repair").json());
        let (counted, reported) = (zones.sent_bytes() - before, report["cross_zone_bytes"].as_u64().unwrap());
        let shards = [reported, counted].map(|bytes| bytes as f64 / SHARD as f64);
        println!(
            "12+3{flag}, shard {place}: {:.2} shards cross zones, and the kernel counts {:.2}",
            shards[0], shards[1]
        );
        assert!((2.6..=4.0).contains(&shards[0]) && (1.0..1.03).contains(&(shards[1] / shards[0])));
    }
    assert!(zones.run(5, "get x -").finish().stdout == random_bytes(12 * SHARD, 0));
}
