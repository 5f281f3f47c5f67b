//! This node's copy of the catalog: files that the coordinator appends to, in `catalog/EPOCH.GENERATION.KIND`.
//!
//! The node does not look inside them. A snapshot is written under another name, and gets its own once it is complete.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Host, Result, blocking};
use restripe_proto::v1::{self, CopyFile};

use crate::{
    disk::{COPIES, Disk, DiskFile},
    identity::Identity,
};

const DRAFT: &str = "catalog/incoming";
/// Deleting an object takes an append to the log, so a full disk gives this file up to make room for that.
const RESERVE: &str = "catalog/reserve";
const RESERVE_BYTES: usize = 128 << 10;
const BASE_FILE: &str = "catalog-base.json";
/// Epochs before the present one whose copies are kept until it is settled.
const KEPT_EPOCHS: usize = 2;
const READ_BYTES: u64 = 1 << 20;
/// A snapshot is synced as it grows, so that its last sync takes no longer than any other.
const SYNC_BYTES: u64 = 16 << 20;

fn path(file: &CopyFile) -> String {
    format!("{COPIES}/{}.{}.{}", file.epoch, file.generation, if file.is_snapshot { "snapshot" } else { "log" })
}

fn parse_name(name: &str) -> Option<CopyFile> {
    let [epoch, generation, kind @ ("snapshot" | "log")] = name.split('.').collect::<Vec<&str>>()[..] else {
        return None;
    };
    Some(CopyFile {
        epoch: epoch.parse().ok()?,
        generation: generation.parse().ok()?,
        is_snapshot: kind == "snapshot",
        size_bytes: 0,
    })
}

/// A file that is being appended to.
struct Open {
    name: CopyFile,
    file: Box<dyn DiskFile>,
    length: u64,
}

pub struct Copies {
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    identity: Arc<Identity>,
    /// The log and the snapshot. Only this run's can be appended to, so no append ever follows a torn one.
    open: [Mutex<Option<Open>>; 2],
    base: Mutex<Option<v1::CopyBase>>,
}

impl Copies {
    pub fn open(host: Arc<dyn Host>, disk: Arc<dyn Disk>, identity: Arc<Identity>) -> Self {
        disk.remove(DRAFT).ok();
        let base = identity.recall(BASE_FILE).map(|(epoch, generation, holders)| v1::CopyBase {
            epoch,
            generation,
            holders,
            is_settled: false,
        });
        Self { host, disk, identity, open: Default::default(), base: Mutex::new(base) }
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let copies = self.clone();
        blocking(&*self.host, move || copies.identity.check_folder().and_then(|()| work(&copies))).await
    }

    fn files(&self) -> Vec<CopyFile> {
        let named = self.disk.list(COPIES).into_iter().flatten().filter_map(|name| parse_name(&name.ok()?));
        named.filter_map(|file| Some(CopyFile { size_bytes: self.disk.length(&path(&file)).ok()?, ..file })).collect()
    }

    pub async fn append(self: &Arc<Self>, request: v1::AppendCopyRequest) -> Result<()> {
        let name = request.file.ok_or_else(|| Error::invalid("the append names no file"))?;
        self.blocking(move |copies| {
            // Held throughout, so that a listing that follows a fence sees the last append that will ever succeed.
            let mut open = copies.open[usize::from(name.is_snapshot)].lock();
            copies.identity.check_epoch(name.epoch)?;
            if request.offset == 0 {
                if open
                    .as_ref()
                    .is_some_and(|open| (open.name.epoch, open.name.generation) > (name.epoch, name.generation))
                {
                    return Err(Error::conflict("a later copy has been begun"));
                }
                *open = Some(copies.create(name)?);
            }
            let continues = |open: &&mut Open| open.name == name && open.length == request.offset;
            let file = open
                .as_mut()
                .filter(continues)
                .ok_or_else(|| Error::conflict("the append does not continue its file"))?;
            copies.write(file, &request)?;
            copies.identity.note_position(v1::CatalogPosition { epoch: name.epoch, revision: request.revision });
            copies.identity.check_folder()
        })
        .await
    }

    fn create(&self, name: CopyFile) -> Result<Open> {
        // A request that comes late or twice must not empty a log that has been acknowledged since.
        if !name.is_snapshot && self.disk.length(&path(&name)).is_ok() {
            return Err(Error::conflict("this log has already been begun"));
        }
        if self.disk.length(RESERVE).is_err() && self.disk.free_bytes()? > 0 {
            self.disk.create(RESERVE).and_then(|reserve| reserve.write_at(0, &vec![1; RESERVE_BYTES])).ok();
        }
        let file = self
            .with_reserve(name, || self.disk.create(&if name.is_snapshot { DRAFT.to_owned() } else { path(&name) }))?;
        Ok(Open { name, file, length: 0 })
    }

