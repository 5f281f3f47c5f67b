//! A coordinator and nodes, each a real process. `RESTRIPE_TEST_CATALOG` may be `etcd` or `postgres`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
    process::Command,
    sync::Arc,
};

use restripe_client::{ConvertOptions, Error, Job, ShardInfo, internal::Session};
use restripe_common::SystemPlatform;
use restripe_model::Shard;
use restripe_transfer::rpc::{Coordinators, Dialer, Security};
use tempfile::TempDir;

use super::{
    Etcd, Postgres, Process, Run, audit, eventually, free_address, random_bytes, relay::Relay, restripe, written_at,
};

pub const S3_SECRET: &str = "a-test-secret";

#[derive(Clone, Default)]
pub struct Setup {
    pub nodes: usize,
    pub zones: usize,
    /// A counting relay stands before each node.
    pub relays: bool,
    pub token: Option<&'static str>,
    pub coordinator_flags: &'static str,
    /// Without one, `RESTRIPE_TEST_CATALOG` decides.
    pub engine: Option<Engine>,
}

#[derive(Clone)]
pub enum Engine {
    Redb,
    /// With its addresses.
    Etcd(String),
    /// With its URL.
    Postgres(String),
}

pub struct Node {
    pub process: Process,
    /// As it is advertised.
    pub address: String,
    pub folder: PathBuf,
    relay: Option<Relay>,
}

pub struct Cluster {
    pub coordinators: Vec<Process>,
    pub nodes: Vec<Node>,
    /// The coordinators' addresses, separated by commas.
    pub address: String,
    pub client: Session,
    pub dialer: Dialer,
    pub rpc: Coordinators,
    setup: Setup,
    _servers: (Option<Etcd>, Option<Postgres>),
    folder: TempDir,
}

impl Setup {
    pub async fn start(self) -> Cluster {
        self.start_coordinators(1).await
    }

    pub async fn start_coordinators(mut self, count: usize) -> Cluster {
        let wanted = std::env::var("RESTRIPE_TEST_CATALOG").ok().filter(|_| self.engine.is_none());
        let (etcd, postgres) = match wanted.as_deref() {
            None => (None, None),
            Some("etcd") => (Some(Etcd::start(1, &[])), None),
            Some("postgres") => (None, Some(Postgres::start(""))),
            Some(other) => panic!("there is no engine {other}"),
        };
        self.engine = self.engine.or(etcd.as_ref().map(|etcd| Engine::Etcd(etcd.addresses.clone())));
        self.engine = self.engine.or(postgres.as_ref().map(|server| Engine::Postgres(server.url())));
        let address = (0..count).map(|_| free_address()).collect::<Vec<_>>().join(",");
        let security = self.token.map_or(Security::default(), |token| Security::default().with_token(token).unwrap());
        let dialer = Dialer::system(security);
        let mut cluster = Cluster {
            coordinators: Vec::new(),
            nodes: Vec::new(),
            client: Session::new(dialer.apart(), &address).unwrap(),
            rpc: Coordinators::new(&dialer, &address).unwrap(),
            dialer,
            address,
            setup: self,
            _servers: (etcd, postgres),
            folder: tempfile::tempdir().unwrap(),
        };
        cluster.start_coordinators_on("catalog");
        (0..cluster.setup.nodes).for_each(|_| cluster.spawn_node(""));
        cluster.nodes.iter_mut().for_each(|node| _ = node.process.announcement());
        cluster.settle().await;
        cluster
    }
}

impl Cluster {
    pub async fn of(nodes: usize) -> Self {
        Setup { nodes, ..Setup::default() }.start().await
    }

