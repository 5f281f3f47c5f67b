//! Stores an object. Its bytes go straight to the nodes, and the coordinator only keeps the books.

mod alone;
mod buffers;
mod chunks;
pub(crate) mod encrypt;
mod inline;
mod lease;
mod queue;
mod small;
mod source;

use std::{fs::File, io::Cursor, path::Path, sync::Arc};

pub use buffers::Buffers;
use bytes::Bytes;
pub use queue::Queues;
use restripe_codes::Scheme;
use restripe_common::blocking;
use restripe_model::{self as model, Commit, ObjectSpec, PartId, check_plan, is_small, limits, plan_for};
use restripe_transfer::Input;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt, BufReader};

use self::{
    alone::Written,
    queue::Way,
    source::{Source, Splitter, unreadable},
};
use crate::{
    Client, Error, Object, Result,
    client::Session,
    encryption::{Protection, needs_encryption},
    hash::Hasher,
};

/// Files in /sys claim this length, and those in /proc claim none, whatever they hold.
const PAGE_BYTES: u64 = 4096;
/// As much as a pipe holds.
const STREAM_READ_BYTES: usize = 64 << 10;

/// How to store an object.
#[derive(Clone)]
#[must_use]
pub struct PutOptions {
    code: Scheme,
    plan: Vec<Scheme>,
    max_shard_bytes: u64,
    cheap_repair: bool,
    is_hashed: bool,
    protection: Protection,
    on_progress: Arc<dyn Fn(u64) + Send + Sync>,
}

impl PutOptions {
    /// Writes at `code`, laid out for merging stripes in pairs, in shards of at most 4 MiB.
    pub fn new(code: Scheme) -> Self {
        Self {
            code,
            plan: Vec::new(),
            max_shard_bytes: 4 << 20,
            cheap_repair: false,
            is_hashed: false,
            protection: Protection::AsBucketSays,
            on_progress: Arc::new(drop),
        }
    }

    /// The codes that the object may later be converted to. Raising r is cheap only if it is planned here.
    pub fn plan(self, codes: &[Scheme]) -> Self {
        Self { plan: codes.to_vec(), ..self }
    }

    /// The largest shard, up to 1 GiB. A size so small that the object would take absurdly many files is refused.
    ///
    /// With less than the default, a small object is not packed with others as it is put.
    pub fn shard_size(self, max_shard_bytes: u64) -> Self {
        Self { max_shard_bytes, ..self }
    }

    /// Writes rotated codes, which take no more space and rebuild a data shard from about half of the reads. They have
    /// 2 to 4 parities and no local ones, and clients before 0.3.0 cannot read them.
    pub fn cheap_repair(self, cheap_repair: bool) -> Self {
        Self { cheap_repair, ..self }
    }

    /// Encrypts the object, with a key from [`Builder::encryption_keys`](crate::Builder::encryption_keys). In a bucket
    /// that encrypts by default, that is done in any case.
    pub fn encrypt(self, encrypt: bool) -> Self {
        Self { protection: if encrypt { Protection::ClusterKey } else { Protection::AsBucketSays }, ..self }
    }

    /// Records a hash of the bytes, for [`Session::is_same_as_file`].
    #[doc(hidden)]
    pub fn hashed(self) -> Self {
        Self { is_hashed: true, ..self }
    }

    /// Is told of each further number of the object's bytes that the nodes have taken.
    pub fn on_progress(self, callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { on_progress: Arc::new(callback), ..self }
    }
}

impl Client {
    /// Stores bytes under `key`, replacing what was there. Every shard is in place when this returns.
    ///
    /// While too few nodes are up for the code, it is written at a smaller k for now: see [`Object::safety`].
    ///
    /// On failure the key keeps its old contents, unless only the answer to the last step was lost.
    ///
    /// Objects of up to 256 KiB that are put at the same time, through this client and its clones, share their shards.
    pub async fn put_bytes(&self, key: &str, bytes: impl Into<Bytes>, options: &PutOptions) -> Result<Object> {
        let bytes = bytes.into();
        self.put(key, Source::Sized { size_bytes: bytes.len() as u64, input: Input::Memory(bytes) }, options).await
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
        self.put(key, Source::Sized { input: Input::File(Arc::new(file)), size_bytes: metadata.len() }, options).await
    }

    /// Stores all that `reader` gives. A group's data is kept to 32 MiB, which can mean smaller shards.
    ///
    /// Streams that are put together share 128 MiB of memory. Beyond that, their groups wait in temporary files.
    pub async fn put_stream(
        &self,
        key: &str,
        reader: impl AsyncRead + Send + Unpin,
        options: &PutOptions,
    ) -> Result<Object> {
        self.put(
            key,
            Source::Stream { reader: Box::new(BufReader::with_capacity(STREAM_READ_BYTES, reader)), size_bytes: None },
            options,
        )
        .await
    }

