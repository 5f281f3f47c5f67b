//! The shard store: one immutable file for each shard, in `shards/<id>.<payload bytes>.shard`.
//!
//! The size is in the name so that a node learns how full it is from one listing.

mod file;
mod format;
mod ledger;
#[cfg(test)]
mod tests;
mod writing;

use std::{io, ops::Range, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use restripe_proto::{
    Error, ErrorKind, Host, Result, ShardId, blocking,
    checksum::BLOCK_BYTES,
    limits,
    metrics::{Gauges, Metrics},
    v1::{self, check_request::Depth},
};
use restripe_transfer::{Prints, Read, Shard, Slices};

pub use self::file::check_file;
use self::{file::ShardFile, format::Geometry, ledger::Ledger};
use crate::disk::{DAMAGED, Disk, INCOMING, SHARDS};

/// A shard that nobody has looked at for this long is verified before a new stripe depends on it.
const STALE_AFTER: Duration = Duration::from_secs(30 * 24 * 3600);

pub struct Store {
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    capacity_bytes: Option<u64>,
    ledger: Mutex<Ledger>,
    /// Held while a file gets or loses its name, so that a deletion cannot slip between a check and a rename.
    naming: Mutex<()>,
    space: Gauges,
}

fn path(id: ShardId, size_bytes: u64) -> String {
    format!("{SHARDS}/{id}.{size_bytes}.shard")
}

fn parse_name(name: &str) -> Option<(ShardId, u64)> {
    let (id, size) = name.strip_suffix(".shard")?.split_once('.')?;
    Some((id.parse().ok()?, size.parse().ok().filter(|&size| size <= limits::MAX_SHARD_BYTES)?))
}

impl Store {
    pub fn open(
        host: Arc<dyn Host>,
        disk: Arc<dyn Disk>,
        capacity_bytes: Option<u64>,
        metrics: &Metrics,
    ) -> Result<Self> {
        let mut ledger = Ledger::default();
        for name in disk.list(INCOMING)? {
            let name = name?;
            if name.parse::<ShardId>().is_ok() {
                disk.remove(&format!("{INCOMING}/{name}"))?;
            }
        }
        for name in disk.list(SHARDS)? {
            ledger.stored_bytes += parse_name(&name?).map_or(0, |(_, size_bytes)| size_bytes);
        }
        for name in disk.list(DAMAGED)? {
            ledger.damaged.extend(name?.parse::<ShardId>());
        }
        let space = metrics.gauges("space_bytes", "Payload stored, and room for more");
        Ok(Self { host, disk, capacity_bytes, ledger: Mutex::new(ledger), naming: Mutex::default(), space })
    }

    pub fn host(&self) -> &dyn Host {
        &*self.host
    }

    async fn blocking<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let store = self.clone();
        blocking(&*self.host, move || work(&store)).await
    }

    pub async fn usage(self: &Arc<Self>) -> Result<v1::ProbeResponse> {
        let on_disk = self.blocking(|store| store.disk.free_bytes()).await?;
        let ledger = self.ledger.lock();
        let allowed = self.capacity_bytes.map_or(u64::MAX, |capacity| capacity.saturating_sub(ledger.stored_bytes));
        let (stored_bytes, free_bytes) = (ledger.stored_bytes, on_disk.min(allowed));
        self.space.set(&[("state", "stored")], stored_bytes);
        self.space.set(&[("state", "free")], free_bytes);
        Ok(v1::ProbeResponse { stored_bytes, free_bytes, damaged_shards: ledger.damaged.len() as u64, furthest: None })
    }

    fn open_shard(&self, shard: &Shard, is_partial: bool) -> Result<ShardFile> {
        let file = self.disk.open(&path(shard.id, shard.size_bytes())).map_err(missing)?;
        if is_partial {
            file.expect_partial_reads();
        }
        self.noting_damage(shard, ShardFile::open(file, shard))
    }

    /// The file stays, because its other blocks may yet be needed.
    fn noting_damage<T>(&self, shard: &Shard, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.kind() == ErrorKind::Damaged
            && self.ledger.lock().damaged.insert(shard.id)
        {
            tracing::warn!(shard = %shard.id, "damaged shard: {error}");
            // Without its marker, the damage is only forgotten at the next restart.
            self.disk.create(&format!("{DAMAGED}/{}", shard.id)).ok();
        }
        result
    }

    fn clear_damage(&self, id: ShardId) {
        if self.ledger.lock().damaged.remove(&id) {
            self.disk.remove(&format!("{DAMAGED}/{id}")).ok();
        }
    }

    pub async fn read(self: &Arc<Self>, read: Read, range: Range<u64>, slice_bytes: usize) -> Result<Slices> {
        let (block, length) = (BLOCK_BYTES as u64, read.shard.subsymbol_bytes);
        let ends_well = range.end == length || (range.end < length && range.end.is_multiple_of(block));
        if range.is_empty()
            || !range.start.is_multiple_of(block)
            || !ends_well
            || slice_bytes == 0
            || !slice_bytes.is_multiple_of(BLOCK_BYTES)
        {
            return Err(Error::invalid("a read must cover whole blocks inside the subsymbol"));
        }
        limits::at_most("a slice's size in bytes", slice_bytes * read.subsymbols.len(), limits::MAX_SLICE_BYTES)?;
        let is_partial = read.subsymbols.len() < read.shard.alpha || range != (0..length);
        let shard = read.shard;
        let source = Arc::new((self.blocking(move |store| store.open_shard(&shard, is_partial)).await?, read));
        let (store, end) = (self.clone(), range.end);
        let slices = stream::iter(range.step_by(slice_bytes)).then(move |at| {
            let (store, source) = (store.clone(), source.clone());
            let length = (end - at).min(slice_bytes as u64) as usize;
            // Handing a cached read to another thread costs more than the read.
            let is_cached = source.0.is_cached(&source.1.subsymbols, at, length);
            let read = move |store: &Self| store.noting_damage(&shard, source.0.read(&source.1.subsymbols, at, length));
            async move { if is_cached { read(&store) } else { store.blocking(read).await } }
        });
        Ok(slices.boxed())
    }

    pub async fn check(self: &Arc<Self>, shards: Vec<Shard>, depth: Depth) -> Vec<Result<Prints>> {
        self.blocking(move |store| shards.iter().map(|shard| store.check_one(shard, depth)).collect()).await
    }

    fn check_one(&self, shard: &Shard, depth: Depth) -> Result<Prints> {
        if depth != Depth::Contents && self.ledger.lock().damaged.contains(&shard.id) {
            return Err(Error::damaged("it failed a check earlier"));
        }
        if depth == Depth::Presence {
            let length = self.disk.length(&path(shard.id, shard.size_bytes())).map_err(missing)?;
            let is_whole = length == Geometry::of(shard).file_bytes();
            return is_whole.then(Prints::default).ok_or_else(|| Error::damaged("its file has the wrong length"));
        }
        let file = self.open_shard(shard, false)?;
        if depth == Depth::Contents || file.unverified_for() > STALE_AFTER {
            self.noting_damage(shard, file.verify())?;
            self.clear_damage(shard.id);
        }
        Ok(file.prints().clone())
    }

    /// Returns the shards that were there.
    pub async fn delete(self: &Arc<Self>, shards: Vec<(ShardId, u64)>) -> Result<Vec<(ShardId, u64)>> {
        self.host.reach("node.before_delete").await;
        let delete = move |store: &Self| {
            let mut deleted = Vec::new();
            for (id, size_bytes) in shards {
                let _naming = store.naming.lock();
                match store.disk.remove(&path(id, size_bytes)) {
                    Ok(()) => {
                        let mut ledger = store.ledger.lock();
                        ledger.stored_bytes = ledger.stored_bytes.saturating_sub(size_bytes);
                        deleted.push((id, size_bytes));
                    }
                    Err(error) if error.kind() == io::ErrorKind::NotFound => store.ledger.lock().forbid(id),
                    Err(error) => return Err(error),
                }
                store.clear_damage(id);
            }
            // The caller is about to forget these shards, so they must not come back after a crash.
            store.disk.sync_folder(SHARDS).map(|()| deleted)
        };
        Ok(self.blocking(delete).await?)
    }

    /// Every shard, a page at a time.
    pub async fn list(self: &Arc<Self>) -> Result<stream::BoxStream<'static, Result<Vec<(ShardId, u64)>>>> {
        let names = self.blocking(|store| store.disk.list(SHARDS)).await?;
        let pages = stream::try_unfold((self.clone(), names), |(store, mut names)| async move {
            let next_page = move |_: &Self| {
                (names.by_ref().take(limits::MAX_LISTED_SHARDS).collect::<io::Result<Vec<String>>>(), names)
            };
            let (page, names) = store.blocking(next_page).await;
            let page = Some(page?).filter(|page| !page.is_empty());
            Ok(page.map(|page| (page.iter().filter_map(|name| parse_name(name)).collect(), (store, names))))
        });
        Ok(pages.boxed())
    }
}

fn missing(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => Error::not_found("its file is missing"),
        _ => error.into(),
    }
}