    fn with_reserve<T>(&self, name: CopyFile, write: impl Fn() -> io::Result<T>) -> Result<T> {
        match write().map_err(Error::from) {
            Err(error) if error.kind() == ErrorKind::Full && !name.is_snapshot => {
                // The sync makes a journalling file system hand the blocks back now.
                [DRAFT, RESERVE].into_iter().for_each(|spare| _ = self.disk.remove(spare));
                self.disk.sync_folder(COPIES)?;
                Ok(write()?)
            }
            written => written,
        }
    }

    fn write(&self, open: &mut Open, request: &v1::AppendCopyRequest) -> Result<()> {
        let (name, end) = (open.name, open.length + request.data.len() as u64);
        // Until it succeeds, nothing can continue this file.
        open.length = u64::MAX;
        if let Err(error) = self.with_reserve(name, || open.file.write_at(request.offset, &request.data)) {
            self.disk.remove(DRAFT).ok();
            return Err(error);
        }
        if !name.is_snapshot || request.completes || request.offset / SYNC_BYTES != end / SYNC_BYTES {
            open.file.sync()?;
        }
        if name.is_snapshot && request.completes {
            self.disk.rename(DRAFT, &path(&name))?;
            self.disk.sync_folder(COPIES)?;
            self.remove_where(|file| file.epoch == name.epoch && file.generation < name.generation);
            return Ok(());
        }
        if !name.is_snapshot && request.offset == 0 {
            // The folder is as new as the file on a node that has just been upgraded.
            [COPIES, ""].into_iter().try_for_each(|folder| self.disk.sync_folder(folder))?;
        }
        open.length = end;
        Ok(())
    }

    fn remove_where(&self, is_old: impl Fn(&CopyFile) -> bool) {
        self.files().iter().filter(|file| is_old(file)).for_each(|file| _ = self.disk.remove(&path(file)));
    }

    /// Removes what `base` has made needless. Returns whether any snapshot is left.
    pub async fn tidy(self: &Arc<Self>, base: Option<v1::CopyBase>) -> Result<bool> {
        self.blocking(move |copies| {
            if let Some(base) = base.filter(|base| copies.identity.check_epoch(base.epoch).is_ok()) {
                let mut earlier =
                    Vec::from_iter(copies.files().iter().map(|file| file.epoch).filter(|&epoch| epoch < base.epoch));
                earlier.sort_unstable_by(|a, b| b.cmp(a));
                earlier.dedup();
                earlier.truncate(if base.is_settled { 0 } else { KEPT_EPOCHS });
                copies.remove_where(|file| {
                    (file.epoch, file.generation) < (base.epoch, base.generation) && !earlier.contains(&file.epoch)
                });
                copies.note_base(base);
            }
            Ok(copies.files().iter().any(|file| file.is_snapshot))
        })
        .await
    }

    fn note_base(&self, base: v1::CopyBase) {
        let mut known = self.base.lock();
        if known.as_ref().is_none_or(|known| (known.epoch, known.generation) < (base.epoch, base.generation)) {
            self.identity.remember(BASE_FILE, (base.epoch, base.generation, base.holders.clone()));
            *known = Some(base);
        }
    }

    pub async fn list(self: &Arc<Self>) -> Result<v1::CopyFiles> {
        self.blocking(|copies| {
            let _appending = copies.open.each_ref().map(Mutex::lock);
            Ok(v1::CopyFiles {
                files: copies.files(),
                furthest: Some(copies.identity.furthest()),
                base: copies.base.lock().clone(),
            })
        })
        .await
    }

    pub async fn read(self: &Arc<Self>, name: CopyFile) -> Result<BoxStream<'static, Result<Bytes>>> {
        let file: Arc<dyn DiskFile> = self.blocking(move |copies| Ok(copies.disk.open(&path(&name))?)).await?.into();
        let (length, host) = (file.length()?, self.host.clone());
        let read = move |offset: u64| {
            let (file, host) = (file.clone(), host.clone());
            async move {
                Ok(blocking(&*host, move || file.read_at(offset, READ_BYTES.min(length - offset) as usize)).await?)
            }
        };
        Ok(stream::iter((0..length).step_by(READ_BYTES as usize)).then(read).boxed())
    }
}
