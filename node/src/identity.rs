//! Who this node is and whose, kept in `node.json`.

use std::{io, sync::Arc};

use parking_lot::Mutex;
use restripe_common::{Error, Host, Result, blocking};
use restripe_model::{ClusterId, NodeId, RecordId};
use restripe_proto::v1::CatalogPosition;
use restripe_rpc::header;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tonic::metadata::MetadataMap;

use crate::Disk;

const FILE: &str = "node.json";
const POSITION_FILE: &str = "catalog-position.json";
const FENCE_FILE: &str = "catalog-fence.json";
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
    /// Tells this process from another that runs on a copy of its folder.
    run: RecordId,
    cluster: Mutex<Option<ClusterId>>,
    /// The furthest `(epoch, revision)` that a coordinator has shown.
    furthest: Mutex<(u64, u64)>,
    saved: Mutex<(u64, u64)>,
    /// The epoch that the latest recovery of the catalog began.
    fence: Mutex<u64>,
}

impl Identity {
    pub fn open(host: Arc<dyn Host>, disk: Arc<dyn Disk>) -> Result<Self> {
        let (node, cluster) = match read(&*disk, FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => (NodeId::random(&*host), None),
            bytes => parse(&bytes?).map_err(|error| error.within(format!("cannot use this folder's {FILE}")))?,
        };
        let fence = load(&*disk, FENCE_FILE).unwrap_or(0);
        let furthest = load(&*disk, POSITION_FILE).unwrap_or((0, 0)).max((fence, 0));
        let (run, [furthest, saved]) = (RecordId::random(&*host), [furthest; 2].map(Mutex::new));
        Ok(Self { host, disk, node, run, cluster: Mutex::new(cluster), furthest, saved, fence: Mutex::new(fence) })
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    pub fn run(&self) -> RecordId {
        self.run
    }

    pub fn folder(&self) -> String {
        self.disk.location()
    }

    /// Fails if the folder is no longer the one that was opened. Blocks.
    pub fn check_folder(&self) -> Result<()> {
        let cluster = self.cluster();
        let is_ours = self.disk.is_in_place()
            && match read(&*self.disk, FILE) {
                Ok(bytes) => parse(&bytes).is_ok_and(|(node, _)| node == self.node),
                Err(error) if error.kind() == io::ErrorKind::NotFound => cluster.is_none(),
                Err(error) => return Err(Error::other(format!("cannot read {FILE} in {}: {error}", self.folder()))),
            };
        is_ours.then_some(()).ok_or_else(|| {
            Error::other(format!(
                "its folder {} is no longer the one that it opened. Put that one back, or restart the node",
                self.folder()
            ))
        })
    }

    /// Refuses what was decided on a catalog that has since been restored or rolled back.
    pub fn check_epoch(&self, epoch: u64) -> Result<()> {
        match epoch < self.furthest.lock().0 {
            true => Err(Error::conflict("the catalog has been replaced since this was asked for")),
            false => Ok(()),
        }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        *self.cluster.lock()
    }

    /// Ties this folder to a cluster for good.
    pub async fn join(self: &Arc<Self>, cluster: ClusterId) -> Result<()> {
        let stored = Stored { version: VERSION, node: self.node.to_string(), cluster: Some(cluster.to_string()) };
        // A folder that cannot be written to is a mistake in the call, which trying again would hide.
        let unwritable =
            |error: Error| Error::conflict(format!("cannot join in the folder {}: {error}", self.folder()));
        self.save(FILE, &stored, true).await.map_err(unwritable)?;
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

    pub fn furthest(&self) -> CatalogPosition {
        let (epoch, revision) = *self.furthest.lock();
        CatalogPosition { epoch, revision }
    }

    pub fn note_position(&self, CatalogPosition { epoch, revision }: CatalogPosition) {
        let mut furthest = self.furthest.lock();
        *furthest = (*furthest).max((epoch, revision));
    }

    /// Notes a position, and saves the furthest if it has not been saved.
    pub fn record_position(self: &Arc<Self>, position: CatalogPosition) {
        self.note_position(position);
        let furthest = *self.furthest.lock();
        if std::mem::replace(&mut *self.saved.lock(), furthest) != furthest {
            self.remember(POSITION_FILE, furthest);
        }
    }

    pub fn fence(&self) -> u64 {
        *self.fence.lock()
    }

    /// Refuses catalogs with an earlier epoch from now on, even if this fails to save it.
    pub async fn raise_fence(self: &Arc<Self>, epoch: u64) -> Result<()> {
        if epoch <= self.fence() {
            return Ok(());
        }
        self.note_position(CatalogPosition { epoch, revision: 0 });
        *self.fence.lock() = epoch;
        self.save(FENCE_FILE, &epoch, true).await
    }

    /// Saves a hint. It is neither synced nor waited for: every node keeps one, and any of them will do.
    pub fn remember(self: &Arc<Self>, name: &'static str, value: impl Serialize + Send + Sync + 'static) {
        let identity = self.clone();
        tokio::spawn(async move { identity.save(name, &value, false).await.ok() });
    }

    pub fn recall<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        load(&*self.disk, name)
    }

    async fn save(self: &Arc<Self>, name: &'static str, value: &impl Serialize, is_durable: bool) -> Result<()> {
        let (identity, bytes) = (self.clone(), serde_json::to_vec(value).map_err(Error::other)?);
        let write = move || {
            identity.check_folder()?;
            let (disk, draft) = (&identity.disk, format!("{name}.new"));
            let file = disk.create(&draft)?;
            file.write_at(0, &bytes)?;
            if is_durable {
                file.sync()?;
            }
            disk.rename(&draft, name)?;
            if is_durable { Ok(disk.sync_folder("")?) } else { Ok(()) }
        };
        blocking(&*self.host, write).await
    }
}

fn read(disk: &dyn Disk, name: &str) -> io::Result<bytes::Bytes> {
    disk.open(name)?.read_at(0, disk.length(name)?.min(64 << 10) as usize)
}

fn load<T: DeserializeOwned>(disk: &dyn Disk, name: &str) -> Option<T> {
    serde_json::from_slice(&read(disk, name).ok()?).ok()
}

fn parse(bytes: &[u8]) -> Result<(NodeId, Option<ClusterId>)> {
    let stored: Stored = serde_json::from_slice(bytes).map_err(Error::damaged)?;
    if stored.version != VERSION {
        return Err(Error::newer_format("it", stored.version, VERSION));
    }
    Ok((stored.node.parse()?, stored.cluster.map(|cluster| cluster.parse()).transpose()?))
}
