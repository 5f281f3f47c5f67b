//! The place where one store runs: a folder, a network namespace, and its processes.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::Result;

use crate::{
    cluster::{SECRET, Service, finish},
    namespace::Namespace,
};

pub struct Bench {
    pub services: Vec<Service>,
    pub network: Namespace,
    pub folder: PathBuf,
}

impl Bench {
    pub fn new(scratch: &Path, name: &str) -> Result<Self> {
        let folder = scratch.join(name);
        fs::create_dir(&folder)?;
        Ok(Self { services: Vec::new(), network: Namespace::new(name)?, folder })
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = self.network.command(words);
        command.current_dir(&self.folder).env("CEPH_CONF", self.folder.join("ceph.conf"));
        command.envs(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| (name, SECRET)));
        command.envs([("AWS_REGION", "us-east-1"), ("AWS_EC2_METADATA_DISABLED", "true"), ("no_proxy", "*")]);
        command
    }

    pub fn run(&self, words: &str) -> Result<Vec<u8>> {
        finish(&mut self.command(words))
    }

    pub fn start(&mut self, words: &str) -> Result<()> {
        let child = self.command(words).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        self.services.push(Service { child, address: String::new() });
        Ok(())
    }
}
