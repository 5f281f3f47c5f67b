//! Reads an object straight from the nodes.
//!
//! The coordinator says only where the shards are. The range is cut into spans of a few MiB, each within one stripe,
//! and several spans are fetched ahead of the caller. While all is well a span is a plain copy from data shards.

use std::{
    collections::VecDeque,
    fs::{self, Permissions},
    io::{self, Write},
    ops::{Bound, Range, RangeBounds},
    os::unix::fs::PermissionsExt,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use restripe_common::blocking;
use restripe_model::{self as model, Group, NodeId, Stripe};
use restripe_rpc::STREAM_WINDOW_BYTES;
use restripe_transfer::{Fetch, Unit, replaced};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;

use crate::{Client, Error, ErrorKind, Object, Result, draft::Draft};

const SPAN_BYTES: u64 = 4 << 20;
/// A lost shard costs a read of k others, so those are fetched with it and serve twice.
const DEGRADED_SPAN_BYTES: u64 = 32 << 20;
/// What a read may always fetch, when others have taken all the memory for reading ahead.
const LEAN_SPAN_BYTES: u64 = 512 << 10;
const READ_AHEAD_BYTES: u64 = 16 << 20;
const READ_AHEAD_SPANS: usize = 8;
/// How often a whole read starts again because the object was overwritten under it.
const MAX_RESTARTS: usize = 5;

/// An object that is being read. Dropping it stops the read.
pub struct Download {
    client: Client,
    object: Object,
    /// Says where the bytes are, which compaction may change during the read.
    record: model::Object,
    range: Range<u64>,
    /// Where the next span to hand out begins, and the next to fetch.
    delivered: u64,
    next: u64,
    groups: VecDeque<Arc<Group>>,
    down: Vec<NodeId>,
    fetching: VecDeque<Span>,
    ready: std::vec::IntoIter<Bytes>,
    /// Pays for the span that is being handed out.
    memory: Option<OwnedSemaphorePermit>,
    failure: Option<Error>,
}

struct Span {
    size_bytes: u64,
    memory: Option<OwnedSemaphorePermit>,
    pieces: AbortOnDropHandle<Result<Vec<Bytes>>>,
}

impl Download {
    /// The object.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// The bytes that are being read, cut off at the object's end.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The next bytes, verified, or None after the last. An error is final.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            if let Some(error) = &self.failure {
                return Err(error.clone());
            }
            if let Some(piece) = self.ready.next() {
                return Ok(Some(piece));
            }
            match self.next_span().await {
                Ok(Some(pieces)) => self.ready = pieces.into_iter(),
                Ok(None) => return Ok(None),
                Err(error) => self.failure = Some(error),
            }
        }
    }

    async fn next_span(&mut self) -> Result<Option<Vec<Bytes>>> {
        loop {
            match self.try_next_span().await {
                Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Damaged) => {
                    self.follow(error).await?
                }
                outcome => return outcome,
            }
        }
    }

    /// Finds out why shards are missing. If the object has only been moved to another pack, the read goes on there.
    async fn follow(&mut self, error: Error) -> Result<()> {
        (self.next, self.groups, self.fetching) = (self.delivered, VecDeque::new(), VecDeque::new());
        match self.client.find(&self.record.key).await {
            Ok(now) if now.content != self.record.content => Err(replaced()),
            Ok(now) if now.extent != self.record.extent => {
                self.record = now;
                Ok(())
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Err(replaced()),
            _ if self.record.extent.is_some() => Err(error.within(format!("cannot read {:?}", self.record.key))),
            _ => Err(error),
        }
    }

    async fn try_next_span(&mut self) -> Result<Option<Vec<Bytes>>> {
        self.memory = None;
        while self.next < self.range.end && self.has_room() && self.fetch_more().await? {}
        // Awaited in place, so that a caller who stops waiting loses nothing.
        let Some(span) = self.fetching.front_mut() else { return Ok(None) };
        let (fetched, size_bytes) = ((&mut span.pieces).await, span.size_bytes);
        self.memory = self.fetching.pop_front().and_then(|span| span.memory);
        let pieces = fetched.map_err(Error::other)??;
        self.delivered += size_bytes;
        Ok(Some(pieces))
    }

    fn has_room(&self) -> bool {
        let ahead_bytes: u64 = self.fetching.iter().skip(1).map(|span| span.size_bytes).sum();
        self.fetching.len() < READ_AHEAD_SPANS && ahead_bytes < READ_AHEAD_BYTES
    }

    /// False if there is no memory to spare for it.
    async fn fetch_more(&mut self) -> Result<bool> {
        if let Some(extent) = self.record.extent {
            let read = self.client.clone().read_packed(extent, self.record.size_bytes, self.next..self.range.end);
            self.start_span(self.range.end - self.next, None, read);
            return Ok(true);
        }
        let (store, content) = (self.client.shared.store.clone(), self.record.content);
        self.groups.retain(|group| group.end() > self.next);
        if self.groups.is_empty() {
            let page = store.layouts.groups_from(content, self.next).await?;
            (self.groups, self.down) = (page.groups.into_iter().map(Arc::new).collect(), page.down);
        }
        let group = self.groups[0].clone();
        let is_away = |&member: &usize| {
            let node = group.data[member].node;
            self.down.contains(&node) || store.is_suspect(node) || store.is_laggard(node)
        };
        let is_degraded = |stripe: &Stripe| stripe.members.iter().any(is_away);
        let budget = |stripe: &Stripe| if is_degraded(stripe) { DEGRADED_SPAN_BYTES } else { SPAN_BYTES };
        let unit = Unit::first(&group, self.next..self.range.end, budget);
        // Shards that are read only to decode others take memory too, while they are on their way.
        let helpers = if is_degraded(unit.stripe) { unit.stripe.members.len() - unit.wanted.len() } else { 0 };
        let mut size_bytes = unit.size_bytes();
        let helper_bytes = (helpers as u64 * size_bytes.min(STREAM_WINDOW_BYTES.into())).min(DEGRADED_SPAN_BYTES);
        let memory =
            self.client.shared.read_ahead.clone().try_acquire_many_owned((size_bytes + helper_bytes) as u32).ok();
        match memory {
            None if !self.fetching.is_empty() => return Ok(false),
            None => size_bytes = size_bytes.min(LEAN_SPAN_BYTES),
            Some(_) => {}
        }
        let fetch = Fetch { store, content, group, down: self.down.clone() };
        self.start_span(size_bytes, memory, fetch.span(self.next..self.next + size_bytes));
        Ok(true)
    }

    fn start_span(
        &mut self,
        size_bytes: u64,
        memory: Option<OwnedSemaphorePermit>,
        read: impl Future<Output = Result<Vec<Bytes>>> + Send + 'static,
    ) {
        self.fetching.push_back(Span { size_bytes, memory, pieces: AbortOnDropHandle::new(tokio::spawn(read)) });
        self.next += size_bytes;
    }
}

