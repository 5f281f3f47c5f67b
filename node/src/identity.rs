//! Who this node is and whose, kept in `node.json`.

use std::{io, sync::Arc};

use parking_lot::Mutex;
use restripe_proto::{ClusterId, Error, Host, NodeId, Result, blocking, header, v1::CatalogPosition};
use serde::{Deserialize, Serialize};
use tonic::metadata::MetadataMap;

use crate::Disk;

const FILE: &str = "node.json";
const POSITION_FILE: &str = "catalog-position.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(default)]
    node: String,
    cluster: Option<String>,
}

pub struct Identity {
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    node: NodeId,
    cluster: Mutex<Option<ClusterId>>,
    /// The furthest `(epoch, revision)` that a coordinator has shown.
    furthest: Mutex<(u64, u64)>,
}

impl Identity {
    pub fn open(host: Arc<dyn Host>, disk: Arc<dyn Disk>) -> Result<Self> {
        let (node, cluster) = match read(&*disk, FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => (NodeId::random(&*host), None),
            bytes => parse(&bytes?).map_err(|error| error.within(format!("cannot use this folder's {FILE}")))?,
        };
        let furthest = read(&*disk, POSITION_FILE).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        Ok(Self { host, disk, node, cluster: Mutex::new(cluster), furthest: Mutex::new(furthest.unwrap_or_default()) })
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        *self.cluster.lock()
    }

    /// Ties this folder to a cluster for good.
    pub async fn join(&self, cluster: ClusterId) -> Result<()> {
        let stored = Stored { version: VERSION, node: self.node.to_string(), cluster: Some(cluster.to_string()) };
        self.save(FILE, &stored, true).await?;
        *self.cluster.lock() = Some(cluster);
        Ok(())
    }

    /// Refuses a call that is meant for another node or another cluster.
    pub fn check_addressee(&self, headers: &MetadataMap) -> Result<()> {
        let named = |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        if self.cluster().is_none_or(|cluster| named(header::CLUSTER).parse() != Ok(cluster)) {
            return Err(Error::refused("the node at this address is not in the cluster that the call names"));
        }
        match named(header::NODE).parse() == Ok(self.node) {
            true => Ok(()),
            false => Err(Error::refused(format!("this address now belongs to another node, {}", self.node))),
        }
    }

    /// Notes how far a coordinator's catalog has come, and returns the furthest yet.
    pub fn witness(self: &Arc<Self>, position: CatalogPosition) -> CatalogPosition {
        let shown = (position.epoch, position.revision);
        let before = {
            let mut furthest = self.furthest.lock();
            let latest = shown.max(*furthest);
            std::mem::replace(&mut *furthest, latest)
        };
        if shown > before {
            // Neither synced nor waited for: every node keeps a copy, and one is enough.
            let identity = self.clone();
            tokio::spawn(async move { identity.save(POSITION_FILE, &shown, false).await.ok() });
        }
        let (epoch, revision) = shown.max(before);
        CatalogPosition { epoch, revision }
    }

    async fn save(&self, name: &'static str, value: &impl Serialize, is_durable: bool) -> Result<()> {
        let (disk, bytes) = (self.disk.clone(), serde_json::to_vec(value).map_err(Error::other)?);
        let write = move || {
            let draft = format!("{name}.new");
            let file = disk.create(&draft)?;
            file.write_at(0, &bytes)?;
            if is_durable {
                file.sync()?;
            }
            disk.rename(&draft, name)?;
            if is_durable { disk.sync_folder("") } else { Ok(()) }
        };
        Ok(blocking(&*self.host, write).await?)
    }
}

fn read(disk: &dyn Disk, name: &str) -> io::Result<bytes::Bytes> {
    disk.open(name)?.read_at(0, disk.length(name)?.min(4096) as usize)
}

fn parse(bytes: &[u8]) -> Result<(NodeId, Option<ClusterId>)> {
    let stored: Stored = serde_json::from_slice(bytes).map_err(Error::damaged)?;
    if stored.version != VERSION {
        return Err(Error::newer_format("it", stored.version, VERSION));
    }
    Ok((stored.node.parse()?, stored.cluster.map(|cluster| cluster.parse()).transpose()?))
}
