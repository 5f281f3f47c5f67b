//! Fetches a span of a content, turning to parity for shards that are missing, damaged or slow.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use restripe_common::{Error, ErrorKind, Reason, Result, timeouts};
use restripe_model::{ContentId, Group, Shard, code_error, part_of_pack};

use super::{ContentStore, GroupPage, Unit, lag::Watched, store::Decoder};
use crate::{Activity, Failure, Multiplier, Read, Reader, Retries, Salvager, Shards, slice_bytes};

/// Each reload follows a change to the group, or gives the nodes a last chance.
const MAX_RELOADS: usize = 8;

pub struct Fetch {
    pub store: Arc<ContentStore>,
    pub content: ContentId,
    pub group: Arc<Group>,
}

impl ContentStore {
    /// Reads bytes that are few enough to hold in memory.
    pub async fn read(self: &Arc<Self>, content: ContentId, bytes: Range<u64>) -> Result<Bytes> {
        self.read_by(content, &self.layouts.groups_from(content, bytes.start).await?, bytes).await
    }

    /// The same, for a caller who has the page that begins with their group.
    pub async fn read_by(self: &Arc<Self>, content: ContentId, page: &GroupPage, bytes: Range<u64>) -> Result<Bytes> {
        if let Some(data) = &page.inline {
            return part_of_pack(data, bytes);
        }
        let fetch = Fetch { store: self.clone(), content, group: Arc::new(page.groups[0].clone()) };
        Ok(fetch.span(bytes).await?.concat().into())
    }
}

impl Fetch {
    pub async fn span(mut self, mut bytes: Range<u64>) -> Result<Vec<Bytes>> {
        let (mut pieces, mut retries, mut reloads) =
            (Vec::new(), Retries::new(timeouts::READ_SLICE, timeouts::LAST_READ_SLICE), 0);
        while !bytes.is_empty() {
            if bytes.start >= self.group.end() {
                self.reload(bytes.start).await?;
            }
            let group = self.group.clone();
            let unit = Unit::first(&group, bytes.clone(), |_| u64::MAX);
            let shards = group.shards_of(unit.stripe);
            let mut missing: Vec<usize> =
                (0..shards.len()).filter(|&place| self.is_out(&shards[place], &retries)).collect();
            let mut nodes = self.nodes();
            // With no parity to spare, a slow shard is better than none.
            if missing.len() < group.scheme.tolerance() {
                let lags =
                    |place: &usize| self.store.health().is_laggard(shards[*place].node) && !missing.contains(place);
                match (0..shards.len()).find(lags) {
                    Some(place) => missing.insert(missing.partition_point(|&other| other < place), place),
                    None => nodes = Arc::new(Watched { nodes, health: self.store.health().clone() }),
                }
            }
            let needs_parity = unit.wanted.iter().any(|wanted| missing.contains(&wanted.slot.shard));

            if let Some(decoder) = self.decoder(&unit, if needs_parity { missing } else { Vec::new() }).await? {
                match self.read(nodes, &unit, &shards, &decoder, retries.slice_timeout()).await {
                    Ok(more) => {
                        pieces.extend(more);
                        bytes.start += unit.size_bytes();
                    }
                    Err(failures) => failures.into_iter().for_each(|failure| self.record(failure, &mut retries)),
                }
                continue;
            }
            // Too many shards are out. A conversion may have replaced them, or a delete the whole object.
            let has_changed = self.reload(bytes.start).await?;
            reloads += 1;
            if has_changed && reloads <= MAX_RELOADS {
                retries = Retries::new(timeouts::READ_SLICE, timeouts::LAST_READ_SLICE);
            } else if !retries.is_second_chance() && reloads <= MAX_RELOADS {
                retries.give_second_chance();
            } else {
                let causes: Vec<&Error> = shards.iter().filter_map(|shard| retries.error_of(shard)).collect();
                let Some(more) = self.salvage(&unit, &shards, &causes).await? else {
                    return Err(self.explain_loss(&unit, &causes));
                };
                pieces.extend(more);
                (bytes.start, reloads) = (bytes.start + unit.size_bytes(), 0);
            }
        }
        Ok(pieces)
    }

    fn is_out(&self, shard: &Shard, retries: &Retries) -> bool {
        let seems_down = self.store.health().is_away(shard.node);
        retries.error_of(shard).is_some() || (seems_down && !retries.is_second_chance())
    }

    fn nodes(&self) -> Arc<dyn Shards> {
        Arc::new(self.store.for_reads.clone())
    }

