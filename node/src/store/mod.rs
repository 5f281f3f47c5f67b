//! The shard store: one immutable file for each shard, in `shards/<id>.<payload bytes>.shard`.
//!
//! The size is in the name so that a node learns how full it is from one listing.

mod checking;
mod file;
mod format;
mod health;
mod ledger;
mod reading;
#[cfg(test)]
mod tests;
mod write_test;
mod writing;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use restripe_common::{
    Error, Platform, Result, blocking,
    metrics::{Gauges, Metrics},
};
use restripe_model::{Shard, ShardId, limits};
use restripe_transfer::rpc::Purpose;

pub use self::file::{Fault, check_file};
use self::{file::ShardFile, ledger::Ledger, write_test::WriteTests};
use crate::{
    disk::{DAMAGED, Disk, DiskFile, INCOMING, SHARDS, reserve_of},
    identity::Identity,
};

pub struct Store {
    platform: Arc<dyn Platform>,
    disk: Arc<dyn Disk>,
    identity: Arc<Identity>,
    capacity_bytes: Option<u64>,
    write_tests: Arc<WriteTests>,
    ledger: Mutex<Ledger>,
    /// Held while a file gets or loses its name, so that a deletion cannot slip between a check and a rename.
    naming: Mutex<()>,
    /// How many syncs of the folder of shards have been asked for.
    asked_syncs: AtomicU64,
    syncs: Mutex<Syncs>,
    space: Gauges,
}

/// What became of the syncs that were asked for, which are numbered.
#[derive(Default)]
struct Syncs {
    served: u64,
    /// The last that was waiting when one failed, and why it did.
    failed: Option<(u64, Error)>,
}

fn path(id: ShardId, size_bytes: u64) -> String {
    format!("{SHARDS}/{id}.{size_bytes}.shard")
}

fn draft_path(id: ShardId) -> String {
    format!("{INCOMING}/{id}")
}

fn parse_name(name: &str) -> Option<(ShardId, u64)> {
    let (id, size) = name.strip_suffix(".shard")?.split_once('.')?;
    Some((id.parse().ok()?, size.parse().ok().filter(|&size| size <= limits::MAX_SHARD_BYTES)?))
}

impl Store {
    pub fn open(
        platform: Arc<dyn Platform>,
        disk: Arc<dyn Disk>,
        identity: Arc<Identity>,
        capacity_bytes: Option<u64>,
        metrics: &Metrics,
    ) -> Result<Self> {
        let mut ledger = Ledger::default();
        // Neither of these two folders is needed for reads, which is all that a read-only disk can give.
        let ids_in = |folder: &str| disk.list(folder).into_iter().flatten().filter_map(|name| name.ok()?.parse().ok());
        for id in ids_in(INCOMING) {
            disk.remove(&draft_path(id)).ok();
        }
        ledger.damaged.extend(ids_in(DAMAGED).map(|id| (id, None)));
        for name in disk.list(SHARDS)? {
            ledger.stored_bytes += parse_name(&name?).map_or(0, |(_, size_bytes)| size_bytes);
        }
        let space = metrics.gauges("space_bytes", "Payload stored, and room for more");
        let (ledger, write_tests) = (Mutex::new(ledger), Arc::new(WriteTests::new(platform.clone(), disk.clone())));
        Ok(Self {
            platform,
            disk,
            identity,
            capacity_bytes,
            write_tests,
            ledger,
            naming: Mutex::default(),
            asked_syncs: AtomicU64::new(0),
            syncs: Mutex::default(),
            space,
        })
    }

    pub fn platform(&self) -> &dyn Platform {
        &*self.platform
    }

