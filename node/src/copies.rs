//! This node's copies of the catalog: files that a coordinator appends to, in `catalog/EPOCH.GENERATION.KIND`.
//!
//! A snapshot is written under another name, and gets its own once it is complete. What may be done to the files is for
//! the [`Holder`](restripe_replication::Holder) to say.

use std::{collections::BTreeSet, io, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Platform, Result, blocking};
use restripe_model::copies::{Summariser, Wire};
use restripe_proto::v1;
use restripe_replication::{File, FileName};

use crate::{
    disk::{COPIES, Disk, DiskFile},
    identity::{Identity, replaced},
    reserve::{PIECE_BYTES, Reserve},
};

const DRAFT: &str = "catalog/incoming";
const BASE_FILE: &str = "catalog-base.json";
const READ_BYTES: u64 = 1 << 20;
/// A snapshot is synced as it grows, so that its last sync takes no longer than any other.
const SYNC_BYTES: u64 = 16 << 20;

fn path(name: FileName) -> String {
    format!("{COPIES}/{}.{}.{}", name.epoch, name.generation, if name.is_snapshot { "snapshot" } else { "log" })
}

fn parse_name(name: &str) -> Option<FileName> {
    let [epoch, generation, kind @ ("snapshot" | "log")] = name.split('.').collect::<Vec<&str>>()[..] else {
        return None;
    };
    Some(FileName { epoch: epoch.parse().ok()?, generation: generation.parse().ok()?, is_snapshot: kind == "snapshot" })
}

/// A file that is being appended to.
struct Open {
    name: FileName,
    file: Box<dyn DiskFile>,
    length: u64,
}

pub struct Copies {
    platform: Arc<dyn Platform>,
    disk: Arc<dyn Disk>,
    identity: Arc<Identity>,
    reserve: Reserve,
    /// The log and the snapshot. Only this run's can be appended to, so no append ever follows a torn one.
    open: [Mutex<Option<Open>>; 2],
    base: Mutex<Option<v1::CopyBase>>,
}

impl Copies {
    pub fn open(platform: Arc<dyn Platform>, disk: Arc<dyn Disk>, identity: Arc<Identity>) -> Self {
        disk.remove(DRAFT).ok();
        let base = identity.recall(BASE_FILE).map(|(epoch, generation, holders)| v1::CopyBase {
            epoch,
            generation,
            holders,
            is_settled: false,
        });
        let (reserve, base) = (Reserve::new(disk.clone()), Mutex::new(base));
        let copies = Self { platform, disk, identity, reserve, open: Default::default(), base };
        copies.read_all();
        copies
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let copies = self.clone();
        blocking(&*self.platform, move || copies.identity.check_folder().and_then(|()| work(&copies))).await
    }

    fn names(&self) -> BTreeSet<FileName> {
        self.disk.list(COPIES).into_iter().flatten().filter_map(|name| parse_name(&name.ok()?)).collect()
    }

