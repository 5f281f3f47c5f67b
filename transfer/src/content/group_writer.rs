//! Encodes one group and writes it, choosing other nodes if some fail.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::{Error, ErrorKind, Result, blocking};
use restripe_model::{Fingerprints, Group, Shard};
use restripe_proto::v1;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::{ContentStore, GroupData};
use crate::{Failure, Multiplier, Retries, Shards, Writer, slice_bytes};

const MAX_ATTEMPTS: usize = 6;
const SLICE_TIMEOUT: Duration = Duration::from_secs(10);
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
            retries: Mutex::new(Retries::new(SLICE_TIMEOUT, SLICE_TIMEOUT)),
            on_progress,
        })
    }

    pub async fn store(self: Arc<Self>, data: GroupData) -> Result<()> {
        let mut cause = None;
        for _ in 0..MAX_ATTEMPTS {
            let Err(failures) = self.attempt(&data).await else { return Ok(()) };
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
            // Too few nodes are left to choose from, and one that failed may have been away only briefly.
            Some(cause) if cause.kind() != ErrorKind::Full && retries.give_second_chance() => Ok(cause),
            Some(cause) => Err(Error::from_code(cause.code(), failure.error.after(&cause))),
            None => Err(failure.error),
        }
    }

    async fn attempt(self: &Arc<Self>, data: &GroupData) -> Result<(), Vec<Failure>> {
        let alone = |error: Error| vec![Failure::from(error)];
        let group = self.allocate(data).await.map_err(alone)?;
        let encoder = self.store.layouts.code(group.stripes[0].code).await.map_err(alone)?.encoder();
        let multiplier = Arc::new(Multiplier::new(encoder.rows()));
        let writing = group.stripes.iter().map(|stripe| {
            let write = self.clone().write_stripe(
                data.clone(),
                stripe.members.clone(),
                group.shards_of(stripe),
                multiplier.clone(),
            );
            AbortOnDropHandle::new(tokio::spawn(write))
        });
        let (mut written, mut failures) = (std::collections::BTreeMap::new(), Vec::new());
        for (stripe, result) in group.stripes.iter().zip(join_all(writing.collect::<Vec<_>>()).await) {
            match result.map_err(|error| alone(Error::other(error)))? {
                Ok(fingerprints) => {
                    written.extend(group.shards_of(stripe).iter().map(|shard| shard.id).zip(fingerprints))
                }
                Err(more) => failures.extend(more),
            }
        }
        if !failures.is_empty() {
            return Err(failures);
        }
        self.store.host().failpoint("put.after_write").await;
        let report = |shard: &Shard| v1::seal_request::Written {
            shard: shard.id.to_vec(),
            fingerprints: written.get(&shard.id).map(Fingerprints::message),
        };
        let request =
            v1::SealRequest { upload: self.id.clone(), end: group.end(), shards: group.shards().map(report).collect() };
        self.store.layouts.seal(request).await.map_err(alone)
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
        let mut writer = Writer::new(&nodes, &shards, SLICE_TIMEOUT);
        let written = self.encode_into(&mut writer, &data, &members, &shards, &multiplier).await;
        (self.store.on_transfers)(writer.transfers().collect());
        written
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
            let mut pieces = blocking(&**self.store.host(), read).await.map_err(|error| vec![error.into()])?;
            pieces.extend(multiplier.apply(&**self.store.host(), &pieces, length));
            writer.push(pieces).await?;
            (self.on_progress)(
                starts.iter().map(|start| data.length.saturating_sub(start + at).min(length as u64)).sum(),
            );
        }
        writer.finish().await
    }
}
