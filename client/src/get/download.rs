//! One read in progress.
//!
//! The coordinator says only where the shards are. The range is cut into spans of a few MiB, each within one stripe,
//! and several spans are fetched ahead of the caller. While all is well a span is a plain copy from data shards.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::future::{MaybeDone, maybe_done};
use restripe_model::{self as model, Group, Stripe, Which};
use restripe_proto::v1;
use restripe_transfer::{Fetch, Unit, replaced, rpc::STREAM_WINDOW_BYTES};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;

use super::{
    decrypt::Decrypter,
    hold::{Hold, Version},
};
use crate::{Client, Error, ErrorKind, Object, Result};

const SPAN_BYTES: u64 = 4 << 20;
/// A lost shard costs a read of k others, so those are fetched with it and serve twice.
const DEGRADED_SPAN_BYTES: u64 = 32 << 20;
/// What a read may always fetch, when others have taken all the memory for reading ahead.
const LEAN_SPAN_BYTES: u64 = 512 << 10;
const READ_AHEAD_BYTES: u64 = 16 << 20;
const READ_AHEAD_SPANS: usize = 8;
/// Up to this much is fetched before the read begins, which spares the catalog the two writes of a hold.
const UNHELD_BYTES: u64 = 8 << 20;

/// An object that is being read. Dropping it stops the read.
pub struct Download {
    client: Client,
    object: Object,
    /// Says where the bytes are, which compaction may change during the read.
    record: model::Object,
    /// As the caller counts. All other offsets are of stored bytes.
    asked: Range<u64>,
    decrypter: Option<Box<Decrypter>>,
    range: Range<u64>,
    /// Where the next span to hand out begins, and the next to fetch.
    delivered: u64,
    next: u64,
    groups: VecDeque<Arc<Group>>,
    fetching: VecDeque<Span>,
    ready: std::vec::IntoIter<Bytes>,
    /// Pays for the span that is being handed out.
    memory: Option<OwnedSemaphorePermit>,
    hold: Option<Hold>,
    failure: Option<Error>,
}

struct Span {
    size_bytes: u64,
    memory: Option<OwnedSemaphorePermit>,
    pieces: MaybeDone<AbortOnDropHandle<Result<Vec<Bytes>>>>,
}

impl Span {
    /// Waits for it, and says whether its bytes have come.
    async fn arrive(&mut self) -> bool {
        (&mut self.pieces).await;
        matches!(self.pieces, MaybeDone::Done(Ok(Ok(_))))
    }
}

