//! A coordinator and its nodes in this process. They still talk gRPC over real sockets.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
};

use futures::future::{join_all, try_join_all};
use restripe_coordinator::Redb;
use restripe_node::Folder;
use restripe_proto::{Listener, Result, Running, Security, SystemHost};

use super::dialer;

pub struct LocalCluster {
    pub coordinator: Running,
    nodes: Vec<Running>,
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

    /// Returns once every node has registered.
    pub async fn start(
        root: &Path,
        count: usize,
        listener: Listener,
        security: &Security,
        config: restripe_coordinator::Config,
    ) -> Result<Self> {
        let catalog = Arc::new(Redb::open(Arc::new(SystemHost), &root.join("coordinator"))?);
        let coordinator = restripe_coordinator::start(dialer(security), catalog, listener, config).await?.running;
        let address = reachable(coordinator.address());
        let start_node = async |index: usize| {
            let listener = Listener::bind(&SystemHost, &SocketAddr::new(address.ip(), 0).to_string(), security).await?;
            let config = restripe_node::Config { coordinators: address.to_string(), ..Default::default() };
            let node = restripe_node::start(
                dialer(security),
                Arc::new(Folder::open(&node_folder(root, index))?),
                listener,
                config,
            )
            .await?;
            node.joining.outcome().await.map(|()| node.running)
        };
        Ok(Self { nodes: try_join_all((0..count).map(start_node)).await?, coordinator })
    }

    pub fn address(&self) -> String {
        reachable(self.coordinator.address()).to_string()
    }

    /// Stops a node at once, as a crash would.
    pub fn kill_node(&mut self, address: &str) {
        self.nodes.retain(|node| node.address().to_string() != address);
    }

    pub async fn stop(self) {
        self.coordinator.stop().await;
        join_all(self.nodes.into_iter().map(Running::stop)).await;
    }
}
