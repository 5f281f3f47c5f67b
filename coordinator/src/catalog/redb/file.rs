//! The catalog's file on a real disk, and its reserve.
//!
//! Deleting an object takes a write to the catalog, so a full disk could never be emptied. The reserve is a second
//! file that only holds space. A write that finds no room frees it and tries again, and no more data is taken in
//! until it has been set aside anew.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;
use redb::StorageBackend;
use restripe_common::{Error, Result, blocking_in_place};

use crate::catalog::engine::Condition;

const FILE: &str = "catalog.redb";
const RESERVE_FILE: &str = "reserve";
/// Or a 64th of a small disk. A node leaves four times as much free, so on a shared disk it is the first to stop.
const RESERVE_BYTES: u64 = 4 << 20;
/// With less than this, or a 32nd of a small disk, `status` warns.
const LOW_BYTES: u64 = 1 << 30;
/// Less than this is not worth trying a transaction in.
const LEAST_BYTES: u64 = 32 << 10;

/// The catalog's file, behind an interface that a simulation can stand in for.
pub trait Storage: StorageBackend {
    /// How much room there is. Sets the reserve aside again, if that can be done.
    fn examine(&self) -> Condition;

    /// Has later reads come from the disk. After a failed sync, Linux goes on serving the pages that it could not write,
    /// to this process and the next, and never tries them again.
    fn forget_cached(&self);

    fn free_bytes(&self) -> u64;

    /// An empty file beside this one.
    fn draft(&self) -> io::Result<Arc<dyn Storage>>;

    /// Gives a draft the name of the file that it was made beside. After an error, that file still has it.
    fn publish(&self) -> io::Result<()>;
}

#[derive(Debug)]
pub struct CatalogFile {
    folder: PathBuf,
    /// Where the file really is, since its name in the folder may be a link.
    path: PathBuf,
    file: File,
    /// Why it may only be read.
    read_only: OnceLock<String>,
    /// The reserve, while it is set aside.
    reserve: Arc<Mutex<Option<File>>>,
    is_draft: AtomicBool,
}

fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

impl CatalogFile {
    pub fn open(folder: &Path) -> Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let path = folder.join(FILE);
        let is_empty = path.metadata().is_ok_and(|existing| existing.len() == 0);
        let (file, read_only) =
            match File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path) {
                Ok(file) => (file, None),
                Err(error) => (File::open(&path).map_err(|_| Error::other(&error))?, Some(error.to_string())),
            };
        let in_use = || Error::refused("another coordinator has it open");
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => in_use(),
            TryLockError::Error(error) => error.into(),
        })?;
        // That coordinator may have replaced the file just now.
        let path = path.canonicalize()?;
        if file.metadata()?.ino() != path.metadata()?.ino() {
            return Err(in_use());
        }
        // redb would take it for a new catalog, and start a new cluster.
        if is_empty {
            return Err(Error::damaged(format!(
                "{FILE} is cut short to nothing. Remove it, and run `restripe catalog recover` if the cluster held data"
            )));
        }
        if read_only.is_none() {
            // It holds S3 secrets, and an earlier release left it open to all. Some file systems have no modes.
            file.set_permissions(fs::Permissions::from_mode(0o600)).ok();
            fs::remove_file(draft_of(&path)).ok();
            File::open(folder)?.sync_all()?;
            File::open(path.parent().unwrap_or(folder))?.sync_all()?;
            File::open(folder.join("..")).and_then(|parent| parent.sync_all()).ok();
        }
        let reserve = File::options().write(true).open(folder.join(RESERVE_FILE)).ok();
        let reserve = reserve.filter(|reserve| reserve.metadata().is_ok_and(|reserve| reserve.len() > 0));
        let (read_only, reserve) = (read_only.map(OnceLock::from).unwrap_or_default(), Arc::new(Mutex::new(reserve)));
        Ok(Self { folder: folder.to_owned(), path, file, read_only, reserve, is_draft: false.into() })
    }

    fn with_reserve(&self, write: impl Fn(&File) -> io::Result<()>) -> io::Result<()> {
        if let Some(cause) = self.read_only.get() {
            return Err(io::Error::other(cause.clone()));
        }
        if self.is_draft.load(Ordering::Acquire) {
            // It must leave room for the writes that go on meanwhile.
            return if self.free_bytes() < RESERVE_BYTES / 4 {
                Err(io::ErrorKind::StorageFull.into())
            } else {
                write(&self.file)
            };
        }
        let error = match write(&self.file) {
            Err(error) if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => error,
            outcome => return outcome,
        };
        let reserve = self.reserve.lock().take().ok_or(error)?;
        // The sync makes a journalling file system hand the blocks back now.
        reserve.set_len(0).and_then(|()| reserve.sync_all())?;
        write(&self.file)
    }

    fn set_aside(&self, size_bytes: u64) -> io::Result<File> {
        let reserve = File::create(self.folder.join(RESERVE_FILE))?;
        let allocated = match rustix::fs::fallocate(&reserve, rustix::fs::FallocateFlags::empty(), 0, size_bytes) {
            Err(rustix::io::Errno::OPNOTSUPP) => reserve.write_all_at(&vec![1; size_bytes as usize], 0),
            allocated => allocated.map_err(io::Error::from),
        };
        allocated.inspect_err(|_| _ = reserve.set_len(0)).map(|()| reserve)
    }
}

