//! Fetches a span of an object, turning to parity for shards that are missing, damaged or slow.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use restripe_codes::{Recipe, Selection};
use restripe_model::{CodeId, ContentId, Group, NodeId, Shard, ShardId, code_error};
use restripe_proto::checksum::BLOCK_BYTES;
use restripe_rpc::Purpose;
use restripe_transfer::{Cache, Failure, Multiplier, Read, Reader, Salvager, Shards, slice_bytes};
use tokio::time::Instant;

use super::unit::Unit;
use crate::{Client, Error, ErrorKind, Result, objects::replaced};

/// How long a shard may take over one slice: while others could stand in for it, and once none can.
const SLICE_TIMEOUT: Duration = Duration::from_secs(2);
const LAST_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a node that failed is passed over.
const SUSPICION: Duration = Duration::from_secs(15);
/// Each reload follows a change to the group, or gives the nodes a last chance.
const MAX_RELOADS: usize = 8;

pub type Decoders = Cache<(CodeId, Vec<Selection>, Vec<usize>), Arc<(Recipe, Multiplier)>>;

pub struct Fetch {
    pub client: Client,
    pub content: ContentId,
    pub group: Arc<Group>,
    pub down: Vec<NodeId>,
}

impl Client {
    pub(super) fn is_suspect(&self, node: NodeId) -> bool {
        self.shared.suspects.lock().get(&node).is_some_and(|since| since.elapsed() < SUSPICION)
    }
}

impl Fetch {
    pub async fn span(mut self, mut bytes: Range<u64>) -> Result<Vec<Bytes>> {
        let (mut pieces, mut failed) = (Vec::new(), Vec::<(ShardId, Error)>::new());
        let (mut is_patient, mut reloads) = (false, 0);
        while !bytes.is_empty() {
            if bytes.start >= self.group.end() {
                self.reload(bytes.start).await?;
            }
            let group = self.group.clone();
            let unit = Unit::first(&group, bytes.clone(), |_| u64::MAX);
            let shards = group.shards_of(unit.stripe);
            let is_out = |shard: &Shard| {
                failed.iter().any(|(id, _)| *id == shard.id)
                    || (!is_patient && (self.down.contains(&shard.node) || self.client.is_suspect(shard.node)))
            };
            let missing: Vec<usize> = (0..shards.len()).filter(|&place| is_out(&shards[place])).collect();
            let needs_parity = unit.wanted.iter().any(|wanted| missing.contains(&wanted.slot.shard));

            if needs_parity && missing.len() > unit.stripe.parities.len() {
                // A conversion may have replaced these parities, or a delete the whole object.
                let has_changed = self.reload(bytes.start).await?;
                reloads += 1;
                if (is_patient && !has_changed) || reloads > MAX_RELOADS {
                    let Some(more) = self.salvage(&unit, &shards, &failed).await? else {
                        return Err(self.explain_loss(&unit, &shards, &failed).await);
                    };
                    pieces.extend(more);
                    (bytes.start, reloads) = (bytes.start + unit.size_bytes(), 0);
                    continue;
                }
                is_patient = !has_changed;
                failed.clear();
                continue;
            }
            let decoder = self.decoder(&unit, if needs_parity { missing } else { Vec::new() }).await?;
            let slice_timeout = if is_patient { LAST_TIMEOUT } else { SLICE_TIMEOUT };
            match self.read(self.nodes(), &unit, &shards, &decoder, slice_timeout).await {
                Ok(more) => {
                    pieces.extend(more);
                    bytes.start += unit.size_bytes();
                }
                Err(failures) => failed.extend(failures.into_iter().filter_map(|failure| self.note(failure))),
            }
        }
        Ok(pieces)
    }

    fn nodes(&self) -> Arc<dyn Shards> {
        Arc::new(self.client.shared.peers.labelled(Purpose::Get, None))
    }

