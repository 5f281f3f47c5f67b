//! Stores an object. Its bytes go straight to the nodes, and the coordinator only keeps the books.
//!
//! A 100 MiB file at 4+1, planned for 8+2, is cut into four groups of eight data shards. For each group, the
//! coordinator allocates ten shards, the client encodes and writes them, and the coordinator seals the group once their
//! fingerprints prove the parities right. Then one commit makes all four groups visible together.

mod group_writer;
mod source;

use std::{fs::File, io::Cursor, path::Path, sync::Arc};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use restripe_codes::Scheme;
use restripe_model::{self as model, Commit, ObjectSpec, PartId, check_plan, limits, plan_for};
use restripe_proto::v1;
use restripe_rpc::call;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::task::AbortOnDropHandle;

use self::{
    group_writer::GroupWriter,
    source::{Source, Splitter, Store},
};
use crate::{Client, Error, Object, Result};

/// While one group is synced and sealed, the next is already on its way.
const CONCURRENT_GROUPS: usize = 2;
/// Files in /sys claim this length, and those in /proc claim none, whatever they hold.
const PAGE_BYTES: u64 = 4096;

/// How to store an object.
#[derive(Clone)]
#[must_use]
pub struct PutOptions {
    code: Scheme,
    plan: Vec<Scheme>,
    max_shard_bytes: u64,
    on_progress: Arc<dyn Fn(u64) + Send + Sync>,
}

impl PutOptions {
    /// Writes at `code`, laid out for merging stripes in pairs, in shards of at most 4 MiB.
    pub fn new(code: Scheme) -> Self {
        Self { code, plan: Vec::new(), max_shard_bytes: 4 << 20, on_progress: Arc::new(drop) }
    }

    /// The codes that the object may later be converted to. Raising r is cheap only if it is planned here.
    pub fn plan(self, codes: &[Scheme]) -> Self {
        Self { plan: codes.to_vec(), ..self }
    }

    /// The largest shard, up to 1 GiB. A size so small that the object would take absurdly many files is refused.
    pub fn shard_size(self, max_shard_bytes: u64) -> Self {
        Self { max_shard_bytes, ..self }
    }

    /// Is told of each further number of the object's bytes that the nodes have taken.
    pub fn on_progress(self, callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { on_progress: Arc::new(callback), ..self }
    }
}

impl Client {
    /// Stores bytes under `key`, replacing what was there. Every shard is in place when this returns.
    ///
    /// On failure the key keeps its old contents, unless only the answer to the last step was lost.
    pub async fn put_bytes(&self, key: &str, bytes: impl Into<Bytes>, options: &PutOptions) -> Result<Object> {
        let bytes = bytes.into();
        self.put(key, Source::Sized { size_bytes: bytes.len() as u64, store: Store::Memory(bytes) }, options).await
    }

    /// Stores a file, of any size.
    pub async fn put_file(&self, key: &str, path: &Path, options: &PutOptions) -> Result<Object> {
        let unreadable = |error: std::io::Error| Error::from(error).within(format!("cannot read {}", path.display()));
        let mut file = tokio::fs::File::open(path).await.map_err(unreadable)?;
        let metadata = file.metadata().await.map_err(unreadable)?;
        if metadata.is_dir() {
            return Err(Error::invalid(format!("{} is a folder, not a file", path.display())));
        }
        if !metadata.is_file() {
            return self.put_stream(key, file, options).await;
        }
        if matches!(metadata.len(), 0 | PAGE_BYTES) {
            let mut start = Vec::new();
            (&mut file).take(PAGE_BYTES + 1).read_to_end(&mut start).await.map_err(unreadable)?;
            // A stream would set a whole group's memory aside, and so hold up the puts beside it.
            return match start.len() as u64 <= PAGE_BYTES {
                true => self.put_bytes(key, start, options).await,
                false => self.put_stream(key, Cursor::new(start).chain(file), options).await,
            };
        }
        let file: File = file.into_std().await;
        self.put(key, Source::Sized { store: Store::File(Arc::new(file)), size_bytes: metadata.len() }, options).await
    }

    /// Stores all that `reader` gives. A group's data is kept to 32 MiB, which can mean smaller shards.
    pub async fn put_stream(
        &self,
        key: &str,
        reader: impl AsyncRead + Send + Unpin,
        options: &PutOptions,
    ) -> Result<Object> {
        self.put(key, Source::Stream { reader: Box::new(reader), size_bytes: None }, options).await
    }

