//! Backing the catalog up, restoring or recovering it, and clearing it of damage.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use futures::{Stream, StreamExt, stream};
use restripe_model::copies::{BackupReader, Head};
use restripe_proto::v1;
use restripe_transfer::{call, rpc::CoordinatorClient};

use crate::{
    Client, Error, ErrorKind, Result,
    client::Session,
    draft::{Draft, folder_of},
};

const CHUNK_BYTES: u64 = 1 << 20;
/// etcd may compact its history under a long backup.
const MAX_ATTEMPTS: usize = 3;

/// The bytes of a backup file, a piece at a time.
pub fn backup_chunks(path: &Path) -> Result<impl Iterator<Item = Result<Vec<u8>>> + use<>> {
    if !path.metadata()?.is_file() {
        return Err(Error::invalid("it is not a file"));
    }
    let mut file = File::open(path)?;
    Ok(std::iter::from_fn(move || {
        let mut chunk = Vec::new();
        let read = (&mut file).take(CHUNK_BYTES).read_to_end(&mut chunk);
        read.map(|length| (length > 0).then_some(chunk)).map_err(Error::from).transpose()
    }))
}

/// A file that cannot be read gives a stream that ends early, which the coordinator refuses.
fn upload(path: &Path, force: bool) -> impl Stream<Item = v1::Chunk> + Send + use<> {
    let chunks = backup_chunks(path).into_iter().flatten().map_while(Result::ok);
    stream::iter(chunks).map(move |data| v1::Chunk { data: data.into(), force })
}

/// Why the file at `path` must not be replaced by a backup with this head, if it is a backup itself.
fn objection_to_replacing(path: &Path, new: &Head) -> Option<String> {
    let mut reader = BackupReader::default();
    let read = backup_chunks(path).and_then(|chunks| {
        for chunk in chunks {
            if !reader.feed(&chunk?)?.is_empty() {
                break;
            }
        }
        Ok(())
    });
    match (reader.head(), read) {
        (Some(_), _) if new.has_damage => Some("may have a record whole that is damaged in this catalog".to_owned()),
        (Some(old), _) if new.covers(old) => None,
        (Some(old), _) if old.cluster != new.cluster => Some("is a backup of another cluster".to_owned()),
        (Some(_), _) => Some("is a backup that may hold changes which this catalog lacks".to_owned()),
        (None, Err(error)) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => {
            Some(format!("may be a backup, and cannot be compared with this one ({error})"))
        }
        (None, _) => None,
    }
}

/// Copies a file to the first free name of the form `FILE.replaced-N`.
fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let name = |number: u32| path.with_added_extension(format!("replaced-{number}"));
    let aside = (1..=u32::MAX).map(name).find(|name| name.symlink_metadata().is_err()).unwrap_or_default();
    fs::hard_link(path, &aside).or_else(|_| fs::copy(path, &aside).and_then(|_| File::open(&aside)?.sync_all()))?;
    File::open(folder_of(path))?.sync_all().map(|()| aside)
}

/// How to recover a catalog.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RecoverOptions {
    /// Go on even if nodes that do not answer may have a newer copy, or the catalog holds what the copy lacks. That
    /// catalog is saved on the nodes first.
    pub force: bool,
    /// Take the copy of this epoch, where there is a choice. The error of a recovery without one lists them.
    pub epoch: Option<u64>,
}

/// What a recovery brought back.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Recovered {
    /// The number of objects.
    pub objects: u64,
    /// Every write that was acknowledged is there. If not, run [`Client::repair`], as after a restore.
    pub complete: bool,
    /// For a catalog that was on etcd: when its snapshot was taken, in milliseconds since 1970.
    pub taken_ms: Option<u64>,
    /// The addresses of the nodes that did not answer.
    pub silent_nodes: Vec<String>,
    /// The addresses of the nodes with a damaged copy, which was passed over.
    pub damaged_nodes: Vec<String>,
    /// Damaged records that were put right. If there are any, the rest of the catalog was left as it was.
    pub mended_records: u64,
    /// As [`Status::lacking_epochs`](crate::Status::lacking_epochs).
    pub lacking_epochs: Vec<u64>,
}