impl Drop for CatalogFile {
    fn drop(&mut self) {
        if *self.is_draft.get_mut() {
            fs::remove_file(draft_of(&self.path)).ok();
        }
    }
}

impl Storage for CatalogFile {
    fn free_bytes(&self) -> u64 {
        let space = rustix::fs::fstatvfs(&self.file).ok().filter(|space| space.f_blocks > 0);
        space.map_or(u64::MAX, |space| space.f_bavail.saturating_mul(space.f_frsize))
    }

    fn draft(&self) -> io::Result<Arc<dyn Storage>> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(draft_of(&self.path))?;
        file.try_lock()?;
        let (folder, path, reserve) = (self.folder.clone(), self.path.clone(), self.reserve.clone());
        Ok(Arc::new(Self { folder, path, file, read_only: OnceLock::new(), reserve, is_draft: true.into() }))
    }

    fn publish(&self) -> io::Result<()> {
        let folder = File::open(self.path.parent().unwrap_or(&self.folder))?;
        fs::rename(draft_of(&self.path), &self.path)?;
        self.is_draft.store(false, Ordering::Release);
        // A crash could now bring back the old file, which is as good only while nothing more is written.
        folder.sync_all().unwrap_or_else(|error| _ = self.read_only.set(error.to_string()));
        Ok(())
    }

    fn forget_cached(&self) {
        // Only clean pages can be dropped, and after this all are: written, or given up on.
        self.file.sync_data().ok();
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed).ok();
    }

    fn examine(&self) -> Condition {
        let disk = format!("the disk under the catalog in {}", self.folder.display());
        if let Some(cause) = self.read_only.get() {
            return Condition::Unwritable(format!("{disk} takes no writes: {cause}. Cure that, and restart"));
        }
        let Ok(space) = rustix::fs::fstatvfs(&self.file) else { return Condition::Sound };
        let [total_bytes, free_bytes] =
            [space.f_blocks, space.f_bavail].map(|count| count.saturating_mul(space.f_frsize));
        let (reserve_bytes, mut reserve) = (RESERVE_BYTES.min(total_bytes / 64), self.reserve.lock());
        if reserve.is_none() && free_bytes > reserve_bytes + reserve_bytes / 2 {
            *reserve = self.set_aside(reserve_bytes).ok();
        }
        match *reserve {
            // Some file systems report no sizes.
            _ if total_bytes == 0 => Condition::Sound,
            None if free_bytes < LEAST_BYTES => Condition::Unwritable(format!(
                "{disk} is full, and the catalog's reserve is used up. Reads go on. Free some space on that disk"
            )),
            None if free_bytes < 2 * reserve_bytes => Condition::OnReserve(format!(
                "{disk} is full. Reads and deletes go on, and puts will once there is space. Delete objects or other files"
            )),
            _ if free_bytes < LOW_BYTES.min(total_bytes / 32) => {
                Condition::Low(format!("{disk} is nearly full, with {} KiB free. Make room there", free_bytes >> 10))
            }
            _ => Condition::Sound,
        }
    }
}

impl StorageBackend for CatalogFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if rustix::io::preadv2(&self.file, &mut [io::IoSliceMut::new(out)], offset, rustix::io::ReadWriteFlags::NOWAIT)
            == Ok(out.len())
        {
            return Ok(());
        }
        blocking_in_place(|| self.file.read_exact_at(out, offset))
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.with_reserve(|file| file.set_len(length))
    }

    /// Never tried twice: after a failed sync, the system may have dropped what it could not write.
    fn sync_data(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.with_reserve(|file| file.write_all_at(bytes, offset))
    }
}
