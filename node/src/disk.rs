//! The node's folder, behind an interface that a simulation can stand in for.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime, SystemTimeError},
};

use bytes::Bytes;
use restripe_common::{Error, Result};

pub const SHARDS: &str = "shards";
pub const INCOMING: &str = "incoming";
pub const DAMAGED: &str = "damaged";
pub const COPIES: &str = "catalog";

/// Left free on the file system, or a sixteenth of a small one. A catalog or a log may share it, and needs room for
/// the very deletes that make more.
const RESERVE_BYTES: u64 = 64 << 20;
/// Likewise for inodes.
const RESERVE_INODES: u64 = 1024;
/// A shard's draft, a new log, and the files that the node keeps about itself.
const LEAST_INODES: u64 = 4;

pub fn reserve_of(size_bytes: u64) -> u64 {
    RESERVE_BYTES.min(size_bytes / 16)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// The room for more shards.
    pub free_bytes: u64,
    /// The room beyond that for upkeep which frees space.
    pub reserve_bytes: u64,
    pub is_out_of_inodes: bool,
}

/// Paths are relative to the node's folder, and are made from ids alone.
pub trait Disk: Send + Sync + 'static {
    /// Replaces any file of that name.
    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>>;
    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>>;
    /// The file, if it can be found and its start read without waiting for the device.
    fn open_cached(&self, _path: &str) -> Option<Box<dyn DiskFile>> {
        None
    }

    fn length(&self, path: &str) -> io::Result<u64>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, path: &str) -> io::Result<()>;
    /// The names in a folder, in any order.
    fn list(&self, folder: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>> + Send>>;
    /// Makes a folder's names durable.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// Fails if files cannot be made in a folder.
    fn check_writable(&self, folder: &str) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    /// The folder's path.
    fn location(&self) -> String;
    /// False once the path leads elsewhere, as after a mount, an unmount or a move.
    fn is_in_place(&self) -> bool;
}

pub trait DiskFile: Send + Sync {
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// A read that leaves the system's cache out, if that can be done.
    fn read_direct(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.read_at(offset, length)
    }
    /// The same for a write of `pieces`, end to end.
    fn write_direct(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        self.write_at(offset, &pieces.concat())
    }
    /// Asks the system for the file's blocks in one run. Direct writes would each get their own, among other files'.
    fn expect_length(&self, _length: u64) {}
    fn length(&self) -> io::Result<u64>;
    fn sync(&self) -> io::Result<()>;
    /// The time since the file was written or last marked.
    fn age(&self) -> io::Result<Duration>;
    fn mark_fresh(&self) -> io::Result<()>;
    /// Whether the byte at `offset` can be read without waiting for the device.
    fn is_cached(&self, _offset: u64) -> bool {
        false
    }
    /// Asks the system not to read ahead into bytes that were not asked for.
    fn expect_partial_reads(&self) {}
    /// Asks the system to read from the device, where damage would be, and not from its cache.
    fn forget_cached(&self) {}
}

/// A real folder, which one process at a time may hold.
pub struct Folder {
    root: PathBuf,
    /// Held open, so that no other folder can get its inode number.
    shards: File,
    /// Its device, and that number.
    shards_id: (u64, u64),
    _lock: File,
}

impl Folder {
    /// A folder that has been used before opens on a disk that is full or read-only too.
    pub fn open(root: &Path) -> Result<Self> {
        let unusable = |error: io::Error| Error::refused(format!("cannot use the folder {}: {error}", root.display()));
        let make = |folder: &str| fs::DirBuilder::new().recursive(true).mode(0o700).create(root.join(folder));
        make(SHARDS).map_err(unusable)?;
        // Only writes need these, and a write says what is wrong.
        [INCOMING, DAMAGED, COPIES].into_iter().for_each(|folder| _ = make(folder));
        let shards = File::open(root.join(SHARDS)).map_err(unusable)?;
        let lock = File::create(root.join("lock")).or_else(|_| File::open(root.join("lock")));
        let lock = lock.or_else(|_| shards.try_clone()).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::refused(format!("another node is using the folder {}", root.display())),
            TryLockError::Error(error) => unusable(error),
        })?;
        // The folder's own name has to be durable too. Its parent may be closed to us, and then we did not make it.
        if let Ok(parent) = File::open(root.join("..")) {
            parent.sync_all().ok();
        }
        let shards_id = shards.metadata().map(|own| (own.dev(), own.ino())).map_err(unusable)?;
        Ok(Self { root: std::path::absolute(root).map_err(unusable)?, shards, shards_id, _lock: lock })
    }
}

