//! Who this node is and whose, kept in `node.json`.

use std::{io, sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use restripe_common::{Error, Platform, Result, blocking};
use restripe_model::{ClusterId, NodeId, RecordId};
use restripe_proto::checksum::crc;
use restripe_replication::{Holder, Position};
use restripe_transfer::rpc::header;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tonic::metadata::MetadataMap;

use crate::Disk;

const FILE: &str = "node.json";
const POSITION_FILE: &str = "catalog-position.json";
const FENCE_FILE: &str = "catalog-fence.json";
const VERSION: u32 = 1;
/// A busy disk must not hold a probe up, or its node would seem to be down.
const POSITION_WAIT: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(default)]
    node: String,
    cluster: Option<String>,
}

pub struct Identity {
    platform: Arc<dyn Platform>,
    disk: Arc<dyn Disk>,
    node: NodeId,
    /// Tells this process from another that runs on a copy of its folder.
    run: RecordId,
    cluster: Mutex<Option<ClusterId>>,
    holder: Mutex<Holder>,
    /// What the two files have.
    saved_position: tokio::sync::Mutex<Position>,
    saved_fence: tokio::sync::Mutex<u64>,
}

pub fn replaced() -> Error {
    Error::conflict("the catalog has been replaced since this was asked for")
}

impl Identity {
    pub fn open(platform: Arc<dyn Platform>, disk: Arc<dyn Disk>) -> Result<Self> {
        let (node, cluster) = match read(&*disk, FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => (NodeId::random(&*platform), None),
            bytes => parse(&bytes?).map_err(|error| error.within(format!("cannot use this folder's {FILE}")))?,
        };
        // An earlier run may have stopped between giving these files their names and syncing those.
        disk.sync_folder("").ok();
        let (epoch, revision) = load(&*disk, POSITION_FILE).unwrap_or_default();
        let (fence, told) = (load(&*disk, FENCE_FILE).unwrap_or(0), Position { epoch, revision });
        Ok(Self {
            run: RecordId::random(&*platform),
            platform,
            disk,
            node,
            cluster: Mutex::new(cluster),
            holder: Mutex::new(Holder { fence, told, ..Holder::default() }),
            saved_position: told.into(),
            saved_fence: fence.into(),
        })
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

    /// Whether [`Self::check_folder`] can do without the device.
    pub fn is_cached(&self) -> bool {
        self.disk.open_cached(FILE).is_some()
    }

    /// What the node knows of the catalog.
    pub fn holder(&self) -> MutexGuard<'_, Holder> {
        self.holder.lock()
    }

    /// Refuses what was decided by a coordinator that has been replaced since.
    pub fn check_epoch(&self, epoch: u64) -> Result<()> {
        self.holder().obeys(epoch).then_some(()).ok_or_else(replaced)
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
        self.save(FILE, json(&stored), true).await.map_err(unwritable)?;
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

    /// Notes a position, and saves it as a hint. Its change may be acknowledged next, so this waits a little for that.
    pub async fn record_position(self: &Arc<Self>, position: Position) {
        if position <= self.holder().told {
            return;
        }
        self.holder().hear(position);
        let identity = self.clone();
        // In a task of its own, so that two saves never overlap, even if a caller gives up.
        let saving = tokio::spawn(async move {
            let (mut saved, told) = (identity.saved_position.lock().await, identity.holder().told);
            if told != *saved && identity.save(POSITION_FILE, hint((told.epoch, told.revision)), false).await.is_ok() {
                *saved = told;
            }
        });
        tokio::time::timeout(POSITION_WAIT, saving).await.ok();
    }

    /// Refuses earlier epochs from now on, even if this fails to save that.
    pub async fn raise_fence(self: &Arc<Self>, epoch: u64) -> Result<()> {
        self.holder().raise_fence(epoch);
        let mut saved = self.saved_fence.lock().await;
        if epoch > *saved {
            self.save(FENCE_FILE, json(&epoch), true).await?;
            *saved = epoch;
        }
        Ok(())
    }

    /// Saves a hint, and does not wait for that.
    pub fn remember(self: &Arc<Self>, name: &'static str, value: impl Serialize) {
        let (identity, text) = (self.clone(), hint(value));
        tokio::spawn(async move { identity.save(name, text, false).await.ok() });
    }

    pub fn recall<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        load(&*self.disk, name)
    }

    async fn save(self: &Arc<Self>, name: &'static str, text: String, is_durable: bool) -> Result<()> {
        let identity = self.clone();
        let write = move || {
            identity.check_folder()?;
            let (disk, draft) = (&identity.disk, format!("{name}.new"));
            let file = disk.create(&draft)?;
            file.write_at(0, text.as_bytes())?;
            if is_durable {
                file.sync()?;
            }
            disk.rename(&draft, name)?;
            if is_durable { Ok(disk.sync_folder("")?) } else { Ok(()) }
        };
        blocking(&*self.platform, write).await
    }
}

fn read(disk: &dyn Disk, name: &str) -> io::Result<bytes::Bytes> {
    disk.open(name)?.read_at(0, disk.length(name)?.min(64 << 10) as usize)
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("numbers and text are JSON")
}

/// A hint is not synced: many nodes keep one, and any of them will do. It has a checksum on a second line, since one that
/// had rotted would make a sound catalog look out of date.
fn hint(value: impl Serialize) -> String {
    let text = json(&value);
    format!("{text}\n{}", crc(text.as_bytes()))
}

fn load<T: DeserializeOwned>(disk: &dyn Disk, name: &str) -> Option<T> {
    let bytes = read(disk, name).ok()?;
    let mut lines = str::from_utf8(&bytes).ok()?.lines();
    let text = lines.next()?;
    serde_json::from_str(text).ok().filter(|_| lines.all(|checksum| checksum == crc(text.as_bytes()).to_string()))
}

fn parse(bytes: &[u8]) -> Result<(NodeId, Option<ClusterId>)> {
    let stored: Stored = serde_json::from_slice(bytes).map_err(Error::damaged)?;
    if stored.version != VERSION {
        return Err(Error::newer_format("it", stored.version, VERSION));
    }
    Ok((stored.node.parse()?, stored.cluster.map(|cluster| cluster.parse()).transpose()?))
}