    /// Whatever `RESTRIPE_TEST_CATALOG` says.
    pub async fn on_redb(nodes: usize) -> Self {
        Setup { nodes, engine: Some(Engine::Redb), ..Setup::default() }.start().await
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A command aimed at this cluster, run in its folder.
    pub fn run(&self, words: &str) -> Command {
        let mut command = restripe(words);
        command.env("RESTRIPE_COORDINATOR", &self.address).current_dir(&self.folder);
        command.envs(self.setup.token.map(|token| ("RESTRIPE_TOKEN", token)));
        command
    }

    pub fn service(&self, name: &str, words: &str) -> Process {
        Process::new(self.run(&format!("{words} --json")), &self.path(&format!("{name}.log")))
    }

    /// Not yet started. Its access key and its secret are both [`S3_SECRET`].
    pub fn gateway(&self, name: &str, flags: &str) -> Process {
        let mut gateway = self.service(name, &format!("gateway {flags}"));
        gateway.command.envs(["RESTRIPE_S3_ACCESS_KEY", "RESTRIPE_S3_SECRET_KEY"].map(|name| (name, S3_SECRET)));
        gateway
    }

    /// Replaces the coordinators by ones that use the catalog of this name, which may be new.
    pub fn start_coordinators_on(&mut self, catalog: &str) {
        self.coordinators.clear();
        let engine = match &self.setup.engine {
            Some(Engine::Etcd(addresses)) => format!("--etcd {addresses} --etcd-prefix {catalog}"),
            Some(Engine::Postgres(url)) => format!("--postgres {url} --postgres-schema {catalog}"),
            Some(Engine::Redb) | None => format!("--dir {catalog}"),
        };
        for (index, address) in self.address.split(',').enumerate() {
            let words = format!("coordinator {engine} --listen {address} {}", self.setup.coordinator_flags);
            self.coordinators.push(self.service(&format!("coordinator-{index}"), &words));
            self.coordinators[index].start();
        }
    }

    /// From the next start of the coordinators on.
    pub fn use_engine(&mut self, engine: Engine) {
        self.setup.engine = Some(engine);
    }

    pub fn spawn_node(&mut self, flags: &str) {
        let (index, listen) = (self.nodes.len(), free_address());
        let relay = self.setup.relays.then(|| Relay::before(&listen));
        let (name, address) = (format!("node-{index}"), relay.as_ref().map_or(&listen, |relay| &relay.address).clone());
        let zone = index.checked_rem(self.setup.zones).map_or(String::new(), |zone| format!("--zone z{zone}"));
        let mut process = self.service(&name, &format!("node --dir {name} {zone} {flags}"));
        process.command.env("RESTRIPE_LISTEN", &listen).env("RESTRIPE_ADVERTISE", &address);
        process.spawn();
        self.nodes.push(Node { process, address, folder: self.path(&name), relay });
    }

    /// Stops a node, and starts it again on an empty folder. Returns where its own folder has been put.
    pub fn restart_on_an_empty_folder(&mut self, index: usize) -> PathBuf {
        let (node, aside) =
            (&mut self.nodes[index], self.folder.path().join(format!("aside-{}", rand::random::<u64>())));
        node.process.kill();
        fs::rename(&node.folder, &aside).unwrap();
        node.process.start();
        aside
    }

    pub async fn add_node(&mut self, flags: &str) -> serde_json::Value {
        self.spawn_node(flags);
        let announcement = self.nodes.last_mut().unwrap().process.announcement();
        self.settle().await;
        announcement
    }

    /// Waits until the nodes that are up are the ones that are running.
    pub async fn settle(&self) {
        let running: BTreeSet<_> =
            self.nodes.iter().filter(|node| node.process.is_running()).map(|node| &node.address).collect();
        let agrees = async || {
            let Ok(status) = self.client.status().await else { return false };
            status.nodes.iter().filter(|node| node.up).map(|node| &node.address).collect::<BTreeSet<_>>() == running
        };
        eventually("the nodes have registered", agrees).await;
    }

    pub fn node(&mut self, address: &str) -> &mut Node {
        self.nodes.iter_mut().find(|node| node.address == address).unwrap()
    }

    pub fn kill<'a>(&mut self, shards: impl IntoIterator<Item = &'a ShardInfo>) {
        shards.into_iter().for_each(|shard| self.node(&shard.address).process.kill());
    }

    pub async fn revive_nodes(&mut self) {
        self.nodes.iter_mut().filter(|node| !node.process.is_running()).for_each(|node| _ = node.process.start());
        self.settle().await;
    }

