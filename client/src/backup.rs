//! Backing the catalog up, restoring or recovering it, and clearing it of damage.

use std::{
    fs::{File, Permissions},
    io::{Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use futures::{Stream, StreamExt, stream};
use restripe_model::backup::Decoder;
use restripe_proto::v1;
use restripe_rpc::call;

use crate::{
    Client, Error, ErrorKind, Result,
    draft::{Draft, folder_of},
};

const CHUNK_BYTES: u64 = 1 << 20;
/// etcd may compact its history under a long backup.
const MAX_ATTEMPTS: usize = 3;

fn chunks(mut file: File) -> impl Iterator<Item = Result<Vec<u8>>> {
    std::iter::from_fn(move || {
        let mut chunk = Vec::new();
        let read = (&mut file).take(CHUNK_BYTES).read_to_end(&mut chunk);
        read.map(|length| (length > 0).then_some(chunk)).map_err(Error::from).transpose()
    })
}

/// A file that cannot be read gives a stream that ends early, which the coordinator refuses.
fn upload(path: &Path) -> impl Stream<Item = v1::Chunk> + Send + use<> {
    let chunks = File::open(path).into_iter().flat_map(chunks).map_while(Result::ok);
    stream::iter(chunks).map(|data| v1::Chunk { data: data.into() })
}

/// How to recover a catalog.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RecoverOptions {
    /// Go on even if nodes that do not answer may have a newer copy.
    pub force: bool,
    /// Take the copy of this epoch, as a warning in [`Client::status`] gives it, and not the newest.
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
}

impl Client {
    /// Fills an empty or damaged catalog from the copies that the nodes keep. The catalog's old coordinator, if it is
    /// still running or comes back, is refused by the nodes from then on.
    pub async fn recover_catalog(&self, RecoverOptions { force, epoch }: RecoverOptions) -> Result<Recovered> {
        let v1::RecoverResponse { objects, is_complete, taken_ms, silent_nodes } =
            call!(self, recover, v1::RecoverRequest { force, epoch }).await?;
        Ok(Recovered { objects, complete: is_complete, taken_ms, silent_nodes })
    }

    /// Writes the catalog, as it is at one moment, to a file. Returns the file's size.
    pub async fn backup_catalog(&self, path: &Path) -> Result<u64> {
        for _ in 1..MAX_ATTEMPTS {
            match self.try_backup(path).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
        }
        self.try_backup(path).await
    }

    async fn try_backup(&self, path: &Path) -> Result<u64> {
        let unwritable =
            |error: std::io::Error| Error::other(format!("cannot write {}: {}", path.display(), error.kind()));
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            return Err(Error::invalid(format!("{} is not a file", path.display())));
        }
        let mut draft = Draft::create(path, Permissions::from_mode(0o600)).map_err(unwritable)?;
        let (mut chunks, mut decoder, mut size_bytes) =
            (call!(self, backup, v1::Empty {}).await?, Decoder::default(), 0);
        while let Some(chunk) = chunks.message().await? {
            decoder.feed(&chunk.data)?;
            draft.file.write_all(&chunk.data).map_err(unwritable)?;
            size_bytes += chunk.data.len() as u64;
        }
        decoder.finish()?;
        draft.file.sync_all().and_then(|()| draft.publish()).map_err(unwritable)?;
        File::open(folder_of(path)).and_then(|folder| folder.sync_all()).map(|()| size_bytes).map_err(unwritable)
    }

    /// Fills a catalog that holds no objects from a backup. Returns the number of objects.
    pub async fn restore_catalog(&self, path: &Path) -> Result<u64> {
        // Checked whole first, so that a damaged file changes nothing.
        let check = || {
            if !path.metadata()?.is_file() {
                return Err(Error::invalid("it is not a file"));
            }
            let mut decoder = Decoder::default();
            chunks(File::open(path)?).try_for_each(|chunk| decoder.feed(&chunk?).map(drop))?;
            decoder.finish()
        };
        check().map_err(|error| error.within(format!("cannot restore {}", path.display())))?;
        let restore = |mut coordinator: restripe_rpc::CoordinatorClient, path: std::path::PathBuf| async move {
            coordinator.restore(upload(&path)).await
        };
        Ok(self.shared.coordinators.call(path.to_owned(), restore).await?.objects)
    }

    /// Removes a catalog record that [`Client::status`] lists as damaged. A sound record is refused.
    pub async fn discard_record(&self, name: &str) -> Result<()> {
        call!(self, discard_record, v1::RecordName { name: name.to_owned() }).await.map(drop)
    }
}