fn resolve(range: &impl RangeBounds<u64>, size_bytes: u64) -> Result<Range<u64>> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    if start > end {
        return Err(Error::invalid("the range ends before it starts"));
    }
    if start >= size_bytes && start > 0 {
        return Err(Error::invalid(format!("the range starts at byte {start}, and the object has only {size_bytes}")));
    }
    Ok(start..end.min(size_bytes))
}

async fn restarting<T, F: Future<Output = Result<T>>>(read: impl Fn() -> F) -> Result<T> {
    for _ in 0..MAX_RESTARTS {
        match read().await {
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            outcome => return outcome,
        }
    }
    read().await
}

impl Client {
    /// Starts reading `range` of an object: `..` for all of it.
    ///
    /// If the object is overwritten or deleted meanwhile, the read may end with [`ErrorKind::Conflict`].
    pub async fn get(&self, key: &str, range: impl RangeBounds<u64>) -> Result<Download> {
        self.download(&self.find(key).await?, range)
    }

    #[doc(hidden)]
    pub fn download(&self, object: &model::Object, range: impl RangeBounds<u64>) -> Result<Download> {
        let range = resolve(&range, object.size_bytes)?;
        Ok(Download {
            client: self.clone(),
            record: object.clone(),
            object: Object::new(object.message()),
            delivered: range.start,
            next: range.start,
            range,
            groups: VecDeque::new(),
            down: Vec::new(),
            fetching: VecDeque::new(),
            ready: Vec::new().into_iter(),
            memory: None,
            failure: None,
        })
    }

    /// Reads `range` of an object into memory.
    pub async fn get_bytes(&self, key: &str, range: impl RangeBounds<u64> + Clone) -> Result<Vec<u8>> {
        restarting(|| async {
            let (mut download, mut bytes) = (self.get(key, range.clone()).await?, Vec::new());
            while let Some(piece) = download.next().await? {
                bytes.extend_from_slice(&piece);
            }
            Ok(bytes)
        })
        .await
    }

    /// Reads `range` of an object into a file, which appears only once it is complete. Returns the bytes written.
    ///
    /// `on_progress` is told the bytes so far, and the total.
    pub async fn get_file(
        &self,
        key: &str,
        range: impl RangeBounds<u64> + Clone,
        path: &Path,
        on_progress: impl Fn(u64, u64),
    ) -> Result<u64> {
        let unwritable = |error: io::Error| Error::from(error).within(format!("cannot write {}", path.display()));
        // Follows a link, so that the rename replaces its target.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            // What has gone into a pipe or a device cannot be taken back, so there is no second try.
            let download = self.get(key, range).await?;
            let file = fs::File::options().write(true).open(path).map_err(unwritable)?;
            return self.copy(download, file, &on_progress, &unwritable).await;
        }
        let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
        restarting(|| async {
            let download = self.get(key, range.clone()).await?;
            let draft = Draft::create(&target, permissions.clone()).map_err(unwritable)?;
            let file = draft.file.try_clone().map_err(unwritable)?;
            let written = self.copy(download, file, &on_progress, &unwritable).await?;
            draft.publish().map(|()| written).map_err(unwritable)
        })
        .await
    }

    async fn copy(
        &self,
        mut download: Download,
        file: fs::File,
        on_progress: &impl Fn(u64, u64),
        unwritable: &impl Fn(io::Error) -> Error,
    ) -> Result<u64> {
        let (file, total, mut written) = (Arc::new(file), download.range.end - download.range.start, 0);
        while let Some(pieces) = download.next_span().await? {
            written += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
            let file = file.clone();
            blocking(self.host(), move || pieces.iter().try_for_each(|piece| (&*file).write_all(piece)))
                .await
                .map_err(unwritable)?;
            on_progress(written, total);
        }
        Ok(written)
    }
}