    /// Writes a stream, of which no more than `size_bytes` is read, and leaves it to the caller to commit.
    #[doc(hidden)]
    pub async fn stage_stream(
        &self,
        spec: ObjectSpec,
        part: Option<PartId>,
        reader: impl AsyncRead + Send + Unpin,
        size_bytes: u64,
    ) -> Result<Staged> {
        let source = Source::Stream { reader: Box::new(reader), size_bytes: Some(size_bytes) };
        self.stage(&spec, part, source, &PutOptions::new(spec.plan.written())).await
    }

    async fn put(&self, key: &str, source: Source<'_>, options: &PutOptions) -> Result<Object> {
        let plan = plan_for(options.code, &options.plan)?;
        let spec = ObjectSpec { key: key.to_owned(), plan, attributes: Default::default() };
        let object = self.stage(&spec, None, source, options).await?.commit(Commit::default()).await?;
        Ok(Object::new(object.message()))
    }

    async fn stage(
        &self,
        spec: &ObjectSpec,
        part: Option<PartId>,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<Staged> {
        limits::check_key(&spec.key)?;
        check_plan(&spec.plan)?;
        let splitter =
            Splitter::new(source, &spec.plan, options.max_shard_bytes, self.shared.put_buffers.clone())?.peek().await?;
        let part = part.map(|part| part.message(&spec.key));
        let id = call!(self, begin_put, v1::BeginPutRequest { part: part.clone(), ..spec.message() }).await?.upload;

        let lease = Lease::hold(self, &id);
        let writer = Arc::new(GroupWriter::new(self.clone(), id.clone(), options.code, options.on_progress.clone()));
        let request = v1::CommitRequest { upload: id, key: spec.key.clone(), part, ..Default::default() };
        match store_groups(&writer, splitter).await {
            Ok(size_bytes) => Ok(Staged { lease, request: v1::CommitRequest { size_bytes, ..request } }),
            Err(error) => Err(lease.give_up(error).await),
        }
    }
}

/// Bytes that are on the nodes and not yet visible. Dropping this abandons them.
pub struct Staged {
    lease: Lease,
    request: v1::CommitRequest,
}

impl Staged {
    /// Makes the bytes visible.
    pub async fn commit(self, Commit { etag, attributes, precondition }: Commit) -> Result<model::Object> {
        let (mut lease, etag, replaces) = (self.lease, etag.unwrap_or_default(), precondition.message());
        lease.client.host().failpoint("client.before_commit").await;
        match call!(lease.client, commit, v1::CommitRequest { etag, attributes, replaces, ..self.request }).await {
            Ok(object) => {
                lease.put = None;
                model::Object::parse(object)
            }
            Err(error) => Err(lease.give_up(error).await),
        }
    }
}

/// Returns the object's size.
async fn store_groups(writer: &Arc<GroupWriter>, mut splitter: Splitter<'_>) -> Result<u64> {
    let mut storing = FuturesUnordered::new();
    let joined = |result: Result<Result<()>, tokio::task::JoinError>| result.map_err(Error::other)?;
    while let Some(data) = splitter.next().await? {
        storing.push(AbortOnDropHandle::new(tokio::spawn(writer.clone().store(data))).map(joined));
        if storing.len() == CONCURRENT_GROUPS {
            storing.next().await.transpose()?;
        }
    }
    while storing.next().await.transpose()?.is_some() {}
    Ok(splitter.offset)
}

/// Keeps the shards of a put from being collected, and abandons them if the put is dropped.
struct Lease {
    client: Client,
    put: Option<v1::Id>,
    _renewing: AbortOnDropHandle<()>,
}

impl Lease {
    fn hold(client: &Client, put: &[u8]) -> Self {
        let put = v1::Id { id: put.to_vec() };
        let (renewer, renewed) = (client.clone(), put.clone());
        let renewing = tokio::spawn(async move {
            loop {
                tokio::time::sleep(limits::INTENT_RENEWAL).await;
                // If the put does lapse, its next step finds out.
                call!(renewer, renew, renewed.clone()).await.ok();
            }
        });
        Self { client: client.clone(), put: Some(put), _renewing: AbortOnDropHandle::new(renewing) }
    }

    /// Frees the put's space now if it can, and else leaves it to expire.
    async fn give_up(mut self, cause: Error) -> Error {
        if let Some(put) = self.put.take() {
            tokio::time::timeout(limits::INTENT_RENEWAL, call!(self.client, abort, put)).await.ok();
        }
        cause
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some(put), Ok(runtime)) = (self.put.take(), tokio::runtime::Handle::try_current()) {
            let client = self.client.clone();
            runtime.spawn(async move { call!(client, abort, put).await });
        }
    }
}
