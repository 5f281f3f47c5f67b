//! Stores each file in a folder that differs from its object.

use std::{
    cell::Cell,
    fs::{self, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::Result;
use futures::{Stream, StreamExt, future::ready, stream};
use restripe_client::{Error, PutOptions, Safety, internal::Session};
use restripe_model::{check_plan, limits, plan_for};
use walkdir::WalkDir;

use super::{
    batch::{Batch, Failure, Progress, look_up},
    summary::{Action, Outcome},
};
use crate::{args::objects::Put, show};

/// How far the walk may run ahead of the puts.
const QUEUED_FILES: usize = 256;

/// Anything in the folder but a folder that can be read.
struct Entry {
    /// From the top of the folder.
    name: PathBuf,
    metadata: io::Result<Metadata>,
}

pub async fn put(client: &Session, args: Put, as_json: bool) -> Result<()> {
    let (folder, prefix, options) = (&args.file, args.key()?, args.options());
    limits::check_prefix(&prefix)?;
    check_plan(&plan_for(args.code, &args.planned_codes(), args.cheap_repair)?)?;
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
            return Err(Error::invalid(format!("{} is not a folder: leave out --recursive", folder.display())).into());
        }
        opened => drop(opened.map_err(|error| Error::other(format!("cannot read {}: {error}", folder.display())))?),
    }
    if !prefix.is_empty() && !prefix.ends_with('/') {
        show::note(&show::text(&format!("The prefix has no slash at its end, so a/b is stored as {prefix}a/b.")));
    }
    let sizes = stream::once(async { walk(folder) }).flatten().filter_map(|entry| ready(entry.metadata.ok()));
    let sizes = sizes.map(|metadata| if metadata.is_file() { metadata.len() } else { 0 });
    let batch = Batch::new(Action::Store, args.dry_run, sizes).await;
    let upload = Upload {
        client,
        batch: &batch,
        folder,
        prefix: &prefix,
        options,
        encrypt: args.encrypt,
        safety: Cell::default(),
    };
    let name_of = |entry: &Entry| entry.name.to_string_lossy().into_owned();
    let work = async |entry, progress| upload.store(entry, progress).await;
    let mut summary = batch.run(walk(folder).map(Ok), name_of, work).await?;
    summary.safety = upload.safety.take();
    summary.show(as_json)
}

/// Follows no link, except that `folder` itself may be one.
fn walk(folder: &Path) -> impl Stream<Item = Entry> + use<> {
    let (folder, (sender, mut receiver)) = (folder.to_owned(), tokio::sync::mpsc::channel(QUEUED_FILES));
    tokio::task::spawn_blocking(move || {
        for found in WalkDir::new(&folder).min_depth(1).sort_by_file_name() {
            let (path, metadata) = match found {
                Ok(found) if found.file_type().is_dir() => continue,
                Ok(found) => (found.path().to_owned(), fs::symlink_metadata(found.path())),
                Err(error) => {
                    let path = error.path().unwrap_or(&folder).to_owned();
                    (path, Err(error.into_io_error().unwrap_or_else(|| io::ErrorKind::Other.into())))
                }
            };
            let name = path.strip_prefix(&folder).unwrap_or(&path).to_owned();
            if sender.blocking_send(Entry { name, metadata }).is_err() {
                break;
            }
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context))
}

/// What a write to a file, or a swap of it for another, would change.
fn version(metadata: &Metadata) -> (u64, u64, i64, i64) {
    (metadata.ino(), metadata.len(), metadata.ctime(), metadata.ctime_nsec())
}

/// Warnings count the stripes of their own file, so those of one file stand for all.
fn least(mut first: Safety, second: Safety) -> Safety {
    let (own, other) = (&mut first.survives, second.survives);
    (own.disks, own.hosts, own.zones) =
        (own.disks.min(other.disks), own.hosts.min(other.hosts), own.zones.min(other.zones));
    if first.warnings.len() < second.warnings.len() {
        first.warnings = second.warnings;
    }
    first
}

struct Upload<'a> {
    client: &'a Session,
    batch: &'a Batch,
    folder: &'a Path,
    prefix: &'a str,
    options: PutOptions,
    encrypt: bool,
    /// The least that any file survives, and the first warnings.
    safety: Cell<Option<Safety>>,
}

impl Upload<'_> {
    async fn store(&self, Entry { name, metadata }: Entry, progress: Progress) -> Result<Outcome, Failure> {
        let unreadable = |error: io::Error| Error::other(format!("cannot read it: {error}"));
        let metadata = metadata.map_err(unreadable)?;
        if metadata.is_symlink() {
            return Ok(Outcome::Skipped("it is a symbolic link"));
        } else if !metadata.is_file() {
            return Ok(Outcome::Skipped("it is a pipe, a socket or a device"));
        }
        let text = name.to_str().ok_or_else(|| Error::invalid("its name is not UTF-8, which a key must be"))?;
        let (key, path, size_bytes) = (format!("{}{text}", self.prefix), self.folder.join(&name), metadata.len());

        let _slots = self.batch.admit(size_bytes).await?;
        if let Some(object) = look_up(self.client, &key).await.map_err(Failure::judge)?
            && (object.encryption.is_some() || !self.encrypt)
            && self.client.is_same_as_file(&object, &path).await.map_err(Failure::judge)?
        {
            return Ok(Outcome::Unchanged { size_bytes });
        }
        if self.batch.dry_run {
            return Ok(Outcome::Done { size_bytes });
        }
        let current = async || tokio::fs::metadata(&path).await.map(|now| version(&now)).map_err(unreadable);
        let before = current().await?;
        let options = self.options.clone().on_progress(move |bytes| progress.advance_by(bytes));
        let object = self.client.put_file(&key, &path, &options).await.map_err(Failure::judge)?;
        self.safety.set(self.safety.take().into_iter().chain(object.safety.filter(|_| size_bytes > 0)).reduce(least));
        if current().await? != before {
            let advice = "it changed while it was read, so its object may mix two versions. Store it again";
            return Err(Error::conflict(advice).into());
        }
        Ok(Outcome::Done { size_bytes: object.size_bytes })
    }
}