impl Disk for Folder {
    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        // The copies of the catalog hold secrets.
        Ok(Box::new(File::options().write(true).create(true).truncate(true).mode(0o600).open(self.root.join(path))?))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::open(self.root.join(path))?))
    }

    #[cfg(target_os = "linux")]
    fn open_cached(&self, path: &str) -> Option<Box<dyn DiskFile>> {
        use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = File::from(openat2(CWD, self.root.join(path), flags, Mode::empty(), ResolveFlags::CACHED).ok()?);
        if file.is_cached(0) { Some(Box::new(file)) } else { None }
    }

    fn length(&self, path: &str) -> io::Result<u64> {
        Ok(self.root.join(path).metadata()?.len())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(path))
    }

    fn list(&self, folder: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>> + Send>> {
        let entries = fs::read_dir(self.root.join(folder))?;
        Ok(Box::new(entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        if folder == SHARDS { self.shards.sync_all() } else { File::open(self.root.join(folder))?.sync_all() }
    }

    fn check_writable(&self, folder: &str) -> io::Result<()> {
        // The slash makes it an error for the name to be that of a file.
        let checked = rustix::fs::access(self.root.join(format!("{folder}/")), rustix::fs::Access::WRITE_OK);
        checked.map_err(|error| io::Error::new(error.kind(), format!("{folder}/: {error}")))
    }

    fn space(&self) -> io::Result<Space> {
        let disk = rustix::fs::statvfs(&self.root)?;
        let kept_bytes = reserve_of(disk.f_blocks.saturating_mul(disk.f_frsize));
        // Some file systems make inodes as they go, and report none.
        let lacks_inodes = |wanted: u64| disk.f_files > 0 && disk.f_favail < wanted.max(LEAST_INODES);
        let is_out_of_inodes = lacks_inodes(RESERVE_INODES.min(disk.f_files / 16));
        let available_bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
        let free_bytes = if is_out_of_inodes { 0 } else { available_bytes.saturating_sub(kept_bytes) };
        // Even upkeep leaves a quarter of it.
        let for_upkeep = if lacks_inodes(0) { 0 } else { available_bytes.saturating_sub(kept_bytes / 4) };
        Ok(Space { free_bytes, reserve_bytes: for_upkeep.saturating_sub(free_bytes), is_out_of_inodes })
    }

    fn location(&self) -> String {
        self.root.to_string_lossy().into_owned()
    }

    fn is_in_place(&self) -> bool {
        self.root.join(SHARDS).metadata().is_ok_and(|now| (now.dev(), now.ino()) == self.shards_id)
    }
}

impl DiskFile for File {
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        restripe_common::read_exact_at(self, offset, length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    #[cfg(target_os = "linux")]
    fn read_direct(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        crate::direct::read(self, offset, length)
    }

    #[cfg(target_os = "linux")]
    fn write_direct(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        crate::direct::write(self, offset, pieces)
    }

    #[cfg(target_os = "linux")]
    fn expect_length(&self, length: u64) {
        rustix::fs::fallocate(self, rustix::fs::FallocateFlags::empty(), 0, length).ok();
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn age(&self) -> io::Result<Duration> {
        // A date well in the future came from a wrong clock, and says nothing of the file's age.
        let ahead =
            |error: SystemTimeError| if error.duration().as_secs() < 60 { Duration::ZERO } else { Duration::MAX };
        Ok(self.metadata()?.modified()?.elapsed().unwrap_or_else(ahead))
    }

    fn mark_fresh(&self) -> io::Result<()> {
        self.set_modified(SystemTime::now())
    }

    #[cfg(target_os = "linux")]
    fn is_cached(&self, offset: u64) -> bool {
        let flags = rustix::io::ReadWriteFlags::NOWAIT;
        rustix::io::preadv2(self, &mut [io::IoSliceMut::new(&mut [0])], offset, flags) == Ok(1)
    }

    #[cfg(target_os = "linux")]
    fn expect_partial_reads(&self) {
        rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::Random).ok();
    }

    #[cfg(target_os = "linux")]
    fn forget_cached(&self) {
        rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed).ok();
    }
}
