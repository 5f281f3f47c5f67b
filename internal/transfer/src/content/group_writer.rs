//! Encodes one group and writes it, choosing other nodes if some fail.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, future::ready, stream::FuturesUnordered};
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::{Error, ErrorKind, Result, blocking, timeouts};
use restripe_model::{Fingerprints, Group, Shard, Stripe, wrong_parities};
use restripe_proto::v1;
use tokio::{sync::Semaphore, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{ContentStore, GroupData};
use crate::{Failure, Multiplier, Retries, Shards, Writer, slice_bytes};

const MAX_ATTEMPTS: usize = 6;
/// Failures that come this soon after the first are avoided by the same next attempt.
const FAILURE_WINDOW: Duration = Duration::from_millis(100);
/// Shards being written at once, each with a few slices in flight.
const CONCURRENT_SHARDS: usize = 36;

pub struct GroupWriter {
    store: Arc<ContentStore>,
    id: Vec<u8>,
    stripes: Semaphore,
    /// Shared by all groups, so that a node that failed one is not offered the next.
    retries: Mutex<Retries>,
    on_progress: Arc<dyn Fn(u64) + Send + Sync>,
}

/// Reports what a writer has sent, however it ends.
struct Counted<'a>(Writer, &'a ContentStore);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        (self.1.on_transfers)(self.0.transfers().collect());
    }
}

impl GroupWriter {
    pub fn new(
        store: Arc<ContentStore>,
        id: Vec<u8>,
        code: Scheme,
        on_progress: Arc<dyn Fn(u64) + Send + Sync>,
    ) -> Arc<Self> {
        Arc::new(Self {
            store,
            id,
            stripes: Semaphore::new((CONCURRENT_SHARDS / code.n()).clamp(1, 4)),
            retries: Mutex::new(Retries::new(timeouts::WRITE_SLICE, timeouts::LAST_WRITE_SLICE)),
            on_progress,
        })
    }

    pub async fn store(self: Arc<Self>, data: GroupData) -> Result<()> {
        self.store_in(None, data).await.map(drop)
    }

    /// The same, trying a group that has been `allocated` first. If that works, its seal is left for the commit.
    pub async fn store_in(
        self: Arc<Self>,
        mut allocated: Option<Group>,
        data: GroupData,
    ) -> Result<Option<v1::SealRequest>> {
        let mut cause = None;
        for _ in 0..MAX_ATTEMPTS {
            let failures = match self.attempt(allocated.take(), &data).await {
                Ok(seal) => return Ok(seal),
                Err(failures) => failures,
            };
            for failure in failures {
                cause = Some(self.prepare_retry(failure, cause)?);
            }
        }
        Err(cause.unwrap_or_else(|| Error::other("no attempt succeeded")))
    }

    /// Fails if another attempt cannot help. Otherwise returns the error to give if no later attempt succeeds.
    fn prepare_retry(&self, failure: Failure, cause: Option<Error>) -> Result<Error> {
        let mut retries = self.retries.lock();
        if failure.shard.is_some() || matches!(failure.error.kind(), ErrorKind::Conflict | ErrorKind::Damaged) {
            return Ok(retries.record(&self.store.for_writes, failure).clone());
        }
        match cause {
            // Too few nodes are left to choose from, and one that failed may have been away only briefly. If it was
            // full, the coordinator has just emptied the trash.
            Some(cause)
                if (cause.kind() != ErrorKind::Full || !retries.is_second_chance()) && retries.give_second_chance() =>
            {
                Ok(cause)
            }
            Some(cause) => Err(Error::from_code(cause.code(), failure.error.after(&cause))),
            None => Err(failure.error),
        }
    }

