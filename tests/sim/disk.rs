//! A disk in memory that loses unsynced writes when its power is cut, and may be full, read-only, swapped or reverted.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use rand::{Rng, rngs::StdRng};
use restripe_coordinator::{Storage, engine::Condition};
use restripe_node::{Disk, DiskFile, Space};

/// A sync that a broken build would leave out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Skip {
    FileSync,
    FolderSync,
    /// Not a sync, but dropping the pages that a failed one has left in the cache.
    Forgetting,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Access {
    #[default]
    Writable,
    /// At its quota: nothing can be written, whatever is deleted.
    Full,
    /// Other files have taken all but this many bytes, which its own files have to share.
    Filled(usize),
    ReadOnly,
}

const CATALOG: &str = "catalog.redb";
const CATALOG_DRAFT: &str = "catalog.redb.new";

type Names = BTreeMap<String, usize>;

#[derive(Debug, Default)]
struct Inode {
    live: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    /// `live` has bytes that will never reach the disk.
    is_stale: bool,
}

impl Inode {
    /// As on Linux, what could not be written is marked clean, and stays in the cache. Every other write gets through.
    fn fail_sync(&mut self) {
        grow(&mut self.durable, self.live.len());
        self.unsynced.drain(..).skip(1).step_by(2).for_each(|(at, bytes)| overwrite(&mut self.durable, at, &bytes));
        self.is_stale = true;
    }

    fn forget_cached(&mut self) {
        if std::mem::take(&mut self.is_stale) {
            self.live = self.durable.clone();
            self.unsynced.iter().for_each(|(at, bytes)| overwrite(&mut self.live, *at, bytes));
        }
    }
}

fn overwrite(file: &mut Vec<u8>, at: usize, bytes: &[u8]) {
    grow(file, at + bytes.len());
    file[at..at + bytes.len()].copy_from_slice(bytes);
}

/// `resize` goes byte by byte in a debug build.
fn grow(file: &mut Vec<u8>, length: usize) {
    file.extend_from_slice(&vec![0; length.saturating_sub(file.len())]);
}

#[derive(Debug, Default)]
struct State {
    inodes: Vec<Inode>,
    names: Names,
    durable_names: Names,
    /// The names of a disk that is not mounted, while the bare folder stands in its place.
    unmounted: Option<Names>,
    /// Rises whenever the path comes to lead to another folder.
    place: u64,
    access: Access,
    /// Handles from an earlier boot belong to a dead process, whose destructors must have no effect.
    boot: u64,
    skip: Option<Skip>,
    /// How many of the next syncs fail.
    failing_syncs: usize,
}

impl State {
    fn used_bytes(&self) -> usize {
        self.names.values().map(|&inode| self.inodes[inode].live.len()).sum()
    }

    fn free_bytes(&self) -> usize {
        // A quota fills a disk that still reports room.
        if let Access::Filled(room) = self.access { room.saturating_sub(self.used_bytes()) } else { 1 << 40 }
    }