    async fn blocking<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let store = self.clone();
        blocking(&*self.platform, move || work(&store)).await
    }

    /// Makes the shards' names durable. Callers who come during one sync share the next. Blocks.
    fn sync_names(&self) -> Result<()> {
        let own = self.asked_syncs.fetch_add(1, Ordering::SeqCst) + 1;
        let mut syncs = self.syncs.lock();
        // A sync that fails may drop what it could not write, and the next then succeeds without it.
        if let Some((_, error)) = syncs.failed.as_ref().filter(|(last, _)| own <= *last) {
            return Err(error.clone());
        }
        if syncs.served < own {
            let asked = self.asked_syncs.load(Ordering::SeqCst);
            if let Err(error) = self.disk.sync_folder(SHARDS).map_err(Error::from) {
                syncs.failed = Some((self.asked_syncs.load(Ordering::SeqCst), error.clone()));
                return Err(error);
            }
            // Had the folder been swapped just now, a shard could have gone into another one, or be hidden.
            self.identity.check_folder()?;
            syncs.served = asked;
        }
        Ok(())
    }

    /// The most payload that `--capacity` allows. Upkeep that frees space may go over it for a moment.
    fn limit(&self, purpose: Purpose) -> Option<u64> {
        let beyond = |capacity: u64| if purpose.may_free_space() { reserve_of(capacity) } else { 0 };
        self.capacity_bytes.map(|capacity| capacity.saturating_add(beyond(capacity)))
    }

    fn open_shard(&self, shard: &Shard, is_partial: bool) -> Result<ShardFile> {
        self.read_header(self.disk.open(&path(shard.id, shard.size_bytes())).map_err(missing)?, shard, is_partial)
    }

    /// The shard's file, if its header is in memory. Handing such work to another thread costs more than the work.
    fn open_cached(&self, shard: &Shard) -> Option<Box<dyn DiskFile>> {
        self.disk.open_cached(&path(shard.id, shard.size_bytes()))
    }

    fn read_header(&self, file: Box<dyn DiskFile>, shard: &Shard, is_partial: bool) -> Result<ShardFile> {
        if is_partial {
            file.expect_partial_reads();
        }
        let file = self.noting_damage(shard, ShardFile::open(file, shard.id))?;
        file.check_digest(shard).map(|()| file)
    }

    /// The shard that a file says it holds.
    pub async fn describe(self: &Arc<Self>, id: ShardId, size_bytes: u64) -> Result<Shard> {
        let describe = move |store: &Self| {
            let file = store.disk.open(&path(id, size_bytes)).map_err(missing)?;
            Ok(ShardFile::open(file, id)?.shard(store.identity.node()))
        };
        self.blocking(describe).await
    }

    /// Returns the shards that were there. `epoch` is that of the catalog that called them garbage.
    pub async fn delete(
        self: &Arc<Self>,
        shards: Vec<(ShardId, u64)>,
        epoch: Option<u64>,
    ) -> Result<Vec<(ShardId, u64)>> {
        self.platform.failpoint("node.before_delete").await;
        let delete = move |store: &Self| {
            let mut deleted = Vec::new();
            for (id, size_bytes) in shards {
                store.identity.check_folder()?;
                epoch.map_or(Ok(()), |epoch| store.identity.check_epoch(epoch))?;
                let _naming = store.naming.lock();
                match store.disk.remove(&path(id, size_bytes)) {
                    Ok(()) => {
                        let mut ledger = store.ledger.lock();
                        ledger.stored_bytes = ledger.stored_bytes.saturating_sub(size_bytes);
                        deleted.push((id, size_bytes));
                    }
                    Err(error) if error.kind() == io::ErrorKind::NotFound => store.ledger.lock().add_tombstone(id),
                    Err(error) => return Err(error.into()),
                }
                store.clear_damage(id);
            }
            // The caller is about to forget these shards, so they must not come back after a crash.
            store.sync_names().map(|()| deleted)
        };
        self.blocking(delete).await
    }

    /// Every shard, a page at a time.
    pub async fn list(self: &Arc<Self>) -> Result<stream::BoxStream<'static, Result<Vec<(ShardId, u64)>>>> {
        let names =
            self.blocking(|store| store.identity.check_folder().and_then(|()| Ok(store.disk.list(SHARDS)?))).await?;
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
