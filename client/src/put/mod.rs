//! Stores an object: each group is allocated, written to the nodes and sealed, and one commit makes it visible.

mod group_writer;
mod source;

use std::{fs::File, path::Path, sync::Arc};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use restripe_codes::{Plan, Scheme};
use restripe_model::{check_plan, code_error, limits, parse_scheme};
use restripe_proto::v1;
use tokio::io::AsyncRead;
use tokio_util::task::AbortOnDropHandle;

use self::{
    group_writer::GroupWriter,
    source::{Source, Splitter, Store},
};
use crate::{Client, Error, Object, Result, call};

/// While one group is synced and sealed, the next is already on its way.
const CONCURRENT_GROUPS: usize = 2;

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
        let file = tokio::fs::File::open(path).await.map_err(unreadable)?;
        let metadata = file.metadata().await.map_err(unreadable)?;
        if metadata.is_dir() {
            return Err(Error::invalid(format!("{} is a folder, not a file", path.display())));
        }
        // Pipes, devices and the small files in /proc and /sys do not know their length.
        if !metadata.is_file() || metadata.len() == 0 || metadata.len() == 4096 {
            return self.put_stream(key, file, options).await;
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
        request: v1::BeginPutRequest,
        reader: impl AsyncRead + Send + Unpin,
        size_bytes: u64,
    ) -> Result<Staged> {
        let plan = request.plan.iter().map(|code| parse_scheme(code)).collect::<Result<Vec<Scheme>>>()?;
        let options = PutOptions::new(parse_scheme(&request.code)?).plan(&plan);
        self.stage(request, Source::Stream { reader: Box::new(reader), size_bytes: Some(size_bytes) }, &options).await
    }

    async fn put(&self, key: &str, source: Source<'_>, options: &PutOptions) -> Result<Object> {
        let request = v1::BeginPutRequest { key: key.to_owned(), ..Default::default() };
        self.stage(request, source, options).await?.commit(v1::CommitRequest::default()).await.map(Object::new)
    }

    async fn stage(
        &self,
        mut request: v1::BeginPutRequest,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<Staged> {
        limits::check_key(&request.key)?;
        let plan = match &options.plan[..] {
            [] => Plan::pairs(options.code),
            targets => Plan::new(options.code, targets).map_err(code_error)?,
        };
        check_plan(&plan)?;
        let splitter =
            Splitter::new(source, &plan, options.max_shard_bytes, self.shared.put_buffers.clone())?.peek().await?;
        (request.code, request.plan) =
            (options.code.to_string(), plan.targets().iter().map(Scheme::to_string).collect());
        let id = call!(self, begin_put, request.clone()).await?.upload;

        let lease = Lease::hold(self, &id);
        let upload = Arc::new(GroupWriter::new(self.clone(), id.clone(), options.code, options.on_progress.clone()));
        match store_groups(&upload, splitter).await {
            Ok(size_bytes) => Ok(Staged { lease, id, begun: request, size_bytes }),
            Err(error) => Err(lease.give_up(error).await),
        }
    }
}

/// Bytes that are on the nodes and not yet visible. Dropping this abandons them.
pub struct Staged {
    lease: Lease,
    id: Vec<u8>,
    begun: v1::BeginPutRequest,
    size_bytes: u64,
}

impl Staged {
    /// `request` gives the ETag, further attributes and a condition, if any.
    pub async fn commit(self, request: v1::CommitRequest) -> Result<v1::Object> {
        let Self { mut lease, id, begun: v1::BeginPutRequest { key, part, .. }, size_bytes } = self;
        lease.client.host().failpoint("client.before_commit").await;
        match call!(lease.client, commit, v1::CommitRequest { upload: id, key, part, size_bytes, ..request }).await {
            Ok(object) => {
                lease.upload = None;
                Ok(object)
            }
            Err(error) => Err(lease.give_up(error).await),
        }
    }
}

/// Returns the object's size.
async fn store_groups(upload: &Arc<GroupWriter>, mut splitter: Splitter<'_>) -> Result<u64> {
    let mut storing = FuturesUnordered::new();
    let joined = |result: Result<Result<()>, tokio::task::JoinError>| result.map_err(Error::other)?;
    while let Some(data) = splitter.next().await? {
        storing.push(AbortOnDropHandle::new(tokio::spawn(upload.clone().store(data))).map(joined));
        if storing.len() == CONCURRENT_GROUPS {
            storing.next().await.transpose()?;
        }
    }
    while storing.next().await.transpose()?.is_some() {}
    Ok(splitter.offset)
}

/// Keeps an upload from being collected, and abandons it if the put is dropped.
struct Lease {
    client: Client,
    upload: Option<v1::Id>,
    _renewing: AbortOnDropHandle<()>,
}

impl Lease {
    fn hold(client: &Client, upload: &[u8]) -> Self {
        let upload = v1::Id { id: upload.to_vec() };
        let (renewer, renewed) = (client.clone(), upload.clone());
        let renewing = tokio::spawn(async move {
            loop {
                tokio::time::sleep(limits::INTENT_RENEWAL).await;
                // If the upload does lapse, its next step finds out.
                call!(renewer, renew, renewed.clone()).await.ok();
            }
        });
        Self { client: client.clone(), upload: Some(upload), _renewing: AbortOnDropHandle::new(renewing) }
    }

    /// Frees the upload's space now if it can, and else leaves it to expire.
    async fn give_up(mut self, cause: Error) -> Error {
        if let Some(upload) = self.upload.take() {
            tokio::time::timeout(limits::INTENT_RENEWAL, call!(self.client, abort, upload)).await.ok();
        }
        cause
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some(upload), Ok(runtime)) = (self.upload.take(), tokio::runtime::Handle::try_current()) {
            let client = self.client.clone();
            runtime.spawn(async move { call!(client, abort, upload).await });
        }
    }
}