    async fn put(&self, key: &str, source: Source<'_>, options: &PutOptions) -> Result<Object> {
        let plan = plan_for(options.code, &options.plan, options.cheap_repair)?;
        let (spec, mut commit) = (ObjectSpec::new(key, plan), Commit::default());
        let may_pack = (limits::FULL_PACK_BYTES..=limits::MAX_SHARD_BYTES).contains(&options.max_shard_bytes);
        let object = match source {
            Source::Sized { input, size_bytes } if may_pack && is_small(size_bytes) => {
                check_spec(&spec)?;
                let _turn = self.shared.put_buffers.turn(size_bytes).await;
                let bytes = match input {
                    Input::Memory(bytes) => bytes,
                    file => blocking(self.platform(), move || file.read(0, size_bytes as usize)).await?,
                };
                commit.attributes.extend(options.is_hashed.then(|| Hasher::of(&bytes)));
                small::put(self, (&spec, &bytes), commit, Way::Shards, &options.protection)
                    .await
                    .inspect(|_| (options.on_progress)(size_bytes))?
            }
            source => self.write(spec, None, source, options).await?.commit(commit).await?,
        };
        Ok(Object::new(object))
    }

    /// Writes an object or a part in groups of its own.
    async fn write(
        &self,
        mut spec: ObjectSpec,
        part: Option<PartId>,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<Written> {
        check_spec(&spec)?;
        let (code, on_progress, mut hasher) =
            (spec.plan.written(), options.on_progress.clone(), options.is_hashed.then(Hasher::default));
        let mut splitter = Splitter::new(source, &spec.plan, options.max_shard_bytes, self)?.peek().await?;
        let key = match part {
            Some(_) => self.key_of_upload(&spec, &options.protection)?,
            None => self.new_key(&spec.key, &options.protection).await?,
        };
        let key = match key {
            Some(key) => key,
            None => match Written::begin(self, &spec, part, &splitter).await {
                begun if needs_encryption(&begun) => self.key_for_bucket(&spec.key).await?,
                begun => {
                    splitter.hasher = hasher;
                    return begun?.write(code, splitter, on_progress).await;
                }
            },
        };
        let observer = Box::new(|plain: &[u8]| hasher.iter_mut().for_each(|hasher| hasher.update(plain)));
        let source = encrypt::source(self.platform(), splitter.into_source(), key.begin(self, &mut spec), observer);
        let splitter = Splitter::new(source, &spec.plan, options.max_shard_bytes, self)?;
        let written = Written::begin(self, &spec, part, &splitter).await?.write(code, splitter, on_progress).await?;
        Ok(written.with_hash(hasher))
    }
}

#[doc(hidden)]
impl Session {
    /// Writes the first `size_bytes` of a stream, or with None all of it, and leaves it to the caller to commit.
    pub async fn stage_stream(
        &self,
        spec: ObjectSpec,
        part: Option<PartId>,
        reader: impl AsyncBufRead + Send + Unpin,
        size_bytes: impl Into<Option<u64>>,
        protection: Protection,
    ) -> Result<Staged> {
        let source = Source::Stream { reader: Box::new(reader), size_bytes: size_bytes.into() };
        let options = PutOptions { protection, ..PutOptions::new(spec.plan.written()) };
        Ok(Staged(Stage::Written(self.write(spec, part, source, &options).await?.into())))
    }

    /// The same for a whole object. A small one is only read. It is written when it is committed, inline if that
    /// can be done, and only if the bucket that its key names exists.
    pub async fn stage_object(
        &self,
        spec: ObjectSpec,
        mut reader: impl AsyncBufRead + Send + Unpin,
        size_bytes: impl Into<Option<u64>>,
        protection: Protection,
    ) -> Result<Staged> {
        let (size_bytes, mut bytes) = (size_bytes.into(), Vec::new());
        match size_bytes {
            Some(size_bytes) if is_small(size_bytes) => {
                bytes.resize(size_bytes as usize, 0);
                reader.read_exact(&mut bytes).await.map_err(unreadable)?;
            }
            Some(_) => return self.stage_stream(spec, None, reader, size_bytes, protection).await,
            None => {
                (&mut reader).take(limits::MAX_SMALL_BYTES + 1).read_to_end(&mut bytes).await.map_err(unreadable)?;
                if !is_small(bytes.len() as u64) {
                    return self.stage_stream(spec, None, Cursor::new(bytes).chain(reader), None, protection).await;
                }
            }
        }
        check_spec(&spec)?;
        Ok(Staged(Stage::Held { client: Client::clone(self), spec: spec.into(), bytes: bytes.into(), protection }))
    }
}

fn check_spec(spec: &ObjectSpec) -> Result<()> {
    limits::check_key(&spec.key)?;
    check_plan(&spec.plan)
}

/// Bytes that have been taken and are not yet visible. Dropping this abandons them.
pub struct Staged(Stage);

enum Stage {
    Written(Box<Written>),
    Held { client: Client, spec: Box<ObjectSpec>, bytes: Bytes, protection: Protection },
}

impl Staged {
    /// Makes the bytes visible.
    pub async fn commit(mut self, commit: Commit) -> Result<model::Object> {
        match self.0 {
            Stage::Written(written) => model::Object::parse(written.commit(commit).await?),
            Stage::Held { .. } => self.try_commit(commit).await,
        }
    }

    /// The same, but after a failure the bytes are still there, for a commit with another precondition.
    pub async fn try_commit(&mut self, commit: Commit) -> Result<model::Object> {
        let object = match &mut self.0 {
            Stage::Written(written) => written.try_commit(commit).await,
            Stage::Held { client, spec, bytes, protection } => {
                let _turn = client.shared.put_buffers.turn(bytes.len() as u64).await;
                small::put(client, (spec, bytes), commit, Way::Quickest, protection).await
            }
        };
        model::Object::parse(object?)
    }
}
