//! A compose cluster of the tests' own, run through the scripts in deploy/.

use std::{collections::BTreeMap, fs, process::Command};

use parking_lot::{Mutex, MutexGuard};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// Each has some twenty containers.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub struct Containers {
    pub project: String,
    pub folder: TempDir,
    _turn: MutexGuard<'static, ()>,
}

pub fn docker(words: &str) -> String {
    Command::new("docker").args(words.split_whitespace()).text()
}

impl Containers {
    pub fn up(flags: &str) -> Self {
        // A name of its own, so that it cannot start on volumes that another test has failed to remove.
        let (_turn, project) = (ONE_AT_A_TIME.lock(), format!("restripe-test-{}", rand::random::<u32>()));
        let containers = Self { project, folder: tempfile::tempdir().unwrap(), _turn };
        let mut up = containers.script(&format!("up {flags}"));
        for name in ["COORDINATOR_PORT", "HTTP_PORT", "S3_PORT"] {
            up.env(name, free_address().rsplit(':').next().unwrap());
        }
        up.env("COMPOSE_PROJECT_NAME", &containers.project).text();
        containers
    }

    pub fn script(&self, words: &str) -> Command {
        let mut words = words.split_whitespace();
        let mut command = Command::new(format!("{}/deploy/{}", env!("CARGO_MANIFEST_DIR"), words.next().unwrap()));
        // What cargo tells a test about its package would make a nested cargo rebuild.
        for (name, _) in
            std::env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
        {
            command.env_remove(name);
        }
        command.args(words).env("RESTRIPE_ENV_FILE", self.folder.path().join("env")).current_dir(&self.folder);
        command
    }

    pub fn setting(&self, name: &str) -> String {
        let settings = fs::read_to_string(self.folder.path().join("env")).unwrap();
        settings.lines().find_map(|line| line.strip_prefix(&format!("{name}="))).unwrap().to_owned()
    }

    pub fn restripe(&self, words: &str) -> Value {
        self.script(&format!("restripe {words}")).json()
    }

    /// Stores `length` random bytes as `x`.
    pub fn put(&self, length: usize, flags: &str) {
        fs::write(self.folder.path().join("file"), random_bytes(length, rand::random())).unwrap();
        self.restripe(&format!("put file x {flags}"));
    }

    #[track_caller]
    pub fn assert_reads(&self) {
        let read = self.script("restripe get x -").finish();
        let expected = fs::read(self.folder.path().join("file")).unwrap();
        assert!(read.stdout == expected, "{}", String::from_utf8_lossy(&read.stderr));
    }

    /// What `docker inspect` says of each service's container.
    pub fn inspect(&self) -> BTreeMap<String, Value> {
        let ids = docker(&format!("ps --all --quiet --filter label=com.docker.compose.project={}", self.project));
        let all: Vec<Value> = serde_json::from_str(&docker(&format!("inspect {ids}"))).unwrap();
        let service = |one: &Value| one["Config"]["Labels"]["com.docker.compose.service"].as_str().unwrap().to_owned();
        all.into_iter().map(|one| (service(&one), one)).collect()
    }

    pub fn id(&self, service: &str) -> String {
        self.inspect()[service]["Id"].as_str().unwrap().to_owned()
    }

    /// The bytes that each container's interface sent and received during `work`, as the kernel counts them.
    pub fn count_around<T>(&self, work: impl FnOnce() -> T) -> (T, BTreeMap<String, [u64; 2]>) {
        let containers = self.inspect();
        let read = |container: &Value| {
            let table = fs::read_to_string(format!("/proc/{}/net/dev", container["State"]["Pid"])).unwrap();
            let row = table.lines().find_map(|line| line.trim().strip_prefix("eth0:")).unwrap();
            [8, 0].map(|column| row.split_whitespace().nth(column).unwrap().parse::<u64>().unwrap())
        };
        let before: Vec<_> = containers.values().map(read).collect();
        let outcome = work();
        let since = |((name, container), [sent, received]): ((&String, &Value), [u64; 2])| {
            (name.clone(), [read(container)[0] - sent, read(container)[1] - received])
        };
        (outcome, containers.iter().zip(before).map(since).collect())
    }
}

impl Drop for Containers {
    fn drop(&mut self) {
        self.script("compose unpause").finish();
        self.script("down --erase").finish();
    }
}