    async fn attempt(
        self: &Arc<Self>,
        allocated: Option<Group>,
        data: &GroupData,
    ) -> Result<Option<v1::SealRequest>, Vec<Failure>> {
        let alone = |error: Error| vec![Failure::from(error)];
        let (may_leave_seal, group) = match allocated {
            Some(group) => (true, group),
            None => (false, self.allocate(data).await.map_err(alone)?),
        };
        // The stripes of a narrowed group may differ in width.
        let mut codes = BTreeMap::new();
        for id in BTreeSet::from_iter(group.stripes.iter().map(|stripe| stripe.code)) {
            let code = self.store.layouts.code(id).await.map_err(alone)?;
            codes.insert(id, (Arc::new(Multiplier::new(code.encoder().rows())), code));
        }
        let write = |stripe: &Stripe| {
            let (members, shards) = (stripe.members.clone(), group.shards_of(stripe));
            let ids = Vec::from_iter(shards.iter().map(|shard| shard.id));
            let task =
                tokio::spawn(self.clone().write_stripe(data.clone(), members, shards, codes[&stripe.code].0.clone()));
            AbortOnDropHandle::new(task).map(move |ended| {
                Ok::<_, Vec<Failure>>(ids.into_iter().zip(ended.map_err(|error| alone(Error::other(error)))??))
            })
        };
        let mut writing = FuturesUnordered::from_iter(group.stripes.iter().map(write));
        let mut written = BTreeMap::new();
        while let Some(outcome) = writing.next().await {
            match outcome {
                Ok(fingerprints) => written.extend(fingerprints),
                // The others are not waited for, or each stripe would meet a silent node in its turn.
                Err(first) => {
                    let others = writing.take_until(sleep(FAILURE_WINDOW)).filter_map(|other| ready(other.err()));
                    return Err([first, others.concat().await].concat());
                }
            }
        }
        self.store.platform().failpoint("put.after_write").await;
        let report = |shard: &Shard| v1::seal_request::Written {
            shard: shard.id.to_vec(),
            fingerprints: written.get(&shard.id).map(Fingerprints::message),
        };
        let request =
            v1::SealRequest { upload: self.id.clone(), end: group.end(), shards: group.shards().map(report).collect() };
        // The coordinator checks this too. But by the commit, it would be too late for another attempt.
        let is_right =
            |stripe: &Stripe| wrong_parities(&codes[&stripe.code].1, &group.shards_of(stripe), &written).is_empty();
        if may_leave_seal && group.stripes.iter().all(is_right) {
            return Ok(Some(request));
        }
        self.store.layouts.seal(request).await.map(|()| None).map_err(alone)
    }

    async fn allocate(&self, data: &GroupData) -> Result<Group> {
        let GroupData { offset, length, subsymbol_bytes, index, .. } = *data;
        let avoid = self.retries.lock().nodes_to_avoid().iter().map(|node| node.to_vec()).collect();
        let request = v1::AllocateRequest { upload: self.id.clone(), offset, length, subsymbol_bytes, avoid, index };
        self.store.layouts.allocate(request).await
    }

    async fn write_stripe(
        self: Arc<Self>,
        data: GroupData,
        members: Vec<usize>,
        shards: Vec<Shard>,
        multiplier: Arc<Multiplier>,
    ) -> Result<Vec<Fingerprints>, Vec<Failure>> {
        let _turn = self.stripes.acquire().await;
        let nodes: Arc<dyn Shards> = Arc::new(self.store.for_writes.clone());
        let slice_timeout = self.retries.lock().slice_timeout();
        let mut writer = Counted(Writer::new(&nodes, &shards, slice_timeout), &self.store);
        self.encode_into(&mut writer.0, &data, &members, &shards, &multiplier).await
    }

    async fn encode_into(
        &self,
        writer: &mut Writer,
        data: &GroupData,
        members: &[usize],
        shards: &[Shard],
        multiplier: &Multiplier,
    ) -> Result<Vec<Fingerprints>, Vec<Failure>> {
        let Shard { alpha, subsymbol_bytes, .. } = shards[0];
        let subsymbols = members.iter().flat_map(|member| member * alpha..(member + 1) * alpha);
        let starts: Arc<[u64]> = subsymbols.map(|subsymbol| subsymbol as u64 * subsymbol_bytes).collect();
        let step = slice_bytes(shards.len() * alpha, alpha, None);
        for at in (0..subsymbol_bytes).step_by(step) {
            let length = (subsymbol_bytes - at).min(step as u64) as usize;
            let (source, offsets) = (data.clone(), starts.clone());
            let read =
                move || offsets.iter().map(|start| source.read(start + at, length)).collect::<Result<Vec<Bytes>>>();
            let pieces =
                if data.input.is_in_memory() { read() } else { blocking(&**self.store.platform(), read).await };
            let mut pieces = pieces.map_err(|error| vec![error.into()])?;
            pieces.extend(multiplier.apply(&**self.store.platform(), &pieces, length));
            writer.push(pieces).await?;
            (self.on_progress)(
                starts.iter().map(|start| data.length.saturating_sub(start + at).min(length as u64)).sum(),
            );
        }
        writer.finish().await
    }
}