    /// The last resort, where shards are there and damaged: their bad blocks may be different ones.
    async fn salvage(&self, unit: &Unit<'_>, shards: &[Shard], causes: &[&Error]) -> Result<Option<Vec<Bytes>>> {
        if !causes.iter().any(|error| error.kind() == ErrorKind::Damaged) {
            return Ok(None);
        }
        let (platform, code) = (self.store.platform().clone(), self.store.layouts.code(unit.stripe.code).await?);
        let salvager = Arc::new(Salvager::new(platform, self.nodes(), code, shards.to_vec()));
        let Some(copier) = self.decoder(unit, Vec::new()).await? else { return Ok(None) };
        Ok(self.read(salvager, unit, shards, &copier, Salvager::SLICE_TIMEOUT).await.ok())
    }

    /// Returns whether the group has changed.
    async fn reload(&mut self, offset: u64) -> Result<bool> {
        let page = self.store.layouts.groups_from(self.content, offset).await?;
        let before = std::mem::replace(&mut self.group, Arc::new(page.into_first()?));
        Ok(before != self.group)
    }

    fn record(&self, failure: Failure, retries: &mut Retries) {
        let Some(shard) = failure.shard.filter(|_| failure.error.reason() != Some(Reason::Lagging)) else { return };
        let error = retries.record(&self.store.for_reads, failure);
        if matches!(error.kind(), ErrorKind::Slow | ErrorKind::Unreachable | ErrorKind::Refused) {
            self.store.health().note_failure(shard.node, Activity::Reading);
        }
        tracing::debug!(shard = %shard.id, %error, "reading around a shard");
    }

    fn explain_loss(&self, unit: &Unit<'_>, causes: &[&Error]) -> Error {
        let causes: Vec<String> = causes.iter().map(ToString::to_string).collect();
        let scheme = self.group.scheme_of(unit.stripe);
        Error::damaged(format!(
            "cannot read {:?}: a {scheme} stripe survives the loss of {}, and {} of its shards are unreadable ({})",
            self.group.name(self.content),
            scheme.tolerance(),
            causes.len(),
            causes[..causes.len().min(5)].join("; ")
        ))
    }

    /// None if the shards that are left do not determine the unit.
    async fn decoder(&self, unit: &Unit<'_>, missing: Vec<usize>) -> Result<Option<Decoder>> {
        let (cache, key) = (&self.store.decoders, (unit.stripe.code, unit.wanted.clone(), missing));
        if let Some(decoder) = cache.lock().get(&key) {
            return Ok(Some(decoder.clone()));
        }
        let recipe = match self.store.layouts.code(unit.stripe.code).await?.decoder(&unit.wanted, &key.2) {
            Err(restripe_codes::Error::TooManyLost { .. }) => return Ok(None),
            recipe => recipe.map_err(code_error)?,
        };
        let multiplier = Multiplier::new(recipe.rows());
        Ok(Some(cache.lock().get_or_insert(key, || Arc::new((recipe, multiplier))).clone()))
    }

    async fn read(
        &self,
        nodes: Arc<dyn Shards>,
        unit: &Unit<'_>,
        shards: &[Shard],
        decoder: &Decoder,
        slice_timeout: Duration,
    ) -> Result<Vec<Bytes>, Vec<Failure>> {
        let (recipe, multiplier) = &**decoder;
        let reads: Vec<Read> = recipe
            .reads()
            .iter()
            .map(|read| Read { shard: shards[read.slot.shard], subsymbols: read.subsymbols.clone() })
            .collect();
        let blocks = unit.blocks(reads.iter().map(|read| read.shard.subsymbol_bytes).max().unwrap_or(0));
        let step = slice_bytes(recipe.input_count(), shards[0].alpha, None);
        let (mut at, mut reader) = (blocks.start, Reader::new(nodes, &reads, blocks, step, slice_timeout));

        let mut subsymbols = vec![Vec::new(); unit.subsymbol_count()];
        while let length @ 1.. = reader.next_length() {
            let inputs =
                reader.next().await.inspect_err(|_| (self.store.on_transfers)(reader.transfers().collect()))?;
            let outputs = multiplier.apply(&**self.store.platform(), &inputs, length);
            let kept = unit.range.start.saturating_sub(at) as usize..(unit.range.end - at).min(length as u64) as usize;
            subsymbols.iter_mut().zip(outputs).for_each(|(pieces, output)| pieces.push(output.slice(kept.clone())));
            at += length as u64;
        }
        (self.store.on_transfers)(reader.transfers().collect());
        Ok(subsymbols.concat())
    }
}
