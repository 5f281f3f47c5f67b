//! Encodes one group and writes it, choosing other nodes if some fail.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::blocking;
use restripe_model::{Fingerprints, Group, NodeId, Shard};
use restripe_proto::v1;
use restripe_rpc::Purpose;
use restripe_transfer::{Failure, Multiplier, Shards, Writer, slice_bytes};
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::source::GroupData;
use crate::{Client, Error, ErrorKind, Result, call};

const MAX_ATTEMPTS: usize = 6;
const SLICE_TIMEOUT: Duration = Duration::from_secs(10);
/// Shards being written at once, each with a few slices in flight.
const CONCURRENT_SHARDS: usize = 36;

pub struct GroupWriter {
    client: Client,
    id: Vec<u8>,
    stripes: Semaphore,
    avoid: Mutex<Vec<NodeId>>,
    on_progress: Arc<dyn Fn(u64) + Send + Sync>,
}

impl GroupWriter {
    pub fn new(client: Client, id: Vec<u8>, code: Scheme, on_progress: Arc<dyn Fn(u64) + Send + Sync>) -> Self {
        Self {
            client,
            id,
            stripes: Semaphore::new((CONCURRENT_SHARDS / code.n()).clamp(1, 4)),
            avoid: Mutex::default(),
            on_progress,
        }
    }

    pub async fn store(self: Arc<Self>, data: GroupData) -> Result<()> {
        let mut last: Option<Error> = None;
        for _ in 0..MAX_ATTEMPTS {
            let failures = match self.attempt(&data).await {
                Ok(()) => return Ok(()),
                Err(failures) => failures,
            };
            for Failure { shard, error } in failures {
                last = Some(match (shard, last) {
                    (Some(shard), _) => {
                        self.avoid.lock().push(shard.node);
                        error.within(self.client.shared.peers.describe(shard.node))
                    }
                    (None, _) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Damaged) => error,
                    // With no other node to turn to, one that was only briefly away gets another chance.
                    (None, Some(cause))
                        if cause.kind() != ErrorKind::Full && !std::mem::take(&mut *self.avoid.lock()).is_empty() =>
                    {
                        cause
                    }
                    (None, Some(cause)) => {
                        return Err(Error::from_code(cause.code(), format!("{error} (after {cause})")));
                    }
                    (None, None) => return Err(error),
                });
            }
        }
        Err(last.unwrap_or_else(|| Error::other("no attempt succeeded")))
    }

    async fn attempt(self: &Arc<Self>, data: &GroupData) -> Result<(), Vec<Failure>> {
        let alone = |error: Error| vec![Failure::from(error)];
        let group = self.allocate(data).await.map_err(alone)?;
        let encoder = self.client.code(group.stripes[0].code).await.map_err(alone)?.encoder();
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
        self.client.host().failpoint("client.after_write").await;
        let report = |shard: &Shard| v1::seal_request::Written {
            shard: shard.id.to_vec(),
            fingerprints: written.get(&shard.id).map(Fingerprints::message),
        };
        let request =
            v1::SealRequest { upload: self.id.clone(), end: group.end(), shards: group.shards().map(report).collect() };
        call!(self.client, seal, request).await.map(drop).map_err(alone)
    }

    async fn allocate(&self, data: &GroupData) -> Result<Group> {
        let GroupData { offset, length, subsymbol_bytes, index, .. } = *data;
        let avoid = self.avoid.lock().iter().map(|node| node.to_vec()).collect();
        let request = v1::AllocateRequest { upload: self.id.clone(), offset, length, subsymbol_bytes, avoid, index };
        let mut page = self.client.accept_groups(call!(self.client, allocate, request).await?)?;
        page.groups.pop().ok_or_else(|| Error::other("the coordinator allocated nothing"))
    }

    async fn write_stripe(
        self: Arc<Self>,
        data: GroupData,
        members: Vec<usize>,
        shards: Vec<Shard>,
        multiplier: Arc<Multiplier>,
    ) -> Result<Vec<Fingerprints>, Vec<Failure>> {
        let _turn = self.stripes.acquire().await;
        let Shard { alpha, subsymbol_bytes, .. } = shards[0];
        let subsymbols = members.iter().flat_map(|member| member * alpha..(member + 1) * alpha);
        let starts: Arc<[u64]> = subsymbols.map(|subsymbol| subsymbol as u64 * subsymbol_bytes).collect();
        let nodes: Arc<dyn Shards> = Arc::new(self.client.shared.peers.labelled(Purpose::Put, None));
        let mut writer = Writer::new(&nodes, &shards, SLICE_TIMEOUT);

        let step = slice_bytes(shards.len() * alpha, alpha, None);
        for at in (0..subsymbol_bytes).step_by(step) {
            let length = (subsymbol_bytes - at).min(step as u64) as usize;
            let (source, offsets) = (data.clone(), starts.clone());
            let read =
                move || offsets.iter().map(|start| source.read(start + at, length)).collect::<Result<Vec<Bytes>>>();
            let mut pieces = blocking(self.client.host(), read).await.map_err(|error| vec![error.into()])?;
            pieces.extend(multiplier.apply(self.client.host(), &pieces, length));
            writer.push(pieces).await?;
            (self.on_progress)(
                starts.iter().map(|start| data.length.saturating_sub(start + at).min(length as u64)).sum(),
            );
        }
        writer.finish().await
    }
}