impl Client {
    /// Fills a catalog that is empty or out of date from the copies that the nodes keep, or mends its damaged records.
    /// The catalog's old coordinator, if it comes back, is refused by the nodes from then on.
    pub async fn recover_catalog(&self, RecoverOptions { force, epoch }: RecoverOptions) -> Result<Recovered> {
        let v1::RecoverResponse {
            objects,
            is_complete,
            taken_ms,
            silent_nodes,
            damaged_nodes,
            mended_records,
            lacking_epochs,
        } = call!(self, recover, v1::RecoverRequest { force, epoch }).await?;
        Ok(Recovered {
            objects,
            complete: is_complete,
            taken_ms,
            silent_nodes,
            damaged_nodes,
            mended_records,
            lacking_epochs,
        })
    }

    /// Lets the nodes drop their copies of these [epochs](crate::Status::lacking_epochs), with the changes that only
    /// those hold. This cannot be undone.
    pub async fn give_up_epochs(&self, epochs: &[u64]) -> Result<()> {
        call!(self, give_up, v1::GiveUpRequest { epochs: epochs.to_vec() }).await.map(drop)
    }

    /// Writes the catalog, as it is at one moment, to a file. Returns the file's size.
    ///
    /// It does not replace a backup that may hold what the new one lacks.
    pub async fn backup_catalog(&self, path: &Path) -> Result<u64> {
        Ok(self.session().back_up(path, false).await?.0)
    }

    /// Fills an empty catalog from a backup. Returns the number of objects.
    pub async fn restore_catalog(&self, path: &Path) -> Result<u64> {
        Ok(self.session().restore(path, false).await?.objects)
    }

    /// Removes a catalog record that [`Client::status`] lists as damaged. A sound record is refused.
    pub async fn discard_record(&self, name: &str) -> Result<()> {
        call!(self, discard_record, v1::RecordName { name: name.to_owned() }).await.map(drop)
    }
}

#[doc(hidden)]
impl Session {
    /// Returns the file's size, and where the backup that it replaced was saved, if it had to be.
    pub async fn back_up(&self, path: &Path, force: bool) -> Result<(u64, Option<PathBuf>)> {
        for _ in 1..MAX_ATTEMPTS {
            match self.try_backup(path, force).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
        }
        self.try_backup(path, force).await
    }

    async fn try_backup(&self, path: &Path, force: bool) -> Result<(u64, Option<PathBuf>)> {
        let unwritable = |error: io::Error| Error::other(format!("cannot write {}: {}", path.display(), error.kind()));
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            return Err(Error::invalid(format!("{} is not a file", path.display())));
        }
        let mut draft = Draft::create(path, Permissions::from_mode(0o600)).map_err(unwritable)?;
        let snapshot = |mut coordinator: CoordinatorClient, request: v1::Empty| async move {
            match coordinator.snapshot(request).await {
                // It is of an earlier release, and about to be upgraded.
                Err(status) if status.code() == tonic::Code::Unimplemented => coordinator.backup(request).await,
                answer => answer,
            }
        };
        let mut chunks = self.coordinators().call(v1::Empty {}, snapshot).await?;
        let (mut reader, mut size_bytes) = (BackupReader::default(), 0);
        while let Some(chunk) = chunks.message().await? {
            reader.feed(&chunk.data)?;
            draft.file.write_all(&chunk.data).map_err(unwritable)?;
            size_bytes += chunk.data.len() as u64;
        }
        let head = reader.finish()?;
        draft.file.sync_all().map_err(unwritable)?;
        let saved = match objection_to_replacing(path, &head) {
            Some(_) if force => Some(set_aside(path).map_err(unwritable)?),
            Some(objection) => {
                return Err(Error::refused(format!(
                    "{} {objection}. Choose another file, or pass --force, which keeps the old one under another name",
                    path.display()
                )));
            }
            None => None,
        };
        draft.publish().and_then(|()| File::open(folder_of(path))?.sync_all()).map_err(unwritable)?;
        Ok((size_bytes, saved))
    }

    pub async fn restore(&self, path: &Path, force: bool) -> Result<v1::RestoreResponse> {
        // Checked whole first, so that a damaged file changes nothing.
        let check = || {
            let mut reader = BackupReader::default();
            backup_chunks(path)?.try_for_each(|chunk| reader.feed(&chunk?).map(drop))?;
            reader.finish()
        };
        check().map_err(|error| error.within(format!("cannot restore {}", path.display())))?;
        let restore = |mut coordinator: CoordinatorClient, path: PathBuf| async move {
            coordinator.restore(upload(&path, force)).await
        };
        self.coordinators().call(path.to_owned(), restore).await
    }
}