    fn fails_sync(&mut self) -> bool {
        self.failing_syncs.checked_sub(1).map(|fewer| self.failing_syncs = fewer).is_some()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Drive(Arc<Mutex<State>>);

impl Drive {
    pub fn mount(&self) -> Mount {
        let state = self.0.lock();
        Mount { drive: self.clone(), boot: state.boot, place: state.place }
    }

    pub fn set_access(&self, access: Access) {
        self.0.lock().access = access;
    }

    /// Another program takes all the space that is free.
    pub fn fill(&self) {
        let state = &mut *self.0.lock();
        state.access = Access::Filled(state.used_bytes());
    }

    pub fn fail_syncs(&self, count: usize) {
        self.0.lock().failing_syncs = count;
    }

    /// Puts another folder at the path, and returns the one that was there.
    fn swap_in(&self, names: Names) -> Names {
        let state = &mut *self.0.lock();
        (state.place, state.durable_names) = (state.place + 1, names.clone());
        std::mem::replace(&mut state.names, names)
    }

    /// Leaves a bare mount point.
    pub fn take_out(&self) {
        let disk = self.swap_in(Names::new());
        self.0.lock().unmounted = Some(disk);
    }

    /// Mounts the disk that was taken out, or else a new one. Returns the paths that this hides for good.
    pub fn put_in(&self) -> Vec<String> {
        let disk = self.0.lock().unmounted.take().unwrap_or_default();
        self.swap_in(disk).into_keys().collect()
    }

    /// For the catalog's drive, whose process has to be dead.
    pub fn erase(&self) {
        self.revert_to(&[]);
    }

    /// What is on the catalog's drive, as a snapshot of its machine would have it.
    pub fn image(&self) -> Vec<u8> {
        let state = self.0.lock();
        state.durable_names.get(CATALOG).map_or(Vec::new(), |&inode| state.inodes[inode].durable.clone())
    }

    /// Likewise only while its process is dead.
    pub fn revert_to(&self, image: &[u8]) {
        let state = &mut *self.0.lock();
        state.inodes = vec![Inode { live: image.to_vec(), durable: image.to_vec(), ..Inode::default() }];
        state.names = [(CATALOG.to_owned(), 0)].into();
        state.durable_names = state.names.clone();
    }

    pub fn skip(&self, sync: Skip) {
        self.0.lock().skip = Some(sync);
    }

    /// The process dies, and the system keeps what it wrote.
    pub fn unmount(&self) {
        self.0.lock().boot += 1;
    }

    /// Each unsynced write and name survives by chance, or none does.
    pub fn cut_power(&self, rng: &mut StdRng) {
        self.unmount();
        let (state, luck) = (&mut *self.0.lock(), [0.0, 0.5][rng.random_range(0..2)]);
        for inode in state.inodes.iter_mut().filter(|inode| inode.is_stale || !inode.unsynced.is_empty()) {
            for (at, bytes) in inode.unsynced.drain(..).filter(|_| rng.random_bool(luck)) {
                overwrite(&mut inode.durable, at, &bytes);
            }
            (inode.live, inode.is_stale) = (inode.durable.clone(), false);
        }
        state.durable_names.retain(|name, _| state.names.contains_key(name) || !rng.random_bool(luck));
        state.durable_names.extend(state.names.clone().into_iter().filter(|_| rng.random_bool(luck)));
        state.names = state.durable_names.clone();
    }

    pub fn shards(&self) -> Vec<String> {
        self.0.lock().names.keys().filter(|name| name.starts_with("shards/")).cloned().collect()
    }

    /// Its snapshots and logs of the catalog.
    pub fn copies(&self) -> Vec<String> {
        self.0
            .lock()
            .names
            .keys()
            .filter(|name| name.ends_with(".snapshot") || name.ends_with(".log"))
            .cloned()
            .collect()
    }

    pub fn has(&self, path: &str) -> bool {
        let state = self.0.lock();
        state.names.contains_key(path) || state.unmounted.as_ref().is_some_and(|names| names.contains_key(path))
    }

    pub fn contents(&self, path: &str) -> Option<Vec<u8>> {
        let state = self.0.lock();
        Some(state.inodes[*state.names.get(path)?].live.clone())
    }

    pub fn lose(&self, path: &str) {
        let mut state = self.0.lock();
        state.names.remove(path);
        state.durable_names.remove(path);
    }

    pub fn flip_a_bit(&self, path: &str, rng: &mut StdRng) {
        let state = &mut *self.0.lock();
        let inode = &mut state.inodes[state.names[path]];
        let at = rng.random_range(0..inode.live.len().max(1));
        for file in [&mut inode.live, &mut inode.durable] {
            file.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 0x10);
        }
    }
}

#[derive(Clone, Debug)]
pub struct Mount {
    drive: Drive,
    boot: u64,
    place: u64,
}

impl Mount {
    fn with<T>(&self, work: impl FnOnce(&mut State) -> Option<T>) -> io::Result<T> {
        let mut state = self.drive.0.lock();
        if state.boot != self.boot {
            return Err(io::Error::other("this process is dead"));
        }
        work(&mut state).ok_or(io::ErrorKind::NotFound.into())
    }

    /// Fails if the disk cannot be changed, or has no room for a change that `needs_room`.
    fn check_access(&self, needs_room: bool) -> io::Result<()> {
        match self.drive.0.lock().access {
            Access::ReadOnly => Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            Access::Full if needs_room => Err(io::ErrorKind::StorageFull.into()),
            _ => Ok(()),
        }
    }

    fn check_room(&self, size_bytes: usize) -> io::Result<()> {
        (size_bytes <= self.drive.0.lock().free_bytes()).then_some(()).ok_or(io::ErrorKind::StorageFull.into())
    }