    /// The last resort, where shards are there and damaged: their bad blocks may be different ones.
    async fn salvage(
        &self,
        unit: &Unit<'_>,
        shards: &[Shard],
        failed: &[(ShardId, Error)],
    ) -> Result<Option<Vec<Bytes>>> {
        if !failed.iter().any(|(_, error)| error.kind() == ErrorKind::Damaged) {
            return Ok(None);
        }
        let (host, code) =
            (self.client.shared.peers.dialer().host().clone(), self.client.code(unit.stripe.code).await?);
        let salvager = Arc::new(Salvager::new(host, self.nodes(), code, shards.to_vec()));
        let copier = self.decoder(unit, Vec::new()).await?;
        Ok(self.read(salvager, unit, shards, &copier, Salvager::SLICE_TIMEOUT).await.ok())
    }

    /// Returns whether the group has changed.
    async fn reload(&mut self, offset: u64) -> Result<bool> {
        let mut page = self.client.groups_from(self.content, offset).await?;
        let before = std::mem::replace(&mut self.group, Arc::new(page.groups.swap_remove(0)));
        self.down = page.down;
        Ok(before != self.group)
    }

    fn note(&self, Failure { shard, error }: Failure) -> Option<(ShardId, Error)> {
        let shard = shard?;
        if matches!(error.kind(), ErrorKind::Slow | ErrorKind::Unreachable | ErrorKind::Refused) {
            self.client.shared.suspects.lock().insert(shard.node, Instant::now());
        }
        let error = error.within(self.client.shared.peers.describe(shard.node));
        tracing::debug!(shard = %shard.id, %error, "reading around a shard");
        Some((shard.id, error))
    }

    async fn explain_loss(&self, unit: &Unit<'_>, shards: &[Shard], failed: &[(ShardId, Error)]) -> Error {
        match self.client.find(&self.group.key).await {
            Ok(object) if object.content != self.content.as_bytes() => return replaced(),
            Err(error) if error.kind() == ErrorKind::NotFound => return replaced(),
            _ => {}
        }
        let causes: Vec<String> = failed
            .iter()
            .filter(|(id, _)| shards.iter().any(|shard| shard.id == *id))
            .map(|(_, error)| error.to_string())
            .collect();
        let (k, r) = (unit.stripe.members.len(), unit.stripe.parities.len());
        Error::damaged(format!(
            "cannot read {:?}: a {k}+{r} stripe survives the loss of {r}, and {} of its shards are unreadable ({})",
            self.group.key,
            causes.len(),
            causes[..causes.len().min(5)].join("; ")
        ))
    }

    async fn decoder(&self, unit: &Unit<'_>, missing: Vec<usize>) -> Result<Arc<(Recipe, Multiplier)>> {
        let code = self.client.code(unit.stripe.code).await?;
        self.client.shared.decoders.get_or_try(
            (unit.stripe.code, unit.wanted.clone(), missing),
            |(_, wanted, missing)| {
                let recipe = code.decoder(wanted, missing).map_err(code_error)?;
                let multiplier = Multiplier::new(recipe.rows());
                Ok(Arc::new((recipe, multiplier)))
            },
        )
    }

    async fn read(
        &self,
        nodes: Arc<dyn Shards>,
        unit: &Unit<'_>,
        shards: &[Shard],
        (recipe, multiplier): &(Recipe, Multiplier),
        slice_timeout: Duration,
    ) -> Result<Vec<Bytes>, Vec<Failure>> {
        let reads: Vec<Read> = recipe
            .reads()
            .iter()
            .map(|read| Read { shard: shards[read.slot.shard], subsymbols: read.subsymbols.clone() })
            .collect();
        let (block, longest) =
            (BLOCK_BYTES as u64, reads.iter().map(|read| read.shard.subsymbol_bytes).max().unwrap_or(0));
        let blocks = unit.range.start / block * block..unit.range.end.next_multiple_of(block).min(longest);
        let step = slice_bytes(recipe.input_count(), shards[0].alpha, None);
        let (mut at, mut reader) = (blocks.start, Reader::new(nodes, &reads, blocks, step, slice_timeout));

        let mut subsymbols = vec![Vec::new(); unit.subsymbol_count()];
        while let length @ 1.. = reader.next_length() {
            let outputs = multiplier.apply(self.client.host(), &reader.next().await?, length);
            let kept = unit.range.start.saturating_sub(at) as usize..(unit.range.end - at).min(length as u64) as usize;
            subsymbols.iter_mut().zip(outputs).for_each(|(pieces, output)| pieces.push(output.slice(kept.clone())));
            at += length as u64;
        }
        Ok(subsymbols.concat())
    }
}