    /// What each node has sent and received since the last call, as the relays saw it.
    pub fn take_wire(&self) -> BTreeMap<String, [u64; 2]> {
        self.nodes.iter().map(|node| (node.address.clone(), node.relay.as_ref().unwrap().take())).collect()
    }

    /// The size of each file of the catalog's copies.
    pub fn copy_files(&self) -> BTreeMap<PathBuf, u64> {
        let files = self.nodes.iter().flat_map(|node| fs::read_dir(node.folder.join("catalog")).into_iter().flatten());
        let copies = files.flatten().filter(|file| file.path().extension().is_some());
        copies.map(|file| (file.path(), file.metadata().map_or(0, |file| file.len()))).collect()
    }

    /// The bytes that those files have gained. More parities call for more holders, and so for a whole snapshot.
    pub fn copied_since(&self, before: &BTreeMap<PathBuf, u64>) -> u64 {
        self.copy_files().iter().map(|(path, size)| size.saturating_sub(*before.get(path).unwrap_or(&0))).sum()
    }

    /// Stores random bytes at the first of `codes`, planned for the rest.
    pub async fn put(&self, key: &str, length: usize, codes: &str, shard_bytes: usize) -> Vec<u8> {
        static SEED: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let bytes = random_bytes(length, SEED.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
        self.client.put_bytes(key, bytes.clone(), &written_at(codes, shard_bytes)).await.unwrap();
        bytes
    }

    pub async fn finish(&self, start: impl Future<Output = Result<Job, Error>>) -> Result<Job, Error> {
        self.client.wait(&start.await?.id, |_| {}).await?.check()
    }

    pub async fn convert(&self, key: &str, options: ConvertOptions) -> Job {
        self.finish(self.client.convert(key, &options)).await.unwrap()
    }

    pub async fn repair(&self) -> Job {
        self.finish(self.client.repair(None)).await.unwrap()
    }

    /// Gives up the epochs that the catalog lacks, as `status` names them.
    pub async fn give_up(&self) {
        let epochs = Vec::from_iter(self.client.status().await.unwrap().lacking_epochs.iter().map(u64::to_string));
        if !epochs.is_empty() {
            self.run("catalog give-up").args(epochs).text();
        }
    }

    /// Each stripe's shards: the data, then the parities.
    pub async fn stripes(&self, key: &str) -> Vec<Vec<ShardInfo>> {
        self.client.stat(key).await.unwrap().stripes.into_iter().map(|stripe| stripe.shards).collect()
    }

    pub fn file_of(&self, shard: &ShardInfo) -> PathBuf {
        let node = self.nodes.iter().find(|node| node.address == shard.address).unwrap();
        node.folder.join(format!("shards/{}.{}.shard", shard.id, shard.size_bytes))
    }

    /// Every shard file and draft on every node, by its id.
    pub fn files(&self) -> BTreeMap<String, PathBuf> {
        let folders = self.nodes.iter().flat_map(|node| ["shards", "incoming"].map(|name| node.folder.join(name)));
        let files = folders.flat_map(|folder| fs::read_dir(folder).into_iter().flatten().flatten());
        files.map(|file| (file.file_name().to_string_lossy()[..36].to_owned(), file.path())).collect()
    }

    pub async fn assert_reads(&self, key: &str, expected: &[u8]) {
        assert!(self.client.get_bytes(key, ..).await.unwrap() == expected, "{key} reads back wrong");
    }

    /// The object reads, and every shard equals a fresh encoding. Returns the number of shards.
    pub async fn audit(&self, key: &str, expected: &[u8]) -> usize {
        self.assert_reads(key, expected).await;
        let files = self.files();
        let file = |shard: &Shard| fs::read(&files[&shard.id.to_string()]).unwrap();
        let (stored, shards) = audit::audit(&self.rpc, key, file).await;
        assert!(stored == expected, "the data shards of {key} are wrong");
        shards.len()
    }

    /// Audits the only object, and waits until the nodes hold nothing else.
    pub async fn audit_alone(&self, key: &str, expected: &[u8]) {
        let count = self.audit(key, expected).await;
        eventually("the garbage is gone", async || self.files().len() == count).await;
    }
}
