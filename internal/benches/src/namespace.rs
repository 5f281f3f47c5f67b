//! A network namespace of the benchmark's own. Needs root.

use std::process::Command;

use anyhow::{Context, Result};

use crate::cluster::{Site, finish};

pub fn shell(words: &str) -> Result<()> {
    finish(Command::new("env").args(words.split(' '))).map(drop)
}

pub struct Namespace(pub String);

impl Namespace {
    /// It has only its loopback, so nothing in it can reach the outside, and every port is free.
    pub fn new(name: &str) -> Result<Self> {
        let namespace = Self(format!("restripe-{}-{name}", std::process::id()));
        shell(&format!("ip netns add {}", namespace.0))?;
        shell(&format!("ip -n {} link set lo up", namespace.0)).map(|()| namespace)
    }

    pub fn site(&self, address: &str) -> Site {
        Site(Some(self.0.clone()), address.to_owned())
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0]).args(words.split_whitespace());
        command
    }

    /// All that has crossed its loopback, as the kernel counts it.
    pub fn loopback_bytes(&self) -> Result<f64> {
        let count = finish(&mut self.command("cat /sys/class/net/lo/statistics/tx_bytes"))?;
        String::from_utf8(count)?.trim().parse().context("no count")
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        shell(&format!("ip netns delete {}", self.0)).ok();
    }
}