    pub fn catalog_file(self) -> File {
        if !self.drive.has(CATALOG) {
            self.drive.erase();
        }
        self.remove(CATALOG_DRAFT).ok();
        let inode = self.drive.0.lock().names[CATALOG];
        File { mount: self, inode }
    }
}

fn sync_error() -> io::Error {
    io::Error::other("Input/output error")
}

fn is_in(folder: &str, path: &str) -> bool {
    path.rsplit_once('/').map_or("", |(parent, _)| parent) == folder
}

impl Disk for Mount {
    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        self.check_access(false)?;
        self.with(|state| {
            state.names.insert(path.to_owned(), state.inodes.len());
            state.inodes.push(Inode::default());
            Some(())
        })?;
        self.open(path)
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File { mount: self.clone(), inode: self.with(|state| state.names.get(path).copied())? }))
    }

    fn length(&self, path: &str) -> io::Result<u64> {
        self.open(path)?.length()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.check_access(false)?;
        self.with(|state| state.names.remove(from).map(|inode| _ = state.names.insert(to.to_owned(), inode)))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.check_access(false)?;
        self.with(|state| state.names.remove(path).map(drop))
    }

    fn list(&self, folder: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>> + Send>> {
        let paths: Vec<String> =
            self.with(|state| Some(state.names.keys().filter(|path| is_in(folder, path)).cloned().collect()))?;
        Ok(Box::new(paths.into_iter().map(|path| Ok(path.rsplit('/').next().unwrap().to_owned()))))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        if self.with(|state| Some(state.fails_sync()))? {
            return Err(sync_error());
        }
        self.with(|state| {
            if state.skip != Some(Skip::FolderSync) || folder.is_empty() {
                state.durable_names.retain(|path, _| !is_in(folder, path));
                state.durable_names.extend(state.names.clone().into_iter().filter(|(path, _)| is_in(folder, path)));
            }
            Some(())
        })
    }

    fn check_writable(&self, _: &str) -> io::Result<()> {
        self.check_access(false)
    }

    fn space(&self) -> io::Result<Space> {
        Ok(Space { free_bytes: self.drive.0.lock().free_bytes() as u64, ..Space::default() })
    }

    fn location(&self) -> String {
        "/data".to_owned()
    }

    fn is_in_place(&self) -> bool {
        self.drive.0.lock().place == self.place
    }
}

#[derive(Debug)]
pub struct File {
    mount: Mount,
    inode: usize,
}

impl File {
    fn with<T>(&self, work: impl FnOnce(&mut Inode) -> T) -> io::Result<T> {
        self.mount.with(|state| Some(work(&mut state.inodes[self.inode])))
    }
}

impl DiskFile for File {
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.with(|inode| inode.live.get(offset as usize..offset as usize + length).map(Bytes::copy_from_slice))?
            .ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.mount.check_access(true)?;
        self.mount.check_room((offset as usize + bytes.len()).saturating_sub(self.length()? as usize))?;
        self.with(|inode| {
            overwrite(&mut inode.live, offset as usize, bytes);
            inode.unsynced.push((offset as usize, bytes.to_vec()));
        })
    }

    fn length(&self) -> io::Result<u64> {
        self.with(|inode| inode.live.len() as u64)
    }

    fn sync(&self) -> io::Result<()> {
        if self.mount.with(|state| Some(state.fails_sync()))? {
            return self.with(Inode::fail_sync).and(Err(sync_error()));
        }
        // The node's identity is spared, so that a skipped sync shows as lost data and not as a node that cannot start.
        let is_skipped = self.mount.with(|state| {
            Some(state.skip == Some(Skip::FileSync) && state.names.get("node.json.new") != Some(&self.inode))
        })?;
        self.with(|inode| {
            if !is_skipped {
                inode.unsynced.drain(..).for_each(|(at, bytes)| overwrite(&mut inode.durable, at, &bytes));
            }
        })
    }

    fn age(&self) -> io::Result<Duration> {
        Ok(Duration::ZERO)
    }

    fn mark_fresh(&self) -> io::Result<()> {
        Ok(())
    }

    fn forget_cached(&self) {
        if self.mount.drive.0.lock().skip != Some(Skip::Forgetting) {
            self.with(Inode::forget_cached).ok();
        }
    }
}

impl redb::StorageBackend for File {
    fn len(&self) -> io::Result<u64> {
        self.length()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.read_at(offset, out.len()).map(|bytes| out.copy_from_slice(&bytes))
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.mount.check_access(false)?;
        self.mount.check_room(length.saturating_sub(self.length()?) as usize)?;
        self.with(|inode| {
            for file in [&mut inode.live, &mut inode.durable] {
                grow(file, length as usize);
                file.truncate(length as usize);
            }
        })
    }

    fn sync_data(&self) -> io::Result<()> {
        self.sync()
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_at(offset, bytes)
    }
}

impl Storage for File {
    fn free_bytes(&self) -> u64 {
        self.mount.drive.0.lock().free_bytes() as u64
    }

    fn draft(&self) -> io::Result<Arc<dyn Storage>> {
        self.mount.check_room(2 * self.length()? as usize)?;
        self.mount.create(CATALOG_DRAFT)?;
        let inode = self.mount.with(|state| state.names.get(CATALOG_DRAFT).copied())?;
        Ok(Arc::new(Self { mount: self.mount.clone(), inode }))
    }

    fn publish(&self) -> io::Result<()> {
        self.mount.rename(CATALOG_DRAFT, CATALOG)?;
        let state = &mut *self.mount.drive.0.lock();
        state.durable_names = state.names.clone();
        Ok(())
    }

    fn forget_cached(&self) {
        self.sync().ok();
        DiskFile::forget_cached(self);
    }

    fn examine(&self) -> Condition {
        self.mount
            .check_access(true)
            .map_or_else(|error| Condition::Unwritable(error.to_string()), |()| Condition::Sound)
    }
}