impl Download {
    /// Returns once no overwrite can cut the read off. None if one has come first.
    pub(super) async fn begin(client: &Client, version: Version, asked: Range<u64>) -> Result<Option<Self>> {
        let (decrypter, range) = match &version.object.encryption {
            None => (None, asked.clone()),
            Some(encryption) => {
                let key = client.session().open_key(&version.object.key, encryption, version.customer_key.as_ref())?;
                let Some(parts) = client.encrypted_parts(&version.object).await? else { return Ok(None) };
                let (decrypter, range) = Decrypter::new(key, &parts, asked.clone());
                (Some(decrypter.into()), range)
            }
        };
        let mut download = Self {
            client: client.clone(),
            object: Object::new(version.object.message()),
            record: version.object,
            delivered: range.start,
            next: range.start,
            asked,
            decrypter,
            range,
            groups: VecDeque::new(),
            fetching: VecDeque::new(),
            ready: Vec::new().into_iter(),
            memory: None,
            hold: version.hold,
            failure: None,
        };
        download.start_from(version.data, version.groups);
        match download.fetch_ahead().await {
            Err(error) if !matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Damaged) => return Err(error),
            _ if download.hold.is_some() || download.fetch_whole().await => return Ok(Some(download)),
            _ => download.hold = Hold::of(client, &download.record).await,
        }
        Ok(download.hold.is_some().then_some(download))
    }

    /// Uses what came with the object's record. If that will not do, it is asked for again.
    fn start_from(&mut self, data: Bytes, groups: Option<v1::Groups>) {
        let (Range { start, end }, extent) = (self.range.clone(), self.record.extent);
        if data.len() as u64 == self.record.size_bytes
            && start < end
            && extent.is_some_and(|own| own.check(&data).is_ok())
        {
            let pieces = MaybeDone::Done(Ok(Ok(vec![data.slice(start as usize..end as usize)])));
            self.fetching.push_back(Span { size_bytes: end - start, memory: None, pieces });
            self.next = end;
        } else if let Some(page) = groups.and_then(|groups| self.client.shared.layouts.accept(0, groups).ok()) {
            match extent {
                Some(extent) => self.client.remember_pack(extent.pack, &Arc::new(page)),
                None => self.groups = page.groups.into_iter().map(Arc::new).collect(),
            }
        }
    }

    /// Whether the range is short, and all of it has been fetched.
    async fn fetch_whole(&mut self) -> bool {
        let mut is_whole = self.next == self.range.end && self.range.end - self.range.start <= UNHELD_BYTES;
        for span in &mut self.fetching {
            is_whole = is_whole && span.arrive().await;
        }
        is_whole
    }

    /// The object.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// The bytes that are being read, cut off at the object's end.
    pub fn range(&self) -> Range<u64> {
        self.asked.clone()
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

    pub(super) async fn next_span(&mut self) -> Result<Option<Vec<Bytes>>> {
        while let Some(decrypter) = &mut self.decrypter {
            if let Some(piece) =
                decrypter.next().map_err(|error| error.within(format!("cannot read {:?}", self.record.key)))?
            {
                return Ok(Some(vec![piece]));
            }
            let Some(pieces) = self.next_stored_span().await? else { return Ok(None) };
            self.decrypter.as_mut().expect("it has one").feed(pieces);
        }
        self.next_stored_span().await
    }

    async fn next_stored_span(&mut self) -> Result<Option<Vec<Bytes>>> {
        loop {
            let failure = match self.try_next_span().await {
                Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Damaged) => {
                    self.follow(error).await.err()
                }
                Err(error) => Some(error),
                span => return span,
            };
            if let Some(error) = failure {
                self.release().await;
                return Err(error);
            }
        }
    }

    /// Finds out why shards are missing. If the object has only been moved to another pack, the read goes on there.
    async fn follow(&mut self, error: Error) -> Result<()> {
        (self.next, self.groups, self.fetching) = (self.delivered, VecDeque::new(), VecDeque::new());
        match self.client.session().find_version(&self.record.key, Which::Id(self.record.version.id)).await {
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
        self.fetch_ahead().await?;
        // Awaited in place, so that a caller who stops waiting loses nothing.
        let has_arrived = match self.fetching.front_mut() {
            Some(span) => span.arrive().await,
            None => true,
        };
        if has_arrived && self.next == self.range.end && self.fetching.len() <= 1 {
            self.release().await;
        }
        let Some(Span { size_bytes, memory, pieces: MaybeDone::Done(fetched) }) = self.fetching.pop_front() else {
            return Ok(None);
        };
        let pieces = fetched.map_err(Error::other)??;
        (self.memory, self.delivered) = (memory, self.delivered + size_bytes);
        Ok(Some(pieces))
    }

    async fn release(&mut self) {
        if let Some(hold) = self.hold.take() {
            hold.release().await;
        }
    }

    async fn fetch_ahead(&mut self) -> Result<()> {
        while self.next < self.range.end && self.has_room() && self.fetch_more().await? {}
        Ok(())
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
            self.groups = page.groups.into_iter().map(Arc::new).collect();
        }
        let group = self.groups[0].clone();
        let is_away = |&member: &usize| {
            let node = group.data[member].node;
            store.health().is_away(node) || store.health().is_laggard(node)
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
        let fetch = Fetch { store, content, group };
        self.start_span(size_bytes, memory, fetch.span(self.next..self.next + size_bytes));
        Ok(true)
    }

    fn start_span(
        &mut self,
        size_bytes: u64,
        memory: Option<OwnedSemaphorePermit>,
        read: impl Future<Output = Result<Vec<Bytes>>> + Send + 'static,
    ) {
        let pieces = maybe_done(AbortOnDropHandle::new(tokio::spawn(read)));
        self.fetching.push_back(Span { size_bytes, memory, pieces });
        self.next += size_bytes;
    }
}
