//! A coordinator and its nodes in this process. They still talk gRPC over real sockets.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures::future::{join_all, try_join_all};
use restripe_common::{Error, Listener, Result, SystemPlatform};
use restripe_coordinator::{Coordinator, Redb};
use restripe_node::Folder;
use restripe_transfer::rpc::{Dialer, Running, Security};

const JOIN_TIMEOUT: Duration = Duration::from_secs(60);

pub struct LocalCluster {
    pub coordinator: Coordinator,
    nodes: Vec<LocalNode>,
    security: Security,
}

struct LocalNode {
    folder: Arc<Folder>,
    host: String,
    address: SocketAddr,
    running: Option<Running>,
}

impl LocalNode {
    async fn start(&mut self, coordinator: &Coordinator, security: &Security) -> Result<()> {
        let listener = restripe_transfer::rpc::listen(&SystemPlatform, &self.address.to_string(), security).await?;
        let coordinators = reachable(coordinator.running.address()).to_string();
        let config = restripe_node::Config { coordinators, host: self.host.clone(), ..Default::default() };
        let node =
            restripe_node::start(Dialer::system(security.clone()), self.folder.clone(), listener, config).await?;
        (self.address, self.running) = (node.running.address(), Some(node.running));
        // Its coordinator is in this process, so only an operator is worth a long wait.
        let mut outcome = std::pin::pin!(node.joining.outcome());
        loop {
            match tokio::time::timeout(JOIN_TIMEOUT, &mut outcome).await {
                Ok(outcome) => return outcome,
                Err(_) if coordinator.monitor.is_awaiting_recovery() => {}
                Err(_) => return Err(Error::unreachable("a node cannot register. The lines above say why")),
            }
        }
    }
}

fn node_folder(root: &Path, index: usize) -> PathBuf {
    root.join(format!("node-{:02}", index + 1))
}

/// An address that listens everywhere is reached on loopback.
pub fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), address.port())
    } else {
        address
    }
}

impl LocalCluster {
    /// How many nodes an earlier run left in this folder.
    pub fn nodes_in(root: &Path) -> Option<usize> {
        (0..).take_while(|&index| node_folder(root, index).is_dir()).last().map(|last| last + 1)
    }

    /// Returns once every node has registered. The nodes are dealt out over `hosts`, which only pretends.
    pub async fn start(
        root: &Path,
        count: usize,
        hosts: Option<usize>,
        listener: Listener,
        security: &Security,
        config: restripe_coordinator::Config,
    ) -> Result<Self> {
        let catalog = Arc::new(Redb::open(Arc::new(SystemPlatform), &root.join("coordinator"))?);
        let coordinator =
            restripe_coordinator::start(Dialer::system(security.clone()), catalog, listener, config).await?;
        let address = reachable(coordinator.running.address());
        let node = |index: usize| {
            let folder = Arc::new(Folder::open(&node_folder(root, index))?);
            let host = hosts.map_or(String::new(), |hosts| format!("host-{}", index % hosts + 1));
            Ok(LocalNode { folder, host, address: SocketAddr::new(address.ip(), 0), running: None })
        };
        let mut nodes = (0..count).map(node).collect::<Result<Vec<LocalNode>>>()?;
        try_join_all(nodes.iter_mut().map(|node| node.start(&coordinator, security))).await?;
        Ok(Self { coordinator, nodes, security: security.clone() })
    }

    pub fn address(&self) -> String {
        reachable(self.coordinator.running.address()).to_string()
    }

    /// Stops a node at once, as a crash would. False if there is none at that address.
    pub fn kill_node(&mut self, address: &str) -> bool {
        self.nodes.iter_mut().find(|node| node.address.to_string() == address).map(|node| node.running = None).is_some()
    }

    pub async fn revive_node(&mut self, address: &str) -> Result<()> {
        match self.nodes.iter_mut().find(|node| node.address.to_string() == address && node.running.is_none()) {
            Some(node) => node.start(&self.coordinator, &self.security).await,
            None => Ok(()),
        }
    }

    pub async fn stop(self) {
        self.coordinator.running.stop().await;
        join_all(self.nodes.into_iter().filter_map(|node| node.running).map(Running::stop)).await;
    }
}