    /// Learns how far each file reaches, and which are damaged.
    fn read_all(&self) {
        for name in self.names() {
            let known = self.identity.holder().files.get(&name).copied();
            let mut summariser = Summariser::new(name);
            let reading = self.disk.open(&path(name)).map_err(Error::from).and_then(|file| {
                // The cache hides rot, and may hold pages whose sync has failed.
                file.forget_cached();
                let length = file.length()?;
                (0..length).step_by(READ_BYTES as usize).try_for_each(|offset| {
                    summariser.feed(&file.read_at(offset, READ_BYTES.min(length - offset) as usize)?)
                })
            });
            if reading.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                continue;
            }
            let found = summariser.finish(reading).file;
            let is_damaged = found.is_damaged || known.is_some_and(|known| found.revision < known.revision);
            if is_damaged && known.is_none_or(|known| !known.is_damaged) {
                tracing::warn!("{} is damaged. Check this disk", path(name));
            }
            self.identity.holder().files.entry(name).or_insert(found).is_damaged = is_damaged;
        }
    }

    pub async fn verify(self: &Arc<Self>) -> Result<()> {
        self.blocking(|copies| {
            copies.read_all();
            Ok(())
        })
        .await
    }

    /// A node that cannot save the fence keeps it until it stops, and tries again each time that it is told.
    pub async fn raise_fence(self: &Arc<Self>, epoch: u64) {
        if self.identity.raise_fence(epoch).await.is_err_and(|error| error.kind() == ErrorKind::Full)
            && self.blocking(|copies| Ok(copies.reserve.give_up_a_piece())).await == Ok(true)
        {
            self.identity.raise_fence(epoch).await.ok();
        }
    }

    pub async fn append(self: &Arc<Self>, request: v1::AppendCopyRequest) -> Result<()> {
        let name = FileName::parse(&request.file.ok_or_else(|| Error::invalid("the append names no file"))?);
        self.blocking(move |copies| {
            // Held throughout, so that a listing that follows a fence sees the last append that will ever succeed.
            let mut open = copies.open[usize::from(name.is_snapshot)].lock();
            copies.check_append(name, &request)?;
            if request.offset == 0 {
                if open.as_ref().is_some_and(|open| open.name > name) {
                    return Err(Error::conflict("a later copy has been begun"));
                }
                *open = Some(copies.create(name, &request)?);
            }
            let continues = |open: &&mut Open| open.name == name && open.length == request.offset;
            let file = open
                .as_mut()
                .filter(continues)
                .ok_or_else(|| Error::conflict("the append does not continue its file"))?;
            copies.write(file, &request)?;
            copies.identity.check_folder()
        })
        .await
    }

    fn check_append(&self, name: FileName, request: &v1::AppendCopyRequest) -> Result<()> {
        let holder = self.identity.holder();
        let is_final = !name.is_snapshot || request.completes;
        if !holder.obeys(name.epoch) {
            Err(replaced())
        } else if (request.offset == 0 && !holder.may_begin(name))
            || (is_final && !holder.may_extend(name, request.revision))
        {
            Err(Error::conflict("this file already holds more"))
        } else if !name.is_snapshot && holder.files.get(&name).is_some_and(|log| log.is_damaged) {
            Err(Error::damaged("this log is damaged"))
        } else {
            Ok(())
        }
    }

    fn create(&self, name: FileName, request: &v1::AppendCopyRequest) -> Result<Open> {
        self.reserve.top_up();
        let path = if name.is_snapshot { DRAFT.to_owned() } else { path(name) };
        let file = self.with_room(name, request, || self.disk.create(&path))?;
        if !name.is_snapshot {
            self.identity.holder().note(File { name, ..File::default() });
        }
        Ok(Open { name, file, length: 0 })
    }

    /// The log comes before a snapshot in progress, and may use the reserve. So may a snapshot that fits one piece.
    fn with_room<T>(
        &self,
        name: FileName,
        request: &v1::AppendCopyRequest,
        write: impl Fn() -> io::Result<T>,
    ) -> Result<T> {
        let is_small = request.offset == 0 && request.completes && request.data.len() <= PIECE_BYTES;
        match write().map_err(Error::from) {
            Err(error) if error.kind() == ErrorKind::Full && (!name.is_snapshot || is_small) => {
                if !name.is_snapshot {
                    self.disk.remove(DRAFT).ok();
                }
                self.reserve.spend_on(write)
            }
            written => written,
        }
    }

    fn write(&self, open: &mut Open, request: &v1::AppendCopyRequest) -> Result<()> {
        let (name, end) = (open.name, open.length + request.data.len() as u64);
        // Until it succeeds, nothing can continue this file. So no later sync vouches for what a failed one dropped.
        open.length = u64::MAX;
        if let Err(error) = self.with_room(name, request, || open.file.write_at(request.offset, &request.data)) {
            self.disk.remove(DRAFT).ok();
            return Err(error);
        }
        if !name.is_snapshot || request.completes || request.offset / SYNC_BYTES != end / SYNC_BYTES {
            open.file.sync()?;
        }
        if name.is_snapshot && request.completes {
            // A log may have taken the draft's room, and its name with it.
            let gone =
                |error: Error| if error.kind() == ErrorKind::NotFound { Error::full("no space left") } else { error };
            self.disk.rename(DRAFT, &path(name)).map_err(|error| gone(error.into()))?;
        }
        if !name.is_snapshot || request.completes {
            let files = &mut self.identity.holder().files;
            let is_damaged = !name.is_snapshot && files.get(&name).is_some_and(|log| log.is_damaged);
            files.insert(name, File { name, revision: request.revision, is_damaged });
        }
        if request.completes || (!name.is_snapshot && request.offset == 0) {
            // The folder is as new as the file on a node that has just been upgraded.
            [COPIES, ""].into_iter().try_for_each(|folder| self.disk.sync_folder(folder))?;
        }
        open.length = if request.completes { u64::MAX } else { end };
        Ok(())
    }

    /// Drops the files that a probe calls needless. Returns those that are left.
    pub async fn tidy(self: &Arc<Self>, probe: v1::ProbeRequest) -> Result<Vec<v1::CopyFile>> {
        self.blocking(move |copies| {
            probe.needless.iter().for_each(|file| copies.drop_file(probe.fence, File::parse(file)));
            if let Some(base) = probe.base.filter(|base| copies.identity.check_epoch(base.epoch).is_ok()) {
                copies.note_base(base);
            }
            let files = copies.files();
            if !files.is_empty() {
                copies.reserve.top_up();
            }
            Ok(files)
        })
        .await
    }

    fn drop_file(&self, epoch: u64, file: File) {
        let mut open = self.open[usize::from(file.name.is_snapshot)].lock();
        let may_drop = self.identity.holder().may_drop(epoch, file);
        if may_drop && self.disk.remove(&path(file.name)).is_ok() {
            open.take_if(|open| open.name == file.name);
            self.identity.holder().files.remove(&file.name);
        }
    }

    /// Forgets any that have vanished from the folder.
    fn files(&self) -> Vec<v1::CopyFile> {
        let known = Vec::from_iter(self.identity.holder().files.values().copied());
        let with_size = |file: File| match self.disk.length(&path(file.name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.identity.holder().files.remove(&file.name);
                None
            }
            length => Some(v1::CopyFile { size_bytes: length.unwrap_or(0), ..file.message() }),
        };
        known.into_iter().filter_map(with_size).collect()
    }

    fn note_base(&self, base: v1::CopyBase) {
        // A snapshot that was never finished would keep its space, and records that have since been purged.
        let is_overtaken = |open: &mut Open| (open.name.epoch, open.name.generation) < (base.epoch, base.generation);
        if let Some(mut snapshot) = self.open[1].try_lock()
            && snapshot.take_if(is_overtaken).is_some()
        {
            self.disk.remove(DRAFT).ok();
        }
        let mut known = self.base.lock();
        if known.as_ref().is_none_or(|known| (known.epoch, known.generation) < (base.epoch, base.generation)) {
            self.identity.remember(BASE_FILE, (base.epoch, base.generation, base.holders.clone()));
            *known = Some(base);
        }
    }

    pub async fn list(self: &Arc<Self>) -> Result<v1::CopyFiles> {
        self.blocking(|copies| {
            let _appending = copies.open.each_ref().map(Mutex::lock);
            let (files, base, holder) = (copies.files(), copies.base.lock().clone(), copies.identity.holder());
            Ok(v1::CopyFiles {
                files,
                base,
                furthest: Some(holder.told.message()),
                fence: holder.epoch(),
                coordinator: None,
            })
        })
        .await
    }

    pub async fn read(self: &Arc<Self>, name: FileName) -> Result<BoxStream<'static, Result<Bytes>>> {
        let file: Arc<dyn DiskFile> = self.blocking(move |copies| Ok(copies.disk.open(&path(name))?)).await?.into();
        let (length, platform) = (file.length()?, self.platform.clone());
        let read = move |offset: u64| {
            let (file, platform) = (file.clone(), platform.clone());
            async move {
                Ok(blocking(&*platform, move || file.read_at(offset, READ_BYTES.min(length - offset) as usize)).await?)
            }
        };
        Ok(stream::iter((0..length).step_by(READ_BYTES as usize)).then(read).boxed())
    }
}
